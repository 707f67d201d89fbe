"""Caching policies, replayed on demand."""

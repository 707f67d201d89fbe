"""Filling a cache of limited capacity from the contents' solved games."""

"""Continuous Lagrange elements on any mesh, implicit in time."""

"""Lagrange elements of degree 1 to 3 in NumPy, so that their results are read without DOLFINx."""

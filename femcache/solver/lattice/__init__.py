"""The lattice: explicit, limited transport on a box, split from implicit noise.

A field is an array of shape (layers, plane). A layer holds the vertices at one place along the
last axis.
"""

"""What the lattice and the upwind schemes share: explicit transport, with implicit noise.

A field is an array of shape (layers, plane). On a box, a layer holds the vertices at one place
along the controlled axis. An unstructured mesh is a single layer.
"""

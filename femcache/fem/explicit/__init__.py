"""What the lattice and the upwind schemes share: explicit transport, with implicit noise.

A field is an array of shape (layers, plane). On a generated mesh a layer holds the vertices of one
storage level; an unstructured mesh is a single layer.
"""

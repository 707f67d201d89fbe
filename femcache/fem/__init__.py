"""The finite element solver: the only part that imports DOLFINx and PETSc. It names no model.

A field is an array of shape (layers, plane). On a generated mesh a layer holds the nodes of one
storage level; an unstructured mesh is a single layer.
"""

"""The first-order scheme on triangles and tetrahedra."""

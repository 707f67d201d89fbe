"""Product meshes as arrays, and cutting any cells into simplices."""

import math

import numpy as np

PRODUCT_TYPES = {1: "line", 2: "quad", 3: "hexahedron"}
"""meshio's name for the cell of a product mesh of each dimension."""

# The corners of a unit cube in VTK's order, which starts with those of a square and a line.
_CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])

# The facets of each shape that is no simplex, with corners anticlockwise as seen from outside.
_FACETS = {
    "quad": "01 12 23 30",
    "hexahedron": "0321 4567 0154 1265 2376 3047",
    "wedge": "021 345 0143 1254 2035",
    "pyramid": "0321 014 124 234 304",
}


def product_mesh(axes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The points and cells of a product of axes, numbered with the first axis fastest."""
    dimension, sizes = len(axes), [len(nodes) for nodes in axes]
    points = np.stack([x.ravel(order="F") for x in np.meshgrid(*axes, indexing="ij")], axis=1)
    numbers = np.arange(len(points)).reshape(sizes, order="F")
    strides = [math.prod(sizes[:k]) for k in range(dimension)]
    lowest = numbers[(slice(-1),) * dimension].ravel(order="F")
    return points, lowest[:, None] + _CUBE[: 2**dimension, :dimension] @ strides


def split(shape: str, cells: np.ndarray) -> np.ndarray:
    """Cut convex cells into simplices, adding no node.

    Each cell, and each face, is cut into a fan from its lowest-numbered node, so two cells always
    cut the face between them alike.
    """
    if shape not in _FACETS:
        return cells
    apex, pieces = cells.min(axis=1, keepdims=True), []
    for corners in _FACETS[shape].split():
        facet = cells[:, list(map(int, corners))]
        away = np.flatnonzero((facet != apex).all(axis=1))
        bases = facet[away]
        if len(corners) == 4:
            away, bases = away.repeat(2), split("quad", bases)
        pieces.append((away, np.hstack([apex[away], bases])))
    parents, simplices = map(np.concatenate, zip(*pieces, strict=True))
    return simplices[parents.argsort(kind="stable")]

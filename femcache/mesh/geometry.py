"""Meshes as points and cells: products of axes, their cut into simplices, and cell geometry."""

import math
from typing import Any

import numpy as np

from femcache.mesh.distributed import ALONE, own_rows

SIMPLEX_TYPES = {1: "line", 2: "triangle", 3: "tetra"}
"""meshio's name for the simplex of each dimension."""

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


def unit_box(points: np.ndarray) -> np.ndarray:
    """Points with their bounding box mapped onto [0, 1] along each axis."""
    return (points - points.min(axis=0)) / np.ptp(points, axis=0)


def signed_volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.linalg.det(edges) / math.factorial(points.shape[1])


def oriented(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The cells with positive volumes."""
    cells, clockwise = cells.copy(), signed_volumes(points, cells) < 0
    cells[clockwise, -2:] = cells[clockwise, -2:][:, ::-1]
    return cells


def qualities(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Volume over that of a regular simplex with the same mean square edge: from 0 to 1."""
    dimension = points.shape[1]
    pairs = list(zip(*np.triu_indices(dimension + 1, 1), strict=True))
    square = sum(((points[cells[:, a]] - points[cells[:, b]]) ** 2).sum(axis=1) for a, b in pairs)
    regular = np.sqrt((dimension + 1) * (square / len(pairs) / 2) ** dimension)
    return np.abs(signed_volumes(points, cells)) * math.factorial(dimension) / regular.clip(1e-300)


def match_facets(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell opposite each corner of each cell, or -1; and the pairs that overlap at a facet."""
    corners = cells.shape[1]
    ranks = cells.argsort(axis=1).argsort(axis=1)
    ordered = np.sort(cells, axis=1)
    others = np.array([np.delete(np.arange(corners), k) for k in range(corners)])
    nodes = np.take_along_axis(ordered[:, None], others[ranks], axis=2).reshape(-1, corners - 1)
    # Moving a corner to the front of the ordered cell flips the sign once for each that it passes.
    sides = ((signed_volumes(points, ordered) > 0)[:, None] ^ (ranks % 2 == 1)).ravel()
    order = np.lexsort((sides, *nodes.T))
    shared = (nodes[order[1:]] == nodes[order[:-1]]).all(axis=1)
    pairs = np.stack([order[:-1][shared], order[1:][shared]], axis=1)
    neighbours = np.full(cells.size, -1)
    neighbours[pairs] = pairs[:, ::-1] // corners
    overlaps = pairs[sides[pairs[:, 0]] == sides[pairs[:, 1]]] // corners
    return neighbours.reshape(cells.shape), overlaps


def product_mesh(axes: list[np.ndarray], comm: Any = ALONE) -> tuple[np.ndarray, np.ndarray]:
    """The distributed points and cells of a product of axes, with the first axis fastest."""
    return product_cells(axes, _CUBE[: 2 ** len(axes), : len(axes)], comm)


def product_cells(
    axes: list[np.ndarray], offsets: np.ndarray, comm: Any
) -> tuple[np.ndarray, np.ndarray]:
    """As `product_mesh`, for cells whose points lie so many further along each axis."""

    def own(sizes: list[int]) -> tuple[np.ndarray, ...]:
        return np.unravel_index(own_rows(comm, math.prod(sizes)), sizes, order="F")

    sizes, width = [len(nodes) for nodes in axes], int(offsets.max())
    points = np.stack(list(map(np.take, axes, own(sizes))), axis=1)
    strides = np.cumprod([1, *sizes[:-1]])
    lowest = width * strides @ np.array(own([(size - 1) // width for size in sizes]))
    return points, lowest[:, None] + offsets @ strides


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

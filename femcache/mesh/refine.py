"""Uniform refinement of a mesh."""

import numpy as np

from femcache.mesh.elements import ElementMesh
from femcache.support.memory import require_memory

_BYTES_PER_CELL = 500  # at the peak of making and writing a mesh

# Children by their corners: "ab" is the midpoint of the parent's corners a and b.
_CHILDREN = {
    2: "00 01, 01 11",
    3: "00 01 02, 01 11 12, 02 12 22, 01 12 02",
    4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02",
}


def require_room(cells: int, cause: str) -> None:
    """Refuse a mesh that is too large to make."""
    fix = f"So a mesh of {cells:,} cells does not fit in memory. Lower {cause}."
    require_memory(cells * _BYTES_PER_CELL, fix)


def refined(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Halve every edge. The old nodes keep their numbers, and the cells may turn over."""
    if cells.shape[1] == 4:
        cells = _shortest_diagonal_first(points, cells)
    children = _CHILDREN[cells.shape[1]].replace(",", "").split()
    first, second = (cells[:, [int(child[k]) for child in children]] for k in (0, 1))
    low, gap = np.minimum(first, second), np.abs(first - second)
    keys, numbers = np.unique(gap * len(points) + low, return_inverse=True)
    gap, low = np.divmod(keys, len(points))
    return (points[low] + points[low + gap]) / 2, numbers.reshape(-1, cells.shape[1])


def refined_boxes(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `refined`, for quadrilaterals or hexahedra whose corners are in DOLFINx's order."""
    mesh = ElementMesh.from_cells(points, cells, 2)
    return mesh.points, mesh.pieces()[:, mesh.element.linear.pieces[0].argsort()]


def _shortest_diagonal_first(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Order corners so that the inner octahedron is cut the short way, which keeps quality."""
    options = cells[:, [[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]]]
    a, b, c, d = (points[options[:, :, k]] for k in range(4))
    diagonals = (a + b - c - d) / np.ptp(points, axis=0)
    return options[np.arange(len(cells)), (diagonals**2).sum(axis=2).argmin(axis=1)]

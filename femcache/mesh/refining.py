"""Halving every edge of a mesh. With a `comm`, the points and the cells are distributed."""

from typing import Any

import numpy as np

from femcache.mesh import distributed
from femcache.mesh.distributed import ALONE
from femcache.mesh.elements import ElementMesh
from femcache.support.memory import require_memory

BYTES_PER_CELL = 500
"""At the peak of making and writing a mesh."""

# Children by their corners: "ab" is the midpoint of the parent's corners a and b.
_CHILDREN = {
    2: "00 01, 01 11",
    3: "00 01 02, 01 11 12, 02 12 22, 01 12 02",
    4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02",
}


def require_room(cells: int, cause: str) -> None:
    """Refuse a mesh that is too large for one process to make."""
    fix = f"So a mesh of {cells:,} cells does not fit in memory. Lower {cause}."
    require_memory(cells * BYTES_PER_CELL, fix)


def refined(
    points: np.ndarray, cells: np.ndarray, comm: Any = ALONE
) -> tuple[np.ndarray, np.ndarray]:
    """Refine simplices. The old nodes keep their numbers, and the cells may turn over."""
    if cells.shape[1] == 4:
        cells = _shortest_diagonal_first(points, cells, comm)
    children = _CHILDREN[cells.shape[1]].replace(",", "").split()
    first, second = (cells[:, [int(child[k]) for child in children]] for k in (0, 1))
    low, gap = np.minimum(first, second), np.abs(first - second)
    count = distributed.length(comm, points)
    keys, numbers = distributed.unique(comm, gap * count + low)
    gap, low = np.divmod(keys, count)
    middles = distributed.take(comm, points, np.array([low, low + gap])).sum(axis=0) / 2
    return middles, distributed.evened(comm, numbers.reshape(-1, cells.shape[1]))


def refined_boxes(
    points: np.ndarray, cells: np.ndarray, comm: Any = ALONE
) -> tuple[np.ndarray, np.ndarray]:
    """As `refined`, for quadrilaterals or hexahedra whose corners are in DOLFINx's order."""
    mesh = ElementMesh.from_cells(points, cells, 2, comm)
    children = mesh.pieces()[:, mesh.element.linear.pieces[0].argsort()]
    return mesh.points, distributed.evened(comm, children)


def _shortest_diagonal_first(points: np.ndarray, cells: np.ndarray, comm: Any) -> np.ndarray:
    """Order corners so that the inner octahedron is cut the short way, which keeps quality."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]])
    ends = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    lows, highs = np.swapaxes(comm.allgather(ends), 0, 1)
    corners = distributed.take(comm, points, cells)
    a, b, c, d = (corners[:, column] for column in orders.T)
    diagonals = (a + b - c - d) / (highs.max(axis=0) - lows.min(axis=0))
    return np.take_along_axis(cells, orders[(diagonals**2).sum(axis=2).argmin(axis=1)], axis=1)

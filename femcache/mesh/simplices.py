"""A grid as triangles or tetrahedra, whole, and its one-sided derivatives."""

import functools
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from femcache.mesh.building import identity, linear_cells
from femcache.mesh.geometry import basis_gradients, extents, unit_box
from femcache.mesh.grid import Grid
from femcache.problem.definition import Axis

# How far a motion may be turned to stay inside the mesh, as a share of its speed. The facets of a
# curved wall that runs along the axis are tilted a little, and must not stop the motion.
_MAX_TURN = 0.25
_CHUNK = 2**15  # cells at a time, which bounds the temporaries


class SimplexMesh:
    """Points with a column for each of `axes`, and cells of positive orientation."""

    def __init__(self, axes: tuple[str, ...], points: np.ndarray, cells: np.ndarray) -> None:
        self.axes, self.points, self.cells = axes, points, cells

    def spacings(self) -> dict[str, float]:
        """The median width of a cell along each axis."""
        widths = np.median(extents(self.points, self.cells), axis=0)
        return dict(zip(self.axes, widths.tolist(), strict=True))

    @functools.cached_property
    def controlled_rates(self) -> list[sparse.csr_array]:
        """`jump_rates` up and down the last axis."""
        return jump_rates(self.points, self.cells, len(self.axes) - 1)

    @property
    def cfl(self) -> float:
        """The CFL bound: the furthest drift along the last axis in one stable step."""
        return cfl_bound(self.controlled_rates)


_latest: dict[object, SimplexMesh] = {}
"""The plan and the scheme want the same mesh, as do the contents of a catalogue."""


def simplex_mesh(grid: Grid, axes: Mapping[str, Axis]) -> SimplexMesh:
    """A grid's file mapped onto the axes' ranges, or else its generated cells, split."""
    if (mesh := _latest.get(key := identity(grid, axes))) is None:
        _latest.clear()
        mesh = _latest[key] = SimplexMesh(tuple(axes), *linear_cells(grid, axes, simplices=True))
    return mesh


def jump_rates(points: np.ndarray, cells: np.ndarray, axis: int) -> list[sparse.csr_array]:
    """The matrices of the derivatives towards +axis and towards −axis.

    A node's derivative is taken on the cell that the direction points into, so it is exact for
    linear fields, and its row holds the rates of jumps to that cell's other corners: none is
    negative, and the row sums to 0. Where the direction points out of the mesh the row is 0.
    """
    unit, span = unit_box(points), np.ptp(points[:, axis])
    chunks = np.array_split(cells, len(cells) // _CHUNK + 1)
    slopes = np.concatenate([basis_gradients(unit, chunk)[:, :, axis] for chunk in chunks])
    slopes[np.abs(slopes) < 1e-11 * np.abs(slopes).max(axis=1, keepdims=True)] = 0.0
    heading = np.eye(points.shape[1])[axis]
    return [_towards(unit, cells, sign * slopes, sign * heading) / span for sign in (1, -1)]


def cfl_bound(rates: list[sparse.csr_array]) -> float:
    """The longest explicit move under `jump_rates` that leaves no mass negative."""
    return float(-1 / min(matrix.diagonal().min() for matrix in rates))


def _towards(
    points: np.ndarray, cells: np.ndarray, slopes: np.ndarray, heading: np.ndarray
) -> sparse.csr_array:
    # Only from a corner whose basis function falls can the heading lead into the cell.
    cell, corner = np.nonzero(slopes < 0)
    nodes, rates = cells[cell, corner], np.maximum(slopes, 0.0)
    target = np.einsum("ck,cka->ca", rates, points[cells])
    leaving = rates.sum(axis=1)
    turns = np.linalg.norm(target[cell] - leaving[cell, None] * points[nodes] - heading, axis=1)

    allowed = np.flatnonzero(turns < _MAX_TURN)
    order = allowed[turns[allowed].argsort(kind="stable")]
    nodes, first = np.unique(nodes[order], return_index=True)
    cell, corner = cell[order[first]], corner[order[first]]
    entries = rates[cell]
    entries[np.arange(len(cell)), corner] = -leaving[cell]
    places = (nodes.repeat(cells.shape[1]), cells[cell].ravel())
    matrix = sparse.csr_array((entries.ravel(), places), shape=(len(points), len(points)))
    matrix.eliminate_zeros()
    return matrix

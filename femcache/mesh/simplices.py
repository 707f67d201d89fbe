"""A grid as triangles, tetrahedra or elements: refining it, and its one-sided derivatives."""

import functools
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import sparse

from femcache.mesh.elements import ElementMesh, Lagrange
from femcache.mesh.files.cleaning import ROUNDING, read_mesh
from femcache.mesh.geometry import (
    PRODUCT_TYPES,
    basis_gradients,
    extents,
    oriented,
    product_mesh,
    split,
    unit_box,
)
from femcache.mesh.grid import Grid
from femcache.problem.definition import Axis
from femcache.support.errors import FemcacheWarning, InputError
from femcache.support.memory import require_memory

# How far a motion may be turned to stay inside the mesh, as a share of its speed. The facets of a
# curved wall that runs along the axis are tilted a little, and must not stop the motion.
_MAX_TURN = 0.25
_CHUNK = 2**15  # cells at a time, which bounds the temporaries

_BYTES_PER_CELL = 500  # at the peak of making and writing a mesh

# Children by their corners: "ab" is the midpoint of the parent's corners a and b.
_CHILDREN = {
    2: "00 01, 01 11",
    3: "00 01 02, 01 11 12, 02 12 22, 01 12 02",
    4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02",
}


class SimplexMesh:
    """Points with a column for each of `axes`, and cells of positive orientation.

    Attributes:
        boxes: A file's quadrilaterals or hexahedra before they were split, if it has no others.
    """

    def __init__(
        self,
        axes: tuple[str, ...],
        points: np.ndarray,
        cells: np.ndarray,
        boxes: np.ndarray | None = None,
    ) -> None:
        self.axes, self.points, self.cells, self.boxes = axes, points, cells, boxes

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
    if grid.file is None:
        lines = list(grid.vertices(axes).values())
        key: object = (*axes, *(vertices.tobytes() for vertices in lines))
    else:
        ranges = ((name, *axis.range) for name, axis in axes.items())
        key = (*ranges, _version(grid.file), grid.refinements)
    if (mesh := _latest.get(key)) is None:
        arrays = _mapped(grid.file, grid.refinements, axes) if grid.file else _split_product(lines)
        _latest.clear()
        mesh = _latest[key] = SimplexMesh(tuple(axes), *arrays)
    return mesh


def forget_mesh() -> None:
    """Free the mesh that `simplex_mesh` last gave."""
    _latest.clear()


def _split_product(axes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    points, cells = product_mesh(axes)
    return points, oriented(points, split(PRODUCT_TYPES[len(axes)], cells))


def _mapped(
    path: Path, refinements: int, meshed: Mapping[str, Axis]
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    mesh = read_mesh(path)
    if (dimension := mesh.points.shape[1]) != len(meshed):
        raise InputError(
            f"{path}: the mesh has dimension {dimension}, but the game has dimension "
            f"{len(meshed)} ({', '.join(meshed)}). Give mesh.file a {len(meshed)}-D mesh, or "
            "change which axes are frozen by a value."
        )
    if mesh.filled < 1 - ROUNDING:
        warnings.warn(
            f"{path}: the mesh fills {100 * mesh.filled:.6g}% of its bounding box. Its whole "
            "boundary is a wall, and the initial density is cut to it.",
            FemcacheWarning,
            stacklevel=2,
        )
    low, high = np.transpose([axis.range for axis in meshed.values()])
    unit = unit_box(mesh.points)
    require_room(len(mesh.cells) << dimension * refinements, "mesh.refine")
    points, cells, boxes = (1 - unit) * low + unit * high, mesh.cells, mesh.boxes
    for _ in range(refinements):
        if boxes is None:
            points, cells = refined(points, cells)
        else:
            points, boxes = refined_boxes(points, boxes)
    if boxes is not None and refinements:
        cells = split(PRODUCT_TYPES[dimension], boxes[:, Lagrange(False, dimension, 1).pieces[0]])
    return points, oriented(points, cells), boxes


def _version(path: Path) -> object:
    """What changes when a file, or the heavy data of an XDMF file, is written again."""
    stats = []
    for file in (path, path.parent / f"{path.stem}.h5"):
        with suppress(OSError):  # the reader explains
            stats.append(file.stat())
    return path, *((stat.st_ino, stat.st_size, stat.st_ctime_ns) for stat in stats)


def element_mesh(
    grid: Grid,
    axes: Mapping[str, Axis],
    degree: int,
    indicators: Mapping[str, np.ndarray] | None = None,
) -> ElementMesh:
    """A grid with elements of some degree. `indicators` are as for `Grid.vertices`."""
    if not grid.unstructured:
        return ElementMesh.from_axes(list(grid.vertices(axes, indicators).values()), degree)
    mesh = simplex_mesh(grid, axes)
    cells = mesh.cells if grid.simplices or mesh.boxes is None else mesh.boxes
    return ElementMesh.from_cells(mesh.points, cells, degree)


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

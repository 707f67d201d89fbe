"""From a `Grid` to its cells: generated, or read from a file and refined, on any ranks."""

import functools
import itertools
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femcache.mesh import distributed
from femcache.mesh.distributed import ALONE
from femcache.mesh.elements import ElementMesh, Lagrange, subdivided
from femcache.mesh.files.cleaning import ROUNDING, read_mesh
from femcache.mesh.geometry import oriented, product_cells, product_mesh, split, unit_box
from femcache.mesh.grid import Grid
from femcache.problem.definition import Axis
from femcache.support.errors import FemcacheWarning, InputError
from femcache.support.launcher import on_root
from femcache.support.memory import require_memory

type Ranges = tuple[tuple[str, float, float], ...]

_BYTES_PER_CELL = 500  # at the peak of making and writing a mesh

# Children by their corners: "ab" is the midpoint of the parent's corners a and b.
_CHILDREN = {
    2: "00 01, 01 11",
    3: "00 01 02, 01 11 12, 02 12 22, 01 12 02",
    4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02",
}


class Outline(NamedTuple):
    """What a plan must know of a mesh of elements, which is found without building it."""

    element: Lagrange
    cells: int
    nodes: int
    widths: np.ndarray
    """Those of a cell at a random place, on average. A few small cells hardly count."""
    read: int = 0
    """The simplices of the file, which one rank reads."""


def element_mesh(
    grid: Grid,
    axes: Mapping[str, Axis],
    degree: int,
    indicators: Mapping[str, np.ndarray] | None = None,
    comm: Any = ALONE,
) -> ElementMesh:
    """A grid with elements of some degree, distributed. `indicators` are as for `Grid.vertices`."""
    if grid.unstructured:
        return ElementMesh.from_cells(*_linear_cells(grid, axes, comm), degree, comm)
    element = Lagrange(len(axes) == 1, len(axes), degree)
    nodes = [subdivided(line, degree) for line in grid.vertices(axes, indicators).values()]
    return ElementMesh(*product_cells(nodes, element.indices, comm), element)


def _linear_cells(grid: Grid, axes: Mapping[str, Axis], comm: Any) -> tuple[np.ndarray, np.ndarray]:
    """A grid's distributed points and cells: positive simplices, unless a file's boxes may stay."""
    if grid.file is None:
        points, cells = product_mesh(list(grid.vertices(axes).values()), comm)
    else:
        points, cells = _dealt(grid, axes, comm)
        for _ in range(grid.refinements):
            points, cells = refined(points, cells, comm)
    element = Lagrange.of(points, cells)
    if not element.simplex:
        if not grid.simplices:
            return points, cells
        cells = cells[:, element.pieces[0]] if grid.file else cells  # in VTK's order
        cells = distributed.evened(comm, split(element.cell_type, cells))
    corners = distributed.Rows(comm, cells, distributed.length(comm, points))
    return points, corners.distinct[oriented(corners.fetch(points), corners.places)]


def outline(grid: Grid, axes: Mapping[str, Axis], degree: int) -> Outline:
    """That of `element_mesh`. This reads the grid's file, if it has one."""
    dimension, parts = len(axes), 2**grid.refinements
    pieces = math.factorial(dimension) if grid.simplices else 1
    if grid.file is None:
        return Outline(
            Lagrange(grid.simplices or dimension == 1, dimension, degree),
            pieces * math.prod(grid.cells.values()),
            math.prod(degree * count + 1 for count in grid.cells.values()),
            np.array([axis.span / grid.cells[name] for name, axis in axes.items()]),
        )
    simplex, entities, widths, read = _census(*_identity(grid, axes))
    # Refined, the mesh has the nodes of a higher degree: so many within an edge, a face and so on.
    inner = degree * parts - 1
    within = (math.comb(inner, k) if simplex else inner**k for k in range(dimension + 1))
    return Outline(
        Lagrange(simplex or grid.simplices, dimension, degree),
        entities[-1] * parts**dimension * (1 if simplex else pieces),
        sum(count * nodes for count, nodes in zip(entities, within, strict=True)),
        widths / parts,
        read,
    )


def require_room(cells: int, cause: str) -> None:
    """Refuse a mesh that is too large for one process to make."""
    fix = f"So a mesh of {cells:,} cells does not fit in memory. Lower {cause}."
    require_memory(cells * _BYTES_PER_CELL, fix)


def refined(
    points: np.ndarray, cells: np.ndarray, comm: Any = ALONE
) -> tuple[np.ndarray, np.ndarray]:
    """Halve every edge. The old nodes keep their numbers, and simplices may turn over."""
    if not Lagrange.of(points, cells).simplex:
        mesh = ElementMesh.from_cells(points, cells, 2, comm)
        boxes = mesh.pieces()[:, mesh.element.linear.pieces[0].argsort()]
        return mesh.points, distributed.evened(comm, boxes)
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


def _shortest_diagonal_first(points: np.ndarray, cells: np.ndarray, comm: Any) -> np.ndarray:
    """Order corners so that the inner octahedron is cut the short way, which keeps quality."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]])
    ends = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    lows, highs = np.swapaxes(comm.allgather(ends), 0, 1)
    corners = distributed.take(comm, points, cells)
    a, b, c, d = (corners[:, column] for column in orders.T)
    diagonals = (a + b - c - d) / (highs.max(axis=0) - lows.min(axis=0))
    return np.take_along_axis(cells, orders[(diagonals**2).sum(axis=2).argmin(axis=1)], axis=1)


def _identity(grid: Grid, axes: Mapping[str, Axis]) -> tuple[Path, Ranges, bool, object]:
    """The arguments of `_mapped`. The last changes when the file, or XDMF's heavy data, does."""
    assert grid.file
    stats = []
    for file in (grid.file, grid.file.parent / f"{grid.file.stem}.h5"):
        with suppress(OSError):  # the reader explains
            stats.append(file.stat())
    version = tuple((stat.st_ino, stat.st_size, stat.st_ctime_ns) for stat in stats)
    ranges = tuple((name, *axis.range) for name, axis in axes.items())
    return grid.file, ranges, grid.refinements > 0 or not grid.simplices, version


def _dealt(grid: Grid, axes: Mapping[str, Axis], comm: Any) -> list[np.ndarray]:
    """A file's points and cells, which the first rank reads and then shares out."""
    whole: list[np.ndarray] = []

    def read() -> list[np.ndarray]:
        points, cells, simplices = _mapped(*_identity(grid, axes))
        if comm.size == 1:
            require_room(simplices << len(axes) * grid.refinements, "mesh.refine")
        else:
            _mapped.cache_clear()
        whole.extend((points, cells))
        return [array[:0] for array in whole]

    nothing = on_root(comm, read)
    return [distributed.evened(comm, array) for array in whole or nothing]


@functools.lru_cache(1)  # the plan and the scheme want the same, as do the contents of a catalogue
def _mapped(
    path: Path, ranges: Ranges, boxes: bool, _: object
) -> tuple[np.ndarray, np.ndarray, int]:
    """A file's points within some ranges, its cells, and how many simplices those make.

    The cells are the simplices, unless `boxes` are wanted and the file has nothing else.
    """
    mesh, (names, low, high) = read_mesh(path), zip(*ranges, strict=True)
    if (dimension := mesh.points.shape[1]) != len(names):
        raise InputError(
            f"{path}: the mesh has dimension {dimension}, but the game has dimension "
            f"{len(names)} ({', '.join(names)}). Give mesh.file a {len(names)}-D mesh, or "
            "change which axes are frozen by a value."
        )
    if mesh.filled < 1 - ROUNDING:
        warnings.warn(
            f"{path}: the mesh fills {100 * mesh.filled:.6g}% of its bounding box. Its whole "
            "boundary is a wall, and the initial density is cut to it.",
            FemcacheWarning,
            stacklevel=2,
        )
    unit = unit_box(mesh.points)
    cells = mesh.boxes if boxes and mesh.boxes is not None else mesh.cells
    return (1 - unit) * low + unit * high, cells, len(mesh.cells)


@functools.lru_cache(8)
def _census(*identity: Any) -> tuple[bool, list[int], np.ndarray, int]:
    """What `outline` needs of a file.

    Returns:
        Whether its cells are simplices; how many vertices, edges, faces and cells it has; their
        typical widths; and how many simplices are read.
    """
    points, cells, simplices = _mapped(*identity)
    element = Lagrange.of(points, cells)
    entities = [len(points)]
    for k in range(1, element.dimension):
        groups = itertools.combinations(range(cells.shape[1]), k + 1 if element.simplex else 2**k)
        # The corners of a box's edge or face differ along only so many axes.
        spanned = [
            g for g in groups if element.simplex or np.ptp(element.indices[list(g)], 0).sum() == k
        ]
        corners = np.sort(cells[:, spanned], axis=2).reshape(-1, len(spanned[0]))
        entities.append(len(np.unique(corners.view(f"V{corners.strides[0]}"))))

    widths = ElementMesh(points, cells, element).widths()
    typical = np.average(widths, axis=0, weights=widths.prod(axis=1))
    return element.simplex, [*entities, len(cells)], typical, simplices

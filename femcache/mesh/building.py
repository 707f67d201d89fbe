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
from femcache.mesh.elements import ElementMesh, Lagrange
from femcache.mesh.files.cleaning import ROUNDING, read_mesh
from femcache.mesh.geometry import PRODUCT_TYPES, oriented, product_mesh, split, unit_box
from femcache.mesh.grid import Grid
from femcache.mesh.refining import refined, refined_boxes, require_room
from femcache.problem.definition import Axis
from femcache.support.errors import FemcacheWarning, InputError
from femcache.support.launcher import on_root

type Ranges = tuple[tuple[str, float, float], ...]


class Outline(NamedTuple):
    """What a plan must know of a mesh of elements, which is found without building it."""

    element: Lagrange
    cells: int
    nodes: int
    widths: np.ndarray
    """As `ElementMesh.typical_widths`."""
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
    if not grid.unstructured:
        return ElementMesh.from_axes(list(grid.vertices(axes, indicators).values()), degree, comm)
    return ElementMesh.from_cells(*linear_cells(grid, axes, grid.simplices, comm), degree, comm)


def linear_cells(
    grid: Grid, axes: Mapping[str, Axis], simplices: bool, comm: Any = ALONE
) -> tuple[np.ndarray, np.ndarray]:
    """A grid's distributed points and cells: positive simplices, unless a file's boxes may stay."""
    shape = PRODUCT_TYPES[dimension := len(axes)]
    if grid.file is None:
        points, cells = product_mesh(list(grid.vertices(axes).values()), comm)
    else:
        points, cells = _dealt(grid, axes, boxes=grid.refinements > 0 or not simplices, comm=comm)
        boxes = cells.shape[1] > dimension + 1
        for _ in range(grid.refinements):
            points, cells = (refined_boxes if boxes else refined)(points, cells, comm)
        if boxes and not simplices:
            return points, cells
        cells = cells[:, Lagrange(False, dimension, 1).pieces[0]] if boxes else cells
    if cells.shape[1] > dimension + 1:
        cells = distributed.evened(comm, split(shape, cells))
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
    boxes = grid.refinements > 0 or not grid.simplices
    simplex, entities, widths, read = _census(*_identity(grid.file, axes), boxes)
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


def _identity(path: Path, axes: Mapping[str, Axis]) -> tuple[Path, Ranges, object]:
    """The last changes when a file, or the heavy data of an XDMF file, is written again."""
    stats = []
    for file in (path, path.parent / f"{path.stem}.h5"):
        with suppress(OSError):  # the reader explains
            stats.append(file.stat())
    version = tuple((stat.st_ino, stat.st_size, stat.st_ctime_ns) for stat in stats)
    return path, tuple((name, *axis.range) for name, axis in axes.items()), version


def _dealt(grid: Grid, axes: Mapping[str, Axis], boxes: bool, comm: Any) -> list[np.ndarray]:
    """A file's points and cells, which the first rank reads and then shares out."""
    whole: list[np.ndarray] = []

    def read() -> list[np.ndarray]:
        assert grid.file
        points, cells, unsplit = _mapped(*_identity(grid.file, axes))
        if comm.size == 1:
            require_room(len(cells) << len(axes) * grid.refinements, "mesh.refine")
        else:
            _mapped.cache_clear()
        whole.extend((points, unsplit if boxes and unsplit is not None else cells))
        return [array[:0] for array in whole]

    nothing = on_root(comm, read)
    return [distributed.evened(comm, array) for array in whole or nothing]


@functools.lru_cache(1)  # the plan and the scheme want the same, as do the contents of a catalogue
def _mapped(
    path: Path, ranges: Ranges, _: object
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """A file's points within some ranges, its simplices, and its boxes if it has nothing else."""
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
    return (1 - unit) * low + unit * high, mesh.cells, mesh.boxes


@functools.lru_cache(8)
def _census(
    path: Path, ranges: Ranges, version: object, boxes: bool
) -> tuple[bool, list[int], np.ndarray, int]:
    """What `outline` needs of a file.

    Returns:
        Whether its cells are simplices; how many vertices, edges, faces and cells it has; their
        typical widths; and how many simplices are read.
    """
    points, simplices, unsplit = _mapped(path, ranges, version)
    cells, dimension = unsplit if boxes and unsplit is not None else simplices, len(ranges)
    element = Lagrange.of(points, cells)
    entities = [len(points)]
    for k in range(1, dimension):
        groups = itertools.combinations(range(cells.shape[1]), k + 1 if element.simplex else 2**k)
        # The corners of a box's edge or face differ along only so many axes.
        spanned = [
            g for g in groups if element.simplex or np.ptp(element.indices[list(g)], 0).sum() == k
        ]
        corners = np.sort(cells[:, spanned], axis=2).reshape(-1, len(spanned[0]))
        entities.append(len(np.unique(corners.view(f"V{corners.strides[0]}"))))

    widths = ElementMesh(points, cells, element).typical_widths()
    return element.simplex, [*entities, len(cells)], widths, len(simplices)

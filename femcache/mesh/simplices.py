"""The triangle or tetrahedron mesh of a case."""

import functools
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import sparse

from femcache.case import Case
from femcache.errors import FemcacheWarning, InputError
from femcache.mesh.elements.lagrange import Lagrange
from femcache.mesh.files.cleaning import ROUNDING, read_mesh
from femcache.mesh.geometry import extents, oriented, unit_box
from femcache.mesh.refine import refined, refined_boxes, require_room
from femcache.mesh.spacing import axis_nodes
from femcache.mesh.splitting import PRODUCT_TYPES, product_mesh, split
from femcache.mesh.upwind import jump_rates, stable_reach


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
    def storage_rates(self) -> list[sparse.csr_array]:
        """`jump_rates` up and down storage."""
        return jump_rates(self.points, self.cells, len(self.axes) - 1)

    @property
    def reach(self) -> float:
        """The furthest that storage may drift in one stable step."""
        return stable_reach(self.storage_rates)


_latest: dict[object, SimplexMesh] = {}
"""The plan and the scheme want the same mesh, as do the contents of a catalogue."""


def simplex_mesh(case: Case) -> SimplexMesh:
    """The case's file mapped onto the axes' ranges, or else its generated cells, split."""
    meshed = case.states.meshed
    if case.mesh.file is None:
        axes = fixed_axes(case)
        key: object = (*meshed, *(nodes.tobytes() for nodes in axes))
    else:
        path = Path(case.mesh.file)
        key = (
            *((name, *axis.range) for name, axis in meshed.items()),
            _version(path),
            case.mesh.refine,
        )
    if (mesh := _latest.get(key)) is None:
        arrays = _split_product(axes) if case.mesh.file is None else _mapped(path, case)
        _latest.clear()
        mesh = _latest[key] = SimplexMesh(tuple(meshed), *arrays)
    return mesh


def forget_mesh() -> None:
    """Free the mesh that `simplex_mesh` last gave."""
    _latest.clear()


def fixed_axes(case: Case) -> list[np.ndarray]:
    """The nodes along each axis, as far as they are known without a solve."""
    for name, axis in case.states.meshed.items():
        if axis.grading and axis.grading.adaptive:
            warnings.warn(
                f"{case.source}: states.{name} is left uniform, as grading is adaptive only in a "
                "solve without mesh.simplices. Give grading.at instead.",
                FemcacheWarning,
                stacklevel=2,
            )
    return [axis_nodes(axis) for axis in case.states.meshed.values()]


def _split_product(axes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    points, cells = product_mesh(axes)
    return points, oriented(points, split(PRODUCT_TYPES[len(axes)], cells))


def _mapped(path: Path, case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    mesh, meshed = read_mesh(path), case.states.meshed
    if (dimension := mesh.points.shape[1]) != len(meshed):
        raise InputError(
            f"{path}: the mesh has dimension {dimension}, but {case.source} has dimension "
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
    require_room(len(mesh.cells) << dimension * case.mesh.refine, "mesh.refine")
    points, cells, boxes = (1 - unit) * low + unit * high, mesh.cells, mesh.boxes
    for _ in range(case.mesh.refine):
        if boxes is None:
            points, cells = refined(points, cells)
        else:
            points, boxes = refined_boxes(points, boxes)
    if boxes is not None and case.mesh.refine:
        cells = split(PRODUCT_TYPES[dimension], boxes[:, Lagrange(False, dimension, 1).pieces[0]])
    return points, oriented(points, cells), boxes


def _version(path: Path) -> object:
    """What changes when a file, or the heavy data of an XDMF file, is written again."""
    stats = []
    for file in (path, path.parent / f"{path.stem}.h5"):
        with suppress(OSError):  # the reader explains
            stats.append(file.stat())
    return path, *((stat.st_ino, stat.st_size, stat.st_ctime_ns) for stat in stats)

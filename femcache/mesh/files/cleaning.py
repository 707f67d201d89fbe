"""From whatever a mesh file holds to a conforming mesh of simplices, or to its fault."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from femcache.mesh import geometry
from femcache.mesh.elements import ElementMesh, Lagrange
from femcache.mesh.files.formats import read_file
from femcache.support.errors import InputError

# The dimension and the number of corners of each shape. Cells of higher order list corners first.
_SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
_LAGRANGE = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}

_SAME = 1e-10  # nodes this close, as a share of the bounding box, are one
_FLAT = 1e-9  # the quality of a degenerate cell
ROUNDING = 1e-6
"""What single precision, or printing few digits, may move a coordinate or a volume by."""


class Cleaned(NamedTuple):
    points: np.ndarray
    """In the file's order and units, without the coordinates that are the same everywhere."""
    cells: np.ndarray
    """Simplices in the file's order, all of positive orientation."""
    repairs: dict[str, int]
    """How many of each thing were dropped or changed."""
    filled: float
    """The share of the bounding box that the cells cover."""
    boxes: np.ndarray | None
    """The cells unsplit, in DOLFINx's order, if all are convex quadrilaterals or hexahedra."""


def read_mesh(path: Path) -> Cleaned:
    """Read and check a mesh file."""
    points, blocks = read_file(path)
    try:
        return _clean(points, blocks)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _clean(points: np.ndarray, blocks: list[tuple[str, np.ndarray]]) -> Cleaned:
    shaped = [(_shape(kind), cells) for kind, cells in blocks]
    dimension = max((_SHAPES[shape][0] for shape, _ in shaped), default=0)
    if dimension == 0:
        raise InputError("it holds no cells. Mesh the geometry before saving it.")
    kept = [(s, c[:, : _SHAPES[s][1]].astype(int)) for s, c in shaped if _SHAPES[s][0] == dimension]
    used = np.unique(np.concatenate([cells.ravel() for _, cells in kept]))
    if used[0] < 0 or used[-1] >= len(points):
        raise InputError("a cell refers to a node that is not in the file. Save the mesh again.")
    repairs = {
        "boundary_elements": sum(len(c) for _, c in shaped) - sum(len(c) for _, c in kept),
        "unused_nodes": len(points) - len(used),
        "split_cells": sum(len(c) for _, c in kept if c.shape[1] > dimension + 1),
    }

    points = _flattened(points[used], dimension)
    survivors, numbers = np.unique(_first_twins(geometry.unit_box(points)), return_inverse=True)
    points = points[survivors]
    kept = [(shape, numbers[np.searchsorted(used, cells)]) for shape, cells in kept]
    for _, cells in kept:  # a cell that has a node twice cannot be split
        _refuse_degenerate(points, cells, (np.diff(np.sort(cells, axis=1)) == 0).any(axis=1))
    pieces = np.concatenate([geometry.split(shape, cells) for shape, cells in kept])
    listed = _distinct(pieces)
    unit = geometry.unit_box(points)
    cells = geometry.oriented(unit, pieces[listed])
    repairs |= {
        "duplicate_nodes": len(used) - len(points),
        "duplicate_cells": len(pieces) - len(cells),
        "reoriented_cells": int((cells != pieces[listed]).any(axis=1).sum()),
    }
    filled = float(np.abs(geometry.signed_volumes(unit, cells)).sum())
    _require_conforming(points, cells, filled)
    return Cleaned(points, cells, repairs, filled, _boxes(unit, kept))


def _distinct(cells: np.ndarray) -> np.ndarray:
    """Where each cell is first listed. Gmsh 2.2 repeats one for each of its physical groups."""
    return np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])


def _boxes(points: np.ndarray, blocks: list[tuple[str, np.ndarray]]) -> np.ndarray | None:
    if not {shape for shape, _ in blocks} <= {"quad", "hexahedron"}:
        return None
    element = Lagrange(False, points.shape[1], 1)
    cells = np.concatenate([cells for _, cells in blocks])
    cells = cells[_distinct(cells)][:, element.pieces[0].argsort()]
    turns = np.linalg.det(ElementMesh(points, cells, element).jacobians(element.nodes, slice(None)))
    least = ROUNDING * turns.max(axis=1, keepdims=True) ** 2
    if np.any(turns * turns.mean(axis=1, keepdims=True) <= least):
        return None
    mirrored = cells[:, np.arange(cells.shape[1]) ^ 1]
    return np.where(turns[:, :1] < 0, mirrored, cells)


def _shape(kind: str) -> str:
    shape = re.sub(r"^vtk_lagrange_|\d+$", "", kind.lower())
    if (shape := _LAGRANGE.get(shape, shape)) not in _SHAPES:
        raise InputError(f"it has cells of type {kind}. Mesh it with triangles or tetrahedra.")
    return shape


def _flattened(points: np.ndarray, dimension: int) -> np.ndarray:
    if not (np.abs(points) < 1e100).all():
        raise InputError("a node has a coordinate that is NaN or infinite. Fix it, or mesh again.")
    spans = np.ptp(points, axis=0)
    order = spans.argsort()[::-1]
    if len(spans) < dimension or spans[order[dimension - 1]] <= _SAME * spans.max():
        raise InputError(
            f"every cell is degenerate, as the nodes span fewer than {dimension} dimensions. "
            "Mesh the domain again."
        )
    if np.any(spans[order[dimension:]] > ROUNDING * spans[order[dimension - 1]]):
        raise InputError(
            f"its cells have dimension {dimension}, but its nodes vary along more coordinates. "
            "Mesh the inside of the domain too (in Gmsh, give it a physical group), or lay a "
            "flat mesh along the axes."
        )
    return points[:, np.sort(order[:dimension])]


def _first_twins(points: np.ndarray) -> np.ndarray:
    """For each node, the first that lies in the same place."""
    pairs = KDTree(points).query_pairs(_SAME, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    places = connected_components(links, directed=False)[1]
    return np.unique(places, return_index=True)[1][places]


def _require_conforming(points: np.ndarray, cells: np.ndarray, filled: float) -> None:
    unit = geometry.unit_box(points)
    _refuse_degenerate(points, cells, geometry.qualities(unit, cells) < _FLAT)
    neighbours, overlaps = geometry.match_facets(unit, cells)
    if len(overlaps):
        raise InputError(
            f"cells overlap at the cell {_corners(points[cells[overlaps[0, 0]]])}: it or a "
            "neighbour is inverted or not convex. Mesh the domain again."
        )
    if filled > 1 + ROUNDING:
        raise InputError(
            f"cells overlap: they cover the bounding box {filled:.6g} times. In Gmsh, join "
            "overlapping shapes with BooleanFragments."
        )
    if filled > 1 - ROUNDING:
        # A full box has no boundary but its faces. Any other is a crack, which would act as a wall.
        cell, corner = np.nonzero(neighbours < 0)
        others = np.arange(cells.shape[1]) != corner[:, None]
        centres = unit[cells[cell][others].reshape(len(cell), -1)].mean(axis=1)
        depths = np.minimum(centres, 1 - centres).min(axis=1)
        if depths.max() > 100 * ROUNDING:
            deepest = points[cells[cell[depths.argmax()]]]
            raise InputError(
                f"the mesh is not conforming: the cell {_corners(deepest)} "
                "meets hanging nodes or a crack. In Gmsh, join the parts with BooleanFragments."
            )


def _refuse_degenerate(points: np.ndarray, cells: np.ndarray, flat: np.ndarray) -> None:
    if flat.any():
        more = f", as are {flat.sum() - 1} more" if flat.sum() > 1 else ""
        raise InputError(
            f"the cell {_corners(points[cells[flat.argmax()]])} is degenerate{more}: it is flat, "
            "or has a node twice. Remove it, or mesh the domain again."
        )


def _corners(points: np.ndarray) -> str:
    return "with corners " + ", ".join(f"({', '.join(f'{x:g}' for x in p)})" for p in points)

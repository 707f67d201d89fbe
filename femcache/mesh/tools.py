"""What `femcache mesh` does. Each function returns the figures that the command prints."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femcache.mesh.building import linear_cells
from femcache.mesh.files.cleaning import read_mesh
from femcache.mesh.files.formats import write_file
from femcache.mesh.geometry import (
    PRODUCT_TYPES,
    SIMPLEX_TYPES,
    oriented,
    product_mesh,
    qualities,
    unit_box,
)
from femcache.mesh.grid import Grid
from femcache.mesh.refining import refined, require_room
from femcache.problem.definition import Axis


def generate(grid: Grid, axes: Mapping[str, Axis], target: Path, force: bool) -> dict[str, Any]:
    """Write the mesh that a game is solved on."""
    if grid.file is None:
        pieces = math.factorial(len(axes)) if grid.simplices else 1
        require_room(pieces * math.prod(grid.cells.values()), "the states' cells")
    if grid.unstructured:
        points, cells = linear_cells(grid, axes, simplices=True)
        return _written(target, points, SIMPLEX_TYPES, cells, force)
    points, cells = product_mesh(list(grid.vertices(axes).values()))
    return _written(target, points, PRODUCT_TYPES, cells, force)


def convert(source: Path, target: Path, refinements: int, force: bool) -> dict[str, Any]:
    """Write the simplices of a file in another format, with their edges halved some times."""
    points, cells, *_ = read_mesh(source)
    require_room(len(cells) << points.shape[1] * refinements, "--refine")
    for _level in range(refinements):
        points, cells = refined(points, cells)
    return _written(target, points, SIMPLEX_TYPES, oriented(points, cells), force)


def inspect(source: Path) -> dict[str, Any]:
    """The size and the quality of a file's mesh, and what reading it had to repair."""
    points, cells, repairs, filled, _ = read_mesh(source)
    unit, dimension = unit_box(points), points.shape[1]
    quality = qualities(unit, cells)
    return _outline(source, points, SIMPLEX_TYPES[dimension], cells) | {
        "filled": filled,
        "quality_min": float(quality.min()),
        "quality_median": float(np.median(quality)),
        **repairs,
    }


def _written(
    path: Path, points: np.ndarray, types: dict[int, str], cells: np.ndarray, force: bool
) -> dict[str, Any]:
    write_file(path, points, types[points.shape[1]], cells, force)
    return _outline(path, points, types[points.shape[1]], cells)


def _outline(path: Path, points: np.ndarray, cell_type: str, cells: np.ndarray) -> dict[str, Any]:
    return {
        "file": str(path),
        "dimension": points.shape[1],
        "cell_type": cell_type,
        "nodes": len(points),
        "cells": len(cells),
        "bounds": np.stack([points.min(axis=0), points.max(axis=0)], axis=1).tolist(),
    }

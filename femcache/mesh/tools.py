"""What `femcache mesh` does. Each function returns the figures that the command prints."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from femcache.mesh.building import element_mesh, refined, require_room
from femcache.mesh.elements import Lagrange
from femcache.mesh.files.cleaning import read_mesh
from femcache.mesh.files.formats import write_file
from femcache.mesh.geometry import oriented, qualities, unit_box
from femcache.mesh.grid import Grid
from femcache.problem.definition import Axis


def generate(grid: Grid, axes: Mapping[str, Axis], target: Path, force: bool) -> dict[str, Any]:
    """Write the mesh that a game is solved on."""
    if grid.file is None:
        pieces = math.factorial(len(axes)) if grid.simplices else 1
        require_room(pieces * math.prod(grid.cells.values()), "the states' cells")
    mesh = element_mesh(replace(grid, simplices=grid.unstructured), axes, 1)
    cells = mesh.elements if mesh.element.simplex else mesh.pieces()
    return _written(target, mesh.points, cells, force)


def convert(source: Path, target: Path, refinements: int, force: bool) -> dict[str, Any]:
    """Write the simplices of a file in another format, with their edges halved some times."""
    points, cells, *_ = read_mesh(source)
    require_room(len(cells) << points.shape[1] * refinements, "--refine")
    for _level in range(refinements):
        points, cells = refined(points, cells)
    return _written(target, points, oriented(points, cells), force)


def inspect(source: Path) -> dict[str, Any]:
    """The size and the quality of a file's mesh, and what reading it had to repair."""
    points, cells, repairs, filled, _ = read_mesh(source)
    quality = qualities(unit_box(points), cells)
    return _outline(source, points, cells) | {
        "filled": filled,
        "quality_min": float(quality.min()),
        "quality_median": float(np.median(quality)),
        **repairs,
    }


def _written(path: Path, points: np.ndarray, cells: np.ndarray, force: bool) -> dict[str, Any]:
    write_file(path, points, Lagrange.of(points, cells).cell_type, cells, force)
    return _outline(path, points, cells)


def _outline(path: Path, points: np.ndarray, cells: np.ndarray) -> dict[str, Any]:
    return {
        "file": str(path),
        "dimension": points.shape[1],
        "cell_type": Lagrange.of(points, cells).cell_type,
        "nodes": len(points),
        "cells": len(cells),
        "bounds": np.stack([points.min(axis=0), points.max(axis=0)], axis=1).tolist(),
    }

"""Small irregular meshes of every shape."""

import numpy as np
from conftest import ROOT

from femcache.case.problem import axes_of
from femcache.mesh.files.formats import write_file
from femcache.mesh.geometry import PRODUCT_TYPES, SIMPLEX_TYPES, oriented, product_mesh, split
from femcache.runs.adapter import grid_of

MESHES = ROOT / "meshes"
SHAPES = {
    "line": (1, True),
    "triangle": (2, True),
    "quad": (2, False),
    "tetra": (3, True),
    "hexahedron": (3, False),
}


def shaken(shape, counts, seed=0):
    """The unit box in so many cells an axis, with its vertices moved and numbered at random."""
    (dimension, simplex), random = SHAPES[shape], np.random.default_rng(seed)
    counts = counts[-dimension:]
    points, cells = product_mesh([np.linspace(0, 1, count + 1) for count in counts])
    inside = (points > 0) & (points < 1)
    points += inside * random.uniform(-0.15, 0.15, points.shape) / counts
    if simplex and dimension > 1:
        cells = oriented(points, split(PRODUCT_TYPES[dimension], cells))
    order = random.permutation(len(points))
    return points[order], order.argsort()[cells]


def notched(sizes):
    """Thin graded cells round a hole, which stops many a straight walk."""
    points, cells = product_mesh([np.linspace(0, 1, size + 1) ** 2 for size in sizes])
    cells = cells[(np.abs(points[cells].mean(axis=1)[:, [0, -1]] - 0.4) > 0.2).any(axis=1)]
    used, cells = np.unique(cells, return_inverse=True)
    return points[used], split(PRODUCT_TYPES[len(sizes)], cells)


def shaken_file(folder, shape, counts):
    points, cells = shaken(shape, counts)
    assert shape in (SIMPLEX_TYPES[points.shape[1]], PRODUCT_TYPES[points.shape[1]])
    write_file(folder / f"{shape}.msh", points, shape, cells, force=True)
    return str(folder / f"{shape}.msh")


def galerkin(degree, *cells):
    """Overrides for Galerkin's scheme on a file, or on so many cells from storage backward."""
    overrides = {"solver.method": "galerkin", "solver.degree": degree}
    if cells and isinstance(cells[0], str):
        return overrides | {"mesh.file": str(MESHES / cells[0])}
    axes = ("storage", "popularity", "channel")
    return overrides | {f"states.{axis}.cells": n for axis, n in zip(axes, cells, strict=False)}


def mesh_of(case):
    """What the functions that build a mesh take: a case's grid and its axes."""
    return grid_of(case), axes_of(case.states)

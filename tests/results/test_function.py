"""`Solution.function`, against DOLFINx's own evaluation and integration."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from conftest import ROOT, UNCHECKED
from dolfinx import fem, geometry

import femcache
from femcache.solver.forms import compile_form
from meshes import galerkin, shaken_file

pytestmark = pytest.mark.filterwarnings("ignore:.*(too coarse|oscillates)")

LEAN = {"output.snapshots": 3, **UNCHECKED, "solver.tolerance": 1e-2}
BOX = {"states.storage.cells": 12, "states.popularity.cells": 4}
SCHEMES = {
    "lattice": ("udcn-3d", BOX | {"states.channel.cells": 3, "states.storage.grading.at": [0.3]}),
    "line": ("udcn-1d", galerkin(3, 9)),
    "box": ("udcn-2d", galerkin(2, 12, 4) | {"states.storage.grading.at": [0.3]}),
    "triangle": ("udcn-2d", 3),
    "quad": ("udcn-2d", 2),
    "tetra": ("udcn-3d", 2),
    "hexahedron": ("udcn-3d", 1),
}


def evaluated(function, points):
    mesh, padded = function.function_space.mesh, np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim), padded)
    # A bent face makes the cells' hulls overlap, so each is asked for the point's place in it.
    place = fem.Function(fem.functionspace(mesh, ("DG", 1, (mesh.topology.dim,))))
    element = place.function_space.element.basix_element
    place.x.array.reshape(-1, len(element.points), points.shape[1])[:] = element.points
    cells, simplex = [], len(element.points) == mesh.topology.dim + 1
    for k, point in enumerate(padded):
        tried = near.links(k)
        found = place.eval(np.tile(point, (len(tried), 1)), tried).reshape(len(tried), -1)
        farthest = found.sum(axis=1) if simplex else found.max(axis=1)
        cells.append(tried[np.maximum(-found.min(axis=1), farthest - 1).argmin()])
    return function.eval(padded, np.array(cells, np.int32)).ravel()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_it_is_the_field_that_load_evaluates(tmp_path, scheme):
    name, settings = SCHEMES[scheme]
    if isinstance(settings, int):
        settings = galerkin(settings, shaken_file(tmp_path, scheme, (2, 3, 6)))
    solution = femcache.solve(name, overrides=LEAN | settings)
    low, high = solution.points.min(axis=0), solution.points.max(axis=0)
    points = np.random.default_rng(0).uniform(low, high, (60, len(low)))
    state = dict(zip(solution.axes, points.T, strict=True))
    functions = {field: solution.function(field, 0.3) for field in ("value", "control", "density")}
    for field, function in functions.items():
        assert isinstance(function, fem.Function) and function.name == field
        expected = getattr(solution, field)(0.3, **state)
        assert evaluated(function, points) == pytest.approx(expected, abs=1e-7)
    space = functions["value"].function_space
    assert space is functions["density"].function_space
    assert space.ufl_element().embedded_superdegree == solution.case.solver.degree
    assert fem.assemble_scalar(compile_form(functions["density"] * ufl.dx)) == pytest.approx(
        1, abs=1e-10
    )


@pytest.mark.slow
def test_any_ranks_can_share_a_result_of_the_first_release(launch):
    code = """
import sys, femcache
solution = femcache.load(sys.argv[1])
assert "dolfinx" not in sys.modules
value = solution.function("value", 0.0)
space = value.function_space
x = space.tabulate_dof_coordinates()
expected = solution.value(0.0, clamp=True, popularity=x[:, 0], storage=x[:, 1])
assert abs(value.x.array - expected).max() < 1e-9
nodes = space.dofmap.index_map
assert 0 < nodes.size_local < nodes.size_global == len(solution.points)
"""
    launch(sys.executable, "-c", code, ROOT / "tests/results/format-1/triangles", ranks=3)


def test_bad_arguments_are_refused_before_any_mesh_is_built():
    solution = femcache.load(ROOT / "tests/results/format-1/content")
    for arguments, cause in {
        ("valeu", 0): "Did you mean",
        ("value", 9): "outside",
        ("value", (0, 1)): "one time",
    }.items():
        with pytest.raises(femcache.InputError, match=cause):
            solution.function(*arguments, comm=MPI.COMM_SELF)

"""Lagrange elements in NumPy, against Basix, polynomials and SciPy."""

import basix
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from femcache import InputError, read_case
from femcache.mesh.building import element_mesh
from femcache.mesh.elements import ElementMesh, Lagrange
from femcache.mesh.files.formats import write_file
from femcache.mesh.locate import ElementLocator
from femcache.results.elements import ElementGrid
from meshes import SHAPES, galerkin, mesh_of, shaken, shaken_file

BASIX = {"line": "interval", "quad": "quadrilateral", "tetra": "tetrahedron"}


def elements_of(case):
    return element_mesh(*mesh_of(case), case.solver.degree)


def elements(shape, degree, seed=0):
    dimension, simplex = SHAPES[shape]
    points, cells = shaken(shape, (2, 3, 4), seed)
    corners = Lagrange(simplex, dimension, 1).pieces[0].argsort()
    return ElementMesh.from_cells(points, cells[:, corners], degree)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_basis_is_that_of_basix(shape, degree):
    ours = Lagrange(SHAPES[shape][1], SHAPES[shape][0], degree)
    cell, even = basix.CellType[BASIX.get(shape, shape)], basix.LagrangeVariant.equispaced
    theirs = basix.create_element(basix.ElementFamily.P, cell, degree, even)
    order = np.abs(ours.nodes[:, None] - theirs.points).sum(axis=2).argmin(axis=1)
    places, weights = ours.quadrature(degree + 1)
    table = theirs.tabulate(1, places)[:, :, order, 0]
    assert ours.basis(places) == pytest.approx(table[0], abs=1e-10)
    assert ours.gradients(places) == pytest.approx(np.moveaxis(table[1:], 0, -1), abs=1e-9)

    exact_places, exact_weights = basix.make_quadrature(cell, 2 * degree + 1)
    exact = exact_weights @ ours.basis(exact_places) ** 2
    assert weights @ ours.basis(places) ** 2 == pytest.approx(exact)
    assert ours.bernstein.min() > -1e-15 and ours.bernstein.sum(axis=1) == pytest.approx(1)


@settings(max_examples=30)
@given(st.sampled_from(list(SHAPES)), st.integers(1, 3), st.integers(0, 1000))
def test_polynomials_of_the_degree_are_reproduced_everywhere(shape, degree, seed):
    mesh, random = elements(shape, degree, seed), np.random.default_rng(seed)
    dimension = mesh.element.dimension
    assert len(mesh.points) == np.prod([degree * n + 1 for n in (2, 3, 4)[-dimension:]])
    slope, points = random.normal(size=dimension), random.uniform(size=(300, dimension))
    cells, places, inside = ElementLocator(mesh)(points)
    nodes, basis = mesh.elements[cells], mesh.element.basis(places)
    found = ((mesh.points[nodes] @ slope) ** degree * basis).sum(axis=1)
    assert inside.all() and found == pytest.approx((points @ slope) ** degree, abs=1e-9)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_pieces_fill_the_box_and_marginals_keep_mass_and_mean(shape, degree):
    mesh = elements(shape, degree)
    grid, x = ElementGrid(mesh), mesh.points[:, -1]
    assert grid.volumes.min() > 0 and grid.volumes.sum() == pytest.approx(1)
    levels, marginal = grid.marginal(3 * x**2, mesh.element.dimension - 1)
    assert np.trapezoid(marginal, levels) == pytest.approx(1)
    assert np.trapezoid(marginal * levels, levels) == pytest.approx(0.75)


@pytest.mark.parametrize("shape", ["quad", "hexahedron"])
def test_a_files_boxes_stay_whole_when_refined_and_split_on_request(tmp_path, shape):
    dimension = SHAPES[shape][0]
    case = read_case(f"udcn-{dimension}d", {"mesh.file": shaken_file(tmp_path, shape, (2, 2, 2))})
    mesh = elements_of(case.updated({"mesh.refine": 1}))
    assert (mesh.element.cell_type, len(mesh.elements)) == (shape, 4**dimension)
    volume = np.prod([np.ptp(axis.range) for axis in case.states.meshed.values()])
    assert ElementGrid(mesh).weights.sum() == pytest.approx(volume)
    assert elements_of(case.updated({"mesh.simplices": True})).element.simplex


def test_quadrilaterals_are_split_if_one_is_not_convex(tmp_path):
    points = np.array([[0.4, 0, 1, 0, 2, 2, 0, 1, 2], [0.4, 0, 0, 1, 0, 1, 2, 2, 2]]).T
    cells = np.array([[1, 2, 0, 3], [2, 4, 5, 0], [3, 0, 7, 6], [0, 5, 8, 7]])
    write_file(tmp_path / "dart.msh", points, "quad", cells)
    mesh = elements_of(read_case("udcn-2d", {"mesh.file": str(tmp_path / "dart.msh")}))
    assert mesh.element.cell_type == "triangle"


def test_a_refinement_beyond_memory_is_refused():
    with pytest.raises(InputError, match=r"Lower mesh\.refine"):
        elements_of(read_case("udcn-2d", galerkin(1, "square.msh") | {"mesh.refine": 25}))

"""Interpolation and refinement on irregular meshes, against linear functions."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from femcache.mesh.building import refined
from femcache.mesh.elements import ElementMesh
from femcache.mesh.files.cleaning import read_mesh
from femcache.mesh.geometry import match_facets, product_mesh, qualities, signed_volumes, split
from femcache.results.elements import ElementGrid
from femcache.results.grid import box_grid
from femcache.support.errors import InputError
from meshes import notched

MESHES = Path(__file__).parents[2] / "meshes"


def simplex_grid(points, cells):
    return ElementGrid(ElementMesh.from_cells(points, cells, 1))


@st.composite
def irregular(draw):
    """A Delaunay mesh of random points in a box with sides of very different lengths."""
    dimension, rng = draw(st.integers(2, 3)), np.random.default_rng(draw(st.integers(0, 10**6)))
    corners, _ = product_mesh([np.array([0.0, 1.0])] * dimension)
    unit = np.vstack([corners, rng.uniform(0.02, 0.98, (draw(st.integers(10, 60)), dimension))])
    cells = Delaunay(unit).simplices
    return unit, cells, 10 ** rng.uniform(-3, 3, dimension), rng


@given(irregular())
def test_interpolation_agrees_with_scipy(mesh):
    unit, cells, sides, rng = mesh
    values, wanted = rng.normal(size=len(unit)), rng.uniform(size=(200, len(sides)))
    stencil = simplex_grid(unit * sides, cells).locate(
        list((np.vstack([wanted, unit]) * sides).T), False
    )
    expected = [*LinearNDInterpolator(unit, values)(wanted), *values]
    np.testing.assert_allclose(sum(w * values[n] for n, w in stencil), expected, atol=1e-7)


@pytest.mark.parametrize("sizes", [(4, 200), (4, 4, 60)])
def test_points_are_found_round_a_hole_and_refused_in_it(sizes):
    (points, cells), rng = notched(sizes), np.random.default_rng(0)
    grid, corners = simplex_grid(points, cells), points[rng.choice(cells, 20_000)]
    wanted = np.einsum("pk,pka->pa", rng.dirichlet([0.5] * cells.shape[1], 20_000), corners)
    found = sum(w[:, None] * points[n] for n, w in grid.locate(list(wanted.T), False))
    np.testing.assert_allclose(found, wanted, atol=1e-8)

    hole = [np.array([0.4])] * len(sizes)
    with pytest.raises(InputError, match="outside the mesh"):
        grid.locate(hole, False)
    clamped = sum(w[:, None] * points[n] for n, w in grid.locate(hole, True))
    grid.locate(list(clamped.T), False)
    assert np.linalg.norm(clamped - 0.4) < 0.3


@given(irregular())
def test_marginals_keep_the_mass_and_the_mean(mesh):
    unit, cells, sides, rng = mesh
    grid, density = simplex_grid(unit * sides, cells), rng.uniform(size=(2, len(unit)))
    assert grid.weights.sum() == pytest.approx(sides.prod())
    density /= (density @ grid.weights)[:, None]
    for axis, side in enumerate(sides):
        x, marginal = grid.marginal(density, axis)
        np.testing.assert_allclose(np.trapezoid(marginal, x), 1)
        mean = density @ (grid.weights * unit[:, axis] * side)
        np.testing.assert_allclose(np.trapezoid(marginal * x, x), mean)


def test_marginals_of_a_split_graded_mesh_lie_on_its_layers():
    axes = [np.linspace(0, 2, 6), np.linspace(0, 1, 30) ** 2]
    points, cells = product_mesh(axes)
    grids = simplex_grid(points, split("quad", cells)), box_grid(axes)
    np.testing.assert_allclose(*(grid.marginal(np.exp(points[:, 1]), 1) for grid in grids))


@pytest.mark.parametrize("name", ["square", "cube"])
def test_refining_keeps_volume_conformity_and_quality(name):
    coarse = read_mesh(MESHES / f"{name}.msh")[:2]
    fine, dimension = refined(*refined(*coarse)), coarse[0].shape[1]
    assert len(fine[1]) == len(coarse[1]) * 4**dimension
    assert np.abs(signed_volumes(*fine)).sum() == pytest.approx(1)
    (before, _), (after, overlaps) = (match_facets(*mesh) for mesh in (coarse, fine))
    assert (after < 0).sum() == (before < 0).sum() * 4 ** (dimension - 1)
    assert len(overlaps) == 0
    assert qualities(*fine).min() > 0.7 * qualities(*coarse).min()

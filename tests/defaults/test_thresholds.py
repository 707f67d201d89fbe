"""An answer and its error bar do not depend on where the vertices fall beside a jump or a peak."""

import numpy as np
import pytest
from fields.stating import SCHEMES, agent, assert_cost, case, solved
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

import femcache
from femcache.mesh.grid import Grid
from femcache.models import Jump
from femcache.problem.definition import Axis, Normal
from femcache.problem.graph import Traced, node_of, symbol
from femcache.problem.landmarks import peaks

LINE = {"range": [-0.2, 1.2], "initial": {"mean": 0.4, "std": 0.1}}


def reverting(cost):
    """An Ornstein-Uhlenbeck process that pays a function of its place."""
    return agent(
        drift=lambda self, x, c, z: {"x": 0.5 - x.x},
        volatility=lambda self, x: {"x": 0.15},
        costs=lambda self, x, c, z: {"all": c.u**2 + cost(x.x)},
    )


def law(t, blur=0.0):
    return norm(0.5 - 0.1 * np.exp(-t), np.sqrt(0.01125 - 0.00125 * np.exp(-2 * t) + blur**2))


def in_a_band(low, high):
    """That process if it pays while it is in a band, and its exact cost."""
    model = reverting(lambda x: 1.0 * ((low < x) & (x < high)))
    return model, quad(lambda t: law(t).cdf(high) - law(t).cdf(low), 0, 1)[0]


def bell(x, width):
    return np.exp(-(((x - 0.4713) / width) ** 2) / 2) / width / np.sqrt(2 * np.pi)


def at_a_peak(width, formula=bell):
    model = reverting(lambda x: 0.5 + formula(x, width))
    return model, 0.5 + quad(lambda t: law(t, width).pdf(0.4713), 0, 1)[0]


@pytest.mark.parametrize("method", SCHEMES)
@pytest.mark.parametrize("band", [(0.553, 2.0), (0.4711, 0.4751), (0.4711, 0.4712)], ids=str)
def test_a_cost_that_jumps_takes_few_cells(band, method):
    model, exact = in_a_band(*band)
    solution = solved(model, {"x": LINE}, solver__method=method)
    assert_cost(solution, exact)
    assert solution.summary["nodes"] < 500


@pytest.mark.parametrize(
    ("method", "width"), [("lattice", 3e-4), ("lattice", 1e-5), ("galerkin", 3e-4)]
)
def test_a_narrow_peak_between_the_vertices_is_found(method, width):
    model, exact = at_a_peak(width)
    assert_cost(solved(model, {"x": LINE}, solver__method=method), exact)


def following_the_crowd(width):
    """The peak lies a tenth above the population's mean."""
    model = agent(
        drift=lambda self, x, c, z: {"x": 0.5 - x.x},
        volatility=lambda self, x: {"x": 0.15},
        costs=lambda self, x, c, z: {"all": c.u**2 + 0.5 + bell(x.x - z["x"] + 0.3713, width)},
    )
    return model, 0.5 + norm.pdf(0.1, 0, np.sqrt(0.01125 + width**2))


def test_a_narrow_peak_that_moves_with_the_crowd_is_found():
    model, exact = following_the_crowd(3e-4)
    assert_cost(solved(model, {"x": LINE}, None), exact)


def test_cells_that_are_wider_than_a_moving_peak_say_so():
    model, exact = following_the_crowd(1e-6)
    with pytest.warns(femcache.FemcacheWarning, match="states.x.cells"):
        assert_cost(solved(model, {"x": LINE | {"cells": 64}}, None), exact, within=1)


@pytest.mark.slow
def test_a_moving_peak_that_no_mesh_can_afford_fails_the_solve():
    with pytest.warns(femcache.FemcacheWarning, match="mostly from the x axis"):
        solution = femcache.solve(case(following_the_crowd(1e-6)[0], {"x": LINE}, None))
    assert not solution.summary["converged"]


def test_a_narrow_peak_that_is_not_recorded_is_found():
    model, exact = at_a_peak(3e-4, lambda x, width: norm.pdf(x, 0.4713, width))
    assert_cost(solved(model, {"x": LINE}), exact)


def test_a_peak_at_the_origin_is_found_and_a_pole_at_a_wall_is_none():
    x, ranges = symbol("state", "x"), {symbol("state", "x"): (0.0, 1.0)}
    pole = node_of(1 / np.where(Traced(x) == 0, np.inf, Traced(x)))
    assert peaks([pole], x, ranges, {}) == []
    (peak,) = peaks([node_of(1 / (1e-12 + Traced(x) ** 2))], x, {x: (-1.0, 2.0)}, {})
    assert peak == pytest.approx((0.0, 3**0.5 * 1e-6), abs=2e-7)


def test_a_cycle_whose_period_is_that_of_the_cells_is_seen():
    model = reverting(lambda x: 1.1 + np.cos(2 * np.pi * 128 * (x + 0.2) / 1.4))
    assert_cost(solved(model, {"x": LINE}), 1.1)


def test_even_cells_that_miss_a_peak_say_so():
    model, exact = at_a_peak(3e-4)
    with pytest.warns(femcache.FemcacheWarning, match="states.x.cells"):
        assert_cost(solved(model, {"x": LINE | {"cells": 128}}), exact, within=1)


def test_a_narrow_barrier_in_the_drift_gives_gibbs_s_density():
    model = agent(
        drift=lambda self, x, c, z: {"x": 0.5 - x.x + 0.01 * bell(x.x, 1e-4)},
        volatility=lambda self, x: {"x": 0.15},
        costs=lambda self, x, c, z: {"all": c.u**2 + (x.x - 0.3) ** 2},
    )
    x = np.linspace(*LINE["range"], 400_001)
    density = np.exp((0.02 * norm.cdf(x, 0.4713, 1e-4) - (x - 0.5) ** 2) / 0.15**2)
    assert_cost(solved(model, {"x": LINE}, None), np.average((x - 0.3) ** 2, weights=density))


@pytest.mark.parametrize(
    ("game", "within"),
    [(in_a_band(0.553, 2.0), 1e-9), (at_a_peak(3e-4), 1e-4)],
    ids=["jump", "peak"],
)
def test_the_stored_case_has_the_same_mesh(game, within):
    """Many cells that are given take more time steps than they did when they were chosen."""
    first = solved(game[0], {"x": LINE})
    again = femcache.solve(first.case)
    np.testing.assert_allclose(again.points, first.points, atol=1e-12)
    assert again.summary["cost"] == pytest.approx(first.summary["cost"], rel=within)


@pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")
def test_even_cells_that_are_given_stay_even_and_state_their_error():
    for threshold in np.linspace(0.5, 0.52, 9):
        model, exact = in_a_band(threshold, 2.0)
        solution = solved(model, {"x": LINE | {"cells": 64}})
        assert np.ptp(np.diff(solution.points[:, 0])) < 1e-12
        assert_cost(solution, exact, within=0.2)


@pytest.mark.parametrize("age", [1.137, 0.541, 0.676, 1.03])
def test_a_threshold_policy_costs_what_renewal_theory_says(age):
    model = agent(
        controls=lambda self: {"u": (0, 3)},
        drift=lambda self, x, c, z: {"x": 1.0},
        jumps=lambda self, x, c, z: {"update": Jump(c.u, x=0.0)},
        costs=lambda self, x, c, z: {"all": c.u**2 / 2 + x.x},
        policies=lambda self, x, z: {"threshold": {"u": 3.0 * (x.x > age)}},
    )
    solution = solved(model, {"x": {"range": [0, 8]}}, None, game__policy="threshold")
    assert_cost(solution, (age**2 / 2 + age / 3 + 1 / 9 + 1.5) / (age + 1 / 3))


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.sets(st.integers(1, 499), min_size=1, max_size=4), st.integers(9, 60), st.booleans())
def test_every_threshold_gets_a_border(places, cells, dual):
    thresholds = tuple(place / 500 for place in sorted(places))
    axis = Axis((0.0, 1.0), Normal(0.5, 0.1), thresholds=thresholds)
    (x,) = Grid({"x": cells}, fitted=frozenset("x"), dual=dual).vertices({"x": axis}).values()
    assert (len(x), x[0], x[-1]) == (cells + 1, 0, 1) and np.diff(x).min() > 1e-4
    borders = (x[1:] + x[:-1]) / 2 if dual else x
    assert np.abs(borders[:, None] - thresholds).min(axis=0).max() < 1e-12

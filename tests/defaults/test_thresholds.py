"""An answer and its error bar do not depend on where the vertices fall beside a jump."""

import numpy as np
import pytest
from fields.stating import SCHEMES, agent, assert_cost, solved
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

import femcache
from femcache.mesh.grid import Grid
from femcache.models import Jump
from femcache.problem.definition import Axis, Normal

LINE = {"range": [-0.2, 1.2], "initial": {"mean": 0.4, "std": 0.1}}


def in_a_band(low, high):
    """An Ornstein-Uhlenbeck process that pays while it is in a band, and its exact cost."""
    model = agent(
        drift=lambda self, x, c, z: {"x": 0.5 - x.x},
        volatility=lambda self, x: {"x": 0.15},
        costs=lambda self, x, c, z: {"all": c.u**2 + 1.0 * ((low < x.x) & (x.x < high))},
    )

    def chance(t):
        law = norm(0.5 - 0.1 * np.exp(-t), np.sqrt(0.01125 - 0.00125 * np.exp(-2 * t)))
        return law.cdf(high) - law.cdf(low)

    return model, quad(chance, 0, 1)[0]


@pytest.mark.parametrize("method", SCHEMES)
@pytest.mark.parametrize("band", [(0.553, 2.0), (0.4711, 0.4751)], ids=["outage", "narrow"])
def test_a_cost_that_jumps_takes_few_cells(band, method):
    model, exact = in_a_band(*band)
    solution = solved(model, {"x": LINE}, solver__method=method)
    assert_cost(solution, exact)
    assert solution.summary["nodes"] < 500


def test_the_stored_case_has_the_same_mesh():
    first = solved(in_a_band(0.553, 2.0)[0], {"x": LINE})
    again = femcache.solve(first.case)
    assert again.summary["cost"] == pytest.approx(first.summary["cost"], rel=1e-9)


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

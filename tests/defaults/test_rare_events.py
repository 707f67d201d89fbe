"""What happens seldom may still decide the cost, or where a steady population lives."""

import numpy as np
import pytest
from fields.stating import agent, assert_cost, case, solved
from scipy.stats import norm

import femcache
from femcache.models import Jump

TWO_WELLS = {"x": {"range": [-2, 2], "initial": {"mean": -1, "std": 0.1}}}


def over_a_barrier(noise):
    """Agents who start in the shallower of two wells, and their cost under Gibbs's density."""
    model = agent(
        drift=lambda self, x, c, z: {"x": x.x - x.x**3 + 0.02},
        volatility=lambda self, x: {"x": noise},
        costs=lambda self, x, c, z: {"all": c.u**2 + (x.x + 1) ** 2},
    )
    x = np.linspace(-2, 2, 40_001)
    density = np.exp(2 / noise**2 * (x**2 / 2 - x**4 / 4 + 0.02 * x))
    return model, np.average((x + 1) ** 2, weights=density)


@pytest.mark.parametrize(("method", "noise"), [("lattice", 0.2), ("galerkin", 0.25)])
def test_a_steady_population_has_crossed_a_high_barrier(method, noise):
    model, exact = over_a_barrier(noise)
    assert_cost(solved(model, TWO_WELLS, None, solver__method=method), exact)


def test_one_that_is_still_crossing_is_not_converged():
    with pytest.warns(femcache.FemcacheWarning, match="only rare events"):
        solution = femcache.solve(case(over_a_barrier(0.16)[0], TWO_WELLS, None))
    assert not solution.summary["converged"]


@pytest.mark.parametrize("deviations", [4.5, 5.5])
def test_a_rare_outage_is_not_taken_for_a_cost_of_zero(deviations):
    model = agent(
        drift=lambda self, x, c, z: {"x": -x.x},
        volatility=lambda self, x: {"x": 2**0.5},
        costs=lambda self, x, c, z: {"all": c.u**2 + 1.0 * (x.x > deviations)},
    )
    assert_cost(solved(model, {"x": {"range": [-9, 10]}}, None), norm.sf(deviations), 5e-3)


def test_many_small_jumps_leave_the_variance_of_shot_noise():
    model = agent(
        drift=lambda self, x, c, z: {"x": -x.x},
        jumps=lambda self, x, c, z: {"arrival": Jump(1e4, x=x.x + 1e-4)},
        costs=lambda self, x, c, z: {"all": c.u**2 + (x.x - 1) ** 2},
    )
    assert_cost(solved(model, {"x": {"range": [0, 4]}}, None), 1e-4 / 2)


def test_a_cost_of_zero_still_ends_the_refinement():
    model = agent(
        drift=lambda self, x, c, z: {"x": c.u},
        costs=lambda self, x, c, z: {"all": c.u**2 + np.maximum(x.x - 0.5, 0)},
    )
    summary = solved(model, {"x": {"range": [-1, 1.1]}}, None).summary
    assert abs(summary["cost"]) < 1e-6 and summary["nodes"] < 200_000


def test_rounding_on_very_many_cells_is_no_failure():
    model = agent(
        volatility=lambda self, x: {"x": 0.3}, costs=lambda self, x, c, z: {"all": c.u**2 + x.x}
    )
    solution = solved(model, {"x": {"range": [0, 1], "cells": 40_000}}, None)
    assert solution.summary["cost_error"] and solution.summary["cost"] == pytest.approx(0.5, 1e-6)

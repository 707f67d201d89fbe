"""What happens seldom may still decide the cost, or where a steady population lives."""

import numpy as np
import pytest
from fields.stating import agent, assert_cost, case, solved
from scipy.integrate import cumulative_trapezoid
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


def test_it_has_crossed_beside_an_axis_without_noise():
    model = agent(
        drift=lambda self, x, c, z: {"x": x.x - x.x**3 + 0.02, "y": x.x - x.y},
        volatility=lambda self, x: {"x": 0.22},
        costs=lambda self, x, c, z: {"all": c.u**2 + (x.x + 1) ** 2},
    )
    states = TWO_WELLS | {"y": {"range": [-2, 2], "cells": 8}}
    assert_cost(solved(model, states, None), over_a_barrier(0.22)[1])


def test_it_has_crossed_under_noise_that_fades_at_the_walls():
    def variance(x):
        return 0.01 * np.maximum(4 - x**2, 0)

    model = agent(
        drift=lambda self, x, c, z: {"x": x.x - x.x**3 + 0.02},
        volatility=lambda self, x: {"x": np.sqrt(variance(x.x))},
        costs=lambda self, x, c, z: {"all": c.u**2 + (x.x + 1) ** 2},
    )
    x = np.linspace(-2, 2, 40_001)[1:-1]
    exponent = cumulative_trapezoid(2 * (x - x**3 + 0.02) / variance(x), x, initial=0)
    density = np.exp(exponent - exponent.max()) / variance(x)
    assert_cost(solved(model, TWO_WELLS, None), np.average((x + 1) ** 2, weights=density))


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


PAIRS = {(0, 1): 1.0, (1, 0): 1.0, (2, 3): 1.0, (3, 2): 1.0}


@pytest.mark.parametrize("rate", [1e-3, 1e-5, 1e-8])
def test_an_effort_against_a_failure_that_is_far_rarer_than_the_other_switches(rate):
    """A share 1 / (2 + u) is in the two failed modes, and half of the rest make the effort u."""
    model = agent(
        controls=lambda self: {"u": (0.0, 5.0)},
        switches=lambda self, x, c, z: PAIRS | {(1, 2): rate / (1 + c.u), (2, 1): rate},
        costs=lambda self, x, c, z: {"effort": 0.2 * c.u**2, "failed": 1.0 * (x.i > 1.5)},
    )
    u = np.linspace(0, 5, 50_001)
    exact = np.min((0.1 * u**2 * (1 + u) + 1) / (2 + u))
    modes = {"values": [0, 1, 2, 3], "initial": [1, 0, 0, 0]}
    assert_cost(solved(model, {"i": modes}, None), exact, 1e-5)


@pytest.mark.parametrize(("method", "noise"), [("lattice", 0), ("lattice", 1), ("galerkin", 1)])
def test_a_rare_switch_beside_a_second_population(method, noise):
    links = PAIRS | {(1, 2): 1e-6, (2, 1): 1e-6, (4, 5): 1.0, (5, 4): 3.0}
    model = agent(
        drift=lambda self, x, c, z: {"x": -x.x},
        volatility=lambda self, x: {"x": noise},
        switches=lambda self, x, c, z: links,
        costs=lambda self, x, c, z: {"all": c.u**2 + x.i},
    )
    modes = {"values": list(range(6)), "initial": [0.5, 0, 0, 0, 0.5, 0]}
    states = {"i": modes, "x": {"range": [-4, 4], "cells": 32}}
    solution = solved(model, states, None, solver__method=method)
    assert solution.summary["cost"] == pytest.approx((1.5 + 4.25) / 2, rel=1e-4)


@pytest.mark.parametrize("pull", [1.5, 2.0, 2.5])
def test_a_queue_with_two_wells_is_in_each_half_of_the_time(pull):
    model = agent(
        jumps=lambda self, x, c, z: {
            "up": Jump(np.where(x.n < 20, 1.0, pull), n=x.n + 1),
            "down": Jump(np.where(x.n > 20, 1.0, pull), n=x.n - 1),
        },
        costs=lambda self, x, c, z: {"all": c.u**2 + x.n},
    )
    lengths = {"values": list(range(41)), "initial": [1] + [0] * 40}
    assert_cost(solved(model, {"n": lengths}, None), 20.0)


@pytest.mark.parametrize("method", ["lattice", "galerkin"])
def test_a_steady_game_whose_unit_of_time_is_tiny(method):
    model = agent(
        drift=lambda self, x, c, z: {"x": 1e-16 * c.u},
        volatility=lambda self, x: {"x": 0.5e-8},
        costs=lambda self, x, c, z: {"all": (c.u**2 + x.x**2) / 2},
    )
    assert_cost(solved(model, {"x": {"range": [-2, 2]}}, None, solver__method=method), 0.125)

"""Crowds that feed their own growth, or tip a formula as they pass a threshold."""

import numpy as np
import pytest
from defaults.test_thresholds import LINE
from fields.stating import agent, assert_cost, solved
from scipy.integrate import solve_ivp


def epidemic(recovered):
    """The susceptible (0) fall ill (1) three times as fast as the ill recover."""
    return agent(
        aggregates=lambda self, x, c: {"ill": 1.0 * (x.health == 1)},
        switches=lambda self, x, c, z: {(0, 1): 3 * z["ill"], (1, recovered): 1.0},
        costs=lambda self, x, c, z: {"all": c.u**2 + 1.0 * (x.health == 1)},
    )


@pytest.mark.parametrize("seed", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("length", [0.5, 1.5])
def test_an_epidemic_follows_kermack_and_mckendrick_and_is_stable(seed, length):
    def rates(_, y):
        return -3 * y[0] * y[1], 3 * y[0] * y[1] - y[1], y[1]

    start, horizon = [1 - seed, seed, 0], -length * np.log(seed)
    exact = solve_ivp(rates, (0, horizon), start, rtol=1e-10, atol=1e-18).y[2, -1]
    solution = solved(epidemic(2), {"health": {"values": [0, 1, 2], "initial": start}}, horizon)
    assert_cost(solution, exact)
    assert solution.summary["stable"]


def test_a_steady_epidemic_is_endemic():
    states = {"health": {"values": [0, 1], "initial": [0.999, 0.001]}}
    assert_cost(solved(epidemic(0), states, None), 2 / 3)


@pytest.mark.parametrize("horizon", [1.0, None])
def test_a_planner_does_not_rest_at_a_dear_local_optimum(horizon):
    """Nobody joining costs 2, and is a local optimum. Everybody joining costs 1/2."""
    model = agent(
        controls=lambda self: {"u": (0, 1)},
        volatility=lambda self, x: {"x": 0.3},
        costs=lambda self, x, c, z: {"all": 2 + c.u**2 / 2 - 2 * c.u * z["u"] ** 2},
    )
    assert_cost(solved(model, {"x": LINE}, horizon, game__objective="social"), 0.5)


def paying(cost):
    """The mean is 0.5 − 0.1 exp(−t)."""
    return agent(
        drift=lambda self, x, c, z: {"x": 0.5 - x.x},
        volatility=lambda self, x: {"x": 0.15},
        costs=lambda self, x, c, z: {"all": c.u**2 + cost(self.time, z["x"])},
    )


@pytest.mark.parametrize("level", [0.4313, 0.4407, 0.4521])
def test_a_charge_that_begins_as_the_mean_passes_a_level(level):
    solution = solved(paying(lambda t, mean: 1.0 * (mean > level)), {"x": LINE})
    assert_cost(solution, 1 - np.log(0.1 / (0.5 - level)))


def test_a_cost_that_is_over_at_once():
    assert_cost(solved(paying(lambda t, mean: 1e5 * np.exp(-1e5 * t)), {"x": LINE}), 1.0)

"""Formulas that are singular for an idle crowd, with a guard that the answer never touches."""

import numpy as np
import pytest
from fields.stating import agent, assert_cost, solved
from scipy.optimize import brentq, minimize_scalar

LINE = {"x": {"range": [0.0, 1.5], "cells": 48, "initial": {"mean": 0.5, "std": 0.05}}}
GUARDS = pytest.mark.parametrize("guard", [1e-9, 1e-20])


def guarded(**methods):
    usual = {"controls": lambda self: {"u": (0, 1)}, "volatility": lambda self, x: {"x": 0.1}}
    return agent(**usual | methods)


@GUARDS
@pytest.mark.parametrize("horizon", [1.0, None])
def test_a_huge_first_guess_does_not_excuse_a_wrong_mean(guard, horizon):
    """Everybody takes u = 1 / (2 + d), and the delay d is 1 / (4 u)."""
    model = guarded(
        aggregates=lambda self, x, c: {"delay": 0.25 / (c.u + guard)},
        costs=lambda self, x, c, z: {"all": c.u**2 * (1 + np.minimum(z["delay"], 9) / 2) - c.u},
    )
    delay = brentq(lambda d: (2 + d) / 4 - d, 0, 9)
    solution = solved(model, LINE, horizon)
    assert solution.aggregates()["delay"] == pytest.approx(delay, rel=1e-4)
    assert_cost(solution, -1 / (4 + 2 * delay), 1e-4)


@GUARDS
def test_a_planner_is_not_held_at_the_guard(guard):
    """At a mean of 0 the guard hides that working would lower the load."""
    model = guarded(
        drift=lambda self, x, c, z: {"x": c.u - x.x},
        aggregates=lambda self, x, c, z: {"load": (1 + c.u) / np.maximum(z["u"], guard)},
        costs=lambda self, x, c, z: {"all": (c.u - 0.3) ** 2 + z["load"] / 100},
    )
    best = minimize_scalar(lambda u: (u - 0.3) ** 2 + (1 + 1 / u) / 100, bounds=(0.01, 1))
    solution = solved(model, LINE, None, game__objective="social", time__discount=1.0)
    assert_cost(solution, best.fun, 1e-4)


@pytest.mark.parametrize("offset", [0.0, 1e4, 1e5])
def test_a_variance_is_the_difference_of_two_huge_means(offset):
    """At a cost of 8 v x², the variance is v = (σ² / 8)^(2/3)."""
    model = agent(
        drift=lambda self, x, c, z: {"x": c.u},
        volatility=lambda self, x: {"x": 0.5},
        aggregates=lambda self, x, c: {"square": x.x**2},
        costs=lambda self, x, c, z: {
            "all": c.u**2 / 2 + 8 * (z["square"] - z["x"] ** 2) * (x.x - offset) ** 2
        },
    )
    solution = solved(model, {"x": {"range": [offset - 2, offset + 2]}}, None)
    assert_cost(solution, 0.5 * (0.25 / 8) ** (1 / 3))


@pytest.mark.parametrize("guard", [0.0, 1e-9])
def test_nodes_that_share_a_link_in_proportion_to_their_bids(guard):
    """The prize is x at the end. With a mean bid m, each bids 0.2 + 0.15 / m throughout."""
    model = guarded(
        drift=lambda self, x, c, z: {"x": 0.3 * c.u / (z["u"] + guard)},
        costs=lambda self, x, c, z: {"all": (c.u - 0.2) ** 2},
        terminal_cost=lambda self, x, z: -x.x,
    )
    bid = brentq(lambda m: 0.2 + 0.15 / m - m, 0.1, 1)
    assert_cost(solved(model, LINE), (bid - 0.2) ** 2 - 0.8)

"""A planner whose reward begins far from where an idle crowd is."""

import numpy as np
import pytest
from fields.stating import LATTICE_FIRST, agent, assert_cost, case, solved
from scipy.optimize import minimize

import femcache
from femcache.models import Nonlocal

LINE = {"x": {"range": [-2.0, 3.0], "initial": {"mean": 0.0, "std": 0.2}}}
SOCIAL = {"game__objective": "social"}
MEANS = np.linspace(0, 2, 200_001)
CHARGES = {
    "ramp": lambda mean: 1 - np.tanh((mean - 1) / 0.03),
    "narrow well": lambda mean: 3.5 - 3 * np.exp(-(((mean - 1) / 0.03) ** 2)),
    "not worth it": lambda mean: 0.2 - 0.2 * np.tanh((mean - 1) / 0.03),
}


def least(charge):
    """Each game below reaches a mean m for an effort of m²/2."""
    return np.min(MEANS**2 / 2 + charge(MEANS))


def moving(pull=0.0, **methods):
    return agent(
        drift=lambda self, x, c, z: {"x": c.u - pull * x.x},
        volatility=lambda self, x: {"x": 0.2},
        **methods,
    )


@pytest.mark.parametrize("scheme", LATTICE_FIRST)
@pytest.mark.parametrize("charge", CHARGES.values(), ids=CHARGES)
def test_at_the_horizon_and_in_any_unit(charge, scheme):
    model = moving(
        aggregates=lambda self, x, c: {"level": 2000 + 1000 * x.x},
        terminal_cost=lambda self, x, z: charge(z["level"] / 1000 - 2),
    )
    assert_cost(solved(model, LINE, solver__method=scheme, **SOCIAL), least(charge))


@pytest.mark.parametrize("charge", CHARGES.values(), ids=CHARGES)
def test_in_a_steady_state(charge):
    model = moving(1.0, costs=lambda self, x, c, z: {"all": c.u**2 / 2 + charge(z["x"])})
    assert_cost(solved(model, LINE, None, **SOCIAL), least(charge))


def test_a_reward_that_needs_two_means_at_once():
    def reward(mean):
        return 1 + np.tanh((mean - 1) / 0.1)

    model = agent(
        controls=lambda self: dict.fromkeys("uv", (0.0, 3.0)),
        costs=lambda self, x, c, z: {
            "all": (c.u**2 + c.v**2) / 2 - reward(z["u"]) * reward(z["v"])
        },
    )
    exact = np.min(MEANS**2 - reward(MEANS) ** 2)
    assert_cost(solved(model, {"type": {"values": [0, 1]}}, **SOCIAL), exact)


def test_agents_who_attract_each_other_leave_the_shallow_well_together():
    def near(here, there):
        return np.exp(-((here.x - there.x) ** 2) / 0.1)

    def steady(start):
        states = {"x": {"range": [-2.0, 2.0], "cells": 96, "initial": {"mean": start, "std": 0.1}}}
        return solved(model, states, None, **SOCIAL).summary

    model = moving(
        aggregates=lambda self, x, c: {"near": Nonlocal(1, "x", kernel=near)},
        costs=lambda self, x, c, z: {
            "all": c.u**2 / 2 + 2 * (x.x**2 - 1) ** 2 - 0.8 * x.x - 6 * z["near"]
        },
    )
    shallow, deep = steady(-1.0), steady(1.0)
    assert shallow["x_mean_final"] > 1 and shallow["cost"] == pytest.approx(deep["cost"], rel=1e-4)


def test_a_planner_pushes_a_share_past_the_level_at_which_it_lasts():
    """SciPy's plan has a control that is constant for 0.1 at a time, so it is dearer."""

    def leaving(share):
        return 1.02 - np.tanh((share - 0.6) / 0.03)

    def cost_and_gradient(plan):
        def slope(y, u):
            return np.array(
                [(1 - y[0]) * (0.1 + u) - y[0] * leaving(y[0]), (1 - y[0]) * u**2 / 2 - y[0]]
            )

        y, step = np.zeros((2, 31)), 0.01
        for u in (plan[:, None] + 1e-7 * np.eye(30, 31)).repeat(10, axis=0):
            y = y + step * slope(y + step / 2 * slope(y, u), u)
        return y[1, -1], (y[1, :-1] - y[1, -1]) / 1e-7

    model = agent(
        controls=lambda self: {"u": (0.0, 9.0)},
        switches=lambda self, x, c, z: {(0, 1): 0.1 + c.u, (1, 0): leaving(z["on"])},
        costs=lambda self, x, c, z: {"all": c.u**2 / 2 - x.on},
    )
    best = minimize(cost_and_gradient, np.repeat([4.0, 0.5], [4, 26]), jac=True, method="L-BFGS-B")
    solution = solved(model, {"on": {"values": [0, 1], "initial": [1, 0]}}, 3.0, **SOCIAL)
    assert 1.1 * best.fun < solution.summary["cost"] < best.fun < -0.7


def test_a_dear_optimum_is_not_converged_where_the_cheap_one_lies_on_a_corner():
    model = moving(terminal_cost=lambda self, x, z: np.clip(20 * (1 - z["x"]), 0, 2))
    with pytest.warns(UserWarning, match="only local"):
        assert not femcache.solve(case(model, LINE, **SOCIAL)).summary["converged"]

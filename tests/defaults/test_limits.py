"""Limits on the controls, which a game states as penalties."""

import numpy as np
import pytest
from fields.stating import LATTICE_FIRST, agent, assert_cost, case, solved
from scipy.optimize import minimize

import femcache
from femcache.errors import InputError
from femcache.runs.content import CheckedCase

LINE = {"x": {"range": [-1.0, 3.0], "initial": {"mean": 0.0, "std": 0.1}}}
WANTS = np.array([0.5, 2.0])
SOCIAL = {"game__objective": "social"}


def test_two_controls_share_a_speed_limit():
    model = agent(
        controls=lambda self: {"u": (-1.0, 1.0), "v": (-1.0, 1.0)},
        drift=lambda self, x, c, z: {"x": c.u + 0.7 * c.v},
        volatility=lambda self, x: {"x": 0.1},
        costs=lambda self, x, c, z: {"limit": 1e4 * np.maximum(c.u**2 + c.v**2 - 1, 0)},
        terminal_cost=lambda self, x, z: -x.x,
    )
    summary = solved(model, LINE, solver__estimate_error=False).summary
    assert summary["cost"] == pytest.approx(-np.hypot(1, 0.7), rel=1e-5)


def test_a_jump_across_three_controls_is_refused():
    model = agent(
        controls=lambda self: dict.fromkeys("uvw", (0.0, 1.0)),
        costs=lambda self, x, c, z: {"all": 9.0 * (c.u + c.v + c.w > 1) - c.u},
    )
    with pytest.raises(InputError, match=r"three controls.*np\.maximum"):
        femcache.solve(case(model, LINE))


@pytest.mark.parametrize("scheme", LATTICE_FIRST)
@pytest.mark.parametrize(
    "penalty",
    [lambda g: 50.0 * (g > 0), lambda g: 20 * np.maximum(g, 0) + 10 * (np.abs(g) + g)],
    ids=["jump", "two corners"],
)
def test_a_planner_prices_a_limit_that_the_crowd_sets(penalty, scheme):
    model = agent(
        drift=lambda self, x, c, z: {"x": c.u},
        volatility=lambda self, x: {"x": 0.1},
        costs=lambda self, x, c, z: {"all": c.u**2 / 2 + penalty(c.u + z["u"] - 1)},
        terminal_cost=lambda self, x, z: -x.want * x.x,
    )
    limit = {"type": "ineq", "fun": lambda u: 1 - u.mean() - u}
    exact = minimize(lambda u: np.mean(u**2 / 2 - WANTS * u), [0, 0], constraints=limit).fun
    states = {"want": {"values": WANTS.tolist()}} | LINE
    assert_cost(solved(model, states, solver__method=scheme, **SOCIAL), exact)


def short_of(shortfall):
    return agent(
        drift=lambda self, x, c, z: {"x": c.u},
        volatility=lambda self, x: {"x": 0.1},
        costs=lambda self, x, c, z: {"all": c.u**2 + shortfall(0.5 + z["x"] / 2 - x.x)},
    )


def test_a_planner_refuses_a_jump_that_the_crowd_moves_but_takes_a_corner():
    with pytest.raises(InputError, match=r"jump that the aggregate 'x' moves.*np\.tanh"):
        femcache.solve(case(short_of(lambda gap: 1.0 * (gap > 0)), LINE, **SOCIAL))
    corners = (lambda gap: np.where(gap > 0, gap, 0), lambda gap: np.maximum(gap, 0))
    compared, plain = (solved(short_of(each), LINE, **SOCIAL).summary["cost"] for each in corners)
    assert compared == pytest.approx(plain)


def test_a_planner_refuses_only_a_jump_of_the_crowd_that_hides_a_gain():
    def charged(level):
        return agent(costs=lambda self, x, c, z: {"all": c.u**2 / 2 - c.u + (z["u"] > level)})

    assert_cost(solved(charged(1.2), LINE, **SOCIAL), -0.5)
    with pytest.raises(InputError, match="jump that the aggregate 'u' moves"):
        femcache.solve(case(charged(0.8), LINE, **SOCIAL))


def test_controls_that_may_rest_on_a_corner_are_not_rounded():
    def itemsize(limit):
        model = agent(costs=lambda self, x, c, z: {"all": c.u**2 + limit(c.u - x.x)})
        large = case(model, {"x": LINE["x"] | {"cells": 10_000}})
        return CheckedCase.checked(large, 1, 1e10).plan.itemsize

    assert (itemsize(np.square), itemsize(np.abs)) == (4, 8)


@pytest.mark.parametrize("steepness", [0.0, 1e7])
def test_two_controls_that_are_substitutes_cost_what_their_sum_does(steepness):
    def game(controls, link):
        return agent(
            controls=lambda self: controls,
            drift=lambda self, x, c, z: {"x": sum(vars(c).values()) - x.x},
            volatility=lambda self, x: {"x": 0.1},
            costs=lambda self, x, c, z: {"link": link(c, z), "misses": 6 * (1 - x.x) ** 2},
        )

    def shared(c, z):
        return (c.u + c.v) ** 2 * (1 + z["u"] + z["v"]) + steepness * (c.u - 3 * c.v) ** 2

    one = solved(game({"u": (0.0, 2.0)}, lambda c, z: c.u**2 * (1 + z["u"])), LINE)
    two = solved(game({"u": (0.0, 1.5), "v": (0.0, 0.5)}, shared), LINE)
    assert_cost(two, one.summary["cost"], within=5e-4)

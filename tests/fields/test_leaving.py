"""Agents who jump past an exit, flee one, or end in one of several closed sets of modes."""

import math

import numpy as np
import pytest
from fields.stating import LATTICE_FIRST, UNIT, agent, assert_cost, solved

from femcache.games import baselines, play
from femcache.models import Jump


def test_a_jump_past_an_absorbing_wall_is_ruin():
    """Those who start below 0.6 are ruined by one claim, and the others by two."""
    model = agent(
        jumps=lambda self, x, c, z: {"claim": Jump(1.0, x=x.x - 0.6)},
        exit_cost=lambda self, x, z: 1.0 + x.x,
    )
    solution, left = solved(model, {"x": UNIT | {"walls": "absorb"}}), 1.4 / math.e
    assert_cost(solution, 1 - left)
    assert solution.summary["mass_final"] == pytest.approx(left, rel=0.01)
    assert solution.summary["mass_error"] < 1e-10
    assert play(solution, 40_000).cost == pytest.approx(1 - left, abs=0.008)


@pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")
@pytest.mark.parametrize("method", LATTICE_FIRST)
def test_noise_that_fades_reaches_a_wall_only_by_fellers_test(method):
    """With no drift, the root's process survives by the chance 1 − exp(−2 x / σ² t)."""

    def survivors(drift, power):
        model = agent(
            drift=lambda self, x, c, z: {"x": drift},
            volatility=lambda self, x: {"x": 0.5 * x.x**power},
        )
        axis = {"range": [0, 2], "cells": 64, "walls": ["absorb", "reflect"]}
        axis["initial"] = {"mean": 0.2, "std": 0}
        keys = {"solver__method": method, "solver__estimate_error": False}
        return solved(model, {"x": axis}, **keys).summary["mass_final"]

    assert survivors(0.13, 0.5) == pytest.approx(1, abs=1e-10)
    assert survivors(0.0, 1.0) == pytest.approx(1, abs=1e-10)
    assert survivors(0.12, 0.5) < 0.99
    assert survivors(0.0, 0.5) == pytest.approx(1 - math.exp(-1.6), abs=0.05)


def test_a_jump_may_miss_a_mode_by_rounding():
    model = agent(
        jumps=lambda self, x, c, z: {"up": Jump(1.0, n=x.n + 0.1)},
        costs=lambda self, x, c, z: {"all": x.n + c.u**2},
    )
    modes = {"values": (np.arange(11) / 10).tolist(), "initial": [1] + [0] * 10}
    solution = solved(model, {"n": modes})
    assert_cost(solution, 0.05)
    assert play(solution, 20_000).cost == pytest.approx(0.05, abs=0.002)


@pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")
@pytest.mark.parametrize(
    ("noise", "cells"), [(0.3, 20), pytest.param(0.1, 32, marks=pytest.mark.slow)]
)
def test_elements_make_no_mass_in_a_layer_that_they_do_not_resolve(noise, cells):
    model = agent(
        drift=lambda self, x, c, z: {"x": c.u},
        volatility=lambda self, x: {"x": noise},
        costs=lambda self, x, c, z: {"all": c.u**2 + 1 + x.x},
        exit_cost=lambda self, x, z: 2.0,
    )
    states = {"x": UNIT | {"walls": "absorb"}}
    fine = solved(model, states, states__x__cells=512).summary
    coarse = solved(model, states, states__x__cells=cells, solver__method="galerkin").summary
    assert coarse["mass_final"] < fine["mass_final"]
    assert abs(coarse["cost"] / fine["cost"] - 1) < min(0.04, 2 * coarse["cost_error"])


@pytest.mark.parametrize(("policy", "cost"), [("idle", 3.0), ("eager", 1.875)])
def test_the_exploitability_of_a_steady_rule_for_repairs(policy, cost):
    """The best rate u solves u² + 2u = 6, and the least cost is u."""
    model = agent(
        controls=lambda self: {"u": (0.0, 3.0)},
        switches=lambda self, x, c, z: {(0, 1): 1.0, (1, 0): c.u},
        costs=lambda self, x, c, z: {"all": c.u**2 / 2 + 3 * x.broken},
        policies=lambda self, x, z: {"eager": {"u": 3.0 * x.broken}},
    )
    summary = solved(model, {"broken": {"values": [0, 1]}}, None, game__policy=policy).summary
    assert summary["cost"] == pytest.approx(cost)
    assert summary["exploitability"] == pytest.approx(cost / (7**0.5 - 1) - 1, rel=1e-4)


def test_a_steady_population_may_end_in_two_closed_sets():
    model = agent(
        switches=lambda self, x, c, z: {(1, 0): 1.0, (1, 2): 3.0},
        costs=lambda self, x, c, z: {"all": c.u**2 + x.n},
    )
    states = {"n": {"values": [0, 1, 2], "initial": [0, 1, 0]}}
    assert solved(model, states, None).summary["cost"] == pytest.approx(1.5)


def test_an_earlier_policy_is_a_baseline_on_any_range():
    moving = {"drift": lambda self, x, c, z: {"x": c.u}}
    earlier = solved(agent(**moving), {"x": {"range": [-0.5, 0.5], "cells": 8}})
    model = agent(**moving, policies=lambda self, x, z: {"old": {"u": earlier.control(0, x=x.x)}})
    assert list(baselines(model)) == ["idle", "old", "random"]


def test_a_point_without_noise_leaves_all_at_once():
    """It goes the 0.3 to the wall at the speed √2."""
    model = agent(
        drift=lambda self, x, c, z: {"x": c.u},
        costs=lambda self, x, c, z: {"all": c.u**2 / 2 + 1},
    )
    states = {"x": UNIT | {"walls": "absorb", "initial": {"mean": 0.3, "std": 0.0}}}
    assert_cost(solved(model, states), 0.3 * np.sqrt(2))

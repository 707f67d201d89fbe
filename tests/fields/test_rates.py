"""Rates that the crowd sets, and that a crowd which cannot occur would make negative."""

from mpi4py import MPI

import numpy as np
import pytest
from fields.stating import agent, assert_cost, case, solved
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

from femcache import InputError
from femcache.models import Density
from femcache.runs.content import CheckedCase

OFF = {"i": {"values": [0, 1], "initial": [1, 0]}}
SHARES = {"mean": lambda x: 1.0 * (x.i > 0.5), "field": lambda x: Density("i")}


def joining(share, on, off):
    """Agents who are on go off at a rate in proportion to the share of those who are off."""
    return agent(
        controls=lambda self: {"u": (0.0, 2.0)},
        aggregates=lambda self, x, c: {"on": share(x)},
        switches=lambda self, x, c, z: {(0, 1): on(c), (1, 0): off * (1 - z["on"])},
        costs=lambda self, x, c, z: {"all": c.u**2 + (1 - x.i)},
    )


@pytest.mark.parametrize("share", SHARES.values(), ids=SHARES)
def test_a_guess_may_overshoot_a_share_that_nears_one(share):
    """The share that is off falls logistically, as y′ = −y (1 + 4 y)."""
    solution = solved(joining(share, lambda c: 5.0, 4.0), OFF, 10.0)
    assert_cost(solution, quad(lambda t: 1 / (5 * np.exp(t) - 4), 0, 10)[0])


@pytest.mark.parametrize("share", SHARES.values(), ids=SHARES)
def test_a_planner_tries_tolls_that_turn_everyone_on(share):
    """The steady share that is on is half the rate of going on."""
    model = joining(share, lambda c: 0.1 + c.u / 2, 2.0)
    best = minimize_scalar(lambda u: (u**2 + 1) * (1 - (0.1 + u / 2) / 2), bounds=(0, 2))
    assert_cost(solved(model, OFF, None, game__objective="social"), best.fun)


@pytest.mark.parametrize("cells", range(10, 16))
def test_rounding_may_carry_a_share_past_one(cells):
    states = {
        "i": {"values": [0, 1], "initial": [0, 1]},
        "x": {"range": [0, 1], "cells": cells, "initial": {"mean": 0.3, "std": 0.2}},
    }
    solution = solved(joining(SHARES["mean"], lambda c: 2.0, 1.0), states, None)
    assert solution.summary["cost"] == pytest.approx(0, abs=1e-5)


def test_a_steady_game_answers_again_after_it_has_refused_a_crowd():
    def cost_after_a_refusal(game):
        with pytest.raises(InputError, match="negative"):
            game.respond({"on": np.array([2.0])})
        return game.respond({"on": np.array([0.5])}).cost

    model = joining(SHARES["mean"], lambda c: 1.0, 2.0)
    plan = CheckedCase.checked(case(model, OFF, None), 1, 1e10).plan
    cost = plan.play_in_passing(MPI.COMM_SELF, lambda *_: None, cost_after_a_refusal)
    assert cost == pytest.approx(0.5, rel=1e-5)

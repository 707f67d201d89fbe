"""Where an origin lies may not change the answer."""

import pytest
from fields.stating import SCHEMES, agent, assert_cost, solved

from femcache.models import Conditional

LINE = {"x": {"range": [0.0, 1.0], "cells": 16, "initial": {"mean": 0.5, "std": 0.3}}}
SIDES = {"side": {"values": [-1, 1], "initial": [0.5, 0.5]}}


def congested(offset, way):
    """The cost is u² − u + 2 u m for a mean m. So u is 1/4, and pays −1/16."""
    origin = offset * (way == "control")
    load = {
        "mean": lambda x, c: offset + c.u,
        "field": lambda x, c: Conditional(offset + c.u, "x"),
        "transfers": lambda x, c: c.u + offset * x.side,
        "control": lambda x, c: c.u,
    }[way]

    def costs(self, x, c, z):
        u, mean = c.u - origin, z["load"] - offset * (way != "transfers")
        return {"all": u**2 - u + 2 * u * mean}

    return agent(
        controls=lambda self: {"u": (origin, origin + 1)},
        aggregates=lambda self, x, c: {"load": load(x, c)},
        volatility=lambda self, x: {"x": 0.2},
        costs=costs,
    )


@pytest.mark.parametrize("horizon", [1.0, None])
@pytest.mark.parametrize("offset", [1e2, 1e6])
@pytest.mark.parametrize("way", ["mean", "field", "transfers", "control"])
def test_a_large_part_that_cancels(way, offset, horizon):
    assert_cost(solved(congested(offset, way), SIDES | LINE, horizon), -1 / 16, 1e-4)


@pytest.mark.parametrize("method", SCHEMES)
def test_a_steady_game_in_which_some_crowd_leaves_nothing_to_gain(method):
    """Against the first response, everybody stays idle and pays exactly 0."""
    assert_cost(solved(congested(0, "mean"), LINE, None, solver__method=method), -1 / 16, 1e-4)

"""The fields that the nodes of `play` estimate from each other."""

import numpy as np
import pytest
from fields.stating import UNIT, agent, solved

from femcache.games import play
from femcache.models import Density, Nonlocal

NORMAL = {"range": [-2.0, 2.0], "initial": {"mean": 0.0, "std": 0.4}}
OVERLAP = 1 / np.sqrt(4 * np.pi * 0.4**2)  # the integral of that density's square
REACH = 0.002


def path_loss(here, there):
    return np.maximum(np.hypot(here.x - there.x, here.y - there.y), 0.01) ** -4


def narrow(here, there):
    return np.exp(-np.abs(here.x - there.x) / REACH) / (2 * REACH)


@pytest.mark.parametrize(
    ("field", "states", "exact"),
    [
        (Density("x"), {"x": NORMAL}, OVERLAP),
        (Density("x", "y"), {"x": NORMAL, "y": NORMAL}, OVERLAP**2),
        (
            Nonlocal(1, "x", "y", kernel=path_loss),
            {"x": NORMAL, "y": NORMAL},
            2e4 * np.pi * OVERLAP**2,
        ),
        (
            Nonlocal(1, "x", kernel=lambda a, b: (1 + b.x**2) * narrow(a, b)),
            {"x": NORMAL},
            OVERLAP * (1 + 0.4**2 / 2),
        ),
        (
            Nonlocal(1, "k", "x", kernel=lambda a, b: (1 + b.k) * narrow(a, b)),
            {"k": {"values": [0, 1]}, "x": UNIT | {"walls": "periodic"}},
            1.5 * (1 - REACH),
        ),
    ],
    ids=["line", "plane", "path loss", "matrix", "modes on a ring"],
)
def test_few_nodes_feel_a_field_without_bias(field, states, exact):
    model = agent(
        aggregates=lambda self, x, c: {"felt": field},
        costs=lambda self, x, c, z: {"all": c.u**2 + z["felt"]},
    )
    solution = solved(model, states, solver__estimate_error=False, solver__check_stability=False)
    assert play(solution, 1000, runs=40, steps=1).cost == pytest.approx(exact, rel=0.015)

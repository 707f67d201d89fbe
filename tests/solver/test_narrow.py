"""Populations that start narrow, or that narrow for lack of noise."""

import json
import warnings

import numpy as np
import pytest

import femcache
from femcache import FemcacheWarning, read_case


def solved(case):
    """The solution, and what it says of too coarse a mesh."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FemcacheWarning)
        solution = femcache.solve(case)
    return solution, " ".join(str(w.message) for w in caught if "too coarse" in str(w.message))


def noiseless(axis, cells, reversion=1.0):
    other = "popularity" if axis == "channel" else "channel"
    overrides = {f"states.{other}.value": 0.5, "states.storage.cells": 48}
    own = {"volatility": 0, "cells": cells, "reversion": reversion, "mean": 0.7}
    return read_case("lq-3d", overrides | {f"states.{axis}.{k}": v for k, v in own.items()})


def test_the_cost_of_a_narrow_start_between_two_nodes_is_right(riccati):
    overrides = {"states.popularity.cells": 8, "states.storage.cells": 96}
    overrides["states.popularity.initial"] = {"mean": 0.4, "std": 1e-4}
    case = read_case("lq-2d", overrides | {"states.popularity.volatility": 0.25})
    solution, _ = solved(case)
    assert solution.summary["cost"] == pytest.approx(riccati(case)["cost"], rel=5e-3)


def test_the_advice_names_the_cells_that_end_the_warning():
    case = read_case("udcn-1d", {"states.storage.cells": 16, "states.storage.initial.std": 0.01})
    _, advice = solved(case)
    assert "states.storage.cells = 125 keeps it" in advice
    solution, advice = solved(case.updated({"states.storage.cells": 125}))
    assert not advice
    assert solution.std("storage", 0.0) == pytest.approx(0.01, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("axis", ["channel", "popularity"])
def test_an_axis_without_noise_narrows_as_it_should(axis, riccati):
    case = noiseless(axis, 48)
    solution, advice = solved(case)
    initial = getattr(case.states, axis).initial
    assert not advice
    assert solution.std(axis, 1.0) == pytest.approx(initial.std / np.e, rel=0.1)
    assert solution.mean(axis, 1.0) == pytest.approx(0.7 + (initial.mean - 0.7) / np.e, abs=2e-3)
    assert solution.summary["cost"] == pytest.approx(riccati(case)["cost"], rel=5e-3)
    assert solution.summary["density_min"] >= 0 and solution.summary["mass_error"] < 1e-12


@pytest.mark.slow
def test_an_axis_that_narrows_is_given_the_cells_that_it_needs():
    solution, advice = solved(noiseless("channel", None, reversion=2.0))
    assert not advice
    assert solution.std("channel", 1.0) == pytest.approx(0.15 / np.e**2, rel=0.02)


@pytest.mark.slow
def test_uneven_steps_and_a_noiseless_axis_give_one_answer_on_any_ranks(cli, tmp_path):
    settings = [
        "states.storage.cells=24",
        "states.popularity.volatility=0",
        "model.max_control={times=[0,0.31,0.32],values=[1,3,1]}",
    ]
    solve = ["solve", "lq-2d", "--json", *(word for each in settings for word in ("--set", each))]
    one, three = (json.loads(cli(*solve, "-o", tmp_path / str(n), ranks=n).stdout) for n in (1, 3))
    for key in ("steps", "cost", "storage_std_final"):
        assert three[key] == pytest.approx(one[key], rel=1e-9)

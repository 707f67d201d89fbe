"""Constrained walls together with a planner, and with noise."""

import re

import numpy as np
import pytest
from conftest import UNCHECKED
from crosscheck.draws import OWN
from scipy.stats import truncnorm

import femcache
from femcache.games import play
from meshes import galerkin

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")


def game(name, storage, keys):
    states = {"channel": {"value": 1.0}, "popularity": {"value": 1.0}}
    states["storage"] = storage | {"walls": "constrain", "cells": 128}
    case = {"model": {"name": f"{OWN}:{name}"}, "time": {"horizon": 2.0}, "states": states}
    return femcache.solve(case, overrides=keys)


def battery(keys):
    return game("Battery", {"range": [0, 2], "initial": {"mean": 0.0, "std": 0.4}}, keys)


def wells(keys, name="Wells"):
    return game(name, {"volatility": 0.02, "initial": {"mean": 0.3, "std": 0.1}}, keys)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [{"states.storage.cells": 256}, galerkin(2, 64)])
def test_the_planner_pays_for_the_walls_multiplier(mesh):
    """At the optimum each battery drains evenly, and is empty just at the horizon."""
    charge = truncnorm(0, 5, scale=0.4)
    drain, spread = 0.5 + charge.mean() / 2, charge.std() / 2
    control = drain / (1 - drain)  # since the mean drain is control / (1 + control)
    cost = 2 * (-3 * control + (1 + control) ** 2 * (drain**2 + spread**2) / 2)
    assert (cost, control) == pytest.approx((-7.7465, 1.94), abs=3e-3)

    social = battery(mesh | {"game.objective": "social"})
    summary = social.summary
    assert summary["converged"] and summary["cost"] == pytest.approx(cost, rel=1.5e-3)
    assert abs(summary["cost"] / cost - 1) <= summary["cost_error"]
    assert summary["control_mean"] == pytest.approx(control, abs=0.01)
    assert np.quantile(np.abs(social.aggregates()["control"] - control), 0.9) < 0.03
    assert summary["cost"] < battery(mesh | UNCHECKED).summary["cost"]


def test_a_steady_planner_at_the_wall_spends_what_is_charged(scheme):
    steady = battery(scheme | UNCHECKED | {"game.objective": "social", "time.stationary": True})
    assert steady.summary["cost"] == pytest.approx(-3 + 1 / 2, rel=1e-4)  # at a control of 1


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize(
    "mesh", [{"states.storage.cells": 256, "time.steps": 600}, galerkin(2, 64)]
)
def test_what_noise_supplies_at_a_wall_is_told_and_balances_the_storage(mesh, stationary):
    solution = wells(mesh | {"time.stationary": stationary, "solver.check_stability": False})
    (warning,) = (each for each in solution.warnings if "settles" not in each)
    assert "noise" in warning and "Let the volatility fall to 0" in warning
    assert not solution.summary["converged"]
    assert "Raise" not in warning

    summary = solution.summary
    missing = summary["control_mean"]
    if not stationary:
        missing = 2 * missing + summary["storage_mean_final"] - solution.mean("storage", 0.0)
    told = float(re.search(r"removed about (\S+) of storage", warning)[1])
    # The lattice's limiter also moves a little mass in the thin layer at the wall.
    limited = "solver.method" not in mesh and not stationary
    assert told == pytest.approx(missing, rel=0.2 if limited else 0.05) and told > 0.03


def test_noise_that_vanishes_at_the_walls_supplies_nothing():
    solution = wells({"states.storage.cells": 256}, "QuietWells")
    assert not any("noise" in each for each in solution.warnings)
    outcome = play(solution, nodes=4000)
    assert outcome.cost == pytest.approx(solution.summary["cost"], abs=4 * outcome.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "failure", [{"solver.max_iterations": 1}, galerkin(1) | {"solver.petsc": "-snes_max_it 0"}]
)
@pytest.mark.parametrize("walls", ["reflect", "constrain"])
def test_only_a_reflecting_wall_draws_the_advice_to_add_noise(cli, tmp_path, failure, walls):
    keys = failure | {"states.storage.cells": 8, "states.storage.walls": walls}
    options = [f"--set={key}={value}" for key, value in keys.items()]
    done = cli("solve", "fran-1d", "-o", tmp_path, *options, code=3)
    assert ("add a little" in " ".join(done.stderr.split())) == (walls == "reflect")

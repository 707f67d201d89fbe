"""Stability, the search for several equilibria, and the gallery's games."""

import json
import runpy

import numpy as np
import pytest
from conftest import ROOT
from evidence import cells
from reference.answers import NAMES
from scipy.integrate import solve_ivp

import femcache
from femcache import FemcacheWarning

QUICK = {"solver.estimate_error": False}
FOLLOWERS = {"model.crowd_weight": 2, "model.target": -0.3, "model.max_control": 1}
GALERKIN = {"solver.method": "galerkin", "solver.degree": 2, "states.storage.cells": 64}

pytestmark = pytest.mark.filterwarnings("ignore:.*(oscillates|too coarse)")


def gallery(name):
    return runpy.run_path(ROOT / "demos" / "gallery" / f"{name}.py")["CASE"]


def systemic_risk():
    """The cost is (η(0) var + σ² ∫ η dt) / 2."""
    back = solve_ivp(lambda _, y: [4 * y[0] + y[0] ** 2 - 1, -y[0]], (1, 0), [1, 0], rtol=1e-11)
    return (back.y[0, -1] * 0.3**2 + 0.5**2 * back.y[1, -1]) / 2


@pytest.mark.parametrize(
    "keys", [{}, pytest.param(GALERKIN, marks=pytest.mark.slow)], ids=["lattice", "galerkin"]
)
@pytest.mark.parametrize(
    ("name", "exact", "limit"),
    [
        ("systemic_risk", systemic_risk(), 1e-3),
        ("trade_crowding", 37.46734, 1e-3),
        ("exhaustible_resource", -0.227810, 5e-3),
    ],
)
def test_the_gallery_meets_its_exact_costs(name, exact, limit, keys):
    summary = femcache.solve(gallery(name), overrides=QUICK | keys).summary
    assert summary["stable"] is True
    stated, *errors = cells("gallery-errors", name)
    assert float(stated) == pytest.approx(exact, rel=1e-6)
    assert abs(summary["cost"] / exact - 1) <= errors[bool(keys)]
    assert float(errors[bool(keys)]) < limit


@pytest.mark.parametrize("keys", [{}, pytest.param(GALERKIN, marks=pytest.mark.slow)])
def test_herding_has_three_and_one_is_unstable(tmp_path, keys):
    keys, column, errors = keys | {"solver.tolerance": 1e-7, "time.steps": 256}, 1 + bool(keys), []
    found = femcache.equilibria(gallery("herding"), tmp_path, overrides=QUICK | keys)
    exact = [(0.908585, -1.037174), (-0.784444, -0.633364), (-0.120150, -0.006242)]
    for solution, (mean, cost) in zip(found, exact, strict=True):
        assert solution.summary["storage_mean_final"] == pytest.approx(mean, abs=1e-3)
        errors.append(abs(solution.summary["cost"] / cost - 1))
    stated = cells("gallery-errors", "herding")[column]
    assert max(errors) <= stated and float(stated) < 1e-3
    assert [solution.summary["stable"] for solution in found] == [True, True, False]
    # There the map is 4 ∫∫, whose first eigenvalue is 4 (2/π)².
    assert found[2].summary["largest_eigenvalue"] == pytest.approx(16 / np.pi**2, rel=0.01)
    repeated = femcache.solve(found[1].path).summary
    assert repeated["cost"] == pytest.approx(found[1].summary["cost"], rel=1e-5)


def test_a_solve_is_stable_unless_a_start_chooses_otherwise():
    keys = FOLLOWERS | QUICK | {"states.storage.cells": 64}
    assert femcache.solve("lq-1d", overrides=keys).summary["stable"] is True
    with pytest.warns(FemcacheWarning, match="unstable.*study equilibria"):
        balanced = femcache.solve("lq-1d", overrides=keys, start={"storage": 0.3, "control": 0})
    assert balanced.summary["stable"] is False
    summary = femcache.solve("lq-1d", overrides=keys, start={"storage": 1.5, "control": 1}).summary
    assert summary["stable"] is True and summary["storage_mean_final"] > 1


@pytest.mark.parametrize("weight", [-30, 0.95, 1.05, 4])
def test_the_eigenvalue_of_the_steady_lq_game_is_its_crowd_weight(weight, recwarn):
    keys = QUICK | {"model.crowd_weight": weight, "model.target": 0.5 * (1 - weight)}
    keys |= {"model.congestion_cost": 0, "time.stationary": True, "states.storage.cells": 128}
    summary = femcache.solve("lq-1d", overrides=keys, start={"storage": 0.5}).summary
    assert summary["stable"] == (weight < 1) == (not recwarn)
    assert summary["largest_eigenvalue"] == pytest.approx(max(weight, 0), abs=0.03)


@pytest.mark.slow
def test_branches_on_two_ranks(cli, tmp_path):
    keys = FOLLOWERS | QUICK | {"states.storage.cells": 48, "output.snapshots": 2}
    sets = [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]
    arguments = ("study", "equilibria", "lq-1d", "-o", tmp_path, *sets, "--json", "--starts=1")
    study = json.loads(cli(*arguments, "--vary=model.crowd_weight=1,1.9,2", ranks=2).stdout)
    rows = study["equilibria"]
    assert [row["model.crowd_weight"] for row in rows] == [1, *[1.9] * 3, *[2] * 3]
    assert {row["branch"] for row in rows[1:4]} == {row["branch"] for row in rows[4:]}
    assert sum(not row["stable"] for row in rows) == 2
    assert all(femcache.load(tmp_path / r["folder"]).summary["cost"] == r["cost"] for r in rows)
    assert (tmp_path / "study.png").exists()
    assert "--resume" in cli(*arguments, code=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_each_packaged_example_has_one_and_it_is_stable(name):
    found = femcache.equilibria(name, overrides=QUICK | {"output.snapshots": 2})
    assert [each.summary["stable"] for each in found] == [True]

"""Games that never end."""

import json

import numpy as np
import pytest
from conftest import UNCHECKED
from fields.stating import agent, solved
from scipy.stats import truncnorm

import femcache
from femcache.games import play
from femcache.models import Jump
from femcache.report import write_report
from femcache.results.export import export
from femcache.solver.solvers import Newton
from meshes import galerkin

STEADY = {"time.stationary": True}
QUIET = STEADY | UNCHECKED | {"states.storage.volatility": 0.0}

pytestmark = pytest.mark.filterwarnings("ignore:.*oscillates")


@pytest.mark.parametrize("discount", [0.0, 0.5])
def test_the_value_of_lq_is_its_riccati_root(scheme, discount):
    keys = STEADY | scheme | {"time.discount": discount, "model.congestion_cost": 0}
    solution = femcache.solve("lq-1d", overrides=keys)
    curvature = (np.sqrt(discount**2 + 16) - discount) / 2
    noise, centre, storage = 0.2**2 / 2, 0.8, np.array([0.5, 0.8, 1.0])
    level = noise * curvature / discount if discount else -noise / 2  # a mean of 0
    exact = curvature * (storage - centre) ** 2 / 2 + level
    for time in (0, 1e9):
        assert solution.value(time, storage=storage) == pytest.approx(exact, abs=2e-4)
    assert solution.summary["cost"] == pytest.approx((4 + curvature**2) * noise / curvature / 2)
    assert solution.summary["largest_eigenvalue"] == pytest.approx(0.5, abs=0.02)


def test_of_several_steady_densities_it_takes_the_one_that_the_initial_density_settles_to(own):
    keys = STEADY | {"time.discount": 0.1, "states.storage.volatility": 0.0}
    keys |= {"states.storage.range": [0.0, 1.0], "states.storage.initial.mean": 0.45}
    solution = own("TwoWells", keys | {"states.storage.cells": 125}, bare=True)
    upper = truncnorm(-4.5, 5.5, 0.45, 0.1).sf(0.5)
    assert solution.summary["cost"] == pytest.approx(0.2 + 0.6 * upper, abs=1e-3)


def test_it_is_the_middle_of_a_long_game():
    keys = UNCHECKED | {"states.storage.cells": 128, "time.discount": 0.2}
    steady = femcache.solve("pricing-1d", overrides=keys | STEADY)
    long = femcache.solve("pricing-1d", overrides=keys | {"time.horizon": 12.0})
    for name, mean in steady.aggregates(0).items():
        assert long.aggregates(7.0)[name] == pytest.approx(mean, abs=3e-3)


@pytest.fixture(scope="module")
def fine():
    """The ergodic cost of `pricing-1d`, by the other scheme."""
    keys = STEADY | UNCHECKED | {"solver.method": "galerkin", "solver.degree": 2}
    return femcache.solve("pricing-1d", overrides=keys).summary["cost"]


def test_an_accuracy_is_met_by_the_other_schemes_answer(fine):
    summary = femcache.solve("pricing-1d", overrides=STEADY | {"solver.accuracy": 1e-4}).summary
    assert abs(summary["cost"] / fine - 1) < summary["cost_error"] <= 1e-4


@pytest.mark.slow
def test_a_planners_accuracy_is_met_although_the_first_mesh_is_too_coarse():
    keys = STEADY | {"game.objective": "social", "solver.check_stability": False}
    summary = femcache.solve(
        "pricing-1d", overrides=keys | galerkin(2) | {"solver.accuracy": 1e-3}
    ).summary
    lattice = femcache.solve("pricing-1d", overrides=keys | UNCHECKED).summary["cost"]
    assert summary["converged"] and summary["accuracy_met"]
    assert [summary["cost"], lattice] == pytest.approx([-3.0026] * 2, rel=1e-3)


@pytest.mark.parametrize(("discount", "cost"), [(0.3, 181.5), (1.0, 205.7), (2.0, 245.45)])
def test_fran_without_noise_settles_at_any_discount(discount, cost):
    """The more a node discounts, the more of them rest at an empty cache instead of a full one."""
    solution = femcache.solve("fran-1d", overrides=QUIET | {"time.discount": discount})
    assert solution.summary["converged"]
    outcome = play(solution, nodes=4000)
    assert outcome.cost == pytest.approx(cost, rel=1e-3, abs=4 * outcome.stderr)
    assert solution.summary["cost"] == pytest.approx(cost, rel=1e-3)


@pytest.mark.parametrize("objective", ["nash", "social"])
def test_sellers_split_between_a_full_cache_and_an_empty_one(objective):
    keys = STEADY | {"time.discount": 1.0, "states.storage.volatility": 0.0}
    keys |= {"game.objective": objective, "model.requests": 8, "states.storage.cells": 48}
    solution = femcache.solve("pricing-1d", overrides=keys | UNCHECKED)
    assert solution.summary["converged"] and abs(solution.summary["exploitability"]) < 1e-3
    mean, std = (solution.summary[f"storage_{name}_final"] for name in ("mean", "std"))
    assert 0.1 < mean < 0.99 and std == pytest.approx(np.sqrt(mean * (1 - mean)), rel=0.02)


def test_oscillations_that_move_nodes_between_resting_places_are_no_answer():
    solution = femcache.solve("fran-1d", overrides=QUIET | galerkin(2, 32) | {"time.discount": 1.0})
    assert solution.summary["cost"] < 200 and not solution.summary["converged"]
    assert "carried the population away" in solution.warnings[0]


@pytest.mark.slow
def test_it_is_reported_exported_refined_and_in_a_catalogue(cli, tmp_path, fine):
    keys = STEADY | UNCHECKED | {"states.storage.cells": 24, "states.popularity.cells": 6}
    solution = femcache.solve("pricing-2d", tmp_path / "one", overrides=keys)
    assert "steady density" in write_report(solution)[0].read_text()
    written = export(solution, formats=["vtu", "csv", "policy"])
    assert written["times"] == [0.0] and written["policy"]["error"]["rms"] < 0.005
    assert "time.stationary" in cli("play", solution.path, "--gap", code=2).stderr

    sets = ("--set", "time.stationary=true", "--set", "states.storage.cells=128", "--json")
    study = json.loads(cli("study", "refine", "pricing-1d", "-o", tmp_path / "r", *sets).stdout)
    assert study["estimates"]["cost"]["extrapolated"] == pytest.approx(fine, rel=1e-4)

    keys = STEADY | {"catalogue.zipf": {"contents": 2, "exponent": 1.0}, "states.storage.cells": 32}
    catalogue = femcache.solve("pricing-1d", tmp_path / "many", overrides=keys)
    assert catalogue.summary["stable"] is True
    assert write_report(catalogue, top=1)[0].exists()


@pytest.fixture
def solves(monkeypatch):
    """For each of Newton's solves, its steps and its factors' entries for an unknown."""
    found, solve = [], Newton.solve

    def noted(self, *arguments):
        converged = solve(self, *arguments)
        entries = self.ksp.pc.getFactorMatrix().getInfo()["nz_used"]
        found.append((self.snes.its, entries / self.residual.size))
        return converged

    monkeypatch.setattr(Newton, "solve", noted)
    return found


@pytest.mark.parametrize("switching", [{}, {(1, 2): 1.0, (2, 1): 2.0}], ids=["apart", "linked"])
def test_ages_that_are_reset_take_few_steps_and_sparse_factors(solves, switching):
    model = agent(
        controls=lambda self: {"u": (0.0, 5.0)},
        drift=lambda self, x, c, z: {"age": 1.0},
        switches=lambda self, x, c, z: switching,
        jumps=lambda self, x, c, z: {"update": Jump(c.u, age=0.0)},
        costs=lambda self, x, c, z: {"all": c.u**2 + x.i * x.age},
    )
    solved(model, {"i": {"values": [1, 2]}, "age": {"range": [0, 8], "cells": 500}}, None)
    steps, entries = np.max(solves, axis=0)
    assert steps < 40 and entries < 12

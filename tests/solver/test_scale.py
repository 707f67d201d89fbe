"""What keeps a large solve within its memory and its time: fallbacks, guidance and the estimate."""

import sys
from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from conftest import ROOT, UNCHECKED

import femcache
from femcache.runs.content import CheckedCase
from femcache.solver.equilibrium import estimate, sequencing
from femcache.solver.game import DiscreteGame
from meshes import galerkin


@pytest.mark.parametrize(
    ("spare", "most", "factors"), [(1e9, 4e9, "lu"), (1e9, 1e6, "ilu"), (1e4, 4e9, None)]
)
def test_a_failed_solve_takes_the_best_factors_that_fit(monkeypatch, spare, most, factors):
    monkeypatch.setattr("femcache.solver.solvers._MOST_FACTORS", most)
    plan = CheckedCase.checked(femcache.read_case("lq-2d", galerkin(1, 40, 30)), 1, 1e10).plan
    with closing(replace(plan, available=plan.memory + spare).discretise(MPI.COMM_SELF)) as game:
        crowd, newton = game.idle_aggregates(), game._equation._newton
        before = game.respond(crowd).cost
        entries = newton.ksp.pc.getFactorMatrix().getInfo()["nz_used"]
        newton._fresh = True  # as old factors would be renewed first
        assert newton.fall_back() == bool(factors)
        response = game.respond({name: row + 1e-7 for name, row in crowd.items()})
        assert response.sound and response.cost == pytest.approx(before, rel=1e-5)
        assert newton.ksp.pc.type == (factors or "ilu")
        assert (newton.ksp.pc.getFactorMatrix().getInfo()["nz_used"] > entries) == bool(factors)
        newton._fresh = True
        assert not newton.fall_back()


def test_a_coarse_lattice_saves_iterations_and_changes_no_answer(monkeypatch):
    keys = UNCHECKED | galerkin(2, 24, 6) | {"output.snapshots": 2}
    guided = femcache.solve("lq-2d", overrides=keys).summary
    monkeypatch.setattr(sequencing, "two_grid", lambda *_: None)
    plain = femcache.solve("lq-2d", overrides=keys).summary
    assert guided["iterations"] < plain["iterations"]
    assert guided["cost"] == pytest.approx(plain["cost"], rel=2e-6)


def test_a_guide_that_misleads_is_dropped(monkeypatch):
    keys, asked = UNCHECKED | {"states.storage.cells": 96}, []
    plain = femcache.solve("lq-1d", overrides=keys).summary

    def guide(comm, search, residual):
        asked.append(search.level)
        return -3 * residual

    monkeypatch.setattr(sequencing, "two_grid", lambda *_: guide)
    misled = femcache.solve("lq-1d", overrides=keys).summary
    assert asked.count(1) == 1
    assert misled["converged"] and misled["cost"] == pytest.approx(plain["cost"], rel=1e-5)


def test_a_mesh_that_is_expected_to_be_too_coarse_is_not_summed_up(monkeypatch):
    measured, measure = [], DiscreteGame.exploitability
    monkeypatch.setattr(
        DiscreteGame, "exploitability", lambda game, *x: measured.append(game) or measure(game, *x)
    )
    solution = femcache.solve("lq-2d", overrides={"solver.accuracy": 1e-3})
    meshes = sorted({record["nodes"] for record in solution.history})
    assert len(meshes) > 2 and [game.unknowns for game in measured] in (meshes[-1:], meshes[-2:])


def test_a_passing_mesh_that_does_not_converge_is_stored_as_it_stands():
    keys = {"solver.accuracy": 1e-3, "solver.max_iterations": 2}
    summary = femcache.solve("lq-1d", overrides=keys).summary
    assert (summary["converged"], summary["accuracy_met"], summary["iterations"]) == (0, 0, 2)


@pytest.mark.parametrize(
    "mesh",
    [
        galerkin(1, 48, 16),
        pytest.param(galerkin(1, "square.msh") | {"mesh.refine": 1}, marks=pytest.mark.slow),
    ],
)
def test_a_large_mesh_gets_its_error_from_coarser_ones_alone(monkeypatch, riccati, mesh):
    monkeypatch.setattr("femcache.solver.equilibrium.probes._LARGE", 100)
    monkeypatch.setattr(estimate, "_BUDGET", 0.0)
    case = femcache.read_case("lq-2d", mesh | {"solver.check_stability": False})
    plan = CheckedCase.checked(case, 1, 1e10).plan
    assert max(x.unknowns for x in estimate.probe_plans(plan, None, MPI.COMM_SELF)) == plan.unknowns
    summary = femcache.solve(case, overrides={"output.snapshots": 2}).summary
    error = abs(summary["cost"] / riccati(case)["cost"] - 1)
    assert error / 2 < summary["cost_error"] < 20 * error


def test_densities_are_limited_together_as_each_would_be_alone():
    from femcache.solver.galerkin.recording import Limiter

    plan = CheckedCase.checked(femcache.read_case("lq-2d", galerkin(2, 12, 6)), 1, 1e10).plan
    with closing(plan.discretise(MPI.COMM_SELF)) as game:
        equation, x = game._equation, game._domain.state["storage"]
        limiter = Limiter(game._domain, equation.averaging)
        densities = [np.cos(k * x) + lift for k, lift in ((4, 0.9), (9, 0.6), (13, 0.8))]
        for density, limited in zip(densities, limiter.cancelled(densities), strict=True):
            assert limited == pytest.approx(limiter.cancelled([density])[0], abs=1e-12)
            assert equation.volumes @ limited == pytest.approx(equation.volumes @ density)
            assert limiter.negative_mass(limited) < limiter.negative_mass(density) / 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lattice, recompute", "tetrahedra, degree 2"])
def test_eight_ranks_share_the_memory_evenly_and_as_estimated(launch, name):
    script = ROOT / "benchmarks" / "memory.py"
    printed = launch(sys.executable, script, name, timeout=3000).stderr.split()
    each, fullest, whole, beyond = map(float, printed[-4:])
    assert fullest <= 1.5 and 0.75 <= whole <= 1.25 and 0.75 <= beyond <= 1.25
    assert each <= 400 or not name.startswith("lattice")

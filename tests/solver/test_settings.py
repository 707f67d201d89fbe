"""Settings that change how a solve runs, and not its answer."""

import tracemalloc
from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
from conftest import UNCHECKED

import femcache
from femcache.runs.content import CheckedCase
from meshes import galerkin

CASE = femcache.read_case(
    "pricing-2d", UNCHECKED | {"states.storage.cells": 96, "states.popularity.cells": 16}
)


@pytest.fixture(scope="module")
def plain():
    return femcache.solve(CASE)


def test_recomputed_history_gives_the_same_bits(plain):
    other = femcache.solve(CASE, overrides={"solver.history": "recompute"})
    for name in ("value", "control", "density"):
        assert np.array_equal(other.field(name), plain.field(name))
    assert other.summary["exploitability"] == plain.summary["exploitability"]


@pytest.mark.parametrize(
    "overrides",
    [
        {"solver.history": "single"},
        {"solver.coarse_start": False},
        {"solver.petsc": "-pc_type lu"},
        {"solver.petsc": "-ksp_type bcgs -pc_type jacobi"},
    ],
)
def test_same_answer(plain, overrides):
    summary = femcache.solve(CASE, overrides=overrides).summary
    assert summary["cost"] == pytest.approx(plain.summary["cost"], rel=1e-5)


def test_coarse_and_warm_starts_save_iterations(plain):
    cold = femcache.solve(CASE, overrides={"solver.coarse_start": False}).summary
    warm = femcache.solve(CASE, start=plain).summary
    assert warm["iterations"] <= 2 < plain.summary["iterations"] < cold["iterations"]


def test_start_from_another_model():
    small = {"states.storage.cells": 32}
    start = femcache.solve("udcn-1d", overrides=small | {"time.horizon": 2})
    warm, cold = (femcache.solve("pricing-1d", overrides=small, start=s) for s in (start, None))
    assert warm.summary["cost"] == pytest.approx(cold.summary["cost"], rel=1e-5)


def test_petsc_options_pass_through_the_environment(cli, tmp_path):
    arguments = ("solve", "lq-1d", "-o", tmp_path, "--set", "states.storage.cells=48")
    done = cli(*arguments, env={"PETSC_OPTIONS": f"-pc_type jacobi -ksp_view :{tmp_path}/view"})
    view = (tmp_path / "view").read_text()
    assert "type: gmres" in view and "type: jacobi" in view, done.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-ksp_type preonly -pc_type jacobi", "residual"),
        ("-pc_type nonesuch", "nonesuch"),
        ("-pc_type sor", "transpose"),
    ],
)
def test_bad_petsc_options_are_refused(options, cause):
    with pytest.raises(femcache.InputError, match=cause):
        femcache.solve(CASE, overrides={"solver.petsc": options})


SMALL = UNCHECKED | {"states.storage.cells": 16}


@pytest.mark.parametrize("scheme", [{}, galerkin(1), {"time.stationary": True}])
def test_an_option_that_has_no_effect_is_told(scheme):
    options = {"solver.petsc": "-pc_typo jacobi -ksp_type gmres"}
    with pytest.warns(femcache.FemcacheWarning, match="no solver read the PETSc option -pc_typo"):
        solution = femcache.solve("lq-1d", overrides=SMALL | scheme | options)
    assert sum("PETSc" in each for each in solution.warnings) == 1


@pytest.mark.slow
def test_a_misspelt_option_in_the_environment_is_told(cli, tmp_path):
    arguments = ("solve", "lq-1d", "-o", tmp_path, "--set", "states.storage.cells=16")
    done = cli(*arguments, ranks=2, env={"PETSC_OPTIONS": "-ksp_rtoll 1e-12 -pc_type lu"})
    assert done.stderr.count("-ksp_rtoll") == 1 and "-pc_type" not in done.stderr


@pytest.mark.parametrize("name", ["-snes_atol", "-ksp_rtol"])
def test_a_tolerance_may_be_tightened_and_is_not_loosened_in_silence(name, tmp_path):
    keys = SMALL | galerkin(1, 16, 4) | {"solver.coarse_start": False, "solver.tolerance": 1e-4}
    view = f"{name.split('_')[0]}_view :{tmp_path}/view"
    tight = femcache.solve("lq-2d", overrides=keys | {"solver.petsc": f"{name} 3e-14 {view}"})
    assert "=3e-14" in (tmp_path / "view").read_text()
    assert not any("PETSc" in each for each in tight.warnings)
    with pytest.warns(femcache.FemcacheWarning, match=f"{name} is looser"):
        loose = femcache.solve("lq-2d", overrides=keys | {"solver.petsc": f"{name} 0.5"})
    assert loose.summary["cost"] == pytest.approx(tight.summary["cost"], rel=1e-4)


def test_a_linear_solve_that_fails_stops_the_solve():
    with pytest.raises(femcache.InputError, match="DIVERGED_MAX_IT"):
        femcache.solve("lq-1d", overrides=SMALL | {"solver.petsc": "-pc_type jacobi -ksp_max_it 5"})


def test_history_shrinks_to_fit():
    case = femcache.read_case("fran-3d", {"time.horizon": 20, "time.steps": 3000})
    roomy, tight = (CheckedCase.checked(case, 1, memory).plan for memory in (1e10, 1e9))
    assert (roomy.itemsize, roomy.segments.depth, tight.segments.depth) == (4, 0, 1)
    assert tight.memory < roomy.memory / 4


def test_sweeps_allocate_no_field():
    sizes = {"time.horizon": 0.05, "states.storage.cells": 96, "output.snapshots": 2}
    plan = CheckedCase.checked(femcache.read_case("fran-3d", sizes), 1, 1e10).plan
    with closing(plan.discretise(MPI.COMM_SELF)) as game:
        game.respond(idle := game.idle_aggregates())
        state = game._terminal(idle)
        tracemalloc.start()
        for run in reversed(range(len(game._runs))):
            game._backward(idle, None, True, run, state, None)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * game.unknowns / 2

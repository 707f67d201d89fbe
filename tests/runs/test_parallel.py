"""Real `mpirun` jobs."""

import json
import sys
import textwrap

import numpy as np
import pytest
from conftest import UNCHECKED

import femcache

# No count divides by 2 or 3 ranks. `tiny` leaves a rank one layer, so its ghosts span two ranks.
CASES = {
    "1d": ("pricing-1d", {"states.storage.cells": 97}),
    "2d": ("fran-2d", {"states.storage.cells": 49, "states.popularity.cells": 17}),
    "3d": (
        "lq-3d",
        {"states.storage.cells": 25, "states.popularity.cells": 7, "states.channel.cells": 5},
    ),
    "graded": ("udcn-2d", {"states.storage.cells": 35, "states.storage.grading.adaptive": True}),
    "tiny": ("pricing-1d", {"states.storage.cells": 3}),
}


def script(folder, text):
    path = folder / "script.py"
    path.write_text(textwrap.dedent(text))
    return sys.executable, path


@pytest.fixture(scope="module")
def results(launch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    program = f"""
        import femcache, sys
        for name, (case, overrides) in {CASES!r}.items():
            overrides |= {{}} if name == "tiny" else {UNCHECKED!r}
            femcache.solve(case, f"{folder}/{{name}}-{{sys.argv[1]}}", overrides=overrides)
    """
    for ranks in (1, 2, 3):
        launch(*script(folder, program), ranks, ranks=ranks, timeout=600)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("name", CASES)
def test_ranks_agree(results, name, ranks):
    one, many = (femcache.load(results / f"{name}-{count}") for count in (1, ranks))
    assert many.summary["ranks"] == ranks
    for key in (
        "cost",
        "storage_mean_final",
        "storage_std_final",
        "control_mean",
        "exploitability",
    ):
        assert many.summary[key] == pytest.approx(one.summary[key], rel=1e-8, abs=1e-8)
    for key in ("cost_error", "largest_eigenvalue") if name == "tiny" else ():
        assert many.summary[key] == pytest.approx(one.summary[key], rel=1e-3, abs=1e-6)
    assert many.summary["mass_error"] < 1e-12
    assert np.array_equal(many.points, one.points) and np.array_equal(many.cells, one.cells)
    for field in ("value", "control", "density"):
        np.testing.assert_allclose(many.field(field), one.field(field), rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_sub_communicators_solve_different_cases_at_once(launch, tmp_path):
    """Two ranks solve one case. Meanwhile the third fails, then solves another without a folder."""
    program = f"""
        import femcache, json
        from mpi4py import MPI

        world = MPI.COMM_WORLD
        comm = world.Split(world.rank // 2)
        name, output = ("2d", "pair") if comm.size == 2 else ("1d", None)
        case, overrides = {CASES!r}[name]
        refusal = None
        if comm.size == 1:
            try:
                femcache.solve(case, overrides={{"time.horizon": -1}}, comm=comm)
            except femcache.InputError as error:
                refusal = str(error)
        summary = femcache.solve(case, output, overrides=overrides, comm=comm).summary
        if rows := world.gather((summary["cost"], summary["ranks"], refusal)):
            print(json.dumps(rows))
    """
    done = launch(*script(tmp_path, program), ranks=3, cwd=tmp_path)
    costs, ranks, refusals = zip(*json.loads(done.stdout), strict=True)
    alone = {
        name: femcache.solve(CASES[name][0], overrides=CASES[name][1]).summary["cost"]
        for name in ("2d", "1d")
    }
    assert ranks == (2, 2, 1)
    assert costs == pytest.approx([alone["2d"], alone["2d"], alone["1d"]], rel=1e-8)
    assert refusals[:2] == (None, None) and "time.horizon" in refusals[2]
    assert femcache.load(tmp_path / "pair").summary["cost"] == costs[0]


def test_an_error_on_one_rank_ends_the_job(launch, tmp_path):
    program = """
        import femcache, femcache.solver.ranks
        from mpi4py import MPI
        from femcache.solver.lattice.sweeps import Sweeps

        femcache.solver.ranks._PATIENCE = 0.5
        if MPI.COMM_WORLD.rank == 1:
            Sweeps.forward = lambda *_: 1 / 0
        femcache.solve("lq-1d", "out")
    """
    done = launch(*script(tmp_path, program), ranks=2, code=None, cwd=tmp_path, timeout=60)
    assert done.returncode != 0
    assert "rank 1" in done.stderr and "ZeroDivisionError" in done.stderr


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"])
def test_a_foreign_launcher_is_explained(cli, tmp_path, variable):
    done = cli("solve", "lq-1d", "-o", tmp_path / "out", env={variable: "2"}, code=2)
    assert "mpirun" in done.stderr


def test_doctor_passes_here_and_finds_a_missing_compiler(cli):
    findings = json.loads(cli("doctor", "--json", env={"CC": "no-such-cc"}, code=2).stdout)
    assert [name for name, finding in findings.items() if not finding["ok"]] == ["compiler"]
    assert "two ranks" in findings["launcher"]["detail"]

import json

import numpy as np
import pytest
from conftest import UNCHECKED
from evidence import figure
from random_cases import random_case

import femcache


def exploitabilities(seeds):
    """Those of the random cases that converge. The others must still give sound fields."""
    found = []
    for seed in seeds:
        case = random_case(seed, cells=(24, 64)).updated({"output.snapshots": 3})
        solution = femcache.solve(case, overrides=UNCHECKED)
        summary = solution.summary
        assert np.isfinite([figure for figure in summary.values() if figure is not None]).all(), (
            seed
        )
        assert all(np.isfinite(solution.field(name)).all() for name in ("value", "control")), seed
        assert summary["mass_error"] < 1e-9 and summary["density_min"] > -1e-9, seed
        if summary["converged"]:
            found.append(abs(summary["exploitability"]))
            # A node's gain is set against the stakes, since the cost itself may be near 0.
            stakes = max(abs(summary["cost"]), np.ptp(solution.field("value")))
            assert summary["residual"] <= 1e-6, seed
            assert abs(summary["exploitability"] * summary["cost"]) < 1e-2 * stakes, seed
    return np.array(found)


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.slow
def test_random_cases_converge_or_say_so():
    assert len(exploitabilities(range(100))) >= figure("hard.lattice")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_more_random_cases_converge_to_equilibria():
    first, more = exploitabilities(range(100)), exploitabilities(range(100, 500))
    assert len(more) >= figure("hard.more")
    both = np.concatenate([first, more])
    assert np.sum(both > 1e-3) <= figure("hard.exploitable") and both.max() <= figure("hard.worst")


def test_unconverged_run_exits_3_is_marked_and_resumes(cli, tmp_path):
    solve = ("solve", "fran-1d", "-o", tmp_path, "--set", "states.storage.cells=48")
    done = cli(*solve, "--set", "solver.max_iterations=2", code=3)
    assert "solver.max_iterations" in done.stderr
    assert json.loads((tmp_path / "summary.json").read_text())["converged"] is False
    with pytest.warns(femcache.FemcacheWarning, match="did not converge"):
        femcache.load(tmp_path)
    assert "resuming after 2 iterations" in cli(*solve, "--resume").stderr
    assert femcache.load(tmp_path).summary["converged"]


def test_coarse_mesh_warns_and_keeps_the_mean():
    overrides = {"states.storage.cells": 16, "states.storage.initial.std": 1e-3}
    with pytest.warns(femcache.FemcacheWarning, match="too coarse for states.storage.initial"):
        solution = femcache.solve("udcn-1d", overrides=overrides)
    assert solution.mean("storage", 0.0) == pytest.approx(0.3, abs=1e-9)


def test_time_step_can_be_made_finer():
    automatic, finer = (
        femcache.solve(
            "udcn-1d", overrides={"states.storage.cells": 32, "time.steps": steps}
        ).summary
        for steps in (1, 301)
    )
    assert 32 < automatic["steps"] < 301 <= finer["steps"]
    assert finer["cost"] == pytest.approx(automatic["cost"], rel=1e-4)

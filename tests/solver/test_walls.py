"""Games in which caches fill up, or wait empty for the moment to start."""

import pytest
from conftest import UNCHECKED

import femcache
from femcache.games import play

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")


def test_caches_that_fill_up_cost_the_right_amount():
    overrides = {"model.terminal_weight": 5, "model.backhaul": 1.5, "time.horizon": 1.5}
    summary = femcache.solve(
        "udcn-2d", overrides=UNCHECKED | overrides | {"time.steps": 256}
    ).summary
    # Extrapolated from a separate finite-difference solver.
    assert summary["cost"] == pytest.approx(0.6249, rel=4e-3)
    assert summary["density_min"] >= 0 and summary["mass_error"] < 1e-12


@pytest.mark.parametrize(
    "overrides",
    [
        {"states.storage.cells": 48, "states.storage.initial": {"mean": 0, "std": 1e-4}},
        pytest.param({"time.horizon": 10}, marks=pytest.mark.slow),
    ],
)
def test_simulated_nodes_leave_the_wall_as_the_solved_crowd_does(overrides):
    solution = femcache.solve("udcn-1d", overrides=UNCHECKED | overrides)
    summary, outcome = solution.summary, play(solution, 4000)
    assert summary["converged"]
    assert outcome.cost == pytest.approx(summary["cost"], rel=3e-3)
    half_cell = 0.5 / solution.case.states.storage.cells
    final = outcome.final.storage.mean()
    assert final == pytest.approx(summary["storage_mean_final"], abs=half_cell)

"""`cost_error` against exact answers and much finer solves."""

import json

import numpy as np
import pytest
from evidence import figure
from random_cases import random_case
from reference.answers import stored

import femcache
from femcache.report import write_report
from meshes import galerkin

pytestmark = pytest.mark.filterwarnings("ignore:.*(too coarse|oscillates|estimated error)")

FILLING = {"model.terminal_weight": 5, "model.backhaul": 1.5, "time.horizon": 1.5}


def cells(*counts):
    axes = ("storage", "popularity", "channel")
    return {f"states.{axis}.cells": n for axis, n in zip(axes, counts, strict=False)}


def ratio(solution, exact):
    return solution.summary["cost_error"] / abs(solution.summary["cost"] / exact - 1)


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("lq-1d", cells(24)),
        ("lq-1d", {}),
        ("lq-1d", cells(96) | {"states.storage.grading": {"adaptive": True}, "time.steps": 384}),
        ("lq-2d", cells(96, 8)),
        ("lq-3d", cells(32, 12, 8)),
        ("lq-2d", galerkin(1, "square.msh")),
        ("lq-2d", galerkin(2, "square.msh")),
        ("lq-1d", galerkin(3, 32)),
        ("fran-1d", {}),
        ("pricing-2d", cells(48, 16)),
    ],
)
def test_it_is_near_the_true_error(name, overrides):
    solution = femcache.solve(name, overrides=overrides | {"output.snapshots": 2})
    assert 0.5 < ratio(solution, stored()[name]["cost"]) < 10


@pytest.mark.parametrize(
    "overrides", [cells(32), cells(128), pytest.param(galerkin(2, 32), marks=pytest.mark.slow)]
)
def test_it_covers_caches_that_fill_up(overrides):
    assert 0.5 < ratio(femcache.solve("udcn-1d", overrides=FILLING | overrides), 0.64732) < 10


def much_finer(solution):
    """The cost's limit, by extrapolating each axis from 2, 4 and 8 times its cells."""
    own = limit = solution.summary["cost"]
    case = solution.case.updated({"solver.estimate_error": False, "solver.max_iterations": 15})
    for name, axis in case.states.meshed.items():
        start, costs = solution, []
        for factor in (2, 4, 8):
            finer = {f"states.{name}.cells": factor * axis.cells}
            start = femcache.solve(case, overrides=finer, start=start)
            costs.append(start.summary["cost"])
        earlier, later = np.diff(costs)
        rest = later / (np.clip(earlier / later, 2, 4) - 1) if earlier * later > 0 else 0
        limit += costs[-1] + rest - own
    return limit


@pytest.mark.slow
def test_it_holds_on_random_cases():
    ratios = []
    for seed in (seed for seed in range(100, 200) if seed % 4 != 3):
        solution = femcache.solve(random_case(seed, (24, 64)), overrides={"output.snapshots": 2})
        if solution.summary["converged"]:
            limit = much_finer(solution)
            if abs(solution.summary["cost"] / limit - 1) > 1e-5:
                ratios.append(ratio(solution, limit))
                print(seed, len(solution.axes), f"{ratios[-1]:.2f}", flush=True)
        if len(ratios) == 50:
            break
    within = sum(0.5 <= each <= 10 for each in ratios)
    print(within, len(ratios), np.percentile(ratios, [0, 50, 100]))
    assert len(ratios) == 50 and within >= figure("estimate.within") and within / 50 >= 0.95


@pytest.mark.parametrize(
    ("name", "overrides", "key"),
    [
        ("lq-2d", cells(96, 6), "states.popularity.cells to 12"),
        ("lq-2d", cells(12, 24), "states.storage.cells to 24"),
        ("lq-2d", galerkin(1, "square.msh"), "mesh.refine to 1"),
    ],
)
def test_a_large_error_names_what_to_refine(name, overrides, key):
    with pytest.warns(
        femcache.FemcacheWarning, match=f"estimated error of the cost is .* Raise {key}"
    ):
        femcache.solve(name, overrides=overrides | {"output.snapshots": 2})


@pytest.mark.slow
def test_long_steps_are_named_too():
    """This population crosses a sharp threshold at full speed."""
    case = random_case(18, (24, 64)).updated(galerkin(2, 20) | {"model.sharpness": 30.0})
    long, short = (femcache.solve(case, overrides={"time.steps": n}) for n in (16, 128))
    change = abs(long.summary["cost"] / short.summary["cost"] - 1)
    assert 1e-3 < change < long.error_shares["time"] < 5 * change


@pytest.mark.slow
def test_ranks_resumes_and_warm_starts_give_the_same_estimate(cli, tmp_path):
    first = femcache.solve("pricing-2d", overrides=cells(24, 12))
    solve = ["solve", "pricing-2d", "-o", tmp_path, "--json"]
    solve += [f"--set={key}={count}" for key, count in cells(24, 12).items()]
    assert (
        json.loads(cli(*solve, "--set=solver.max_iterations=2", code=3).stdout)["cost_error"]
        is None
    )
    resumed = json.loads(cli(*solve, "--resume", ranks=2).stdout)
    assert resumed["cost_error"] == pytest.approx(first.summary["cost_error"], rel=1e-5)
    warm = femcache.solve(first.case, start=first)
    assert warm.summary["cost_error"] == pytest.approx(first.summary["cost_error"], rel=0.1)


def test_a_catalogue_adds_its_contents_errors_and_the_report_shows_them(tmp_path):
    few = {"catalogue": {"zipf": {"contents": 5, "exponent": 0.3}}} | cells(6)
    with pytest.warns(femcache.FemcacheWarning, match="2 more contents have warnings"):
        catalogue = femcache.solve("lq-1d", tmp_path, overrides=few)
    rows = catalogue.summary["by_content"].values()
    total = sum(row["cost"] * row["cost_error"] for row in rows) / catalogue.summary["cost"]
    assert catalogue.summary["cost_error"] == pytest.approx(total)
    page = write_report(catalogue, top=0)[0].read_text()
    assert "its error" in page and "Raise states.storage.cells" in page


def test_without_memory_for_a_finer_mesh_it_is_null_with_a_warning(monkeypatch):
    def refuse(*_):
        raise femcache.InputError("too little memory")

    monkeypatch.setattr("femcache.solver.equilibrium.probes.Prober._plan", refuse)
    with pytest.warns(femcache.FemcacheWarning, match="could not be estimated. too little memory"):
        summary = femcache.solve("lq-1d", overrides=cells(48)).summary
    assert summary["converged"] and summary["cost_error"] is None


@pytest.mark.slow
def test_a_study_shows_the_shares(cli, tmp_path):
    options = ["--set=states.storage.cells=48", "--set=states.popularity.cells=8", "--shares"]
    study = json.loads(cli("study", "refine", "lq-2d", "-o", tmp_path, *options, "--json").stdout)
    for row in study["rows"]:
        # Errors of opposite signs do not add up.
        shares = [row[f"error_{name}"] for name in ("storage", "popularity", "time")]
        assert max(shares) <= row["cost_error"] <= sum(shares) * (1 + 1e-9)
    assert study["rows"][1]["error_popularity"] > study["rows"][1]["error_storage"]
    assert study["rows"][2]["error_popularity"] < study["rows"][2]["error_storage"]
    assert "error_popularity" in (tmp_path / "study.csv").read_text()

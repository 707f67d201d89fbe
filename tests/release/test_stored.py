"""Results that the releases stored open whole, and give the numbers that they read from them.

stored-N.json is what this file prints, given N, as a program against the release that wrote each.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import femcache
from femcache.games import play
from femcache.problem.formulas import Values
from femcache.results.export import export

pytestmark = pytest.mark.filterwarnings("ignore:.*(too coarse|estimated error|oscillates)")

STORED = Path(__file__).parents[1] / "results"
AGENTS = ("agent", "script", "recorded", "unrecorded")
NAMES = {
    1: ("content", "triangles", "catalogue"),
    2: (
        "walls",
        "stationary",
        "social",
        "own",
        "own-zipf",
        "capacity",
        "agent",
        "upwind",
        "script",
    ),
    3: ("mixtures", "recorded", "unrecorded"),
}
RESULTS = [(version, name) for version, names in NAMES.items() for name in names]


def folder_of(version, name):
    return STORED / f"format-{version}" / name


def solution_in(version, name, **options):
    result = femcache.load(folder_of(version, name), **options)
    return next(iter(result.values())) if isinstance(result, femcache.Catalogue) else result


def readings(version, name):
    """A few numbers from every member, at a time and a state between the stored ones."""
    solution, result = solution_in(version, name), femcache.load(folder_of(version, name))
    time, low, high = 0.37, solution.points.min(axis=0), solution.points.max(axis=0)
    state = dict(zip(solution.axes, low + 0.43 * (high - low), strict=True))
    found = {name: getattr(solution, name) for name in ("times", "points", "cells")}
    state |= {"flash": 1} if "flash" in state else {}
    for field in ("value", "control", "density"):
        found[field] = getattr(solution, field)(time, **state)
        found[f"field {field}"] = solution.field(field)
    for axis in solution.axes if name in AGENTS else ("channel", "popularity", "storage"):
        found[f"moments {axis}"] = solution.mean(axis, time), solution.std(axis, time)
    found |= {f"marginal {axis}": solution.marginal(axis, time) for axis in solution.axes}
    found |= {f"aggregate {name}": each for name, each in solution.aggregates(time).items()}
    found["history"] = [row["residual"] for row in solution.history]
    if name == "capacity":
        found["price"] = result.price([0.37, 0.8])
        found["holdings"] = list(result.holdings(time).values())
    if name == "walls":
        found["mixture"] = solution._extras["walls"]
    if name == "mixtures":
        found["mixture"] = solution._extras["mixtures"]
    if name in ("mixtures", "recorded"):
        formulas = solution._formulas
        control = dict.fromkeys(formulas.lows, 0.3)
        agents = Values(time, state, control, solution.aggregates(time))
        for group in ("highs", "quantities", "moves", "costs", "volatilities", "terminal"):
            found[f"graph {group}"] = list(formulas(group, agents).values())
    if name.endswith("recorded"):  # the agent's code now lies only in the result
        found["misses"] = solution.model.at(time)._misses(state["storage"])
    if name.startswith("own"):  # the model's code now lies only in the result
        axis = solution.case.states.popularity
        found["motion"] = solution.model.popularity_motion(state["popularity"], axis)
    if name == "script":  # likewise, and it imports femcache.errors
        found["controls"] = solution.model.controls()["download"]
    # Unequal weights notice a change of order too.
    flat = {name: np.ravel(each) for name, each in found.items()}
    return {name: each @ np.linspace(1, 2, len(each)) for name, each in flat.items()}


@pytest.mark.parametrize(("version", "name"), RESULTS)
def test_every_member_reads_as_in_its_release(version, name):
    released = json.loads(Path(__file__).with_name(f"stored-{version}.json").read_text())[name]
    found = readings(version, name)
    assert {key: found[key] for key in released} == pytest.approx(released, rel=1e-10)


@pytest.mark.parametrize(("version", "name"), RESULTS)
def test_the_header_is_kept_and_the_result_exports(version, name, tmp_path):
    result = femcache.load(folder_of(version, name))
    manifest = json.loads((result.path / "result.json").read_text())
    assert manifest["summary"].items() <= result.summary.items()
    assert manifest["provenance"].items() <= result.provenance.items()
    assert result.case.model == manifest["case"]["model"]

    export(result, tmp_path, times=[0.0])
    tables = [np.genfromtxt(at, delimiter=",", names=True) for at in tmp_path.rglob("fields.csv")]
    wanted = pytest.approx(solution_in(version, name).field("value")[0])
    assert sum(table["value"] == wanted for table in tables) == 1


@pytest.mark.parametrize("name", ["walls", "own", "upwind", "script"])
def test_nodes_play_a_released_result(name):
    solution = solution_in(2, name, **({"trust": True} if name in ("own", "script") else {}))
    outcome, cost = play(solution, 2000), solution.summary["cost"]
    assert outcome.cost == pytest.approx(cost, rel=2 * solution.summary["cost_error"] + 0.03)


@pytest.mark.parametrize("name", NAMES[3])
def test_nodes_play_a_result_of_format_3(name):
    solution = solution_in(3, name, trust=name == "unrecorded")
    assert (solution.path / "graph.json").exists() == (name != "unrecorded")
    outcome, summary = play(solution, 2000), solution.summary
    allowed = 4 * outcome.stderr + 2 * summary["cost_error"] * abs(summary["cost"])
    assert outcome.cost == pytest.approx(summary["cost"], abs=allowed)


@pytest.mark.parametrize(("version", "name"), [(2, "own"), (2, "script"), (3, "unrecorded")])
def test_a_released_result_without_a_graph_needs_trust(version, name):
    with pytest.raises(femcache.InputError, match=r"no complete graph.*--trust"):
        play(solution_in(version, name))


def test_nodes_play_a_released_agent_that_switches():
    outcome = play(solution := solution_in(2, "agent"), 2000)
    assert outcome.cost == pytest.approx(solution.summary["cost"], abs=4 * outcome.stderr)


@pytest.mark.parametrize(("version", "name"), [x for x in RESULTS if x[0] > 1 and x[1] != "upwind"])
def test_a_released_case_keeps_its_hash(version, name, tmp_path):
    """With any other hash, the folder would be refused."""
    folder = shutil.copytree(folder_of(version, name), tmp_path / name)
    resumed = femcache.solve(folder_of(version, name), folder, resume=True)
    assert resumed.provenance == femcache.load(folder_of(version, name)).provenance


@pytest.mark.parametrize(
    ("name", "finished", "message"),
    [
        ("unfinished", "social", "resuming after 3 iterations"),
        ("unfinished-capacity", "capacity", "resuming after 3 prices"),
    ],
)
def test_a_released_checkpoint_resumes(name, finished, message, tmp_path, capfd):
    folder = shutil.copytree(folder_of(2, name), tmp_path / name)
    whole = femcache.load(folder_of(2, finished))
    resumed = femcache.solve(whole.case, folder, resume=True, progress=True)
    assert message in capfd.readouterr().err
    assert resumed.summary["converged"]
    fresh = femcache.solve(whole.case).summary
    assert resumed.summary["cost"] == pytest.approx(fresh["cost"], rel=1e-4)
    assert fresh["cost"] == pytest.approx(whole.summary["cost"], rel=whole.summary["cost_error"])


def test_a_galerkin_result_of_format_2_opens_whole():
    solution = femcache.load(folder_of(2, "galerkin"))
    state = {"popularity": 0.4, "storage": 0.43}
    found = [getattr(solution, name)(0.37, **state) for name in ("value", "control", "density")]
    assert found == pytest.approx([1.3143523942763, 0.26690014623908, 7.1548207204167], rel=1e-10)
    assert solution.std("storage", 0.37) == pytest.approx(0.072093482269169, rel=1e-10)
    assert (solution.case.method, len(solution.error_shares)) == ("galerkin", 3)


@pytest.mark.parametrize(
    ("version", "name"), [pytest.param(1, "triangles", marks=pytest.mark.slow), (2, "upwind")]
)
def test_an_upwind_result_is_repeated_only_in_galerkins_scheme(version, name):
    stored = femcache.load(folder := folder_of(version, name))
    with pytest.raises(femcache.InputError, match=r"upwind.*Galerkin's scheme"):
        femcache.solve(folder)
    again = femcache.solve(folder, overrides={"solver.method": "galerkin", "solver.degree": 1})
    np.testing.assert_array_equal(again.points, stored.points)


def test_triangles_of_format_1_keep_their_scheme():
    methods = [solution_in(1, name).case.method for name in NAMES[1]]
    assert methods == ["lattice", "upwind", "lattice"]


if __name__ == "__main__":
    version = int(sys.argv[1])
    print(json.dumps({name: readings(version, name) for name in NAMES[version]}, indent=1))

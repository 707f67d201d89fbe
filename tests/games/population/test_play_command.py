import json
import sys

import pytest
from conftest import UNCHECKED, invoke

import femcache
from femcache import InputError
from femcache.models import Agent

WITHOUT_SOLVER = (
    "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'petsc4py', 'mpi4py'])); "
    "from femcache.cli import main; main()"
)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    return femcache.solve(
        "udcn-1d", folder, overrides=UNCHECKED | {"states.storage.cells": 48}
    ).path


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    overrides = UNCHECKED | {"catalogue.zipf.contents": 3, "states.storage.cells": 48}
    return femcache.solve("fran-catalogue", tmp_path_factory.mktemp("many"), overrides=overrides)


def play(*arguments):
    words = ["play", *map(str, arguments), "--steps", "20"]
    done = invoke(words)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout) if "--json" in words else done.stdout


def test_it_plays_without_the_solver_and_says_that_the_gap_needs_it(launch, result):
    command = (sys.executable, "-c", WITHOUT_SOLVER, "play", result)
    found = json.loads(launch(*command, "--nodes", 2000, "--seed", 3, "--json").stdout)
    assert 0 < found["cost_stderr"] < 0.01
    assert found["cost"] == pytest.approx(found["solved_cost"], abs=4 * found["cost_stderr"])
    assert "--gap solves" in launch(*command, "--gap", code=2).stderr


def test_a_catalogue_sums_its_contents(catalogue):
    whole = play(catalogue.path, "--baseline", "idle", "--json")
    rows = whole["by_content"]
    assert whole["solved_cost"] == pytest.approx(catalogue.summary["cost"])
    assert whole["cost"] == pytest.approx(whole["solved_cost"], abs=4 * whole["cost_stderr"])
    assert whole["cost_stderr"] ** 2 == pytest.approx(
        sum(row["cost_stderr"] ** 2 for row in rows.values())
    )
    idle = whole["baselines"]["idle"]
    assert idle["excess"] == pytest.approx(idle["cost"] - whole["cost"])
    assert play(catalogue.path, "--content", "2", "--json")["cost"] == rows["2"]["cost"]


def test_one_node_has_no_standard_error(result):
    assert play(result, "--nodes", 1, "--json")["cost_stderr"] is None


def test_tables_and_files(result, tmp_path):
    printed = play(result, "--baseline", "all", "--gap-nodes", 3, "-o", tmp_path)
    assert all(word in printed for word in ("terminal", "popularity", "gap against N"))
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == [
        "play.json",
        "play.pdf",
        "play.png",
    ]
    saved = (tmp_path / "play.json").read_text()
    assert list(json.loads(saved)["gaps"]) == ["3"]
    with pytest.raises(InputError, match="--force"):
        play(result, "-o", tmp_path)
    with pytest.raises(InputError, match="Choose a folder"):
        play(result, "-o", tmp_path / "play.json")
    assert (tmp_path / "play.json").read_text() == saved


class Switch(Agent):
    """Has no continuous axis."""

    def controls(self):
        return {"effort": (0.0, 1.0)}

    def drift(self, state, control, crowd):
        return {}

    def switches(self, state, control, crowd):
        return {(0, 1): control.effort}

    def costs(self, state, control, crowd):
        return {"effort": control.effort**2, "wait": 1 - state.done}


def test_a_game_without_a_continuous_axis_is_drawn(tmp_path):
    states = {"done": {"values": [0, 1], "initial": [1, 0]}}
    case = {"model": {"name": f"{__file__}:Switch"}, "time": {"horizon": 1.0}, "states": states}
    solution = femcache.solve(case, tmp_path / "run", overrides=UNCHECKED)
    found = play(solution.path, "--baseline", "all", "--json", "-o", tmp_path)
    assert found["cost"] == pytest.approx(found["solved_cost"], abs=4 * found["cost_stderr"])
    assert found["baselines"]["idle"]["cost"] == pytest.approx(1)
    assert (tmp_path / "play.png").exists()


def test_a_catalogue_that_skipped_every_content_costs_nothing(tmp_path):
    idle = {"id": "idle", "popularity": {"value": 0.0}, "initial": {"mean": 0.0, "std": 0.1}}
    empty = femcache.solve("fran-1d", tmp_path / "run", overrides={"catalogue.contents": [idle]})
    found = play(empty.path, "--json", "-o", tmp_path)
    assert (found["cost"], found["by_content"]) == (0, {})


def test_bad_input(result, catalogue, tmp_path):
    for arguments, message in [
        ((tmp_path,), "no finished result"),
        ((result, "--baseline", "randon"), "Did you mean 'random'"),
        ((catalogue.path, "--baseline", "popularity"), "no such baseline"),
        ((result, "--content", "1"), "not a catalogue"),
        ((catalogue.path, "--content", "x"), "Choose from: 1, 2, 3"),
        ((result, "--nodes", 10**14), "memory"),
    ]:
        with pytest.raises(InputError, match=message):
            play(*arguments)

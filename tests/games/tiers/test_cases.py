"""Two-tier cases, the command and its manual."""

import csv
import json

import numpy as np
import pytest
from conftest import UNCHECKED, invoke
from tutorial import blocks

import femcache
from femcache.games import tiers
from femcache.support.errors import InputError

RADIO = """
[network]
path_loss = 4
bandwidth = 20e6
rate = 35e4

[[tiers]]
cache = 2
density = 5e-7
power_dbm = 46

[[tiers]]
cache = 1
density = 3e-6
power_dbm = 30
"""


def write_case(folder, popularity):
    path = folder / "tiers.toml"
    path.write_text(f"[popularity]\n{popularity}\n{RADIO}")
    return path


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    """Content b overtakes a; nobody wants or stores the content "idle"."""

    def moving(name, start, mean):
        axis = {"range": [0.0, 1.0], "mean": mean, "reversion": 2.0, "volatility": 0.05}
        axis |= {"initial": {"mean": start, "std": 0.05}, "cells": 40}
        return {"id": name, "popularity": axis}

    contents = [
        moving("a", 0.6, 0.2),
        moving("b", 0.2, 0.6),
        {"id": "idle", "popularity": {"value": 0.0}, "initial": {"mean": 0.0, "std": 0.1}},
        {"id": "c", "popularity": {"value": 0.2}},
    ]
    changes = UNCHECKED | {"catalogue.contents": contents, "states.storage.cells": 24}
    return femcache.solve("fran-2d", tmp_path_factory.mktemp("run") / "solved", overrides=changes)


def test_the_command_gives_the_papers_designs():
    done = invoke(["tiers", "tiers-paper", "--json"])
    assert done.exit_code == 0
    document = json.loads(done.stdout)
    designs = document["designs"]
    assert designs["joint"]["success"] == pytest.approx(0.33428829, abs=1e-8)
    assert designs["nash"]["tiers"] == pytest.approx([0.19137327, 0.13795368], abs=1e-8)
    assert designs["nash"]["condition_holds"]
    assert document["price_of_anarchy"] == pytest.approx(0.33428829 / 0.32932695)


@pytest.mark.slow
def test_paths_set_on_an_example_lie_in_the_current_folder(cli, catalogue, tmp_path, monkeypatch):
    (tmp_path / "my.csv").write_text("time,content,count\n1,a,5\n1,b,3\n2,c,1\n2,d,1\n")
    caches = {"tiers.0.cache": 2, "tiers.1.cache": 1}
    settings = [f"--set={key}={value}" for key, value in caches.items()]
    demand = '--set=popularity={demand="my.csv"}'
    done = cli("tiers", "tiers-paper", demand, *settings, "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["files"] == 4

    monkeypatch.chdir(catalogue.path.parent)
    solved = {"popularity": {"catalogue": catalogue.path.name}}
    assert tiers.read_game("tiers-paper", caches | solved).files == 4
    beside = write_case(tmp_path, 'demand = "my.csv"')
    assert tiers.read_game(beside).popularity == pytest.approx([0.5, 0.3, 0.1, 0.1])


@pytest.mark.slow
def test_a_case_with_noise_and_users_is_scored_by_the_theorem_and_the_simulation():
    changes = {
        "popularity": {"files": 24, "zipf": 1},
        "tiers.0.cache": 6,
        "tiers.1.cache": 4,
        "tiers.0.power_dbm": 45,
        "network.rate": 35e4,
        "network.noise_dbm": -70,
        "network.user_density": 1e-5,
    }
    (comparison,) = tiers.compare("tiers-paper", changes, networks=1000)
    scores = comparison.summary["designs"]
    assert scores["uniform"]["general"]["success"] == pytest.approx(0.43461556, abs=1e-8)
    for score in scores.values():
        margin = 0.005 + 3 * score["simulated"]["stderr"]
        assert score["simulated"]["success"] == pytest.approx(
            score["general"]["success"], abs=margin
        )


def test_popularity_from_a_demand_file_beside_the_case(tmp_path):
    rows = ["01/02/2024;x;5", "01/02/2024;y;1", "02/02/2024;z;3", "03/02/2024;y;11"]
    (tmp_path / "log.csv").write_text("\n".join(["p;q;r", *rows]))
    case = write_case(tmp_path, 'demand = "log.csv"\ntime = 1\ncontent = "q"\ncount = "r"')
    (comparison,) = tiers.compare(case)
    shares = dict(zip(comparison.ids, comparison.game.popularity, strict=True))
    assert shares == pytest.approx({"x": 0.25, "y": 0.6, "z": 0.15})


def test_a_catalogue_gives_designs_over_time(catalogue, tmp_path):
    case = write_case(tmp_path, f'catalogue = "{catalogue.path}"\ntimes = [0, 0.5, 1]')
    comparisons = tiers.compare(case)
    assert [each.time for each in comparisons] == [0, 0.5, 1]
    for each in comparisons:
        left = 0.4 * np.exp(-2 * each.time)
        assert each.ids == ["a", "b", "c", "idle"]
        assert each.game.popularity == pytest.approx([0.2 + left, 0.6 - left, 0.2, 0], abs=0.01)
        storage = np.array([*(catalogue[name].mean("storage", each.time) for name in "abc"), 0])
        design, score = each.designs["mean_field"], each.summary["designs"]["mean_field"]
        assert design.probabilities[1] == pytest.approx(storage / storage.sum())
        assert score["stored"] == pytest.approx(storage.sum())
        assert tiers.remaining_gains(design)[0] < 1e-12
    assert [each.designs["nash"].probabilities[1].argmax() for each in comparisons] == [0, 1, 1]


def test_a_catalogue_is_read_only_where_it_was_solved(catalogue, tmp_path):
    with pytest.raises(InputError, match=r"popularity\.times: 2 was not solved"):
        tiers.compare(write_case(tmp_path, f'catalogue = "{catalogue.path}"\ntimes = [2]'))
    with pytest.raises(InputError, match="holds one content"):
        tiers.compare(write_case(tmp_path, f'catalogue = "{catalogue["a"].path}"'))


def test_results_are_written_kept_and_marked_when_not_converged(catalogue, tmp_path):
    case, output = write_case(tmp_path, f'catalogue = "{catalogue.path}"'), tmp_path / "out"
    command = ["tiers", str(case), "-o", str(output)]
    done = invoke([*command, "--set", "solver.max_iterations=1"])
    assert done.exit_code == 3 and "Time 0.25" in done.stdout
    with pytest.raises(InputError, match="--force"):
        invoke(command)
    document = json.loads((output / "tiers.json").read_text())
    assert not document["converged"]
    assert document["designs"] == document["times"][-1]["designs"]
    rows = list(csv.DictReader((output / "probabilities.csv").read_text().splitlines()))
    assert len(rows) == 5 * 4
    assert sum(float(row["nash_1"]) for row in rows) == pytest.approx(5 * 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tiers.1.cache": 500}, r"tiers-paper: tiers\.1\.cache = 500: a cache as large as"),
        ({"network.path_loss": 2}, r"network\.path_loss: a path loss of 2"),
        ({"network.path_loss": float("nan")}, r"network\.path_loss"),
        ({"network.rate": 0}, r"network\.rate"),
        ({"network.bandwidth": 20}, "bandwidth in Hz"),
        ({"network.noise": -90}, "Did you mean 'noise_dbm'"),
        ({"tiers.0.power_dbm": 4e4}, r"tiers\.0\.power_dbm"),
        ({"tiers": []}, "two tiers, not 0"),
        ({"popularity.files": None}, "size of the library"),
        ({"popularity.demand": "log.csv"}, "found zipf and demand"),
        ({"popularity.times": [0]}, "'times' goes with catalogue"),
        ({"popularity": {"weights": [0, 0, 0]}}, "above 0"),
        ({"popularity": {"demand": "absent.csv"}}, r"popularity\.demand: .*absent\.csv"),
        ({"popularity": {"demand": "log.csv", "time": 1.5}}, r"popularity\.time: give a column"),
        ({"popularity": {"catalogue": "absent"}}, "absent"),
    ],
)
def test_a_bad_case_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        tiers.compare("tiers-paper", changes)


def test_a_mean_field_case_is_told_apart():
    with pytest.raises(InputError, match="a case for femcache solve"):
        tiers.compare("fran-1d")


def test_the_manuals_python_runs():
    exec(blocks("docs/tiers.md", "python")[0], names := {})
    assert names["caches"].shape == (10, 3)


def test_too_many_networks_are_refused_before_any_design_is_sought(monkeypatch):
    monkeypatch.delattr("femcache.games.tiers.comparison.joint")
    with pytest.raises(InputError, match="from 1 to 10,000,000"):
        tiers.compare("tiers-paper", networks=10**9)

import json
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

from femcache import FemcacheWarning, InputError
from femcache.cli import build_app
from femcache.placement import POLICIES

QUICK = ["--set", "states.storage.cells=16"]
SAMPLE = ["sample:zipf", "--capacity", "5"]


def call(*arguments):
    return CliRunner().invoke(build_app(), ["replay", *map(str, arguments)], catch_exceptions=False)


def test_defaults_and_files(tmp_path):
    summary = json.loads(call(*SAMPLE, "--json", "-o", tmp_path).stdout)
    assert tuple(summary["policies"]) == POLICIES
    assert summary == json.loads((tmp_path / "replay.json").read_text())
    sums = pd.read_csv(tmp_path / "periods.csv").groupby("policy").sum()
    for name, row in summary["policies"].items():
        assert 0 < row["hits"] < summary["requests"]
        assert sums.cost[name] == pytest.approx(row["cost"])
    assert (tmp_path / "replay.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="--force"):
        call(*SAMPLE, "-o", tmp_path)
    with pytest.raises(InputError, match="cannot write"):
        call(*SAMPLE, "-o", tmp_path / "replay.json" / "below")


def test_a_table_for_generated_demand_in_a_network():
    options = "--capacity 5 --nodes 4 --set network.users=9 --set demand.requests=10 --policy LRU"
    done = call("generate:two-scale", *options.split())
    assert "1,000 requests" in done.stderr
    header, row = (line.split() for line in done.stdout.splitlines())
    assert (header[-3:], row[0]) == (["local", "neighbour", "cloud"], "lru")
    assert sum(map(float, row[-3:])) == pytest.approx(1)


def test_a_case_sets_the_costs():
    options = [*SAMPLE, "--policy", "lru", "--json", "--case", "fran-2d"]
    row = json.loads(call(*options, "--set", "model.delay_weight=0").stdout)["policies"]["lru"]
    assert row["cost"] == pytest.approx(1e-6 * row["load"])


def test_games_that_do_not_converge_are_marked():
    options = ["--nodes", "4", "--policy", "mean-field", "--set", "solver.max_iterations=1"]
    with pytest.warns(FemcacheWarning, match="did not converge"):
        done = call(*SAMPLE, *QUICK, *options, "--json")
    assert (done.exit_code, json.loads(done.stdout)["converged"]) == (3, False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--capacity 0", "--capacity 0"),
        ("--capacity nan", "--capacity nan"),
        ("--capacity 0.5", "no content fits"),
        ("--policy meanfield", "Did you mean 'mean-field'"),
        ("--slots 0", "--slots"),
        ("--memory inf", "--memory"),
        ("--nodes 0", "network.nodes"),
        ("--set network.user=3", "Did you mean 'users'"),
        ("--nodes 9999 --set network.users=9999", "links"),
        ("--period 0.000001", "longer --period"),
        ("--sample -1", "--sample"),
        ("--case udcn-1d", "give a fran case"),
        ("--set time.horizon=0.5", "at least 1"),
        ("--set model.sinr={times=[0,1],values=[1,2]}", "vary in time"),
        ("--set demand.drift=1", "not a file"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        call(*SAMPLE, *options.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("generate:zip", "Did you mean 'zipf'"),
        ("generate:zipf --set demand.periods=1.5", "demand.periods"),
        ("generate:zipf --set demand.periods=1000000", "exceed the limit"),
    ],
)
def test_bad_generators(arguments, message):
    with pytest.raises(InputError, match=message):
        call(*arguments.split(), "--capacity", 5)


def test_a_taken_folder_stops_every_rank(cli, tmp_path):
    (tmp_path / "replay.json").touch()
    assert "--force" in cli("replay", *SAMPLE, "-o", tmp_path, ranks=2, code=2, timeout=60).stderr


def test_only_mean_field_needs_the_solver(launch):
    program = (
        "import sys; sys.modules.update(dolfinx=None, petsc4py=None, mpi4py=None); "
        "from femcache.cli import main; main()"
    )
    command = [sys.executable, "-c", program, "replay", *SAMPLE, "--json"]
    done = launch(*command, *(f"--policy={name}" for name in POLICIES[:-1]))
    assert tuple(json.loads(done.stdout)["policies"]) == POLICIES[:-1]
    assert "--policy" in launch(*command, code=2).stderr


@pytest.mark.slow
def test_ranks_give_the_same_answer(cli):
    options = ["replay", *SAMPLE, *QUICK, "--nodes", 4, "--policy", "mean-field", "--json"]
    one, two = (json.loads(cli(*options, ranks=n).stdout)["policies"] for n in (None, 2))
    assert two["mean-field"] == pytest.approx(one["mean-field"], rel=1e-6)

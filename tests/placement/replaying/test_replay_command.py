import json
import sys

import pandas as pd
import pytest
from conftest import invoke

from femcache import FemcacheWarning, InputError
from femcache.placement import POLICIES

QUICK = ["--set", "states.storage.cells=16"]
SAMPLE = ["sample:zipf", "--capacity", "5"]


def call(*arguments):
    return invoke(["replay", *map(str, arguments)])


@pytest.mark.slow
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


@pytest.fixture
def sized_log(tmp_path):
    """Three contents of 4,000 bytes in turn, from two sites."""
    rows = (f"{n},film{n % 3},4000,site{n % 2},u{n % 5}\n" for n in range(60))
    (tmp_path / "log.csv").write_text("when,title,bytes,site,client\n" + "".join(rows))
    return [tmp_path / "log.csv", "--time", "when", "--content", "title", "--policy", "lru"]


@pytest.mark.parametrize(
    ("text", "number"),
    [("12000", 12e3), ("12kB", 12e3), ("0.012 mb", 12e3), ("1.1G", 1.1e9), ("12KiB", 12288)],
)
def test_a_capacity_in_bytes(sized_log, text, number):
    summary = json.loads(call(*sized_log, "--size", "bytes", "--capacity", text, "--json").stdout)
    assert (summary["capacity"], summary["policies"]["lru"]["byte_hit_ratio"]) == (number, 0.95)


def test_the_columns_that_were_used_are_named(sized_log):
    options = [*sized_log, "--size", 3, "--node", "site", "--user", "client", "--capacity", "12kB"]
    summary = json.loads(call(*options, "--sample", 60, "--json").stdout)
    used = {"time": "when", "content": "title", "size": "bytes", "node": "site", "user": "client"}
    assert used.items() <= summary["reading"].items()
    assert (summary["nodes"], summary["policies"]["lru"]["hits"]) == (2, 54)
    done = call(*options)
    assert "content: title" in done.stderr and "byte hit ratio" in done.stdout
    assert json.loads(call(*options, "--set", "network.coverage=2", "--json").stdout)["nodes"] == 2
    for nodes in (1, 3):
        with pytest.raises(InputError, match="names 2 nodes"):
            call(*options, "--nodes", nodes)


def test_several_files_are_one_log(sized_log, tmp_path):
    header, *rows = sized_log[0].read_text().splitlines(keepends=True)
    for name, part in {"part-1.csv": rows[:31], "part-2.csv": rows[31:]}.items():
        (tmp_path / name).write_text(header + "".join(part))
    for files in (["part-2.csv", "part-1.csv"], ["part-*.csv"]):
        done = call(*(tmp_path / name for name in files), *sized_log[1:], "--capacity", 3, "--json")
        assert json.loads(done.stdout)["policies"]["lru"]["hits"] == 57


def test_several_capacities_give_a_curve(sized_log, tmp_path):
    capacities = ["--capacity", 3, "--capacity", 2, "--capacity", 3]
    found = json.loads(call(*sized_log, *capacities, "--json", "-o", tmp_path / "out").stdout)
    assert found["capacities"] == [2, 3]
    alone = [json.loads(call(*sized_log, "--capacity", n, "--json").stdout) for n in (2, 3)]
    assert found["curve"] == alone
    assert found == json.loads((tmp_path / "out" / "replay.json").read_text())
    totals, periods = (pd.read_csv(tmp_path / "out" / f"{n}.csv") for n in ("totals", "periods"))
    assert totals.hits.tolist() == periods.groupby("capacity").hits.sum().tolist() == [0, 57]
    assert (tmp_path / "out" / "replay.png").read_bytes().startswith(b"\x89PNG")
    table = [line.split()[:3] for line in call(*sized_log, *capacities).stdout.splitlines()]
    assert table == [["policy", "capacity", "hits"], ["lru", "2", "0"], ["lru", "3", "57"]]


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
        ("--capacity ten", "give a number"),
        ("--capacity 10MB", "--size"),
        ("--goal bytes", "cost or hits"),
        ("--warmup 1", "--warmup"),
        ("--warmup nan", "--warmup"),
        ("--q 0", "probability"),
        ("--q 0.5 --policy lru", "q-lru alone"),
        ("--set network.coverage=4", "raise --nodes"),
        ("--nodes 4 --set network.coverage=0.5", "network.coverage"),
        ("--nodes 4 --set network.coverage=2 --set network.rate_threshold=0", "Give one"),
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
        ("generate:zipf --size 3", "--size names a column"),
        ("sample:zipf generate:zipf", "Give it alone"),
    ],
)
def test_bad_generators(arguments, message):
    with pytest.raises(InputError, match=message):
        call(*arguments.split(), "--capacity", 5)


def test_a_taken_folder_stops_every_rank(cli, tmp_path):
    (tmp_path / "replay.json").touch()
    done = cli("replay", *SAMPLE, "-o", tmp_path, ranks=2, code=2, timeout=60)
    assert "replay.json is in the way" in done.stderr


@pytest.mark.slow
def test_only_mean_field_and_priced_need_the_solver(launch):
    program = (
        "import sys; sys.modules.update(dolfinx=None, petsc4py=None, mpi4py=None); "
        "from femcache.cli import main; main()"
    )
    command = [sys.executable, "-c", program, "replay", *SAMPLE, "--json"]
    others = [name for name in POLICIES if name not in ("mean-field", "priced")]
    done = launch(*command, *(f"--policy={name}" for name in others))
    assert list(json.loads(done.stdout)["policies"]) == others
    assert "--policy" in launch(*command, code=2).stderr


@pytest.mark.slow
def test_ranks_give_the_same_answer(cli):
    options = ["replay", *SAMPLE, *QUICK, "--nodes", 4, "--json"]
    one, two = (json.loads(cli(*options, ranks=n).stdout)["policies"] for n in (None, 2))
    for name in POLICIES[:-1]:
        assert two[name] == pytest.approx(one[name], rel=1e-6)

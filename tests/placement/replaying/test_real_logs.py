"""The claims and the figures of docs/comparison.md."""

import functools

import pytest
from documented import blocks, rounds_to, sentence, table

from femcache.demand import Demand, read_demand
from femcache.placement import replay

PAGE = "docs/comparison.md"
LOGS = {
    "films": ("movietweetings_60K_ratings.dat", {"time": 4, "content": 2}),
    "NASA": ("nasa_http_19950801.tsv", {"time": "time", "content": "url"}),
    "clients": ("nasa_http_19950801.tsv", {"time": "time", "content": "host"}),
    "web12": ("web12.csv", {}),
    "AdaptSize": ("adaptsize.csv", {"size": "size"}),
}
POINTS = ("films, 50", "films, 500", "NASA, 20", "NASA, 200", "web12, 100", "web12, 1000")
HITS = {name: cells for name, *cells in table(PAGE, "hit ratio | films, 50")}
COSTS = {name: cells for name, *cells in table(PAGE, "policy | films, 50")}
VARIANTS = {
    "with `--memory 1": {"memory": 1},
    "with `--set time.horizon=3": {"overrides": {"time.horizon": 3.0}},
    "with `--set model.discard_base=1e-3": {"overrides": {"model.discard_base": 1e-3}},
}


@pytest.fixture(scope="module")
def run(real_data):
    @functools.cache
    def demand(log):
        return read_demand(real_data / LOGS[log][0], **LOGS[log][1])

    def totals(point, policies, **options):
        log, capacity = point.split(", ")
        summary = replay(demand(log), float(capacity), policies, **options).summary()
        return [row | {"requests": summary["requests"]} for row in summary["policies"].values()]

    return totals


def figures(cell):
    return list(map(rounds_to, cell.split(" / ")))


def per_request(row):
    return [row["cost_per_request"], row["hit_ratio"], row["traffic"] / row["requests"] / 1e8]


def test_lru_has_the_hits_and_bytes_of_libcachesim(run):
    assert [run(f"web12, {n}", "lru")[0]["hits"] for n in (50, 500)] == [27_714, 53_329]
    for capacity, expected in {1e6: (13_599, 114_886_880), 1e7: (19_985, 153_872_131)}.items():
        (row,) = run(f"AdaptSize, {capacity}", "lru")
        assert (row["hits"], row["byte_hits"], row["bytes"]) == (*expected, 485_457_552)


@pytest.mark.parametrize(("column", "point"), list(enumerate(POINTS)))
def test_priced_has_more_hits_than_the_best_classic_cache(run, column, point):
    (row,) = run(point, "priced", goal="hits")
    assert row["hit_ratio"] > float(HITS["best classic"][column])
    assert row["hit_ratio"] == rounds_to(HITS["priced"][column])


@pytest.mark.parametrize(("column", "point"), list(enumerate(POINTS[:4])))
def test_priced_costs_no_more_than_the_others(run, column, point):
    (row,) = run(point, "priced")
    others = (cells for name, cells in COSTS.items() if name not in ("priced", "belady"))
    assert row["cost_per_request"] < 1.001 * min(float(each[column].split()[0]) for each in others)
    assert per_request(row) == figures(COSTS["priced"][column])


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(HITS.keys() - {"best classic", "priced"}))
def test_the_table_of_hits(run, name):
    found = [run(point, name, goal="hits")[0]["hit_ratio"] for point in POINTS]
    assert found == list(map(rounds_to, HITS[name]))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(COSTS.keys() - {"priced"}))
def test_the_table_of_costs(run, name):
    policy, options = ("mean-field", VARIANTS[name]) if name in VARIANTS else (name, {})
    found = [per_request(run(point, policy, **options)[0]) for point in POINTS[:4]]
    assert found == list(map(figures, COSTS[name]))


def in_network(run, point, coverage, names):
    network = {"nodes": 40, "coverage": float(coverage)}
    found = [row["hit_ratio"] for row in run(point, names, goal="hits", network=network)]
    return [*found, found[-1] / max(found[:2])]


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, marks=() if row[:2] == ["NASA, 10", "4"] else pytest.mark.slow)
        for row in table(PAGE, "log, capacity | coverage")
    ],
)
def test_overlapping_cells(run, row):
    found = in_network(run, *row[:2], ["lru", "q-lru", "greedy", "priced"])
    assert found == list(map(rounds_to, row[2:])) and found[-1] > 1.25


@pytest.mark.slow
@pytest.mark.parametrize("row", table(PAGE, "capacity | `lru` | `sieve`"))
def test_sizes(run, row):
    names = ["lru", "sieve", "s3-fifo", "greedy", "priced"]
    found = run(f"AdaptSize, {row[0].replace('MB', 'e6')}", names, goal="hits")
    assert [[x["hit_ratio"], x["byte_hit_ratio"]] for x in found] == list(map(figures, row[1:]))


@pytest.mark.slow
def test_where_the_lead_is_small_or_lost(run):
    found = [row["hit_ratio"] for row in run("clients, 20", ["priced", "lru"], goal="hits")]
    found.append(in_network(run, "NASA, 20", 4, ["lru", "q-lru", "priced"])[-1])
    sample = replay(read_demand("sample:zipf"), 10, ["priced", "mpc-recent"]).summary()
    found += [row["cost_per_request"] for row in sample["policies"].values()]
    stated = sentence(PAGE, "it has {} against LRU's {}. ") + sentence(PAGE, "4, it is {} times")
    stated += sentence(PAGE, "it costs {} and `mpc-recent` only {}. ")
    assert found == list(map(rounds_to, stated))


def test_loops_and_scans():
    exec(next(code for code in blocks(PAGE, "python") if "range(700)" in code), names := {})
    hits = [row["hit_ratio"] for row in names["result"]["policies"].values()]
    assert hits == list(map(rounds_to, table(PAGE, "hits on loops | `lru`")[0][1:]))
    loop = Demand.from_rows(list(map(str, range(1000))), range(10_000), [*range(1000)] * 10)
    rows = replay(loop, 500, ["priced", "s3-fifo"], goal="hits").summary()["policies"].values()
    stated = sentence(PAGE, "ten times, it has {} against {} for")
    assert [row["hit_ratio"] for row in rows] == list(map(rounds_to, stated))

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femcache import FemcacheWarning
from femcache.demand import Demand, read_demand, zipf_requests, zipf_shares
from femcache.placement import replay, sample_requests

CLASSIC = ("lru", "fifo", "lfu")
IDS = [str(number) for number in range(8)]


def log(contents, count=1):
    return Demand.from_rows(IDS, np.arange(len(contents)), contents, count)


def totals(*arguments, **options):
    return replay(*arguments, **options).summary()["policies"]


def sized(sizes):
    return {"catalogue.contents": [{"id": str(k), "size": 1e8 * x} for k, x in enumerate(sizes)]}


@pytest.mark.parametrize(
    ("file", "columns", "expected"),
    [
        (
            "movietweetings_60K_ratings.dat",
            {"time": 4, "content": 2},
            {50: [14239, 12638, 11672], 500: [31485, 28728, 33476]},
        ),
        (
            "nasa_http_19950801.tsv",
            {"time": "time", "content": "url"},
            {20: [11086, 9589, 15501], 200: [23123, 21644, 24032]},
        ),
    ],
)
def test_hit_counts_of_libcachesim(real_data, file, columns, expected):
    demand = read_demand(real_data / file, **columns)
    for capacity, hits in expected.items():
        assert [row["hits"] for row in totals(demand, capacity, CLASSIC).values()] == hits


def plain_hits(contents, sizes, capacity, policy):
    held, hits = {}, 0
    for now, content in enumerate(contents):
        if content in held:
            hits += 1
            held[content] |= {"lru": now, "lfu": (held[content]["lfu"][0] + 1, now)}
        elif sizes[content] <= capacity:
            while sum(sizes[each] for each in [*held, content]) > capacity:
                del held[min(held, key=lambda each: held[each][policy])]
            held[content] = {"fifo": now, "lru": now, "lfu": (1, now)}
    return hits


@pytest.mark.filterwarnings("ignore:.*back to back")
@given(
    st.lists(st.tuples(st.integers(0, 7), st.integers(0, 3)), max_size=80),
    st.lists(st.sampled_from([1, 1, 2, 5]), min_size=7, max_size=7),
    st.integers(1, 8),
)
def test_equal_a_plain_simulation_of_the_rows_written_out(rows, sizes, capacity):
    contents, counts = zip((0, 1), *rows, strict=True)
    sizes = [1, *sizes]
    found = totals(log(contents, counts), capacity, CLASSIC, overrides=sized(sizes))
    for policy, row in found.items():
        assert row["hits"] == plain_hits(np.repeat(contents, counts), sizes, capacity, policy)


def test_fifo_and_random_meet_gelenbes_exact_ratio():
    """Under independent requests, both hold a set with a chance in proportion to its product."""
    shares = zipf_shares(6, 1.0)
    pairs = np.triu(np.outer(shares, shares), 1)
    exact = np.sum(pairs * np.add.outer(shares, shares)) / pairs.sum()
    demand = zipf_requests(contents=6, exponent=1.0, periods=1, requests=60_000)
    for row in totals(demand, 2, ["fifo", "random"]).values():
        assert row["hit_ratio"] == pytest.approx(exact, abs=0.008)


def test_accounting_by_hand():
    radio, download = 1e8 / (1e7 * math.log2(101)), 2.5e3 + 1.3e8 / 2
    found = totals(log([0, 0, 1, 0]), 1, ["lru", "mpc"], period=2, overrides=sized([1, 0.5]))
    for name, hits, missed, downloads, traffic in [
        ("lru", 1, 2.5, 2.5, 2.5),
        ("mpc", 1, 2.5, 1, 3.5),
    ]:
        delay, load = 3.5 * radio + missed, 1e8 * missed + download * downloads
        expected = {"hits": hits, "delay": delay, "load": load, "cost": 100 * delay + 1e-6 * load}
        expected |= {"downloaded": 1e8 * downloads, "traffic": 1e8 * traffic}
        assert {key: found[name][key] for key in expected} == pytest.approx(expected)


def test_mpc_counts_all_the_past_and_its_variant_the_recent():
    demand = log([0] * 9 + [1] * 9)
    result = replay(demand, 1, ["mpc", "mpc-recent"], period=3, memory=1).policies
    assert result["mpc"]["hits"].tolist() == [0, 3, 3, 0, 0, 0]
    assert result["mpc-recent"]["hits"].tolist() == [0, 3, 3, 0, 3, 3]


def test_mpc_passes_over_what_does_not_fit():
    demand = log([0, 0, 0, 1, 1, 2] * 2)
    assert totals(demand, 3, "mpc", period=6, overrides=sized([2, 2, 1]))["mpc"]["hits"] == 4


def test_a_vast_cache_still_has_periods():
    row = totals(zipf_requests(periods=5), 1e12, "mpc")["mpc"]
    assert row["hit_ratio"] > 0.9


def test_a_table_warns_and_its_sample_is_in_random_order():
    table = Demand.from_rows(IDS[:2], [0, 0], [0, 1], [3e9, 1e9])
    with pytest.warns(FemcacheWarning, match="--sample"):
        assert totals(table, 1, "lru")["lru"]["hits"] == 4e9 - 2
    ratio = totals(sample_requests(table, 20_000), 1, "lru")["lru"]["hit_ratio"]
    assert ratio == pytest.approx(0.75**2 + 0.25**2, abs=0.015)

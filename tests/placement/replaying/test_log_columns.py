"""Sizes, users and nodes from the log, the warm-up, and samples."""

from collections import OrderedDict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from femcache import FemcacheWarning, InputError
from femcache.demand import Demand, zipf_requests
from femcache.placement import POLICIES, replay, sample_requests

IDS = [str(number) for number in range(100)]
NAMES = {"users": tuple("uvwxyz"), "nodes": tuple("abc")}
COARSE = {"states.storage.cells": 16}

pytestmark = pytest.mark.filterwarnings("ignore:.*(back to back|size of 0)")


def log(contents, count=1, **columns):
    return Demand.from_rows(IDS, np.arange(len(contents)), contents, count, **columns, **NAMES)


def totals(*arguments, **options):
    return replay(*arguments, **options).summary()["policies"]


def plain_lru(rows, capacity):
    """The size of each request that hits, and None for each that misses."""
    caches = {}
    for content, size, node in rows:
        cache = caches.setdefault(node, OrderedDict())
        yield size if content in cache else None
        if content in cache:
            cache.move_to_end(content)
        elif size <= capacity:
            while sum(cache.values()) + size > capacity:
                cache.popitem(last=False)
            cache[content] = size


@given(
    st.lists(
        st.tuples(st.integers(0, 5), st.integers(0, 12), st.integers(0, 2), st.integers(1, 3)),
        min_size=10,
        max_size=60,
    ),
    st.integers(1, 20),
    st.sampled_from([0, 0.25, 0.5, 0.875]),
    st.sampled_from([None, {"coverage": 1}]),
)
def test_sizes_nodes_and_warm_up_equal_a_plain_simulation(rows, capacity, warmup, network):
    rows = np.array([(0, 1, 0, 1), *rows])
    contents, sizes, nodes, counts = rows.T
    demand = log(contents, counts, size=sizes, node=nodes)
    result = replay(demand, capacity, ["lru", "q-lru"], q=1, warmup=warmup, network=network)
    written = np.repeat(rows[:, :3], counts, axis=0)
    first = int(warmup * len(written))
    hit = [size for size in list(plain_lru(written.tolist(), capacity))[first:] if size is not None]
    asked, summary = written[first:, 1].sum(), result.summary()
    assert summary["requests"] == len(written) - first
    for row in summary["policies"].values():
        assert (row["hits"], row["byte_hits"], row["bytes"]) == (len(hit), sum(hit), asked)
        assert row["byte_hit_ratio"] * asked == pytest.approx(sum(hit))
        assert row["traffic"] == pytest.approx(asked - sum(hit))


@pytest.mark.parametrize("goal", ["cost", "hits"])
def test_the_unit_of_size_changes_nothing(goal):
    contents = zipf_requests(periods=2).content
    plain = totals(log(contents), 10, overrides=COARSE, goal=goal)
    sized = log(contents, size=np.full(len(contents), 2.0**20))
    for name, row in totals(sized, 10 * 2**20, overrides=COARSE, goal=goal).items():
        assert row["byte_hit_ratio"] == pytest.approx(plain[name]["hit_ratio"]), name
        for key in ("cost", "delay", "load", "downloaded", "traffic"):
            assert row[key] == pytest.approx(plain[name][key] * 2**20 / 1e8), (name, key)


def test_a_large_cache_has_not_a_byte_to_spare():
    demand = log([0, 1, 0], size=[5e11, 5e11 + 1, 5e11])
    assert totals(demand, 1e12, "lru")["lru"]["hits"] == 0


def test_doubtful_sizes_are_named():
    with pytest.warns(FemcacheWarning, match="1 rows have a size of 0"):
        replay(log([0, 0], size=[0, 5]), 5, "lru")
    with pytest.raises(InputError, match="every size is 0"):
        replay(log([0, 0], size=[0, 0]), 5, "lru")
    with pytest.raises(InputError, match="Give 7 or more, in the unit of --size"):
        replay(log([0, 1], size=[0, 7]), 5, "lru")
    listed = {"catalogue.contents": [{"id": "0", "size": 1e8}]}
    with pytest.raises(InputError, match="so does --size"):
        replay(log([0], size=[1]), 5, "lru", overrides=listed)


def test_a_user_stays_at_one_node():
    """Each user asks for a content of its own, so only its first request misses."""
    users = np.arange(600) % 6
    assert totals(log(users, user=users), 6, "lru", network={"nodes": 20})["lru"]["local"] == 594
    assert totals(log(users), 6, "lru", network={"nodes": 20})["lru"]["local"] < 550
    with pytest.warns(FemcacheWarning, match="--user has no effect"):
        replay(log(users, user=users), 6, "lru")


@pytest.mark.parametrize("network", [None, {"nodes": 4, "coverage": 2}])
def test_a_warm_up_leaves_out_the_first_periods_and_changes_no_decision(network):
    demand = zipf_requests(contents=20, periods=4, requests=100)
    options = {"network": network, "overrides": COARSE, "period": 1, "q": 0.5}
    whole, late = (replay(demand, 4, warmup=share, **options) for share in (0, 0.5))
    assert late.requests.tolist() == [0, 0, 100, 100]
    assert len(late.policies) >= len(POLICIES) - 1
    for name, columns in late.policies.items():
        for key, column in columns.items():
            assert column == pytest.approx([0, 0, *whole.policies[name][key][2:]]), (name, key)


@settings(max_examples=15)
@given(st.integers(1, 100), st.integers(0, 100))
def test_a_sample_of_a_log_is_some_of_its_rows_in_order(requests, seed):
    numbers = np.arange(100)
    columns = {"size": numbers + 1, "user": numbers % 6, "node": numbers % 3}
    demand = Demand.from_rows(IDS, numbers // 50, numbers, **columns, **NAMES)
    sample = sample_requests(demand, requests, seed)
    drawn = np.array([int(sample.ids[content]) for content in sample.content])
    assert len(drawn) == requests and np.all(np.diff(drawn) > 0)
    for name, column in columns.items():
        assert getattr(sample, name).tolist() == column[drawn].tolist()
    assert totals(sample, 1000, "lru")["lru"]["hits"] == 0


def test_no_sample_has_more_requests_than_there_were():
    table = log([0, 1, 2], [5, 1, 2])
    with pytest.warns(FemcacheWarning, match="has 8 requests"):
        assert sample_requests(table, 50).totals[:4].tolist() == [5, 2, 1, 0]


def test_counts_that_are_not_whole_are_proportions():
    sample = sample_requests(log([0, 1], [0.75, 0.25]), 10_000)
    assert sample.totals[:2] == pytest.approx([7500, 2500], abs=150)

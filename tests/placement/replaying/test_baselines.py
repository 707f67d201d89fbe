import functools
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femcache import FemcacheWarning, InputError
from femcache.demand import Demand, read_demand, zipf_requests, zipf_shares
from femcache.placement import POLICIES, replay, sample_requests

CLASSIC, NEWER = ("lru", "fifo", "lfu"), ("s3-fifo", "sieve")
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


def test_sieve_and_s3_fifo_have_the_hits_of_libcachesim():
    """Counted by its release 0.3.5, on a log that needs no random generator."""
    steps = np.arange(1, 20_001)
    contents = (400 ** (steps**2 * 0.6180339887 % 1)).astype(int) + steps // 2000
    ids = [str(number) for number in range(410)]
    for sizes, capacity, hits in [
        (None, 25, [10076, 10083]),
        (None, 100, [14459, 14675]),
        (1 + contents * 7 % 50, 400, [7621, 7972]),
        (1 + contents * 7 % 50, 3000, [14942, 15119]),
    ]:
        found = totals(Demand.from_rows(ids, steps, contents, size=sizes), capacity, NEWER)
        slack = 0 if sizes is None else 10
        assert [row["hits"] for row in found.values()] == pytest.approx(hits, abs=slack)


@pytest.mark.parametrize("capacity", [1, 3, 9])
def test_a_tiny_s3_fifo_still_caches(capacity):
    assert totals(log([0] * 5), capacity, "s3-fifo")["s3-fifo"]["hits"] == 4


def most_hits(contents, capacity):
    """Try every choice of what to hold after each request."""

    @functools.cache
    def best(now, held):
        if now == len(contents):
            return 0
        known = held | {contents[now]}
        choices = itertools.combinations(known, min(capacity, len(known)))
        return (contents[now] in held) + max(best(now + 1, frozenset(each)) for each in choices)

    return best(0, frozenset())


@pytest.mark.filterwarnings("ignore:.*back to back")
@given(
    st.lists(st.tuples(st.integers(0, 5), st.sampled_from([1, 1, 1, 3])), min_size=8, max_size=40),
    st.integers(1, 4),
)
def test_belady_is_the_optimum_of_every_choice(rows, capacity):
    contents, counts = zip(*rows, strict=True)
    found = totals(log(contents, counts), capacity, ["belady", "q-lru", *CLASSIC, *NEWER])
    best = most_hits(np.repeat(contents, counts).tolist(), capacity)
    assert found["belady"]["hits"] == best == max(row["hits"] for row in found.values())


def test_belady_declines_a_miss():
    row = totals(log([0, 1, 0, 2, 0]), 1, "belady")["belady"]
    assert (row["hits"], row["downloaded"]) == (2, 1e8)


@pytest.mark.filterwarnings("ignore:.*(back to back|one period)")
@pytest.mark.parametrize(
    ("count", "options", "reason"),
    [
        (1, {"network": {"nodes": 2}}, "neighbours"),
        (1, {"overrides": sized([1, 2])}, "sizes differ"),
        (0.5, {}, "fractions"),
    ],
)
def test_belady_runs_only_where_it_is_a_bound(count, options, reason):
    demand = log([0, 1, 0], count)
    with pytest.raises(InputError, match=f"belady is no bound where .*{reason}"):
        replay(demand, 2, ["lru", "belady"], **options)
    assert [*totals(demand, 2, **options), "belady"] == list(POLICIES)


def test_q_lru_meets_its_markov_chain():
    """Two slots under independent requests: the state is the contents in order of recency."""
    shares, q = zipf_shares(5, 1.0), 0.3
    states = list(itertools.permutations(range(5), 2))
    moves = np.zeros((len(states), len(states)))
    for (row, (front, back)), content in itertools.product(enumerate(states), range(5)):
        if content != front:
            chance = shares[content] * (1 if content == back else q)
            moves[row, states.index((content, front))] += chance
    steady = np.linalg.matrix_power(moves + np.diag(1 - moves.sum(axis=1)), 1000)[0]
    demand = zipf_requests(contents=5, exponent=1.0, periods=1, requests=60_000)
    ratio = totals(demand, 2, "q-lru", q=q)["q-lru"]["hit_ratio"]
    assert ratio == pytest.approx(steady @ shares[np.array(states)].sum(axis=1), abs=0.006)


def test_q_lru_is_lru_at_1_and_by_default_the_best_for_the_goal():
    demand = zipf_requests(periods=3, drift=0.3)
    each = {q: totals(demand, 10, "q-lru", q=q)["q-lru"] for q in (1, 0.3, 0.1, 0.03, 0.01, 0.003)}
    assert each[1] == totals(demand, 10, "lru")["lru"]
    for goal, pick in {"hits": max, "cost": min}.items():
        summary = replay(demand, 10, "q-lru", goal=goal).summary()
        assert summary["policies"]["q-lru"] == each[summary["q"]]
        assert each[summary["q"]][goal] == pick(row[goal] for row in each.values())


def test_q_lru_does_not_refresh_a_copy_that_adds_nothing():
    """Both nodes are in every reach and admit alike, so 2 evicts 0 in spite of its hit."""
    network = {"nodes": 2, "coverage": 2}
    row = totals(log([0, 1, 0, 2, 0]), 2, "q-lru", q=1, network=network)["q-lru"]
    assert (row["hits"], row["downloaded"]) == (1, 8e8)

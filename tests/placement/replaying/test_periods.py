"""Whole runs of every policy, the mean-field one included."""

import dataclasses
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import femcache
from femcache import InputError
from femcache.demand import Demand, zipf_requests
from femcache.placement import POLICIES, replay
from femcache.placement.replaying import accounts, periodic, reactive, run

COARSE = {"states.storage.cells": 16}
NETWORK = {"nodes": 4, "users": 20}
WATCHED = ("lru", "fifo", "lfu", "random", "s3-fifo", "sieve", "mpc", "mpc-recent", "mean-field")
IDS = [str(number) for number in range(12)]


def log(contents):
    return Demand.from_rows(IDS, np.arange(len(contents)), contents)


@contextmanager
def watching():
    """Collect, for each policy in WATCHED, its caches after every decision."""
    seen = {}

    def watched(method):
        def wrapper(self, *arguments):
            method(self, *arguments)
            seen.setdefault(self, []).append(self.storage.astype(float))

        return wrapper

    deciders = {
        reactive.Reactive: "_admit",
        periodic.MostPopular: "plan",
        periodic.MeanField: "place",
    }
    with pytest.MonkeyPatch.context() as patch:
        for kind, name in deciders.items():
            patch.setattr(kind, name, watched(getattr(kind, name)))
        yield seen


@pytest.mark.slow
@settings(max_examples=20)
@given(
    seed=st.integers(0, 1000),
    sizes=st.lists(st.floats(0.1, 4), min_size=12, max_size=12),
    room=st.floats(1, 2),
    network=st.sampled_from([None, NETWORK]),
)
def test_capacity_holds_in_every_slot(seed, sizes, room, network):
    contents = np.r_[:12, np.random.default_rng(seed).zipf(1.3, 400) % 12]
    listed = [{"id": name, "size": 1e8 * size} for name, size in zip(IDS, sizes, strict=True)]
    overrides, capacity = COARSE | {"catalogue.contents": listed}, room * max(sizes)
    with watching() as seen:
        replay(log(contents), capacity, WATCHED, network=network, overrides=overrides, seed=seed)
    assert len({type(policy) for policy in seen if np.any(seen[policy])}) == 3
    for storage in np.concatenate(list(seen.values())):
        assert np.all(storage @ sizes <= capacity * (1 + 1e-10))
        assert np.all((storage >= 0) & (storage <= 1))


@pytest.mark.parametrize("period", [None, 40])
@pytest.mark.parametrize("network", [None, NETWORK])
def test_the_future_changes_no_earlier_decision(network, period):
    rng = np.random.default_rng(0)
    past = rng.integers(0, 9, 333)  # nearly equal counts, so that there are ties to break
    records = []
    for future in ([], [8] * 900, rng.integers(5, 12, 2000)):
        with watching() as seen:
            demand = log([*past, *future])
            result = replay(demand, 3, WATCHED, network=network, overrides=COARSE, period=period)
        costs = [sums["cost"] for sums in result.policies.values()]
        records.append(list(zip(seen.values(), costs, strict=True)))
    for (short, costs), *longer in zip(*records, strict=True):
        assert np.any(short)
        for seen, later_costs in longer:
            assert later_costs[: len(costs) - 1] == pytest.approx(costs[:-1], rel=1e-13)
            early = np.array(seen[: len(short)])
            assert np.array_equal(early[..., :9], short)
            assert not early[..., 9:].any()


def test_serving_in_blocks_changes_nothing(monkeypatch):
    demand = zipf_requests(contents=12, periods=3, requests=200)
    whole = replay(demand, 3, network=NETWORK, overrides=COARSE).summary()["policies"]
    monkeypatch.setattr(run, "_BLOCK", 4 * 37)
    cut = replay(demand, 3, network=NETWORK, overrides=COARSE).summary()["policies"]
    for name, row in whole.items():
        assert cut[name] == pytest.approx(row, rel=1e-12)


@pytest.mark.parametrize("goal", ["cost", "hits"])
@pytest.mark.parametrize(
    ("columns", "network"),
    [
        ((), None),
        (("size",), NETWORK),
        (("user",), NETWORK | {"coverage": 2}),
        (("size", "user", "node"), None),
        (("node",), {"coverage": 2}),
    ],
)
def test_later_requests_change_nothing_that_was_served_or_stored(
    monkeypatch, columns, network, goal
):
    rng, past = np.random.default_rng(0), 400
    rows = {"content": rng.zipf(1.3, 3000) % 9, "size": rng.uniform(0.2, 2, 3000)}
    rows |= {"user": rng.integers(0, 30, 3000), "node": rng.integers(0, 4, 3000)}
    names = {"users": tuple(map(str, range(34))), "nodes": tuple("abcd")}
    changed = {name: np.r_[x[:past], x[past:][::-1] // 2] for name, x in rows.items()}
    changed["content"][past:] += 7
    changed["size"][past:] += 3
    changed["user"][past:] += 19
    short = {name: column[:past] for name, column in rows.items()}

    deliver, records = accounts.Accounts.deliver, []

    def recorded(self, requests, links, held, kept=None):
        records[-1].append([held[:past], 0 if kept is None else kept[:past]])
        deliver(self, requests, links, held, kept)

    monkeypatch.setattr(accounts.Accounts, "deliver", recorded)
    for each in (short, rows, changed):
        records.append([])
        own = {name: each[name] for name in columns}
        time = np.arange(len(each["content"]))
        demand = Demand.from_rows(IDS, time, each["content"], **own, **names)
        replay(demand, 3, POLICIES[:-1], network=network, overrides=COARSE, goal=goal, q=0.5)
    assert [held.any() for held, _ in records[0]] == [True] * len(POLICIES[:-1])
    np.testing.assert_equal(records[1], records[0])
    np.testing.assert_equal(records[2], records[0])


def test_what_is_never_requested_twice_is_never_a_hit():
    demand = Demand.from_rows([str(n) for n in range(500)], np.arange(500), np.arange(500))
    for row in replay(demand, 20, overrides=COARSE).summary()["policies"].values():
        assert row["hits"] == 0


def test_one_steady_content_costs_what_its_game_says():
    """After a first period to learn from, the replay is the game, played from an empty cache."""
    slots, overrides = 100, {"states.storage.cells": 64}
    time = np.r_[0.5, 1 + (np.arange(slots) + 0.5) / slots]
    demand = Demand.from_rows(["a"], time, np.zeros(101), np.r_[1, np.full(slots, 1 / slots)])
    result = replay(demand, 1, "mean-field", overrides=overrides, period=1, slots=slots)
    # One request a period saves 200 for each unit stored, so the slope of the value is 200 (1 − t).
    times = np.linspace(0, 1, 100_001)
    control = np.clip((200 * (1 - times) - 2.5e-3) / 130, 0, 1)
    storage = np.cumsum(control - np.exp(-0.9) * 0.1) * times[1]
    running = 1e3 / np.log2(101) + 200 * (1 - storage) + 2.5e-3 * control + 65 * control**2
    columns = result.policies["mean-field"]
    assert columns["cost"][1] == pytest.approx(running.mean(), rel=5e-3)
    assert columns["downloaded"][1] == pytest.approx(1e8 * control.mean(), rel=2e-2)


@pytest.mark.parametrize("time", [{}, {"time.stationary": True, "time.discount": 1.0}])
def test_it_follows_a_change_of_demand(time):
    demand = log([0, 1] * 500 + [2, 3] * 2500)
    result = replay(demand, 2, ["mean-field", "lfu"], overrides=COARSE | time)
    ratio = {name: sums["hits"][-2] / result.requests[-2] for name, sums in result.policies.items()}
    assert ratio["mean-field"] > 0.95 > ratio["lfu"]


def test_games_are_warm_started_and_solved_once_by_the_given_solver():
    calls = []

    def counted(case, start):
        calls.append((case.model["requests"], start is not None))
        return femcache.solve(case, start=start)

    demand = zipf_requests(contents=2000, periods=5)
    for capacity in (10, 20):
        given = replay(demand, capacity, "mean-field", overrides=COARSE, solve=counted)
    assert 2 < len(calls) == len(set(calls)) <= 10
    assert [warm for _, warm in calls] == [False] + [True] * (len(calls) - 1)
    assert given.summary() == replay(demand, 20, "mean-field", overrides=COARSE).summary()


def test_a_given_solver_needs_no_dolfinx(monkeypatch):
    @dataclasses.dataclass
    class Refusing:  # which cannot be hashed
        def __call__(self, case, start):
            raise LookupError(case.model["requests"])

    monkeypatch.setitem(sys.modules, "dolfinx", None)
    demand = zipf_requests(contents=12, periods=3, requests=200)
    with pytest.raises(InputError, match="dolfinx is not installed"):
        replay(demand, 3, "mean-field")
    with pytest.raises(LookupError, match=r"0\.03125"):
        replay(demand, 3, "mean-field", solve=Refusing())

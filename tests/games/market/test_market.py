import numpy as np
import pytest
from scipy.special import expit

import femcache
from femcache import FemcacheWarning, InputError, read_case
from femcache.games import mean_field, most_popular, random_replacement, run_market, ultra_dense
from femcache.models import State

CASE = read_case("pricing-1d", {"states.storage.cells": 48})
DEMAND = [[6, 3, 1], [1, 0, 9]]


@pytest.fixture
def solve():
    """`femcache.solve`, which keeps its `solutions`."""

    def recording(case):
        recording.solutions.append(femcache.solve(case))
        return recording.solutions[-1]

    recording.solutions = []
    return recording


def constant(control):
    return lambda cases, *_: [lambda *_: control] * len(cases)


@pytest.mark.parametrize(
    ("providers", "cached", "seed"),
    [(1, 0, 0), (1, 2, 1), (2, 1, 2), (3, 3, 3), (7, 0, 4), (12, 2, 5)],
)
def test_sharing_payments_sum_to_zero_in_every_epoch(providers, cached, seed):
    strategy = random_replacement(cached)
    ledger = run_market(CASE, DEMAND, strategy, providers=providers, seed=seed, steps=3)
    paid, received = ledger["sharing_paid"], ledger["sharing_received"]
    assert (paid.sum() > 0) == (providers > 1)
    assert (received - paid).sum(axis=2) == pytest.approx(0, abs=1e-15 * paid.sum())
    assert ledger["have"] + ledger["buy"] + ledger["fetch"] == pytest.approx(ledger["requests"])
    assert providers == 1 or np.all(ledger["peer"] != np.arange(providers))


def test_the_ledger_is_the_slides_formulas_provider_by_provider():
    still = {"caching_gain": 1e-12, "popularity_gain": 0.0, "discard_gain": 0.0}
    overrides = {f"model.{key}": value for key, value in still.items()} | {
        "states.storage.volatility": 0.0,
        "states.storage.initial": {"mean": 0.7, "std": 0.3},
        "time.horizon": 2.0,
    }
    controls, size, rate = np.linspace(0.1, 0.9, 6), 1.5, np.log2(101)
    ledger = run_market(
        CASE.updated(overrides), [[1]], constant(controls), providers=6, sizes=size, steps=4
    )
    storage, received = ledger["storage"][0, 0], np.zeros(6)
    for i, (peer, asked) in enumerate(
        zip(ledger["peer"].flat, ledger["requests"].flat, strict=True)
    ):
        own, other = storage[[i, peer]]
        have, near = expit(20 * (storage[[i, peer]] - 0.8))
        buy, fetch = (1 - have) * near, (1 - have) * (1 - near)
        price = 1 - 0.2 * size * np.delete(controls, i).mean()
        sold = size * (have * own + buy * other + fetch)
        expected = {
            "price": price,
            "income": asked * price * sold,
            "placement": 2 * (0.025 * controls[i] + controls[i] ** 2),
            "staleness": 2 * size * controls[i] + asked * (sold / rate + fetch * size * (1 - own)),
            "sharing_paid": 2 * 0.5 * size * buy * max(other - own, 0),
        }
        assert {name: ledger[name][0, 0, i] for name in expected} == pytest.approx(expected)
        received[peer] += expected["sharing_paid"]
    assert received.max() > 0.01
    assert ledger["sharing_received"][0, 0] == pytest.approx(received)


def test_a_large_market_earns_the_solved_utility(solve):
    """Without sharing; a real peer is not the mean one."""
    case = CASE.updated(
        {"model.sharing": False, "model.requests": 4.0, "states.storage.cells": 128}
    )
    ledger = run_market(case, [[1]], mean_field(solve), providers=20_000, steps=50)
    mean, stderr = ledger.per_provider("utility")
    assert stderr < 0.01
    assert mean == pytest.approx(-solve.solutions[0].summary["cost"], abs=4 * stderr)


def test_requests_set_what_is_planned_and_caches_carry_over():
    planned = []

    def strategy(cases, *rest):
        planned.append(cases)
        return constant(0.5)(cases)

    ledger = run_market(CASE, DEMAND, strategy, providers=2000, timeliness=[1.5, 2, 3], steps=5)
    assert ledger.popularity == pytest.approx(np.divide(DEMAND, 10), abs=0.02)
    assert ledger.timeliness == pytest.approx(np.tile([1.5, 2, 3], (2, 1)), rel=0.1)
    assert [len(cases) for cases in planned] == [3, 2]
    last = planned[1][-1]
    assert last.states.popularity.value == ledger.popularity[1, 2]
    assert last.model["timeliness"] == ledger.timeliness[1, 2] != 3
    assert last.states.storage.initial.mean == pytest.approx(ledger["storage"][0, 2].mean())
    assert ledger["storage"][1, 2].mean() > ledger["storage"][0, 2].mean() + 0.1
    assert not ledger["placement"][1, 1].any()


def test_the_baselines_fill_the_contents_that_they_choose():
    popular, random = (
        run_market(CASE, DEMAND, strategy(1), steps=20)
        for strategy in (most_popular, random_replacement)
    )
    assert (popular["placement"] > 0).mean(axis=2).tolist() == [[1, 0, 0], [0, 0, 1]]
    assert popular["storage"][0, 0].mean() > 0.9
    assert np.all((random["placement"] > 0).sum(axis=1) == 1)
    assert (random["placement"][0] > 0).mean(axis=1) == pytest.approx(1 / 3, abs=0.1)
    for common in ("requests", "peer"):
        assert np.array_equal(popular[common], random[common])
    idle = random["placement"][0, 1] == 0
    assert np.array_equal(popular["storage"][0, 1, idle], random["storage"][0, 1, idle])


def test_the_solved_baselines_plan_other_games_with_the_same_drift(solve):
    case = CASE.updated({"model.caching_gain": 0.7})
    for strategy in (mean_field(solve, sharing=False), ultra_dense(solve, terminal_weight=5.0)):
        assert run_market(case, [[1]], strategy, steps=5)["sharing_paid"].sum() > 0
    plain, dense = (solution.model for solution in solve.solutions)
    assert not plain.sharing and dense.terminal_weight == 5
    state = State(1.0, 1.0, 0.5)
    assert dense.drift(state) == pytest.approx(plain.drift(state))


def test_it_warns_of_a_solve_that_did_not_converge():
    case = CASE.updated({"solver.max_iterations": 1, "model.requests": 4.0})
    with pytest.warns(FemcacheWarning, match="did not converge"):
        run_market(case, [[1]], mean_field(femcache.solve), steps=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"case": "fran-1d"}, "needs the pricing model"),
        ({"demand": [1, 2]}, "epochs by contents"),
        ({"demand": [[]]}, "epochs by contents"),
        ({"demand": [[1, np.nan]]}, "demand holds NaN"),
        ({"timeliness": [1, 2]}, "one for each content"),
        ({"sizes": -1}, "sizes holds"),
        ({"providers": 0}, "providers = 0"),
        ({"providers": 10**14}, "memory"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        run_market(**{"case": CASE, "demand": DEMAND, "strategy": most_popular(1)} | options)

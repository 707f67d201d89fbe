"""The policies priced and greedy: their estimate, their game and their decisions."""

from contextlib import contextmanager

import numpy as np
import pytest
from evidence import figure
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_bvp

import femcache
from femcache.demand import Demand, zipf_requests, zipf_shares
from femcache.placement import replay
from femcache.placement.replaying import run
from femcache.placement.replaying.priced import game, popularity
from femcache.placement.replaying.priced.policy import ByWorth

BOTH = ("priced", "greedy")
NAMES = {"nodes": tuple("abcd")}


def log(contents, count=1, **columns):
    ids = [str(number) for number in range(max(contents) + 1)]
    return Demand.from_rows(ids, np.arange(len(contents)), contents, count, **columns, **NAMES)


def totals(*arguments, **options):
    return replay(*arguments, **options).summary()["policies"]


@contextmanager
def watching(look, block=run._BLOCK):
    """Call `look(policy, requests, links)` after each block of requests."""
    serve = ByWorth.serve

    def watched(policy, requests, links):
        serve(policy, requests, links)
        look(policy, requests, links)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ByWorth, "serve", watched)
        patch.setattr(run, "_BLOCK", block)
        yield


def estimate(contents, horizon):
    """Each content's rate after a log in which they appear in order, and all that was learnt."""
    seen = []
    with watching(lambda policy, *_: seen.append(policy._known)):
        replay(log(contents), 5, "greedy")
    known, lens = seen[-1], np.empty((2, popularity.SCALES))
    popularity.focus(known, 0, horizon, lens)
    return np.array([popularity.rate(known, 0, row, lens) for row in range(len(known.seen))]), known


def echoing(length, rng):
    """A request is new, or repeats a recent one, or repeats any. Also the next one's chances."""
    contents = [0]
    for now in range(1, length):
        kind, lag = rng.random(), min(rng.geometric(1 - np.exp(-1 / 16)), now)
        new = len(set(contents)) if kind < 0.2 else None
        contents.append(new or contents[now - lag if kind < 0.7 else rng.integers(now)])
    recent = np.exp(-np.arange(length)[::-1] / 16)
    return contents, np.bincount(contents, 0.5 * recent / recent.sum() + 0.3 / length)


def test_the_rate_is_the_formula_of_the_manual():
    contents = np.array(echoing(500, np.random.default_rng(0))[0])
    rates, known = estimate(contents, 30.0)
    tau = 4.0 ** np.arange(1, 13)
    fades = np.exp(-np.arange(500)[::-1, None] / tau)
    for content, found in enumerate(rates):
        own = fades[contents == content]
        of_all, last = np.array([own.sum(axis=0), own[-1]]) * tau / (tau + 30)
        traces = np.array([of_all, last, np.diff(last, prepend=0)]) / fades.sum(axis=0)
        weights = known.weight[0, min(int(np.log2(len(own))), 6)]
        assert found == pytest.approx(np.sum(weights * traces), rel=1e-7)


def test_the_estimate_finds_the_chances_of_a_process_that_excites_itself():
    contents, chances = echoing(8000, np.random.default_rng(1))
    rates, _ = estimate(contents, 0.0)
    assert np.abs(rates - chances).sum() < 0.15
    assert np.abs(0.8 * np.bincount(contents) / 8000 - chances).sum() > 0.7  # plain counting


@pytest.mark.filterwarnings("ignore:.*(back to back|size of 0)")
@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    goal=st.sampled_from(["cost", "hits"]),
    policy=st.sampled_from(BOTH),
    network=st.sampled_from([None, {"coverage": 2.5}, {"rate_threshold": 1e5}]),
)
def test_sizes_fit_and_all_that_is_stored_is_paid_for(seed, goal, policy, network):
    rng = np.random.default_rng(seed)
    sizes, counts = rng.choice([0, 1, 1, 2, 9, 40], 150), rng.choice([1, 1, 1, 4], 150)
    demand = log(rng.zipf(1.2, 150) % 30, counts, size=sizes, node=rng.integers(0, 4, 150))
    copies, fetched = {}, []

    def look(policy, requests, links):
        now = set(zip(*np.nonzero(policy._caches.held), strict=True))
        for content, node in now - copies.keys():
            in_reach = [
                other for each, other in copies if each == content and links.reach[0, other]
            ]
            assert content == requests.content[0]
            assert goal == "cost" or (links.reach[0, node] and not in_reach)
        for copy in now - copies.keys():
            copies[copy] = requests.size[0]
            fetched.append(requests.size[0])
        for copy in copies.keys() - now:
            del copies[copy]
        used = np.bincount([node for _, node in copies], list(copies.values()), 4)
        assert used.tolist() == policy._caches.used.tolist() and used.max() <= 12

    with watching(look, block=1):
        row = totals(demand, 12, policy, goal=goal, network=network)[policy]
    assert row["downloaded"] == sum(fetched) > 0


@pytest.mark.parametrize("goal", ["cost", "hits"])
def test_independent_requests_lead_to_the_best_fixed_cache(goal):
    demand = zipf_requests(contents=500, periods=40)
    for row in totals(demand, 50, BOTH, goal=goal, warmup=0.5).values():
        assert row["hit_ratio"] == pytest.approx(zipf_shares(500, 0.8)[:50].sum(), abs=0.012)


def test_a_loop_longer_than_the_cache_keeps_part_of_itself():
    found = totals(log(np.arange(20_000) % 100), 50, ["lru", *BOTH], goal="hits", warmup=0.5)
    assert [row["hit_ratio"] for row in found.values()] == pytest.approx([0, 0.5, 0.5], abs=0.05)


def test_nodes_that_share_their_users_act_as_one_large_cache():
    demand, network = zipf_requests(periods=20), {"nodes": 4, "coverage": 4}
    for row in totals(demand, 5, BOTH, goal="hits", warmup=0.5, network=network).values():
        assert row["hit_ratio"] == pytest.approx(zipf_shares(100, 0.8)[:20].sum(), abs=0.012)


def test_nodes_of_different_taste_each_hold_their_own_favourites():
    drawn = zipf_requests(periods=20).content
    nodes = np.random.default_rng(0).integers(0, 4, len(drawn))
    demand = log((drawn + 25 * nodes) % 100, node=nodes)
    for row in totals(demand, 5, BOTH, goal="hits", warmup=0.5).values():
        assert row["hit_ratio"] == pytest.approx(zipf_shares(100, 0.8)[:5].sum(), abs=0.015)


def test_hits_favour_small_contents_and_cost_does_not():
    """One content of size 4 has 40% of the requests, and four of size 1 share the rest."""
    contents = np.random.default_rng(0).choice(5, 4000, p=[0.4, 0.15, 0.15, 0.15, 0.15])
    demand = log(contents, size=np.where(contents, 1, 4))
    for goal, ratio in {"hits": 0.6, "cost": 0.4}.items():
        for row in totals(demand, 4, BOTH, goal=goal, warmup=0.5).values():
            assert row["hit_ratio"] == pytest.approx(ratio, abs=0.03)


def test_only_for_cost_does_a_node_fetch_before_its_users_ask():
    nodes = np.r_[np.tile([0, 1, 2], 100), 3]
    demand = log(np.zeros(301, int), node=nodes)
    for goal, hit in {"hits": 0, "cost": 1}.items():
        for row in totals(demand, 1, BOTH, goal=goal, warmup=300 / 301).values():
            assert row["hits"] == hit


@pytest.mark.parametrize("threshold", [3e5, 2e6])
def test_neighbours_that_are_slower_than_the_cloud_are_spared(threshold):
    demand, network = zipf_requests(periods=5), {"nodes": 3, "rate_threshold": threshold}
    priced, counting = totals(demand, 5, ["priced", "mpc"], network=network).values()
    assert priced["neighbour"] < 0.2 * counting["neighbour"]
    assert priced["cost"] < counting["cost"] and priced["hits"] > 0.7 * counting["hits"]


def test_dearer_downloads_are_fewer():
    demand = zipf_requests(periods=10, drift=0.2)
    found = [
        totals(demand, 10, BOTH, overrides={"model.quadratic_load": load})
        for load in (1e6, 1.3e8, 1e10)
    ]
    for name in BOTH:
        free, usual, dear = (each[name]["downloaded"] for each in found)
        assert free > 1.5 * usual > 3 * dear > 0


@pytest.mark.parametrize("download", [0.0, 0.325, 3.0])
def test_the_worth_solves_its_equation_in_one_dimension(download):
    """The value is linear in storage, so its drop from empty to full has an equation of its own."""

    def equation(x, y):
        worth, slope = y
        rest = 0.1 * worth - x + 1 + x * np.maximum(worth - download, 0) + 4 * np.minimum(worth, 0)
        return [slope, (rest - 2 * (0.1 - x) * slope) / (x / 2)]

    x = np.geomspace(1e-3, 200, 300)
    start = [np.tanh(x - 1), 1 / np.cosh(np.minimum(x, 50) - 1) ** 2]
    exact = solve_bvp(equation, lambda a, b: [a[1], b[1]], x, start, tol=1e-4, max_nodes=10**5)
    found, converged = game.game_valuation(download, femcache.solve)
    assert exact.success and converged
    assert found.worths == pytest.approx(exact.sol(found.rates)[0], abs=0.01 * (1 + download))
    assert exact.sol(found.threshold)[0] == pytest.approx(0, abs=0.005)


def test_the_reported_thresholds():
    found, _ = game.game_valuation(0.325, femcache.solve)
    keeping, fetching = np.interp([0, 0.325], found.worths, found.rates)
    stated = [figure(f"thresholds.{key}") for key in ("keeping", "fetching", "ratio")]
    assert [keeping, fetching, fetching / keeping] == stated


def test_priced_acts_on_the_value_that_its_solver_exports():
    calls = []

    def solver(factor):
        def solve(case, start):
            calls.append(case)
            solution = femcache.solve(case)
            value = solution.value
            solution.value = lambda *arguments, **state: factor * value(*arguments, **state)
            return solution

        return solve

    demand, honest = zipf_requests(periods=10, drift=0.2), solver(1.0)
    rows = [totals(demand, 10, BOTH, solve=each) for each in (None, honest, honest, solver(0.4))]
    assert rows[0] == rows[1] == rows[2] and rows[3]["greedy"] == rows[0]["greedy"]
    assert rows[3]["priced"]["downloaded"] < 0.8 * rows[0]["priced"]["downloaded"]
    assert len(calls) == 2 and calls[0].time.stationary
    assert list(calls[0].states.meshed) == ["popularity", "storage"]

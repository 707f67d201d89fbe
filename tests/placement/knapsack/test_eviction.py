import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linprog

import femcache
from femcache.placement import Knapsack
from femcache.placement.slot import make_offer, settle_evicting, slice_up


@given(st.integers(0, 10**6))
def test_equals_linear_programming_where_a_slice_needs_those_below(seed):
    """The value falls with storage, along a wave that is neither convex nor concave."""
    rng = np.random.default_rng(seed)
    storage, control = rng.random((2, 5)) * (rng.random((2, 5)) > 0.2)
    sizes, slope, waves = rng.uniform(0.5, 3, (3, 5))
    capacity = rng.uniform(0.1, 1) * sizes.sum()

    def value(held):
        return -slope * (held + np.sin(4 * waves * held) / (5 * waves))

    offer = make_offer(storage, 0.3, (-0.1, 1.0), control, value)
    widths, worths = slice_up(offer, 0.1 * offer.worth, value)
    after, used = settle_evicting(offer, widths, worths, sizes, capacity)
    below = np.eye(widths.size)[5:] - np.eye(widths.size)[:-5]
    best = linprog(
        -worths.ravel(),
        [(widths * sizes).ravel(), *below],
        [capacity, *np.zeros(len(below))],
        bounds=(0, 1),
    )
    assert after == pytest.approx((best.x.reshape(widths.shape) * widths).sum(axis=0), abs=1e-7)
    assert used == pytest.approx(np.where(after > offer.idle, (after - offer.drifted) / 0.3, 0))


@pytest.fixture(scope="module")
def catalogue():
    """No node ever has enough to serve its neighbours, so each values a content for itself."""
    overrides = {"model.requests": 30.0, "model.threshold": 1.0, "model.sharpness": 1000.0}
    overrides |= {"catalogue.zipf.contents": 6, "states.storage.cells": 24, "time.horizon": 0.5}
    return femcache.solve("fran-catalogue", overrides=overrides | {"solver.estimate_error": False})


def played(knapsack, storage):
    for slot in range(len(knapsack.times) - 1):
        storage = knapsack.step(slot, storage).storage
    return storage


def test_the_popular_displace_the_rest(catalogue):
    unpopular = np.array([[0, 0, 0, 0, 0.5, 0.5]] * 2)
    with pytest.warns(femcache.FemcacheWarning, match="catalogue.capacity"):
        knapsack = Knapsack(catalogue, [1e8, 1.2e8], slots=10, evict=True)
    after = played(knapsack, unpopular)
    assert np.all(after[:, 0] > 0.39) and np.all(np.diff(after) < 1e-9)  # the time allows 0.5
    assert after[:, 4:].max() < 1e-3 and np.all(after.sum(axis=1) <= np.array([1, 1.2]) + 1e-12)
    assert played(Knapsack(catalogue, 1e8, slots=10), unpopular)[0, 0] < 0.2
    assert knapsack.step(0, np.ones((2, 6))).storage.sum(axis=1) == pytest.approx([1, 1.2])


def test_with_room_to_spare_nothing_is_evicted(catalogue):
    storage = np.random.default_rng(0).random((3, 6))
    with_it, without = (Knapsack(catalogue, 6e8, slots=10, evict=each) for each in (True, False))
    for slot in (0, 5, 9):
        found, expected = with_it.step(slot, storage), without.step(slot, storage)
        assert np.array(found) == pytest.approx(np.array(expected))


@pytest.mark.slow
@pytest.mark.filterwarnings("error:in the games a node holds")
def test_with_capacity_priced_the_nodes_follow_the_games():
    overrides = {"model.requests": 30.0, "catalogue.capacity": 2e8, "solver.tolerance": 1e-3}
    overrides |= {"states.storage.initial": {"mean": 0.05, "std": 0.05}, "states.storage.cells": 48}
    overrides |= {"solver.estimate_error": False, "solver.check_stability": False}
    priced = femcache.solve("fran-catalogue", overrides=overrides)
    start = stats.truncnorm(-1, 19, 0.05, 0.05).rvs((300, len(priced)), random_state=0)
    after = played(Knapsack(priced, 2e8, evict=True), start)
    expected = [solution.mean("storage", 1.0) for solution in priced.values()]
    assert after.mean(axis=0) == pytest.approx(expected, abs=0.06)
    assert after[:, 0].mean() > 0.5 and after.sum(axis=1).max() <= 2 + 1e-9

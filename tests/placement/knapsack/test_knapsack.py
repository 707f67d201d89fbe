import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linprog

from femcache import InputError
from femcache.placement import fractional_knapsack
from femcache.placement.slot import make_offer, settle


@pytest.mark.parametrize("seed", range(40))
def test_equals_linear_programming(seed):
    rng = np.random.default_rng(seed)
    shape = (4, rng.integers(1, 40))
    worth = rng.normal(0.5, 1, shape)
    weight = rng.lognormal(0, 2, shape) * (rng.random(shape) > 0.1)
    free = weight.sum(axis=1) * [0, *rng.uniform(0, 1.2, 3)]
    shares = fractional_knapsack(worth, weight, free)
    for node, share in enumerate(shares):
        best = linprog(-worth[node], [weight[node]], [free[node]], bounds=(0, 1))
        assert share == pytest.approx(best.x, abs=1e-9)


def test_ties_go_to_the_earlier_item_and_the_worthless_are_left():
    assert fractional_knapsack([0, 2, 2, 2, -1], 1, 1.5).tolist() == [0, 1, 0.5, 0, 0]
    assert fractional_knapsack([0, 2, -1], 1, 10).tolist() == [0, 1, 0]


@given(arrays(float, 5, elements=st.floats(-1e-12, 1e-12)))
def test_rounding_does_not_break_a_tie(rounding):
    worth = [2, 2, 2.0001, 2, 1] * (1 + rounding)
    assert fractional_knapsack(worth, 1, 2.5).tolist() == [1, 0.5, 1, 0, 0]


def test_an_item_that_makes_room_is_taken_first():
    assert fractional_knapsack([1, 5], [-1, 4], 1).tolist() == [1, 0.5]


def test_a_huge_item_does_not_round_away_the_room():
    assert fractional_knapsack([1, 1], [1, 1e20], 3) == pytest.approx([1, 2e-20], abs=0, rel=1e-12)


def test_refuses_what_is_not_finite():
    with pytest.raises(InputError, match="not finite"):
        fractional_knapsack([np.nan], [1], 1)


def numbers(low, high, shape=(3, 6)):
    return arrays(float, shape, elements=st.floats(low, high))


@given(
    numbers(0, 1),
    numbers(-2, 2),
    numbers(-1, 3),
    numbers(-1, 1),
    numbers(0.01, 100, 6),
    numbers(0, 5, 3),
)
def test_no_drift_or_control_exceeds_the_capacity(storage, base, control, slope, sizes, spare):
    capacity = storage @ sizes + spare
    offer = make_offer(storage, 0.3, (base, 2.0), control, lambda ends: slope * ends)
    after, used = settle(offer, storage, sizes, capacity)
    assert np.all(after @ sizes <= capacity + 1e-12 * sizes.sum())
    assert np.all((after >= 0) & (after <= 1) & (np.abs(used) <= np.abs(control)))


def test_the_control_is_what_the_dynamics_need():
    storage, sizes = np.array([0.0, 0.5, 0.98]), np.ones(3)
    offer = make_offer(storage, 0.1, (-0.4, 1.0), np.ones(3), lambda ends: -ends * [1, 2, 3])
    after, control = settle(offer, storage, sizes, 1.59)
    assert after == pytest.approx([0.03, 0.56, 1.0])
    assert after == pytest.approx(storage + 0.1 * (control - 0.4))

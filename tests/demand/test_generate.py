import math
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from femcache.demand import (
    chinese_restaurant,
    fit_demand,
    ornstein_uhlenbeck_step,
    restaurant_means,
    sample_path,
    two_scale_requests,
    zipf_requests,
)
from femcache.support.errors import InputError


@pytest.mark.parametrize(
    ("reversion", "mean", "std"),
    [(2.0, 0.5 + 0.4 * math.exp(-3), 0.1 * math.sqrt(1 - math.exp(-6))), (0, 0.9, 0.2 * 1.5**0.5)],
)
def test_one_long_step_has_the_exact_law(reversion, mean, std):
    values = ornstein_uhlenbeck_step(np.full(50_000, 0.9), 0.5, reversion, 0.2, 1.5, rng=0)
    assert stats.kstest(values, stats.norm(mean, std).cdf).pvalue > 0.01


def test_unrequested_contents_share_the_chance_of_a_new_one():
    expected = np.array([2.5, 0.5, 1, 1]) / 5
    assert restaurant_means([3, 1, 0, 0], 1.0, 0.5) == pytest.approx(expected)


@given(st.lists(st.integers(0, 9), min_size=1), st.floats(0.01, 50), st.floats(0, 0.99))
def test_restaurant_means_are_chances(counts, shifted, discount):
    means = restaurant_means([counts, counts[::-1]], shifted - discount, discount)
    assert means.min() > 0
    assert means.sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("history", [[5, 1, 0, 2, 0], [5, 1, 2]])
def test_the_next_request_follows_the_means(history):
    rng = np.random.default_rng(0)
    drawn = sum(
        chinese_restaurant(1, 2.0, 0.5, rng, history=history) - history for _ in range(4000)
    )
    assert stats.chisquare(drawn, 4000 * restaurant_means(history, 2.0, 0.5)).pvalue > 0.01


def test_the_number_of_contents_has_pitmans_mean():
    rng = np.random.default_rng(0)
    sizes = [len(chinese_restaurant(200, 1.0, 0.5, rng)) for _ in range(1000)]
    exact = 2 * (special.poch(201, 0.5) / special.poch(1, 0.5) - 1)
    assert np.mean(sizes) == pytest.approx(exact, abs=3 * stats.sem(sizes))


def test_requests_without_drift_follow_zipf():
    demand = zipf_requests(contents=30, exponent=0.9, periods=10, requests=5000)
    counts = demand.totals[np.argsort(list(map(int, demand.ids)))]
    law = stats.zipfian(0.9, 30).pmf(np.arange(1, 31))
    assert stats.chisquare(counts, 50_000 * law).pvalue > 0.01


def test_drift_changes_the_leader_but_not_the_law():
    counts = (
        zipf_requests(contents=10, exponent=1, periods=50, requests=4000, drift=0.2).bin(1).counts
    )
    assert len(set(counts.argmax(axis=1))) > 4
    assert counts.max(axis=1).mean() / 4000 == pytest.approx(stats.zipfian(1, 10).pmf(1), rel=0.02)


def test_each_region_has_its_own_favourites():
    demand = two_scale_requests(regions=5, epochs=2, periods=3, requests=200)
    assert np.bincount(demand.region).tolist() == [1200] * 5
    assert len({np.bincount(demand.content[demand.region == r]).argmax() for r in range(5)}) > 2


def test_popularity_reverts_within_an_epoch():
    demand = two_scale_requests(
        contents=20, epochs=1, periods=600, requests=2000, arrivals=0, volatility=0.012
    )
    fits = fit_demand(demand, 1).popularity.values()
    assert np.mean([fit.reversion for fit in fits]) == pytest.approx(0.5, rel=0.1)
    # Scaling 20 equal shares to sum to 1 removes a twentieth of their variance.
    assert np.mean([fit.volatility for fit in fits]) == pytest.approx(0.012 * 0.95**0.5, rel=0.05)


@pytest.mark.parametrize("generate", [zipf_requests, two_scale_requests])
def test_the_seed_decides(generate):
    first, again, other = (generate(periods=2, seed=seed).content.tolist() for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "bad",
    [
        {"contents": 0},
        {"requests": 10**12},
        {"discount": 1},
        {"concentration": -1},
        {"volatility": math.nan},
    ],
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        two_scale_requests(**bad)


def test_the_samples_are_what_their_command_makes(launch, tmp_path):
    launch(sys.executable, "-m", "femcache.demand.samples", tmp_path)
    for name in ("zipf", "two-scale"):
        assert (tmp_path / f"{name}.csv").read_bytes() == sample_path(name).read_bytes()

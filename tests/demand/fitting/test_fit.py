"""Fits against known parameters. `pytest -m slow -s tests/demand` prints their coverage."""

import math

import numpy as np
import pytest
from evidence import table
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import optimize, stats

from femcache.case import read_case
from femcache.demand import (
    chinese_restaurant,
    fit_popularity,
    fit_restaurant,
    fit_zipf,
    ornstein_uhlenbeck_step,
    zipf_requests,
)
from femcache.mesh.grid import axis_vertices
from femcache.models import build_model

PROCESS = {"mean": 0.3, "reversion": 0.3, "volatility": 0.04}


def series(seed, requests, periods=400, gaps=0.0):
    rng = np.random.default_rng(seed)
    path = [ornstein_uhlenbeck_step(0.3, **PROCESS, step=100, rng=rng)]
    while len(path) < periods:
        path.append(ornstein_uhlenbeck_step(path[-1], **PROCESS, step=1, rng=rng))
    totals = rng.integers(requests // 2, 3 * requests // 2, periods)
    return np.where(rng.random(periods) < gaps, np.nan, rng.binomial(totals, path)), totals


def zipf(seed, contents, requests):
    return fit_zipf(
        zipf_requests(contents=contents, periods=1, requests=requests, seed=seed).totals
    )


EXPERIMENTS = {
    "clean": (lambda seed: fit_popularity(*series(seed, 10**6)), PROCESS),
    "noisy with gaps": (lambda seed: fit_popularity(*series(seed, 200, gaps=0.3)), PROCESS),
    "dense Zipf": (lambda seed: zipf(seed, 100, 50_000), {"exponent": 0.8}),
    "sparse Zipf": (lambda seed: zipf(seed, 5000, 5000), {"exponent": 0.8}),
    "restaurant": (
        lambda seed: fit_restaurant(chinese_restaurant(10_000, 20.0, 0.5, seed)),
        {"concentration": 20.0, "discount": 0.5},
    ),
}


@pytest.mark.parametrize("runs", [25, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_estimates_lie_within_their_errors(name, runs):
    experiment, truth = EXPERIMENTS[name]
    fits = [experiment(seed) for seed in range(runs)]
    keys = [(each, key) for each, (_, known) in EXPERIMENTS.items() for key in known]
    stated = dict(zip(keys, table("fit-recovery"), strict=True))
    for key, value in truth.items():
        estimates = np.array([getattr(fit, key) for fit in fits])
        scores = (estimates - value) / [getattr(fit, f"{key}_error") for fit in fits]
        covered = np.sum(np.abs(scores) < 1.96)
        assert covered >= stats.binom(runs, 0.95).ppf(0.001)
        assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.4  # errors too wide would cover too
        if runs == 400:
            *_, mean, share = stated[name, key].values()
            assert (estimates.mean(), covered / runs) == (mean, share)


def test_the_fit_maximises_the_dense_gaussian_likelihood():
    counts, totals = series(0, 300, periods=80, gaps=0.25)
    when = np.flatnonzero(np.isfinite(counts))
    shares, pooled = counts[when] / totals[when], counts[when].sum() / totals[when].sum()

    def covariances(reversion, volatility, time):
        variance = volatility**2 / (2 * reversion)
        process = variance * np.exp(-reversion * np.abs(time[:, None] - time))
        return process, np.diag((pooled * (1 - pooled) - variance) / totals[when])

    def misfit(point):
        law = stats.multivariate_normal(
            np.full(len(when), point[0]), sum(covariances(*point[1:], when))
        )
        return -law.logpdf(shares)

    best = optimize.minimize(misfit, [0.3, 0.3, 0.04], method="Nelder-Mead", tol=1e-8).x
    fit = fit_popularity(counts, totals)
    assert [fit.mean, fit.reversion, fit.volatility] == pytest.approx(best, rel=1e-4)
    process, noise = covariances(*best[1:], np.append(when, 80))
    gain = np.linalg.solve(process[:-1, :-1] + noise, process[-1, :-1])
    assert fit.forecast == pytest.approx(best[0] + gain @ (shares - best[0]), rel=1e-4)
    assert fit.forecast_std**2 == pytest.approx(process[-1, -1] - gain @ process[-1, :-1], rel=1e-3)


def test_a_short_series_is_frozen_and_says_so():
    fit = fit_popularity([1, 5, np.nan, 6], [10, 10, 10, 20])
    assert (fit.table(), fit.notes) == ({"value": 0.3}, ("too short",))


def test_counting_noise_alone_is_not_taken_for_a_process():
    rng = np.random.default_rng(0)
    fits = [fit_popularity(rng.binomial(100, 0.2, 100), np.full(100, 100)) for _ in range(40)]
    assert sum(fit.notes == ("steady",) for fit in fits) >= 36


def test_a_law_that_does_not_hold_has_a_wide_error():
    assert fit_zipf(1e9 * 0.7 ** np.arange(20)).exponent_error > 0.05


@given(st.lists(st.integers(0, 10**12), min_size=1, max_size=12))
def test_laws_take_any_totals(totals):
    requested = np.count_nonzero(totals)
    law, restaurant = fit_zipf(totals), fit_restaurant(totals)
    assert (law is None) == (requested < 3)
    assert (restaurant is None) == (requested < 3 or max(totals) == 1)
    assert law is None or (law.exponent >= 0 and math.isfinite(law.exponent_error))
    assert restaurant is None or restaurant.concentration > -restaurant.discount


@given(st.lists(st.integers(0, 1000), min_size=10, max_size=40).filter(any), st.integers(3, 12))
@example([0, 0, 900, 1000, 800, 500, 300, 100, 30, 9, 3, 1] + [0] * 28, 4)  # it has faded
def test_every_fit_is_a_resolved_axis_that_starts_at_its_forecast(counts, digits):
    fit = fit_popularity(counts, np.full(len(counts), 10**digits))
    table = fit.table()
    case = read_case("udcn-2d", {"states.popularity": table})
    build_model(case)
    low, high = case.states.popularity.range
    assert 0 < low <= high <= 1
    if "cells" in table:
        assert low <= table["mean"] <= high
        centre, std = table["initial"]["mean"], table["initial"]["std"]
        start = stats.truncnorm.mean((low - centre) / std, (high - centre) / std, centre, std)
        assert start == pytest.approx(np.clip(fit.forecast, fit.mean / 1000, 0.999), rel=1e-4)
        grading = case.states.popularity.grading
        vertices = axis_vertices((low, high), table["cells"], grading)
        assert std >= 1.5 * np.diff(vertices)[np.searchsorted(vertices, centre).clip(1) - 1]

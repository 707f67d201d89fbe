"""Seeded request logs. Time is counted in periods, and content j has the id `str(j)`."""

import math

import numpy as np
from numpy.typing import NDArray

from femcache.demand.data import Demand
from femcache.demand.processes import (
    check_range,
    chinese_restaurant,
    ornstein_uhlenbeck_step,
    restaurant_means,
)
from femcache.support.errors import InputError

_LARGEST = 100_000_000  # a log of this many rows already takes gigabytes


def zipf_shares(contents: int, exponent: float) -> NDArray[np.float64]:
    """Evaluate Zipf's law.

    Args:
        contents: The number of contents.
        exponent: The Zipf exponent.

    Returns:
        Shares in proportion to rank^(−exponent), which sum to 1.
    """
    weights = np.arange(1.0, contents + 1) ** -exponent
    return weights / weights.sum()


def zipf_requests(
    *,
    contents: int = 100,
    exponent: float = 0.8,
    periods: int = 100,
    requests: int = 1000,
    drift: float = 0.0,
    seed: int = 0,
) -> Demand:
    """Generate requests that follow Zipf's law, over ranks that may drift.

    Contents start in the order of their ids, and are ranked by hidden Ornstein-Uhlenbeck scores.

    Args:
        contents: The number of contents.
        exponent: The Zipf exponent.
        periods: The number of periods.
        requests: The requests in a period.
        drift: The scores' correlation over t periods is exp(−drift t). At 0 the ranks stay.
        seed: Of the random numbers.

    Returns:
        A log with one row for each request.
    """
    check_range(1, contents=contents, periods=periods, requests=requests)
    check_range(0, exponent=exponent, drift=drift, seed=seed)
    _check_size(periods=periods, requests=requests)
    _check_size(contents=contents)
    rng = np.random.default_rng(seed)
    by_rank = zipf_shares(contents, exponent)
    score = np.sort(rng.standard_normal(contents))
    drawn = np.empty((1, periods, requests), np.int32)
    for period in range(periods):
        drawn[0, period] = rng.choice(np.argsort(score), requests, p=by_rank)
        score = ornstein_uhlenbeck_step(score, 0.0, drift, math.sqrt(2 * drift), 1.0, rng)
    return _log(drawn, contents, rng, "Zipf requests")


def two_scale_requests(
    *,
    contents: int = 20,
    regions: int = 1,
    epochs: int = 4,
    periods: int = 25,
    requests: int = 1000,
    arrivals: int = 100,
    concentration: float = 1.0,
    discount: float = 0.5,
    reversion: float = 0.5,
    volatility: float = 0.02,
    seed: int = 0,
) -> Demand:
    """Generate the demand of Kim et al., whose popularity moves on two time scales.

    Each region has its own Chinese restaurant process, which sets the mean popularities of an
    epoch. Popularity reverts to them, one exact step a period. Requests are drawn in proportion to
    its positive part.

    Args:
        contents: The number of contents.
        regions: The number of regions.
        epochs: The number of epochs.
        periods: The periods in an epoch.
        requests: The requests in a period, for each region.
        arrivals: The requests that a restaurant takes before each epoch. They are not in the log.
        concentration, discount: The parameters θ and ν of the restaurants.
        reversion, volatility: Of popularity, with time in periods.
        seed: Of the random numbers.

    Returns:
        A log whose `region` tells each row's region.
    """
    check_range(1, contents=contents, regions=regions, epochs=epochs, periods=periods)
    check_range(1, requests=requests)
    check_range(0, arrivals=arrivals, reversion=reversion, volatility=volatility, seed=seed)
    _check_size(regions=regions, epochs=epochs, periods=periods, requests=requests)
    _check_size(epochs=epochs, arrivals=arrivals)
    _check_size(contents=contents)
    rng = np.random.default_rng(seed)
    drawn = np.empty((regions, epochs, periods, requests), np.int32)
    for region in drawn:
        history = np.zeros(contents, np.int64)
        popularity = None
        for epoch in region:
            history = chinese_restaurant(arrivals, concentration, discount, rng, history=history)
            mean = restaurant_means(history, concentration, discount)
            popularity = mean if popularity is None else popularity
            for period in epoch:
                popularity = ornstein_uhlenbeck_step(
                    popularity, mean, reversion, volatility, 1.0, rng
                )
                weights = popularity.clip(0) if popularity.max() > 0 else mean
                period[:] = rng.choice(contents, requests, p=weights / weights.sum())
    return _log(drawn.reshape(regions, -1, requests), contents, rng, "two-scale requests")


def _check_size(**factors: int) -> None:
    if (size := math.prod(factors.values())) > _LARGEST:
        raise InputError(f"{' × '.join(factors)} = {size:,}: give at most {_LARGEST:,}.")


def _log(drawn: NDArray[np.int32], contents: int, rng: np.random.Generator, name: str) -> Demand:
    """Contents drawn by region, period and request, each at a random time in its period."""
    regions, periods, requests = drawn.shape
    time = np.arange(periods)[:, None] + rng.random(drawn.shape)
    return Demand.from_rows(
        [str(index) for index in range(contents)],
        time.ravel(),
        drawn.ravel(),
        region=np.repeat(np.arange(regions), periods * requests),
        source=name,
    )

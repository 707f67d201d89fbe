"""Maximum likelihood, and its fits of Zipf's law and the Chinese restaurant process."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femcache.demand.generators import zipf_shares

type Vector = NDArray[np.float64]

_FEWEST_CONTENTS = 3
_HEAD_COUNT, _HEAD_RANKS = 5, (10, 1000)
_REPLICAS, _STEEPEST = 100, 30.0


class Maximum(NamedTuple):
    point: Vector
    value: float
    covariance: Vector
    """The inverse of the observed information, with the bounded parameters held fixed."""
    bounded: NDArray[np.bool_]


def maximise(
    log_likelihood: Callable[[Vector], float],
    starts: Sequence[Sequence[float]],
    bounds: Sequence[tuple[float, float]],
) -> Maximum:
    """Climb from the best of `starts`. The parameters should be scaled to vary by about 1."""
    from scipy.optimize import minimize

    lower, upper = np.transpose(bounds)
    start = max(np.clip(starts, lower, upper), key=log_likelihood)
    inward = np.where(upper - start > start - lower, 0.2, -0.2)
    result = minimize(
        lambda point: -log_likelihood(point),
        start,
        method="Nelder-Mead",  # the likelihoods are too flat in places for differenced gradients
        bounds=bounds,
        options={
            "initial_simplex": [start, *(start + np.diag(inward))],
            "xatol": 1e-5,
            "fatol": 1e-6,
            "maxfev": 2000,
        },
    )
    point, step = result.x, 2e-3
    bounded = np.minimum(point - lower, upper - point) < 2 * step
    moves = step * np.eye(len(point))[~bounded]

    def slope(at: Vector, move: Vector) -> float:
        return (log_likelihood(at + move) - log_likelihood(at - move)) / (2 * step)

    information = np.array(
        [(slope(point - a, b) - slope(point + a, b)) / (2 * step) for a in moves for b in moves]
    ).reshape(len(moves), len(moves))
    covariance = np.zeros((len(point), len(point)))
    peaked = np.isfinite(information).all() and np.all(np.linalg.eigvalsh(information) > 0)
    covariance[np.ix_(~bounded, ~bounded)] = np.linalg.inv(information) if peaked else np.nan
    return Maximum(point, -result.fun, covariance, bounded)


@dataclass(frozen=True)
class ZipfFit:
    """Zipf's law: requests in proportion to rank^(−exponent).

    Attributes:
        exponent: The fitted exponent.
        exponent_error: Its standard error.
        ranks: How many of the first ranks were fitted.
    """

    exponent: float
    exponent_error: float
    ranks: int


@dataclass(frozen=True)
class RestaurantFit:
    """The parameters of `chinese_restaurant` that fit a demand.

    Attributes:
        concentration: θ, which sets how often a new content is requested.
        concentration_error: Its standard error, or NaN if it lies on its bound.
        discount: ν, which sets how heavy the tail of rare contents is.
        discount_error: Its standard error, likewise.
    """

    concentration: float
    concentration_error: float
    discount: float
    discount_error: float


def fit_zipf(totals: ArrayLike) -> ZipfFit | None:
    """Fit Zipf's law to the most requested contents.

    The tail is left out, since its ranks are mostly chance. Ranking by the counts themselves still
    steepens the law, so replicas of the fit, ranked likewise, give its bias and its error. The
    error is widened where the counts stray further from the law than the replicas do.

    Args:
        totals: The requests for each content, in any order.

    Returns:
        The fit, or `None` if fewer than three contents are requested.
    """
    counts = np.sort(np.asarray(totals, float))[::-1]
    counts = counts[counts > 0]
    if len(counts) < _FEWEST_CONTENTS:
        return None
    ranks = min(int(np.clip(np.sum(counts >= _HEAD_COUNT), *_HEAD_RANKS)), len(counts))
    observed = exponent = _zipf_exponent(counts[:ranks])
    target = size = counts[:ranks].sum()
    rng = np.random.default_rng(0)
    for _ in range(4):
        shares = zipf_shares(min(len(counts), 10 * ranks), exponent)
        rates = np.minimum(size * shares / shares[:ranks].sum(), 1e18)
        replicas = -np.sort(-rng.poisson(rates, (_REPLICAS, len(rates))))[:, :ranks].astype(float)
        exponents = [_zipf_exponent(replica) for replica in replicas]
        exponent = float(np.clip(exponent + observed - np.mean(exponents), 0, _STEEPEST))
        size *= target / max(replicas.sum(axis=1).mean(), target / 2)
    usual = max(np.quantile(list(map(_misfit, replicas, exponents)), 0.9), 1.0)
    widening = math.sqrt(max(_misfit(counts[:ranks], observed) / usual, 1.0))
    return ZipfFit(exponent, widening * float(np.std(exponents, ddof=1)), ranks)


def _misfit(counts: Vector, exponent: float) -> float:
    """Pearson's statistic."""
    expected = max(counts.sum(), 1.0) * zipf_shares(len(counts), exponent)
    return float(np.sum((counts - expected) ** 2 / np.maximum(expected, 1.0)))


def _zipf_exponent(counts: Vector) -> float:
    """The likeliest exponent: the one that gives the counts' mean log rank."""
    from scipy.optimize import brentq

    logs = np.log(np.arange(1, len(counts) + 1))

    def excess(exponent: float) -> float:
        return float((counts.sum() * zipf_shares(len(counts), exponent) - counts) @ logs)

    if excess(0.0) <= 0:
        return 0.0
    return _STEEPEST if excess(_STEEPEST) >= 0 else brentq(excess, 0.0, _STEEPEST)


def fit_restaurant(totals: ArrayLike) -> RestaurantFit | None:
    """Fit a Chinese restaurant process by maximum likelihood.

    N requests that fall n₁, …, n_K on K contents have the probability
    Π_{i<K} (θ + i ν) · Π_j (1 − ν)_{n_j − 1} / (θ + 1)_{N − 1}, in rising factorials.

    Args:
        totals: The requests for each content.

    Returns:
        The fit, or `None` without three requested contents and a repeated request.
    """
    from scipy.special import betaln

    counts = np.rint(np.asarray(totals, float))
    contents, requests = np.count_nonzero(counts), counts.sum()
    if contents < _FEWEST_CONTENTS or requests == contents:
        return None
    repeats, frequency = np.unique(counts[counts > 1] - 1, return_counts=True)
    earlier = np.arange(contents - 1)

    def log_likelihood(point: Vector) -> float:
        shifted, discount = math.exp(point[0]), point[1]  # θ + ν is positive
        # log (a)_n is −betaln(a, n) plus a constant, and betaln stays accurate for huge n.
        return (
            np.log(shifted + discount * earlier).sum()
            - frequency @ betaln(1 - discount, repeats)
            + betaln(shifted - discount + 1, requests - 1)
        )

    starts = [(size, discount) for size in range(0, 16, 2) for discount in (0.1, 0.4, 0.7)]
    best = maximise(log_likelihood, starts, [(-8.0, 25.0), (0.0, 0.999)])
    shifted, discount = math.exp(best.point[0]), float(best.point[1])
    slopes = np.array([[shifted, -1], [0, 1]])
    errors = np.sqrt(np.diag(slopes @ best.covariance @ slopes.T))
    errors[best.bounded] = np.nan
    return RestaurantFit(shifted - discount, float(errors[0]), discount, float(errors[1]))

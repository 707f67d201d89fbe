"""Fitting one content's popularity process to its share of the requests."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femcache.demand.fitting.laws import Vector, maximise
from femcache.demand.processes import transition
from femcache.support.errors import InputError

_FEWEST_PERIODS = 10
_FASTEST = 4.0  # a period later the correlation is 0.02, which data cannot tell from 0
_EVIDENCE = 3.0  # the gain in log-likelihood that two more parameters need, at the 5% level
_REACH, _CELLS_PER_STD, _FEWEST_CELLS, _MOST_CELLS = 4.0, 2.0, 24, 128

NOTES = {
    "too short": f"frozen at its overall share, since a fit needs {_FEWEST_PERIODS} periods",
    "steady": "frozen at its overall share, since it varies no more than counting noise",
    "fast": "it forgets within a period, so its reversion is a lower bound; try a shorter period",
    "slow": "it hardly reverts within the data, so its mean and reversion are poorly known",
    "bursty": "its spread exceeds its mean, so the wall near 0 will raise its mean in a solve",
}


@dataclass(frozen=True)
class PopularityFit:
    """A content's popularity x, which moves as dx = reversion (mean − x) dt + volatility dW.

    Time is in periods. If `frozen`, x stays at `mean`, and the other parameters are NaN.

    Attributes:
        periods: How many periods have a share.
        mean: The level that popularity reverts to.
        mean_error: Its standard error, or NaN where there is none.
        reversion: The rate of reversion.
        reversion_error: Its standard error, likewise.
        volatility: The strength of the noise.
        volatility_error: Its standard error, likewise.
        forecast: The expected popularity one period after the data.
        forecast_std: The standard deviation of that forecast.
        notes: Any of "too short", "steady", "fast", "slow" and "bursty".
    """

    periods: int
    mean: float
    mean_error: float
    reversion: float = math.nan
    reversion_error: float = math.nan
    volatility: float = math.nan
    volatility_error: float = math.nan
    forecast: float = math.nan
    forecast_std: float = math.nan
    notes: tuple[str, ...] = ()

    @property
    def frozen(self) -> bool:
        """Whether no motion was fitted, because the data are too short or too steady."""
        return math.isnan(self.reversion)

    @property
    def spread(self) -> float:
        """The standard deviation of the process in the long run."""
        return self.volatility / math.sqrt(2 * self.reversion)

    def table(self) -> dict[str, Any]:
        """State the fit in the keys of a case.

        Returns:
            A `states.popularity` table whose initial density has the forecast for its mean.
        """
        if self.frozen:
            return {"value": _short(self.mean)}
        start = min(max(self.forecast, self.mean / 1000), 0.999)
        floor = min(self.mean / 40, start / 4)  # some costs are singular at 0
        low = _short(max(min(start, self.mean) - _REACH * self.spread, floor))
        high = _short(min(max(start, self.mean) + _REACH * self.spread, 1.0))
        finest = _CELLS_PER_STD * (high - low) / _MOST_CELLS
        # A normal that is cut to the range has its mean 0.8 deviations or more from a wall.
        std = _short(min(max(self.forecast_std, finest), start - low, high - start))
        cells = 8 * math.ceil(_CELLS_PER_STD * (high - low) / std / 8 - 1e-5)
        table = {
            "range": [low, high],
            "mean": _short(self.mean),
            "reversion": _short(self.reversion),
            "volatility": _short(self.volatility),
            "initial": {"mean": _short(_centre(start, std, low, high)), "std": std},
            "cells": min(max(cells, _FEWEST_CELLS), _MOST_CELLS),
        }
        if cells > _MOST_CELLS:
            width = max(3 * std / (high - low), 1e-3)
            ratio = min(2 * cells / _MOST_CELLS, 100.0)
            table["grading"] = {"at": [_short(start)], "ratio": ratio, "width": _short(width)}
        return table


def _centre(mean: float, std: float, low: float, high: float) -> float:
    """The centre of the normal density that has this mean once it is cut to the range."""
    from scipy.optimize import brentq

    def excess(centre: float) -> float:
        normal = NormalDist(centre, std)
        mass = normal.cdf(high) - normal.cdf(low)
        return centre + std**2 * (normal.pdf(low) - normal.pdf(high)) / mass - mean

    return float(brentq(excess, low, high, xtol=1e-9 * std))


def _short(number: float) -> float:
    return float(f"{number:.6g}")


def fit_popularity(counts: ArrayLike, totals: ArrayLike) -> PopularityFit:
    """Fit the motion of one content's share of the requests.

    The share is the process plus counting noise of variance E[x (1 − x)] / total. The likelihood is
    that of the exact transitions between the observed periods, started in the stationary law.

    Args:
        counts: The content's requests in each period. NaN is a gap.
        totals: The requests for all contents in each period. 0 is a gap too.

    Returns:
        The fit, with time in periods.
    """
    counts, totals = np.asarray(counts, float), np.asarray(totals, float)
    when = np.flatnonzero(np.isfinite(counts) & (totals > 0))
    if not when.size:
        raise InputError("no period has both a count and requests. Give at least one.")
    length, counts, totals = len(counts), counts[when], totals[when]
    shares, pooled = counts / totals, float(counts.sum() / totals.sum())

    def frozen(why: str) -> PopularityFit:
        variance = pooled * (1 - pooled) / totals.sum()
        scatter = np.sum((counts - pooled * totals) ** 2) / totals.sum() ** 2
        error = math.sqrt(max(variance, scatter))
        return PopularityFit(len(when), pooled, error, notes=(why,))

    if len(when) < _FEWEST_PERIODS:
        return frozen("too short")
    centre, scale, gaps = shares.mean(), shares.std(), np.diff(when)
    if scale < 1e-5 * centre or not 0 < pooled < 1:
        return frozen("steady")

    def parameters(point: Vector) -> tuple[float, float, float]:
        return centre + scale * point[0], math.exp(point[1]), scale * math.exp(point[2])

    def run(mean: float, reversion: float, spread: float) -> tuple[float, float, float]:
        # The floor keeps the noise positive for processes wider than any share can be.
        noise = max(pooled * (1 - pooled) - spread**2, 0.1 * pooled * (1 - pooled)) / totals
        return _filter(shares - mean, noise, gaps, reversion, spread)

    best = maximise(
        lambda point: run(*parameters(point))[0],
        [(0.0, rate, size) for rate in (-4, -2.5, -1, 0.5) for size in (-2, -1, 0)],
        [
            (-0.999 * centre / scale, 0.999 * (1 - centre) / scale),
            (math.log(0.01 / length), math.log(_FASTEST)),
            (-8.0, 3.0),
        ],
    )
    if best.value - run(pooled, 1.0, 0.0)[0] < _EVIDENCE:
        return frozen("steady")
    mean, reversion, spread = parameters(best.point)
    volatility = spread * math.sqrt(2 * reversion)
    slopes = np.array([[scale, 0, 0], [0, reversion, 0], [0, volatility / 2, volatility]])
    errors = np.sqrt(np.diag(slopes @ best.covariance @ slopes.T))
    errors[best.bounded | [False, False, best.bounded[1]]] = np.nan
    _, last, doubt = run(mean, reversion, spread)
    decay, variance = transition(reversion, volatility, length - when[-1])
    notes = {
        "fast": reversion > 0.99 * _FASTEST,
        "slow": reversion * length < 5,
        "bursty": spread > mean,
    }
    return PopularityFit(
        periods=len(when),
        mean=float(mean),
        mean_error=float(errors[0]),
        reversion=reversion,
        reversion_error=float(errors[1]),
        volatility=float(volatility),
        volatility_error=float(errors[2]),
        forecast=float(mean + decay * last),
        forecast_std=math.sqrt(decay**2 * doubt + variance),
        notes=tuple(note for note, holds in notes.items() if holds),
    )


def _filter(
    deviation: Vector, noise: Vector, gaps: ArrayLike, reversion: float, spread: float
) -> tuple[float, float, float]:
    """The log-likelihood less its constant, and the last state's mean and variance.

    Each deviation less the decayed one before it has a tridiagonal covariance, whose LDLᵀ
    factorisation is the Kalman filter at the speed of LAPACK.
    """
    from scipy.linalg.lapack import dptsv

    decay, gained = transition(reversion, spread * math.sqrt(2 * reversion), gaps)
    surprise = deviation - np.append(0.0, decay * deviation[:-1])
    diagonal = noise + np.append(spread**2, gained + decay**2 * noise[:-1])
    pivots, _, weights, _ = dptsv(diagonal, -decay * noise[:-1], surprise)
    value = -0.5 * (np.log(pivots).sum() + surprise @ weights)
    return value, deviation[-1] - noise[-1] * weights[-1], noise[-1] * (1 - noise[-1] / pivots[-1])

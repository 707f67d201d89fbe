"""Maximum likelihood with standard errors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

type Vector = NDArray[np.float64]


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

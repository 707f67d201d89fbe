"""The two random processes of popularity: mean reversion and the Chinese restaurant."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femcache.support.errors import InputError

type Random = np.random.Generator | int | None


def check_range(least: float, **numbers: float) -> None:
    """Refuse any of the named numbers that is below `least` or not finite."""
    for name, number in numbers.items():
        if not least <= number < math.inf:
            raise InputError(f"{name} = {number}: give a finite number of at least {least}.")


def transition(
    reversion: ArrayLike, volatility: ArrayLike, step: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """What is left after `step` of a distance from the mean, and the variance gained meanwhile."""
    rate = np.multiply(reversion, step, dtype=float)
    damping = np.divide(-np.expm1(-2 * rate), 2 * rate, out=np.ones_like(rate), where=rate != 0)
    return np.exp(-rate), np.square(volatility) * step * damping


def ornstein_uhlenbeck_step(
    value: ArrayLike,
    mean: ArrayLike,
    reversion: ArrayLike,
    volatility: ArrayLike,
    step: ArrayLike,
    rng: Random = None,
) -> NDArray[np.float64]:
    """Take one step of dx = reversion (mean − x) dt + volatility dW, exactly and without walls.

    Args:
        value: x at the start. All the arrays broadcast together.
        mean: The level that x reverts to.
        reversion: The rate of reversion, which may be 0.
        volatility: The strength of the noise.
        step: The length of the step.
        rng: A seed, or a NumPy generator.

    Returns:
        A draw of x at the end.
    """
    decay, variance = transition(reversion, volatility, step)
    centre = np.add(mean, decay * np.subtract(value, mean), dtype=float)
    return np.asarray(np.random.default_rng(rng).normal(centre, np.sqrt(variance)))


def restaurant_means(
    counts: ArrayLike, concentration: float, discount: float
) -> NDArray[np.float64]:
    """Give the chances of the next request in a Chinese restaurant process.

    After N requests for K contents, one with n of them has (n − ν)/(N + θ), and the unrequested
    ones share (θ + K ν)/(N + θ). Once none is unrequested, the chances are scaled to sum to 1.

    Args:
        counts: The requests so far for each content, along the last axis.
        concentration, discount: The parameters θ and ν.

    Returns:
        The chance for each content, in the shape of `counts`.
    """
    _check_restaurant(concentration, discount)
    counts = np.asarray(counts)
    seen = np.count_nonzero(counts, axis=-1, keepdims=True)
    novelty = np.where(seen, concentration + discount * seen, 1.0)
    unseen = np.maximum(counts.shape[-1] - seen, 1)
    weights = np.where(counts > 0, counts - discount, novelty / unseen)
    return weights / weights.sum(axis=-1, keepdims=True)


def chinese_restaurant(
    requests: int,
    concentration: float,
    discount: float,
    rng: Random = None,
    *,
    history: ArrayLike | None = None,
) -> NDArray[np.int64]:
    """Draw requests one after another, each with the chances that `restaurant_means` gives.

    Args:
        requests: How many to draw.
        concentration, discount: The parameters θ and ν.
        rng: A seed, or a NumPy generator.
        history: The counts so far of a fixed catalogue; zeros start one. Without it the catalogue
            has no end, and contents come in order of their first request.

    Returns:
        Each content's count, including its history.
    """
    _check_restaurant(concentration, discount)
    check_range(0, requests=requests)
    rng = np.random.default_rng(rng)
    start = np.zeros(requests, int) if history is None else np.asarray(history, int)
    unseen = np.flatnonzero(start == 0)
    waiting = (unseen[::-1] if history is None else rng.permutation(unseen)).tolist()
    seen = np.flatnonzero(start).tolist()
    # A weight n − ν is 1 for each repeat plus 1 − ν, so a draw needs no search.
    repeats = np.repeat(seen, start[seen] - 1).tolist()
    for draw in rng.random(requests).tolist():
        old = len(repeats) + (1 - discount) * len(seen)
        point = draw * (old + (concentration + discount * len(seen) if waiting else 0))
        if not seen or point >= old:
            seen.append(waiting.pop())
        elif point < len(repeats):
            repeats.append(repeats[int(point)])
        else:
            repeats.append(seen[int((point - len(repeats)) / (1 - discount))])
    return np.bincount(
        np.array(seen + repeats, int), minlength=0 if history is None else len(start)
    )


def _check_restaurant(concentration: float, discount: float) -> None:
    if not (0 <= discount < 1 and -discount < concentration < math.inf):
        raise InputError(
            f"concentration = {concentration}, discount = {discount}: the discount must lie in "
            "[0, 1) and the concentration above minus the discount."
        )

"""Sharing a cache among files: probabilities in [0, 1] that sum to its size."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from femcache.games.tiers.game import Array, Game


def water_fill(
    popularity: Array, own: float, background: Array, size: int, penalty: Array | float = 0.0
) -> tuple[Array, float]:
    """The T that maximises Σ a T / (θ₁ T + b) − g T, and the multiplier ν of the cache's size.

    Between its bounds, T = (√(a b / (ν + g)) − b) / θ₁.
    """
    at_empty = popularity / background - penalty
    at_full = popularity / background / (1 + own / background) ** 2 - penalty
    low, high = np.nextafter(_largest(at_full, size)[0], -np.inf), _largest(at_empty, size)[0]
    # In a large library most files are not worth caching at any price in the bracket.
    live = np.flatnonzero(at_empty > low)
    columns = np.broadcast_arrays(popularity, background, penalty, at_empty, at_full)
    popularity, background, penalty, at_empty, at_full = (column[live] for column in columns)

    def demand(price: float) -> Array:
        between = wanted(popularity, own, background, price + penalty)
        return np.where(price >= at_empty, 0.0, np.where(price < at_full, 1.0, between))

    held = np.zeros(len(columns[0]))
    held[live], price = _clear(demand, low, high, size)
    return held, price


def wanted(popularity: Array, own: float, background: Array, price: Array | float) -> Array:
    """The T in [0, 1] that maximises a T / (θ₁ T + b) − price · T."""
    with np.errstate(all="ignore"):
        level = (np.sqrt(popularity * background / price) - background) / own
    return np.where(price > 0, level.clip(0, 1), 1.0)


def best_response(game: Game, tier: int, held: Array, penalty: Array | float = 0.0) -> Array:
    """A tier's best probabilities against the other's, less a linear `penalty`: (23) and (31)."""
    terms = game.saturated[tier]
    background = terms.background(held[1 - tier])
    return water_fill(game.popularity, terms.own, background, game.caches[tier], penalty)[0]


def project(point: Array, size: int) -> Array:
    """The caching probabilities nearest to a point."""
    centred = point - _largest(point, size)[0]
    return _clear(lambda shift: (centred - shift).clip(0, 1), -1.0, 0.0, size)[0]


def rescale(weights: Array, size: int) -> Array:
    """Caching probabilities in proportion to weights in [0, 1], as far as the cap of 1 allows."""
    # The floor lets files of no weight share the room that the others cannot fill.
    logs = np.log(weights.clip(min=1e-30))
    return _clear(lambda shift: np.exp(logs - shift).clip(max=1), logs.min(), 30.0, size)[0]


def stationarity(gradient: Array, held: Array, size: int) -> float:
    """The most that other probabilities gain to first order; zero at a stationary point."""
    return max(float(_largest(gradient, size).sum() - (gradient * held).sum()), 0.0)


def _largest(values: Array, count: int) -> Array:
    """The `count` largest values, the least of them first."""
    return np.partition(values, -count)[-count:]


def _clear(
    demand: Callable[[float], Array], low: float, high: float, size: int
) -> tuple[Array, float]:
    """A falling demand at the price in [low, high] where it sums to `size`, and that price.

    Demand jumps where files are worth nothing or their worth is all but linear. Blending the two
    ends of the last bracket fills the cache exactly there too, and treats tied files alike.
    """
    ends = {}

    def excess(price: float) -> float:
        held = demand(price)
        surplus = held.sum() - size
        ends[np.sign(surplus)] = held, surplus
        return surplus

    resolution = max(1e-18 * (high - low), np.finfo(float).tiny)
    price = brentq(excess, low, high, xtol=resolution, maxiter=200, disp=False)
    if 0 in ends:
        return ends[0][0], price
    (under, lack), (over, surplus) = ends[-1], ends[1]
    return under + lack / (lack - surplus) * (over - under), price

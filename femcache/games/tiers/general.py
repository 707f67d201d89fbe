"""Theorem 1: success at any noise and any density of users."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import quad_vec
from scipy.interpolate import CubicSpline

from femcache.games.tiers.combinations import EMPTY, Caching, Uniform, listed, marginals
from femcache.games.tiers.game import Array, Game
from femcache.support.errors import InputError

_CELL_SHAPE = 3.5  # of the gamma law that approximates the area of a Voronoi cell
_MOST_WORK = 2e9  # cached files × size², which takes minutes


def general_success(game: Game, cachings: Sequence[Caching]) -> Array:
    """Score caches with the game's noise and user density, by Theorem 1 of Cui et al.

    Args:
        game: The network.
        cachings: For each tier, `Uniform()`, `Combinations`, or its files' probabilities.

    Returns:
        The probability that a request is served by each tier.
    """
    held = marginals(game, cachings)
    return np.array([_tier_success(game, tier, cachings[tier], held) for tier in (0, 1)])


def cell_areas(game: Game, tier: int, held: Array) -> Array:
    """The mean area in which a station of this tier serves each file, if it holds it: (9) / λ."""
    with np.errstate(divide="ignore", over="ignore"):
        return game.strengths[tier] / (game.strengths @ held) / game.densities[tier]


def _tier_success(game: Game, tier: int, caching: Caching, held: Array) -> float:
    """Equation (10)."""
    size, cached = game.caches[tier], np.flatnonzero(held[tier])
    held, popularity = held[:, cached], game.popularity[cached]
    if game.user_density is None:
        coverage = _coverage(game, tier, held, [size])[:, 0]
        return float(np.sum(popularity * held[tier] * coverage))
    if cached.size * size**2 > _MOST_WORK:
        raise InputError(
            f"network.user_density: the load of caches of {size} out of {cached.size} files is too "
            "much to compute. Remove the key for the limit of many users, or use smaller caches."
        )
    # Equation (8): how likely a station is to be asked for a file that it holds.
    requests = popularity * game.user_density * cell_areas(game, tier, held).clip(max=1e200)
    busy = 1 - (1 + requests / _CELL_SHAPE) ** -_CELL_SHAPE
    worth = popularity[:, None] * _coverage(game, tier, held, np.arange(1, size + 1))
    if isinstance(caching, Uniform):
        return _over_all_combinations(busy, worth)
    combinations = listed(caching, size)
    # An empty slot is one more file, the last, that nobody asks for.
    slots = np.where(combinations.caches == EMPTY, -1, np.searchsorted(cached, combinations.caches))
    busy, worth = np.append(busy, 0), np.vstack([worth, np.zeros(size)])
    laws = _without_each(np.eye(1, size), busy[slots.T, None], _add_file)
    worths = sum((law * worth[file]).sum(axis=1) for law, file in zip(laws, slots.T, strict=True))
    return float(np.sum(combinations.weights * worths))


def _coverage(game: Game, tier: int, held: Array, loads: ArrayLike) -> Array:
    """Equation (11) for each file and load, as ∫₀^∞ exp(−u − (ρ u)^(α/2)) du / denominator."""
    terms, power = game.interference(tier, loads), game.path_loss / 2
    denominator = terms.denominator(held[tier, :, None], held[1 - tier, :, None])
    rho = (game.threshold(loads) * game.noise) ** (1 / power) / game.strengths[tier] / denominator
    scale = 1 / (1 + rho)
    return scale * _noise_integral(power)(scale) / denominator


@lru_cache(maxsize=8)
def _noise_integral(power: float) -> CubicSpline:
    """∫₀^∞ exp(−c t − ((1 − c) t)^power) dt for c = 1 / (1 + ρ) in [0, 1], tabulated."""
    scale = np.sin(np.linspace(0, np.pi / 2, 2049)) ** 2
    integral, _ = quad_vec(
        lambda t: np.exp(-scale * t - ((1 - scale) * t) ** power), 0, 60, epsrel=1e-12, norm="max"
    )
    return CubicSpline(scale, integral)


def _add_file(law: Array, busy: Array) -> Array:
    """The Poisson-binomial recurrence: the law of the load (last axis) with one more file."""
    moved = law * busy
    added = law - moved
    added[..., 1:] += moved[..., :-1]
    return added


def _without_each(law: Array, busy: Array, add: Callable[[Array, Array], Array]) -> Iterator[Array]:
    """For each file in turn, the law with all the others added. Halves share their work."""
    if len(busy) == 1:
        yield law
        return
    first, second = np.array_split(busy, 2)
    for inside, outside in ((first, second), (second, first)):
        yield from _without_each(reduce(add, outside, law), inside, add)


def _over_all_combinations(busy: Array, worth: Array) -> float:
    """The sum in (10) for uniform caching, without listing the combinations.

    Files join a cache independently, and the cache is then conditioned on being full. `law[c, k]`
    is the chance that c files have joined the requested one, and that k of them are busy.
    """
    files, size = worth.shape
    share = size / files

    def offer(law: Array, busy: Array) -> Array:
        offered = (1 - share) * law
        offered[1:] += share * _add_file(law[:-1], busy)
        return offered

    alone = np.zeros((size, size))
    alone[0, 0] = 1
    laws = (law[-1] / law[-1].sum() for law in _without_each(alone, busy, offer))
    return share * sum(map(np.dot, laws, worth))

"""Designs of the two tiers' caching probabilities, and the baselines among them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from femcache.games.tiers.game import Array, Game, delivered


@dataclass(frozen=True, eq=False)
class Design:
    """What both tiers cache.

    Attributes:
        game: The game that it is for.
        probabilities: Of shape (2, files): the probability that a station of a tier holds a file.
        history: For an iterative design, the total success at the start and after each iteration.
        residual: The relative first-order gain that was left when the iteration stopped.
        converged: Whether that is within the tolerance.
    """

    game: Game = field(repr=False)
    probabilities: Array
    history: tuple[float, ...] = field(default=(), repr=False)
    residual: float = 0.0
    converged: bool = True

    @property
    def tier_success(self) -> Array:
        """The probability that a request is served by each tier."""
        return self.game.success(self.probabilities)

    @property
    def success(self) -> float:
        """The probability that a request is served by either tier."""
        return float(np.sum(self.tier_success))

    @property
    def iterations(self) -> int:
        """The number of iterations that found the design."""
        return max(len(self.history) - 1, 0)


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
    """Both tiers, once one has best answered the other, less a linear `penalty`: (23) and (31)."""
    terms, after = game.saturated[tier], held.copy()
    background = terms.background(held[1 - tier])
    after[tier], _ = water_fill(game.popularity, terms.own, background, game.caches[tier], penalty)
    return after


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


def uniform(game: Game) -> Design:
    """Every file is as likely to be cached as any other.

    Args:
        game: The network.

    Returns:
        The design, in which each probability is cache / files.
    """
    return Design(game, np.outer(game.caches, np.ones(game.files)) / game.files)


def most_popular(game: Game) -> Design:
    """Every station holds the most popular files; of tied files, the earlier.

    Args:
        game: The network.

    Returns:
        The design, whose probabilities are 0 or 1.
    """
    return Design(game, np.array([_run(game, 0, cache) for cache in game.caches]))


def iid(game: Game) -> Design:
    """Each slot is drawn by popularity with replacement, so that repeats waste some slots.

    Args:
        game: The network.

    Returns:
        The design, whose probabilities sum to less than each cache.
    """
    return Design(game, np.array([1 - (1 - game.popularity) ** cache for cache in game.caches]))


def hybrid(game: Game) -> Design:
    """The first tier holds the best run of files adjacent in popularity; the second, other files.

    The second tier water-fills outside the run. Its price for one run bounds, by duality, the
    success of every run, so a few fillings settle a scan that would need one for each run.

    Args:
        game: The network.

    Returns:
        The design with the best run.
    """
    if sum(game.caches) > game.files:
        return _overlapping_hybrid(game)
    length, size = game.caches
    terms, order = game.saturated[1], _ranking(game)
    ones, zeros = np.ones(game.files), np.zeros(game.files)
    in_run = delivered(game, 0, np.array([ones, zeros]))
    bounds = np.full(game.files - length + 1, np.inf)
    best, start = None, 0
    while best is None or bounds[start] > best.success * (1 + 1e-12):
        held = np.array([_run(game, start, length), zeros])
        outside = held[0] == 0
        held[1, outside], price = water_fill(game.popularity[outside], terms.own, terms.floor, size)
        if (design := Design(game, held)).success > (best.success if best else -1):
            best = design
        bought = wanted(game.popularity, terms.own, terms.floor, price)
        profit = delivered(game, 1, np.array([zeros, bought])) - price * bought
        sums = np.cumsum(np.append(0, (in_run - profit)[order]))
        bounds = np.minimum(bounds, price * size + profit.sum() + sums[length:] - sums[:-length])
        bounds[start] = -np.inf
        start = int(bounds.argmax())
    return best


BASELINES = (most_popular, iid, hybrid, uniform)


def _overlapping_hybrid(game: Game) -> Design:
    """The second tier holds all that the run leaves, and spreads its spare room over the run."""
    length = game.caches[0]
    spare = (sum(game.caches) - game.files) / length
    # Success is then linear in the popularity of the run, so the best run is at one end.
    runs = (_run(game, start, length) for start in (0, game.files - length))
    designs = (Design(game, np.array([run, np.where(run, spare, 1.0)])) for run in runs)
    return max(designs, key=lambda design: design.success)


def _ranking(game: Game) -> np.ndarray:
    return np.argsort(-game.popularity, kind="stable")


def _run(game: Game, start: int, length: int) -> Array:
    held = np.zeros(game.files)
    held[_ranking(game)[start : start + length]] = 1
    return held

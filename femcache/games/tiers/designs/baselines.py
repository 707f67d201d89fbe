"""The designs that the optimised ones are measured against."""

import numpy as np

from femcache.games.tiers.designs.design import Design
from femcache.games.tiers.designs.filling import wanted, water_fill
from femcache.games.tiers.game import Array, Game, delivered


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

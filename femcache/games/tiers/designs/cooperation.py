"""One operator owns both tiers and maximises their total success (Algorithms 1 to 3)."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femcache.errors import InputError
from femcache.games.tiers.designs.baselines import hybrid, most_popular
from femcache.games.tiers.designs.competition import nash
from femcache.games.tiers.designs.design import Design
from femcache.games.tiers.designs.filling import best_response, project, stationarity, water_fill
from femcache.games.tiers.designs.iteration import iterate, solver_options, starting_point
from femcache.games.tiers.game import Array, Game, benefit, harm


def joint(game: Game, *, start: ArrayLike | None = None, **options: Any) -> Design:
    """Maximise the total success, as one operator of both tiers would.

    With equal caches the default method finds the global optimum. With unequal ones there are many
    local optima: it climbs from `start`, or else from several designs, and keeps the best.

    Args:
        game: The network.
        start: Caching probabilities of shape (2, files) to start from.
        **options: The keys of a two-tier case's `[solver]` table.

    Returns:
        The best design found. Check its `converged`.
    """
    solver = solver_options(options)
    equal = game.caches[0] == game.caches[1]
    if solver.method == "equal" and not equal:
        raise InputError(
            f"solver.method = 'equal' needs equal caches, not {game.caches[0]} and "
            f"{game.caches[1]}. Use 'auto'."
        )
    held = starting_point(game, start)
    if solver.method == "gradient":
        return iterate(game, _gradient_projection(game, held, solver.step), _residual, solver)
    if solver.method == "bsum":
        return iterate(game, _bsum(game, held), _residual, solver)
    if equal:
        return _equal_caches(game)
    starts = [held]
    if start is None:
        rivals = nash(game, tolerance=solver.tolerance, max_iterations=solver.max_iterations)
        starts += [design.probabilities for design in (rivals, hybrid(game), most_popular(game))]
    climbs = (iterate(game, _hastened_bsum(game, held), _residual, solver) for held in starts)
    # Among climbs to the same summit, one that has converged is preferred.
    return max(climbs, key=lambda climb: climb.success * (1 + solver.tolerance * climb.converged))


def _gradient(game: Game, held: Array) -> Array:
    return np.array([benefit(game, tier, held) - harm(game, tier, held) for tier in (0, 1)])


def _residual(game: Game, held: Array) -> float:
    gain = sum(map(stationarity, _gradient(game, held), held, game.caches))
    return float(gain / max(game.success(held).sum(), np.finfo(float).tiny))


def _gradient_projection(game: Game, held: Array, step: float | None) -> Iterator[Array]:
    """Algorithm 1, with the step c / (2 + t^0.55)."""
    if step is None:
        step = 2 * held.sum() / np.abs(_gradient(game, held) * held).sum()
    for count in itertools.count(1):
        yield held
        moved = held + step / (2 + count**0.55) * _gradient(game, held)
        held = np.array(list(map(project, moved, game.caches)))


def _improve(game: Game, tier: int, held: Array) -> Array:
    """Lemma 2: one tier answers the other, and pays for the harm that it does."""
    improved = held.copy()
    improved[tier] = best_response(game, tier, held, harm(game, tier, held))
    return improved


def _bsum(game: Game, held: Array) -> Iterator[Array]:
    """Algorithm 2."""
    for tier in itertools.cycle((0, 1)):
        yield held
        held = _improve(game, tier, held)


def _hastened_bsum(game: Game, held: Array) -> Iterator[Array]:
    """Algorithm 2 with momentum, which is dropped whenever it would lose success.

    Trading a file between the tiers hardly changes the total, and plain steps crawl along such
    ridges. One iteration here updates both tiers.
    """
    previous, run = held, 0
    while True:
        yield held
        ahead = (held + run / (run + 3) * (held - previous)).clip(0, 1)
        moved = _improve(game, 1, _improve(game, 0, ahead))
        if run and game.success(moved).sum() < game.success(held).sum() * (1 - 1e-15):
            run = 0
        else:
            previous, held, run = held, moved, run + 1


def _equal_caches(game: Game) -> Design:
    """Algorithm 3: tiers that cache alike act as one, whose success is concave."""
    terms = game.saturated[0]
    held, _ = water_fill(game.popularity, terms.own + terms.rival, terms.floor, game.caches[0])
    both = np.array([held, held])
    return Design(game, both, residual=_residual(game, both))

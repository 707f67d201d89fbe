"""Each tier has its own operator, who maximises that tier's success (Algorithm 4)."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femcache.games.tiers.designs.design import Design
from femcache.games.tiers.designs.filling import best_response, stationarity
from femcache.games.tiers.designs.iteration import iterate, solver_options, starting_point
from femcache.games.tiers.game import Array, Game, benefit


def nash(
    game: Game, *, start: ArrayLike | None = None, damped: bool = True, **options: Any
) -> Design:
    """Find a Nash equilibrium between the tiers' operators, by best responses in turn.

    Args:
        game, start, options: As for `joint`.
        damped: Shorten the steps once they start to cycle.

    Returns:
        The equilibrium. Check its `converged`.
    """
    responses = _responses(game, starting_point(game, start), damped)
    return iterate(game, responses, _residual, solver_options(options))


def remaining_gains(design: Design) -> Array:
    """Measure how far a design is from a Nash equilibrium.

    Args:
        design: Any design.

    Returns:
        The success that each operator would gain by its best response to the other's caches.
    """
    gains = -design.tier_success
    for tier in (0, 1):
        held = design.probabilities.copy()
        held[tier] = best_response(design.game, tier, held)
        gains[tier] += design.game.success(held)[tier]
    return gains.clip(min=0)


def convergence_condition(game: Game) -> float:
    """Evaluate the condition of Theorem 3 of Cui et al.

    Args:
        game: The network.

    Returns:
        Its left side. Below 4, undamped best responses converge.
    """
    return float(math.prod(max(1, abs(1 - terms.own / terms.floor)) for terms in game.saturated))


def _residual(game: Game, held: Array) -> float:
    """Success is concave in a tier's own caches, so this bounds either operator's relative gain."""
    gains = [stationarity(benefit(game, j, held), held[j], game.caches[j]) for j in (0, 1)]
    return float(np.max(gains / game.success(held).clip(min=np.finfo(float).tiny)))


def _responses(game: Game, held: Array, damped: bool) -> Iterator[Array]:
    """One tier moves an iteration. The second shortens its steps when they swing to and fro."""
    weight, last = 1.0, np.zeros(game.files)
    yield held
    while True:
        held = np.array([best_response(game, 0, held), held[1]])
        yield held
        move = best_response(game, 1, held) - held[1]
        if damped:
            swings = (move * last).sum() < -0.5 * (last * last).sum()
            weight = weight / 2 if swings else min(1.1 * weight, 1.0)
        held, last = np.array([held[0], held[1] + weight * move]), move
        yield held

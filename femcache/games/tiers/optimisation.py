"""The optimised designs: by one operator (Algorithms 1 to 3), or by two in competition (4)."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femcache.case.tables import validate, with_overrides
from femcache.games.tiers.designs import (
    Design,
    best_response,
    hybrid,
    most_popular,
    project,
    stationarity,
    uniform,
    water_fill,
)
from femcache.games.tiers.game import Array, Game, benefit, for_both_tiers, harm
from femcache.games.tiers.schema import Solver
from femcache.support.errors import InputError


def solver_options(options: dict[str, Any]) -> Solver:
    return validate(Solver, with_overrides({}, options), "solver options")


def starting_point(game: Game, start: ArrayLike | None) -> Array:
    """The feasible probabilities nearest to `start`; uniform without one."""
    if start is None:
        return uniform(game).probabilities
    return np.array(list(map(project, for_both_tiers(game, start, "start"), game.caches)))


def iterate(
    game: Game, iterates: Iterator[Array], residual: Callable[[Game, Array], float], solver: Solver
) -> Design:
    """Follow endless iterates, the start first, until the residual or the patience runs out."""
    history = []
    while True:
        held = next(iterates)
        history.append(float(game.success(held).sum()))
        left = residual(game, held)
        if left <= solver.tolerance or len(history) > solver.max_iterations:
            return Design(game, held, tuple(history), left, left <= solver.tolerance)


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
        return iterate(game, _gradient_projection(game, held, solver.step), _joint_residual, solver)
    if solver.method == "bsum":
        return iterate(game, _bsum(game, held), _joint_residual, solver)
    if equal:
        return _equal_caches(game)
    starts = [held]
    if start is None:
        rivals = nash(game, tolerance=solver.tolerance, max_iterations=solver.max_iterations)
        starts += [design.probabilities for design in (rivals, hybrid(game), most_popular(game))]
    climbs = (iterate(game, _hastened_bsum(game, held), _joint_residual, solver) for held in starts)
    # Among climbs to the same summit, one that has converged is preferred.
    return max(climbs, key=lambda climb: climb.success * (1 + solver.tolerance * climb.converged))


def _gradient(game: Game, held: Array) -> Array:
    return np.array([benefit(game, tier, held) - harm(game, tier, held) for tier in (0, 1)])


def _joint_residual(game: Game, held: Array) -> float:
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
    return best_response(game, tier, held, harm(game, tier, held))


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
    return Design(game, both, residual=_joint_residual(game, both))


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
    return iterate(game, responses, _nash_residual, solver_options(options))


def remaining_gains(design: Design) -> Array:
    """Measure how far a design is from a Nash equilibrium.

    Args:
        design: Any design.

    Returns:
        The success that each operator would gain by its best response to the other's caches.
    """
    game, held = design.game, design.probabilities
    best = [game.success(best_response(game, tier, held))[tier] for tier in (0, 1)]
    return (best - design.tier_success).clip(min=0)


def convergence_condition(game: Game) -> float:
    """Evaluate the condition of Theorem 3 of Cui et al.

    Args:
        game: The network.

    Returns:
        Its left side. Below 4, undamped best responses converge.
    """
    return float(math.prod(max(1, abs(1 - terms.own / terms.floor)) for terms in game.saturated))


def _nash_residual(game: Game, held: Array) -> float:
    """Success is concave in a tier's own caches, so this bounds either operator's relative gain."""
    gains = [stationarity(benefit(game, j, held), held[j], game.caches[j]) for j in (0, 1)]
    return float(np.max(gains / game.success(held).clip(min=np.finfo(float).tiny)))


def _responses(game: Game, held: Array, damped: bool) -> Iterator[Array]:
    """One tier moves an iteration. The second shortens its steps when they swing to and fro."""
    weight, last = 1.0, np.zeros(game.files)
    yield held
    while True:
        held = best_response(game, 0, held)
        yield held
        move = best_response(game, 1, held)[1] - held[1]
        if damped:
            swings = (move * last).sum() < -0.5 * (last * last).sum()
            weight = weight / 2 if swings else min(1.1 * weight, 1.0)
        held, last = np.array([held[0], held[1] + weight * move]), move
        yield held

"""The loop that the iterative designs share."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femcache.case.tables import validate, with_overrides
from femcache.games.tiers.designs.baselines import uniform
from femcache.games.tiers.designs.design import Design
from femcache.games.tiers.designs.filling import project
from femcache.games.tiers.game import Array, Game, for_both_tiers
from femcache.games.tiers.schema import Solver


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

"""The ε-Nash gap: what one node gains by leaving the policy when the population is finite."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from femcache.games.population.estimates import Estimate
from femcache.games.population.playing import Seed, play
from femcache.results import Solution

type Deviator = Callable[[Solution, Sequence[Mapping[str, np.ndarray]]], Sequence[float]]
"""The gain from the best answer to each of some aggregates, whose times are under "time"."""

SIZES = (4, 16, 64, 256, 1024)


def nash_gap(
    solution: Solution,
    deviator: Deviator,
    sizes: Iterable[int] = SIZES,
    seed: Seed = 0,
    *,
    runs: int = 16,
    steps: int | None = None,
) -> dict[int, Estimate]:
    """Estimate what one node gains by deviating from the policy in a finite population.

    The deviator stands outside the population and knows its aggregates for the whole horizon in
    advance, so no strategy that only watches the others can gain more.

    Args:
        solution: The solved game.
        deviator: Computes the gains, such as `femcache.runs.response.deviation_gains`.
        sizes: The numbers of nodes to try.
        seed, steps: As for `play`.
        runs: The number of populations of each size.

    Returns:
        The mean gain for each size, in units of cost.
    """
    gaps = {}
    for nodes in sizes:
        outcome = play(solution, nodes, seed, runs=runs, steps=steps)
        crowds = [
            {"time": outcome.times} | {name: rows[run] for name, rows in outcome.aggregates.items()}
            for run in range(runs)
        ]
        gaps[nodes] = Estimate.of(deviator(solution, crowds))
    return gaps

"""The figures that `femcache play` reports, with the ε-Nash gap of a finite population."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from femcache.games.population.playing import Estimate, Outcome, Seed, play
from femcache.games.population.policies import baselines_of
from femcache.results import Solution
from femcache.support.errors import InputError, suggest

type Figures = dict[str, Any]
type Deviator = Callable[[Solution, Sequence[Mapping[str, np.ndarray]]], Sequence[float]]
"""The gain from the best answer to each of some aggregates, whose times are under "time"."""

SIZES = (4, 16, 64, 256, 1024)


def assess(
    solution: Solution, names: Sequence[str], nodes: int, seed: Seed, runs: int, steps: int | None
) -> tuple[Outcome, Figures]:
    """Play the exported policy, and the named baselines or "all" on the same random numbers."""
    known = baselines_of(solution._formulas)
    for name in names:
        if name not in (*known, "all"):
            raise InputError(
                f"--baseline {name}: model {solution.case.model['name']!r} has no such baseline. "
                + suggest(name, [*known, "all"])
            )
    own, baselines = play(solution, nodes, seed, runs=runs, steps=steps), {}
    for name, policy in known.items():
        if name in names or "all" in names:
            other = play(solution, nodes, seed, policy=policy, runs=runs, steps=steps)
            excess = keyed("excess", *other.minus(own))
            baselines[name] = keyed("cost", other.cost, other.stderr) | excess
    return own, {
        **keyed("cost", own.cost, own.stderr),
        "solved_cost": solution.summary["cost"],
        "parts": own.parts,
        "density_distance": float(np.mean(list(own.distances.values()))),
        "density_distances": own.distances,
        "steps": len(own.times) - 2,
        "baselines": baselines,
    }


def keyed(key: str, mean: float, stderr: float) -> Figures:
    return {key: mean, f"{key}_stderr": stderr}


def catalogue_figures(by_content: Mapping[str, Figures]) -> Figures:
    """The totals over contents that were played independently, and their mean distance."""
    rows = list(by_content.values())
    # A catalogue may have skipped all its contents, and then these are its figures.
    nothing: Figures = {**keyed("cost", 0.0, 0.0), "solved_cost": 0.0, "parts": {}}
    nothing |= {"density_distance": 0.0, "baselines": {}, "gaps": {}}
    totals = {key: _total(key, [row[key] for row in (nothing, *rows)]) for key in nothing}
    totals["density_distance"] /= len(rows) or 1
    return totals | {"by_content": dict(by_content)}


def _total(key: str, values: list[Any]) -> Any:
    """The sum of numbers, or of tables key by key. Independent errors add in squares."""
    if isinstance(values[0], dict):
        names = dict.fromkeys(chain(*values))
        return {name: _total(name, [x[name] for x in values if name in x]) for name in names}
    return math.hypot(*values) if key.endswith("_stderr") else math.fsum(values)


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

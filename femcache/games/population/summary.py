"""The figures that `femcache play` reports, with the ε-Nash gap of a finite population."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from femcache.games.population.playing import Estimate, Outcome, Seed, play
from femcache.games.population.policies import baselines_of
from femcache.results import Solution
from femcache.support.errors import InputError, suggest

EQUILIBRIUM = "equilibrium"

type Deviator = Callable[[Solution, Sequence[Mapping[str, np.ndarray]]], Sequence[float]]
"""The gain from the best answer to each of some aggregates, whose times are under "time"."""

SIZES = (4, 16, 64, 256, 1024)


def compare(
    solution: Solution, names: Sequence[str], nodes: int, seed: Seed, runs: int, steps: int | None
) -> dict[str, Outcome]:
    """The exported policy and the named baselines, or "all", on common random numbers."""
    known = baselines_of(solution._formulas)
    for name in names:
        if name not in (*known, "all"):
            raise InputError(
                f"--baseline {name}: model {solution.case.model['name']!r} has no such baseline. "
                + suggest(name, [*known, "all"])
            )
    chosen = {name: policy for name, policy in known.items() if {name, "all"} & set(names)}
    return {
        name: play(solution, nodes, seed, policy=policy, runs=runs, steps=steps)
        for name, policy in {EQUILIBRIUM: None, **chosen}.items()
    }


def summarise(
    solution: Solution, outcomes: Mapping[str, Outcome], gaps: Mapping[int, Estimate]
) -> dict[str, Any]:
    """One content's figures, from what `compare` and `nash_gap` return."""
    own = outcomes[EQUILIBRIUM]
    return {
        **_keyed("cost", Estimate(own.cost, own.stderr)),
        "solved_cost": solution.summary["cost"],
        "parts": own.parts,
        "density_distance": float(np.mean(list(own.distances.values()))),
        "density_distances": own.distances,
        "steps": len(own.times) - 2,
        "baselines": {
            name: _keyed("cost", Estimate(other.cost, other.stderr))
            | _keyed("excess", other.minus(own))
            for name, other in outcomes.items()
            if name != EQUILIBRIUM
        },
        "gaps": {str(nodes): _keyed("gain", gap) for nodes, gap in gaps.items()},
    }


def summarise_catalogue(by_content: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    """The totals over contents that were played independently, and their mean distance."""
    rows = list(by_content.values())
    parts, others, gaps = (_gather(row[k] for row in rows) for k in ("parts", "baselines", "gaps"))
    return {
        **_total("cost", rows),
        "solved_cost": sum(row["solved_cost"] for row in rows),
        "parts": {name: sum(values) for name, values in parts.items()},
        "density_distance": sum(row["density_distance"] / len(rows) for row in rows),
        "baselines": {
            n: _total("cost", each) | _total("excess", each) for n, each in others.items()
        },
        "gaps": {nodes: _total("gain", each) for nodes, each in gaps.items()},
        "by_content": dict(by_content),
    }


def _keyed(key: str, estimate: Estimate) -> dict[str, float]:
    return {key: estimate.mean, f"{key}_stderr": estimate.stderr}


def _total(key: str, rows: Sequence[Mapping[str, float]]) -> dict[str, float]:
    stderr = math.hypot(*(row[f"{key}_stderr"] for row in rows))
    return _keyed(key, Estimate(math.fsum(row[key] for row in rows), stderr))


def _gather(tables: Iterable[Mapping[str, Any]]) -> dict[str, list[Any]]:
    gathered: dict[str, list[Any]] = {}
    for table in tables:
        for name, value in table.items():
            gathered.setdefault(name, []).append(value)
    return gathered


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

"""What the solve of a catalogue does and reports besides, when its contents share a capacity."""

from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.case.schema import or_noise
from femcache.results import Solution
from femcache.results.catalogue import mean_storage
from femcache.results.solution import open_result
from femcache.runs.arguments import Start, price_from
from femcache.runs.capacity.clearing import Clearing, DualAscent
from femcache.runs.capacity.subproblems import (
    LIMIT,
    Rounds,
    Subproblem,
    capacity_of,
    check_capacity,
)
from femcache.runs.content import CheckedCase
from femcache.runs.job import Job
from femcache.runs.progress import Report
from femcache.solver.equilibrium.search import Search

_TIMES = 2049


class Sharing:
    """A capacity that has passed the checks which need no solve. Every rank makes one.

    Args:
        problems: The distinct problems, by the id of the first content that has each.
        digests: That of each content's problem, or None if it is idle.
    """

    _ascent: DualAscent
    _clearing: Clearing

    def __init__(
        self,
        job: Job,
        case: Case,
        groups: int,
        problems: Mapping[str, CheckedCase],
        digests: Iterable[str | None],
        folder: Path,
        start: Start,
    ) -> None:
        copies = Counter(digests)
        self._subproblems = {
            name: Subproblem(name, problem, copies[problem.digest])
            for name, problem in problems.items()
        }
        subproblems = list(self._subproblems.values())
        job.on_root(lambda: check_capacity(case, subproblems))
        self._job, self._case, self._folder = job, case, folder
        self._rounds, self._first = (
            Rounds(job, groups, subproblems, folder, start),
            price_from(start),
        )

    def priced(self, digest: str, report: Report) -> list[CheckedCase]:
        """Find the price in a folder that is claimed, and give the problems to store.

        Where the price is 0 they are those of the catalogue without a capacity.
        """
        subproblems = self._subproblems.values()
        self._ascent = DualAscent(self._case, self._rounds, digest, report)
        self._clearing = self._ascent.clear(self._first)
        price = self._clearing.price
        return [
            each.problem if price.is_free else each.priced(self._job, price) for each in subproblems
        ]

    def search(self, group: Job, name: str) -> Search | None:
        """What the stored solve of a problem starts from."""
        if self._clearing.price.is_free:
            return None
        return self._rounds.search(group, self._subproblems[name], self._clearing.rounds)

    def judged(self, manifest: dict[str, Any]) -> dict[str, Any]:
        """The catalogue's manifest, with the price and how well it keeps the capacity."""
        places = {entry["id"]: entry["folder"] for entry in manifest["contents"]}
        subproblems = {places[name]: subproblem for name, subproblem in self._subproblems.items()}
        held = ((each, open_result(self._folder / at)) for at, each in subproblems.items())
        summary, told = judge(self._case, self._clearing, held, manifest["summary"])
        return manifest | {
            "summary": summary,
            "warnings": [*told, *manifest["warnings"]],
            "price": self._clearing.price.model_dump(),
            "contents": [
                entry | {"size": subproblems[entry["folder"]].size} if entry["folder"] else entry
                for entry in manifest["contents"]
            ],
        }

    def reopen(self) -> None:
        """Let a resumed run seek the price further."""
        self._ascent.reopen()


def judge(
    case: Case,
    clearing: Clearing,
    held: Iterable[tuple[Subproblem, Solution]],
    summary: dict[str, Any],
) -> tuple[dict[str, Any], list[str]]:
    """The summary of a catalogue under its capacity, and the warnings that are due.

    Args:
        held: Each problem with its result.
        summary: As it would be without a capacity.
    """
    price, horizon = clearing.price, case.time.horizon
    times = np.linspace(0, horizon, _TIMES)
    total, unresolved = np.zeros(_TIMES), 0.0
    for subproblem, solution in held:
        total += subproblem.space * mean_storage(solution, times)
        if not price.is_free:
            unresolved = max(unresolved, _unresolved(subproblem, solution, clearing.periods))
    excess = max(float(np.max(total)) / capacity_of(case) - 1, clearing.excess, 0.0)
    summary = summary | {
        "price_mean": float(price.means(times[[0, -1]])[0] + price.final / horizon),
        "capacity_excess": excess,
        "price_iterations": clearing.rounds,
        "price_residual": clearing.residual,
    }
    if not clearing.cleared or excess > LIMIT:
        residual = max(summary["residual"], clearing.residual, excess)
        failed = {"cost_error": None, "aggregates_error": None, "residual": residual}
        return _failing(summary | failed), [_not_cleared(case, residual, excess)]
    if summary["cost_error"] is not None:
        error = clearing.unused / (abs(summary["cost"]) or 1.0)
        summary["cost_error"] += error
        summary["aggregates_error"] += unresolved
        if case.solver.accuracy and summary["cost_error"] > case.solver.accuracy < 10 * error:
            return _failing(summary), [_COARSE_PRICE]
    return summary, []


def _unresolved(subproblem: Subproblem, solution: Solution, periods: int) -> float:
    """What the price's periods leave open of a mean control, as a share of its range.

    The control bends where the cache fills, and that time is known only to a period. So its error
    is about that of the chords between the periods' ends.
    """
    ends = np.linspace(0, solution.case.time.horizon, periods + 1)
    means, worst = solution.aggregates(ends[1:-1]), 0.0
    for name, (low, high) in subproblem.problem.plan.problem.formulas.bounds(ends).items():
        worst = max(
            worst, np.abs(np.diff(means[name], 2)).max(initial=0.0) / 8 / np.max(high - low)
        )
    return float(worst)


_COARSE_PRICE = (
    "solver.accuracy is not reached, as the time steps are too long for the price to fill the "
    "capacity closely. Raise time.steps."
)


def _failing(summary: dict[str, Any]) -> dict[str, Any]:
    return summary | {key: False for key in ("converged", "accuracy_met") if key in summary}


def _not_cleared(case: Case, residual: float, excess: float) -> str:
    miss = f"exceed it by {excess:.2%}" if excess > LIMIT else f"miss it by up to {residual:.2%}"
    return (
        f"no price was found that just fills catalogue.capacity: at the best, the contents {miss}. "
        "Add --resume to try further. If that gains nothing, a content's storage may jump as the "
        "price moves, or its own iteration may fail: refine states.storage.cells"
        f"{or_noise(case)}."
    )

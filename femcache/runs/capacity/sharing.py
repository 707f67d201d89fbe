"""What the solve of a catalogue does and reports besides, when its contents share a capacity."""

from typing import Any

import numpy as np

from femcache.case import Case
from femcache.case.catalogue import Price
from femcache.case.schema import or_noise
from femcache.results import Solution
from femcache.results.catalogue import mean_storage
from femcache.results.solution import open_result
from femcache.runs.capacity.clearing import DualAscent
from femcache.runs.capacity.subproblems import LIMIT, Subproblem
from femcache.runs.content import CheckedCase
from femcache.runs.job import Job
from femcache.solver.equilibrium.search import Search

_TIMES = 2049
_COARSE_PRICE = (
    "solver.accuracy is not reached, as the time steps are too long for the price to fill the "
    "capacity closely. Raise time.steps."
)


class Sharing(DualAscent):
    """The search for a price, and the stored solves that follow it."""

    _price: Price

    def priced(self) -> list[CheckedCase]:
        """Find the price in a folder that is claimed, and give the problems to store.

        Where the price is 0 they are those of the catalogue without a capacity.
        """
        self._price = self.clear()
        if self._price.is_free:
            return [each.problem for each in self._subproblems]
        return [each.priced(self._job, self._price) for each in self._subproblems]

    def search(self, group: Job, index: int) -> Search | None:
        """What the stored solve of one of those problems starts from."""
        if self._price.is_free:
            return None
        return self._rounds.search(group, self._subproblems[index], self._state.rounds)

    def judged(self, manifest: dict[str, Any]) -> dict[str, Any]:
        """The catalogue's manifest, with the price and how well it keeps the capacity."""
        places = {entry["id"]: entry["folder"] for entry in manifest["contents"]}
        subproblems = {places[each.name]: each for each in self._subproblems}
        summary, told = self._verdict(subproblems, manifest["summary"])
        return manifest | {
            "summary": summary,
            "warnings": [*told, *manifest["warnings"]],
            "price": self._price.model_dump(),
            "contents": [
                entry | {"size": subproblems[entry["folder"]].size} if entry["folder"] else entry
                for entry in manifest["contents"]
            ],
        }

    def _verdict(
        self, subproblems: dict[str, Subproblem], summary: dict[str, Any]
    ) -> tuple[dict[str, Any], list[str]]:
        """The summary under the capacity, and the warnings that are due.

        Args:
            subproblems: By the folders of their results.
            summary: As it would be without a capacity.
        """
        case, state, price = self._case, self._state, self._price
        times = np.linspace(0, case.time.horizon, _TIMES)
        total, unresolved = np.zeros(_TIMES), 0.0
        for place, subproblem in subproblems.items():
            solution = open_result(self._rounds.folder / place)
            total += subproblem.space * mean_storage(solution, times)
            if not price.is_free:
                unresolved = max(unresolved, _unresolved(subproblem, solution, self._periods.ends))
        excess = max(float(np.max(total)) / self._capacity - 1, state.excess, 0.0)
        summary = summary | {
            "price_mean": float(price.means(times[[0, -1]])[0] + price.final / case.time.horizon),
            "capacity_excess": excess,
            "price_iterations": state.rounds,
            "price_residual": state.least,
        }
        if not state.cleared or excess > LIMIT:
            residual = max(summary["residual"], state.least, excess)
            failed = {"cost_error": None, "aggregates_error": None, "residual": residual}
            return _failing(summary | failed), [_not_cleared(case, residual, excess)]
        if summary["cost_error"] is not None:
            error = state.unused / (abs(summary["cost"]) or 1.0)
            summary["cost_error"] += error
            summary["aggregates_error"] += unresolved
            if case.solver.accuracy and summary["cost_error"] > case.solver.accuracy < 10 * error:
                return _failing(summary), [_COARSE_PRICE]
        return summary, []


def _unresolved(subproblem: Subproblem, solution: Solution, ends: np.ndarray) -> float:
    """What the price's periods leave open of a mean control, as a share of its range.

    The control bends where the cache fills, and that time is known only to a period. So its error
    is about that of the chords between the periods' ends.
    """
    means, worst = solution.aggregates(ends[1:-1]), 0.0
    for name, (low, high) in subproblem.problem.plan.problem.formulas.bounds(ends).items():
        bend = np.abs(np.diff(means[name], 2)).max(initial=0.0)
        worst = max(worst, bend / 8 / np.max(high - low))
    return float(worst)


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

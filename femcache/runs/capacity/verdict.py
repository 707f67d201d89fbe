"""What a catalogue's summary says of its capacity, measured on the contents as they are stored."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.case.wording import or_noise
from femcache.results import Solution
from femcache.results.catalogue import mean_storage
from femcache.runs.capacity.clearing import Clearing
from femcache.runs.capacity.limits import LIMIT, capacity_of
from femcache.runs.capacity.tenant import Tenant

_TIMES = 2049


def judge(
    case: Case, clearing: Clearing, held: Iterable[tuple[Tenant, Solution]], summary: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The summary of a catalogue under its capacity, and the warnings that are due.

    Args:
        held: Each problem with its result.
        summary: As it would be without a capacity.
    """
    price, horizon = clearing.price, case.time.horizon
    times = np.linspace(0, horizon, _TIMES)
    total, unresolved = np.zeros(_TIMES), 0.0
    for tenant, solution in held:
        total += tenant.space * mean_storage(solution, times)
        if not price.is_free:
            unresolved = max(unresolved, _unresolved(tenant, solution, clearing.periods))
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


def _unresolved(tenant: Tenant, solution: Solution, periods: int) -> float:
    """What the price's periods leave open of the mean control, as a share of its range.

    The control bends where the cache fills, and that time is known only to a period. So its error
    is about that of the chords between the periods' ends.
    """
    ends = np.linspace(0, solution.case.time.horizon, periods + 1)
    low, high = tenant.problem.model.at(ends).control_range()
    bends = np.diff(solution.aggregates(ends[1:-1])["control"], 2)
    return float(np.abs(bends).max(initial=0.0) / 8 / np.max(high - low))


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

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

_TIMES = 2049


def judge(
    case: Case, clearing: Clearing, held: Iterable[tuple[float, Solution]], summary: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The summary of a catalogue under its capacity, and the warnings that are due.

    Args:
        held: Each problem's `Tenant.space` and result.
        summary: As it would be without a capacity.
    """
    price, horizon = clearing.price, case.time.horizon
    times = np.linspace(0, horizon, _TIMES)
    total = sum(space * mean_storage(solution, times) for space, solution in held)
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
        if case.solver.accuracy and summary["cost_error"] > case.solver.accuracy < 10 * error:
            return _failing(summary), [_COARSE_PRICE]
    return summary, []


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

"""A whole solve: the equilibrium, its error, and finer meshes until that is small enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.errors import InputError
from femcache.fem.equilibrium.ladder import Ladder
from femcache.fem.equilibrium.search import Search
from femcache.fem.equilibrium.stability import largest_eigenvalue
from femcache.fem.error import advice
from femcache.fem.error.estimate import Estimate, estimate_error
from femcache.fem.error.probes import Prober
from femcache.fem.error.sizes import MESH, TIME, Sizes, resized, sizes_of
from femcache.fem.error.sizing import first_case, next_sizes
from femcache.fem.game import Aggregates, Fields, Poll
from femcache.fem.plan import Plan
from femcache.models import Model


class Equilibrium(NamedTuple):
    """A solved case. Only `fields` differs between ranks."""

    case: Case
    """With the cells and the steps that `solver.accuracy` chose."""
    summary: dict[str, Any]
    aggregates: Aggregates
    """With their times, under "time"."""
    history: list[dict[str, float]]
    times: np.ndarray
    fields: Fields
    shares: dict[str, float]
    """Each direction's share of the cost's error, if they were measured."""
    warnings: list[str]
    parts: dict[str, float]
    """The model's named costs, if they were asked for."""


def find_equilibrium(
    case: Case,
    model: Model,
    plan: Plan,
    comm: MPI.Intracomm,
    start: Search | Aggregates | None,
    observe: Callable[[Search, bool], None],
    poll: Poll,
    shares: bool = False,
    itemise: bool = False,
) -> Equilibrium:
    """Solve a case.

    Args:
        plan: That of the case; with `solver.accuracy`, that of its `first_case`.
        start: A search to resume, or a similar solve's aggregates with their times.
        observe: As for `iterate`.
        shares: Measure each direction's share of the error, even where that takes longer.
        itemise: Measure the model's named costs, by one more forward sweep.
    """
    accuracy, ladder = case.solver.accuracy, Ladder(model, comm, start, observe, poll)
    first = case = first_case(case, comm.size) if accuracy else case
    level = ladder.approach(case, plan)

    def sized(sizes: Sizes) -> tuple[Case, Plan]:
        return resized(first, model, sizes, comm.size, plan.available, comm)

    if isinstance(start, Search) and start.sizes:
        case, plan = sized(start.sizes)
    while True:
        rung, sizes = ladder.solve(case, plan, level, itemise), sizes_of(case, plan)
        search, summary, estimate = ladder.search, rung.summary, None
        told = advice.on_density(case, summary) if rung.sound else [advice.FAILED]
        if summary["converged"] and (accuracy or shares or case.solver.estimate_error):
            solved = (summary["cost"], search)
            prober = Prober(case, model, plan, solved, comm, poll, ladder.indicators)
            try:
                estimate = estimate_error(prober, shares or bool(accuracy))
            except InputError as error:
                told.append(f"the cost's error could not be estimated. {error}")
        finer = _finer(case, plan, search, summary["cost"], estimate, sized)
        if finer is None:
            break
        (case, plan), level = finer, level + 1
        del rung

    told += advice.on_settling(rung.unsettled)
    if summary["converged"] and case.solver.check_stability:
        try:
            largest = largest_eigenvalue(case, model, plan, search, comm, poll)
            summary |= {"stable": largest < 1, "largest_eigenvalue": largest}
            told += advice.on_stability(largest)
        except InputError as error:
            told.append(f"the equilibrium's stability could not be checked. {error}")
    if estimate:
        summary["cost_error"] = estimate.total
        told += advice.on_error(case, sizes, estimate)
    if accuracy:
        met = bool(estimate and estimate.total <= accuracy)
        summary |= {"converged": met, "accuracy_met": met}
        summary |= {f"{name}_cells": n for name, n in sizes.items() if name not in (MESH, TIME)}
    return Equilibrium(
        case, summary, rung.aggregates, search.history, plan.times, rung.fields,
        estimate.shares if estimate else {}, told, rung.parts,
    )  # fmt: skip


def _finer(
    case: Case,
    plan: Plan,
    search: Search,
    cost: float,
    estimate: Estimate | None,
    sized: Callable[[Sizes], tuple[Case, Plan]],
) -> tuple[Case, Plan] | None:
    """The case to solve next, if the accuracy asks for one and can be reached."""
    if not (case.solver.accuracy and estimate and estimate.total > case.solver.accuracy):
        return None
    sizes = sizes_of(case, plan)
    wanted = next_sizes(case, plan, sizes, estimate.shares, search.tried)
    if wanted is None:
        return None
    try:
        finer = sized(wanted)
    except InputError:  # for want of memory
        return None
    search.tried.append({"sizes": sizes, "cost": cost, "shares": estimate.shares})
    search.sizes = wanted
    return finer

"""A whole solve: the equilibrium, its error, and finer meshes until that is small enough."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem import options
from femcache.fem.equilibrium.ladder import Ladder, Rung
from femcache.fem.equilibrium.search import Search
from femcache.fem.equilibrium.stability import largest_eigenvalue
from femcache.fem.error import advice
from femcache.fem.error.estimate import Estimate, estimate_error
from femcache.fem.error.probes import Prober
from femcache.fem.error.sizes import MESH, TIME, Sizes, resized, scaled, sizes_of
from femcache.fem.error.sizing import first_case, next_sizes
from femcache.fem.game import Aggregates, Fields, Poll
from femcache.fem.plan import Plan
from femcache.models import Model
from femcache.support.errors import InputError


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
    aggregate_errors: dict[str, float]
    """As in `Estimate`, if there is one."""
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
    options.start_watching()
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
        told = advice.on_solve(case, rung)
        if summary["converged"] and (accuracy or shares or case.solver.estimate_error):
            solved = (summary["cost"], rung.aggregates, search)
            prober = Prober(case, model, plan, solved, comm, poll, ladder.indicators)
            try:
                estimate = estimate_error(prober, shares or bool(accuracy))
            except InputError as error:
                told.append(f"the cost's error could not be estimated. {error}")
        finer = _finer(case, plan, search, rung, estimate, sized)
        if finer is None:
            break
        (case, plan), level = finer, level + 1
        del rung

    if summary["converged"] and case.solver.check_stability:
        try:
            largest = largest_eigenvalue(case, model, plan, search, comm, poll)
            summary |= {"stable": largest < 1, "largest_eigenvalue": largest}
            told += advice.on_stability(largest)
        except InputError as error:
            told.append(f"the equilibrium's stability could not be checked. {error}")
    if estimate:
        summary["cost_error"] = estimate.total
        summary["aggregates_error"] = _worst_share(case, model, rung.aggregates["time"], estimate)
        if accuracy or not advice.is_supplied(case, rung):
            told += advice.on_error(case, sizes, estimate)
    told += options.unheeded(case.solver.petsc)
    if accuracy:
        met = bool(estimate and estimate.total <= accuracy)
        summary |= {"converged": met, "accuracy_met": met}
        summary |= {f"{name}_cells": n for name, n in sizes.items() if name not in (MESH, TIME)}
    return Equilibrium(
        case, summary, rung.aggregates, search.history, plan.times, rung.fields,
        estimate.shares if estimate else {}, estimate.aggregates if estimate else {}, told,
        rung.parts,
    )  # fmt: skip


def _worst_share(case: Case, model: Model, times: np.ndarray, estimate: Estimate) -> float:
    """The largest error of the control's mean or of an axis's, as a share of its range."""
    ranges = {name: axis.range for name, axis in case.states.meshed.items()}
    ranges["control"] = list(model.at(times).control_range())
    return max(
        float(estimate.aggregates[name] / np.max(high - low))
        for name, (low, high) in ranges.items()
    )


def _finer(
    case: Case,
    plan: Plan,
    search: Search,
    rung: Rung,
    estimate: Estimate | None,
    sized: Callable[[Sizes], tuple[Case, Plan]],
) -> tuple[Case, Plan] | None:
    """The case to solve next, if the accuracy asks for one and can be reached."""
    accuracy, sizes = case.solver.accuracy, sizes_of(case, plan)
    if not accuracy or (estimate and estimate.total <= accuracy):
        return None
    wanted = None
    if estimate:
        wanted = next_sizes(case, plan, sizes, estimate.shares, search.tried)
    elif not search.sizes and (rung.summary["converged"] or not rung.sound):
        # The first mesh is so coarse that Newton's method may fail on it, or on a coarser one.
        wanted = scaled(sizes, dict.fromkeys(sizes, 2))
    if wanted is None:
        return None
    wanted = search.sizes | wanted  # a capacity may have asked for more steps
    try:
        finer = sized(wanted)
    except InputError:  # for want of memory
        return None
    if estimate:
        found = {"sizes": sizes, "cost": rung.summary["cost"], "shares": estimate.shares}
        for key, arrays in (("aggregates", rung.aggregates), ("errors", estimate.errors)):
            found[key] = {name: array.tolist() for name, array in arrays.items()}
        search.tried.append(found)
    search.sizes = wanted
    return finer

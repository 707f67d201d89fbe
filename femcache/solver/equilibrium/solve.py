"""A whole solve: the equilibrium, its error, and finer meshes until that is small enough."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.problem.definition import Problem
from femcache.solver import solvers
from femcache.solver.equilibrium.derivative import largest_eigenvalue
from femcache.solver.equilibrium.estimate import Estimate, estimate_error
from femcache.solver.equilibrium.probes import Prober
from femcache.solver.equilibrium.search import Observer, Search
from femcache.solver.equilibrium.sequencing import GridSequence, Level
from femcache.solver.game import Aggregates, Poll
from femcache.solver.method import MESH, TIME, Method, Plan, Sizes, scaled
from femcache.solver.recording import Recorder
from femcache.support.errors import InputError

_AIM = 0.8  # of the target: nearer to 1 needs fewer cells, and a near miss costs a further solve
_LEAST_LEAP, _LEAP = 1.2, 2.5  # by which a size grows: more solves against overshooting
_LAST_LEAP = 4.0  # up to which a size goes all the way at once
_PESSIMISM = 5  # by which a coarser mesh commonly overstates the next one's error
_PASSING = 1e-3  # of a passing mesh's error, its residual: work against noise in its shares
_HOURS = 3600  # an iteration that would take longer is out of reach
_WORTH_ASKING = 2  # seconds of an iteration; coarser meshes predict too gloomily to give up on


class Settings(NamedTuple):
    """How far to take a solve."""

    max_iterations: int = 400
    """On each mesh."""
    accuracy: float | None = None
    """The relative error that is wanted in the cost."""
    estimate_error: bool = True
    check_stability: bool = True
    coarse_start: bool = True


class Equilibrium(NamedTuple):
    """A solved problem."""

    level: Level
    """The last mesh."""
    search: Search
    estimate: Estimate | None
    failures: dict[str, str]
    """Why the "error" or the "stability" could not be found."""
    unheeded: list[str]
    """Warnings of the PETSc options that had no effect."""


def first_plan(
    problem: Problem,
    method: Method,
    accuracy: float | None,
    ranks: int,
    available: float,
    comm: MPI.Intracomm,
) -> Plan:
    """As `Method.plan`. With an accuracy, it is for the coarse mesh that refinement starts from."""
    if accuracy:
        sizes = {}
        for name, axis in () if method.grid.file else problem.axes.items():
            unknowns = min(max(axis.span / axis.initial.std, 8), 16)  # about one to a deviation
            cells = math.ceil(unknowns / method.degree - 1e-9)
            sizes[name] = method.least_cells(problem) if name == problem.controlled else cells
        # The iteration's own error must not pass for the mesh's.
        method = replace(method.resized(sizes), tolerance=min(method.tolerance, accuracy / 100))
    return method.plan(problem, ranks, available, comm)


def find_equilibrium(
    plan: Plan,
    settings: Settings,
    comm: MPI.Intracomm,
    start: Search | Aggregates | None = None,
    observe: Observer = lambda *_: None,
    poll: Poll = lambda *_: None,
    shares: bool = False,
    itemise: bool = False,
    recorder: Recorder | None = None,
) -> Equilibrium:
    """Solve a problem. Every rank of `comm` calls this.

    Args:
        plan: From `first_plan`.
        start: A search to resume, or a similar solve's aggregates with their times.
        shares: Measure each direction's share of the error, even where that takes longer.
        itemise: Measure the named costs, by one more forward sweep.
        recorder: Takes the fields, as they are made.
    """
    solvers.start_watching()
    first, accuracy = plan, settings.accuracy
    sequence = GridSequence(comm, start, settings.max_iterations, observe, poll)
    number = sequence.approach(plan, settings.coarse_start)
    if isinstance(start, Search) and start.sizes:
        plan = first.remade(first.method, start.sizes, comm)
    conclude = partial(sequence.solve, recorder=recorder or Recorder(), itemise=itemise)
    estimate: Estimate | None = None
    failures: dict[str, str] = {}
    following: Plan | None = None

    def judge(level: Level) -> bool:
        """Estimate a level's error, and plan the next if one is to follow."""
        nonlocal estimate, following
        search, estimate, following = sequence.search, None, None
        failures.clear()
        if level.summary["converged"] and (accuracy or shares or settings.estimate_error):
            try:
                prober = Prober(level, search, accuracy, comm, poll)
                estimate = estimate_error(prober, shares or bool(accuracy))
            except InputError as error:
                failures["error"] = str(error)
        if wanted := _next_sizes(level, search, estimate, accuracy):
            wanted = search.sizes | wanted  # a caller may have asked for more steps
            with suppress(InputError):  # for want of memory
                following = first.remade(first.method, wanted, comm)
                search.tried += [_record(level, estimate)] if estimate else []
                search.sizes = wanted
        return following is not None

    while True:
        expected = _expected_error(plan, sequence.search.tried if sequence.begun else [])
        if not accuracy:
            judge(level := conclude(plan, number))
        elif expected <= _PESSIMISM * accuracy and _may_stay_open(plan, comm):
            level = conclude(plan, number, passing=judge)
        else:
            loose = _PASSING * min(expected, 10 * accuracy) * (expected > _PESSIMISM * accuracy)
            judge(level := sequence.pass_through(plan, number, max(loose, plan.method.tolerance)))
        if not following:
            break
        plan, number = following, number + 1
    if not level.record:  # it has turned out to be the last
        level = conclude(plan, number)
    search, summary = sequence.search, level.summary
    estimate = estimate if summary["converged"] else None

    if summary["converged"] and settings.check_stability:
        try:
            largest = largest_eigenvalue(plan, search, comm, poll)
            summary |= {"stable": largest < 1, "largest_eigenvalue": largest}
        except InputError as error:
            failures["stability"] = str(error)
    if estimate:
        summary |= {"cost_error": estimate.total, "aggregates_error": _worst_share(level, estimate)}
    if accuracy:
        met = bool(estimate and estimate.total <= accuracy)
        summary |= {"converged": met, "accuracy_met": met}
        summary |= {
            f"{name}_cells": n for name, n in plan.sizes.items() if name not in (MESH, TIME)
        }
    unheeded = solvers.unheeded(plan.method.options)
    return Equilibrium(level, search, estimate, failures, unheeded)


def _may_stay_open(plan: Plan, comm: MPI.Intracomm) -> bool:
    """Whether the error can be estimated beside a plan's game, which then need not be repeated."""
    everyone = plan.method.shares(plan, comm.size).ranks == comm.size
    return everyone and 4 * plan.memory <= plan.available


def _worst_share(level: Level, estimate: Estimate) -> float:
    """The largest error of the control's mean or of an axis's, as a share of its range."""
    problem = level.plan.problem
    bounds = problem.bounds(level.aggregates["time"])
    return max(
        float(estimate.aggregates[name] / np.max(bounds[name][1] - bounds[name][0]))
        for name in (*problem.agent.controls(), *problem.axes, *problem.modes)
    )


def _record(level: Level, estimate: Estimate) -> dict[str, Any]:
    """An entry of `Search.tried`."""
    found = {"sizes": level.plan.sizes, "cost": level.summary["cost"], "shares": estimate.shares}
    for key, arrays in (("aggregates", level.aggregates), ("errors", estimate.errors)):
        found[key] = {name: array.tolist() for name, array in arrays.items()}
    return found


def _next_sizes(
    level: Level, search: Search, estimate: Estimate | None, accuracy: float | None
) -> Sizes | None:
    """Sizes nearer to the accuracy, unless it is met or out of reach."""
    plan, sizes = level.plan, level.plan.sizes
    if not accuracy or (estimate and estimate.total <= accuracy):
        return None
    if not estimate:
        # The first mesh is so coarse that Newton's method may fail on it, or on a coarser one.
        worth_trying = not search.sizes and (level.summary["converged"] or not level.sound)
        return scaled(sizes, dict.fromkeys(sizes, 2)) if worth_trying else None
    orders = {name: _order(plan, name, estimate.shares[name], search.tried) for name in sizes}
    powers = {name: sum(plan.method.growth(plan.problem, name)) for name in sizes}
    factors = _allocate(estimate.shares, orders, powers, _AIM * accuracy)
    if plan.seconds() > _WORTH_ASKING and plan.seconds(factors, plan.ranks) > _HOURS:
        return None
    # The aim leaves room for a direction that nearly has its part.
    least = 1.05 if max(factors.values()) > 1.3 else 1.0
    leaps = {name: _leap(k) for name, k in factors.items() if k > least}
    main = plan.costliest
    # The cheap directions settle first, while that costs little.
    if main in plan.problem.axes and any(k > 1.3 for name, k in factors.items() if name != main):
        leaps = {name: min(k, 2) for name, k in leaps.items() if name != main}
    return scaled(sizes, leaps)


def _leap(factor: float) -> float:
    """All the way to a factor, or else so far that the next mesh is much finer again."""
    return max(factor, _LEAST_LEAP) if factor <= _LAST_LEAP else min(factor / 2, _LEAP)


def _expected_error(plan: Plan, tried: list[dict[str, Any]]) -> float:
    """What the mesh before a plan's foretells of its error. The first is taken to be too coarse."""
    if not tried:
        return math.inf
    before, shares = tried[-1]["sizes"], tried[-1]["shares"]
    return sum(
        share * (before[name] / plan.sizes[name]) ** plan.method.order(plan.problem, name)[0]
        for name, share in shares.items()
    )


def _order(plan: Plan, name: str, share: float, tried: list[dict[str, Any]]) -> float:
    """The rate at which a direction's share falls: as last seen, within what the method can do."""
    (expected, best), size = plan.method.order(plan.problem, name), plan.sizes[name]
    smaller = [each for each in tried if each["sizes"][name] < size]
    if not (smaller and share):
        return expected
    before, was = smaller[-1]["sizes"][name], smaller[-1]["shares"][name]
    return min(max(math.log(was / share + 1e-300) / math.log(size / before), 1), best)


def _allocate(
    shares: dict[str, float], orders: dict[str, float], powers: dict[str, int], target: float
) -> dict[str, float]:
    """Factors for the sizes that bring the shares' sum to the target.

    The work is a product of `powers` of the sizes. It is least when each share is in proportion to
    its power over its order. A direction that is within its part already stays as it is.
    """
    claims = {name: powers[name] / orders[name] for name in shares}
    factors = dict.fromkeys(shares, 1.0)
    for name in sorted(shares, key=lambda name: shares[name] / claims[name]):
        part = min(target * claims[name] / sum(claims.values()), shares[name])
        if part < shares[name]:
            factors[name] = (shares[name] / part) ** (1 / orders[name])
        target -= part
        del claims[name]
    return factors

"""A whole solve: the equilibrium, its error, and finer meshes until that is small enough."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.structure import structure_of
from femcache.problem.variants import FELT, MASS
from femcache.solver import solvers
from femcache.solver.equilibrium.derivative import NEUTRAL, largest_eigenvalue
from femcache.solver.equilibrium.equilibria import stable_guess
from femcache.solver.equilibrium.estimate import Estimate, estimate_error
from femcache.solver.equilibrium.iteration import Observer
from femcache.solver.equilibrium.optima import cheaper_plan
from femcache.solver.equilibrium.probes import Prober
from femcache.solver.equilibrium.refining import FAILING, Goal, expected_need, replanned
from femcache.solver.equilibrium.search import Search
from femcache.solver.equilibrium.sequencing import GridSequence, Level
from femcache.solver.game import Aggregates, Poll
from femcache.solver.method import MESH, SMOOTHING, TIME, Method, Plan
from femcache.solver.recording import Recorder
from femcache.support.errors import InputError

_TARGET = 2e-3  # the relative error of the cost that is aimed at, unless an accuracy is asked for
_SECONDS, _HOURS = 3.0, 3600.0  # of `Plan.seconds`, at which it stops without an accuracy, and with
_PESSIMISM = 5  # by which a coarser mesh commonly overstates the next one's error
_PASSING = 1e-3  # of a passing mesh's error, its residual: work against noise in its shares


class Settings(NamedTuple):
    """How far to take a solve."""

    max_iterations: int = 400
    """On each mesh."""
    accuracy: float | None = None
    """The relative error that is wanted in the cost. It frees every direction."""
    estimate_error: bool = True
    check_stability: bool = True
    coarse_start: bool = True
    free: Collection[str] = ()
    """The directions whose sizes the solve may choose."""


class Equilibrium(NamedTuple):
    """A solved problem."""

    level: Level
    """The last mesh."""
    search: Search
    estimate: Estimate | None
    failures: dict[str, str]
    """Why the "error" or the "stability" could not be found."""
    unmet: dict[str, float]
    """If refinement has stopped short of its target, the needs of the free directions."""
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
            unknowns = min(max(axis.span / problem.start[name].std, 8), 16)  # one to a deviation
            cells = math.ceil(unknowns / method.degree - 1e-9)
            steered = name in structure_of(problem).steered or name == problem.last
            sizes[name] = method.least_cells(problem) if steered else cells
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
    recorder: Recorder | None = None,
    choosing: bool = False,
) -> Equilibrium:
    """Solve a problem. Every rank of `comm` calls this.

    Args:
        plan: From `first_plan`.
        start: A search to resume, or a similar solve's aggregates with their times.
        shares: Measure each direction's share of the error, even where that takes longer.
        recorder: Takes the fields, as they are made.
        choosing: Look for another equilibrium if this one is unstable, or a planner's may be local.
    """
    solvers.start_watching()

    def solved(start: Search | Aggregates | None) -> Equilibrium:
        sequence = GridSequence(comm, start, settings.max_iterations, observe, poll)
        solve = _Solve(plan, settings, sequence, comm, poll, shares)
        return solve.finish(solve.refine(recorder or Recorder()))

    found, problem = solved(start), plan.problem
    level, guess, bound = found.level, None, math.inf
    # A cost ranks nothing if it leaves out a price, or the discounted way to a steady state.
    ranked = problem.social and not (
        problem.multiplier or (problem.stationary and problem.discount)
    )
    if choosing and ranked and level.summary["stable"] is not None:
        guess, bound = cheaper_plan(level, comm, poll)
    if choosing and not guess and level.summary["stable"] is False:
        guess = stable_guess(level.plan, comm, poll)
    if not guess:
        return found
    summary = (other := solved(guess)).level.summary
    cheaper = summary["converged"] and summary["cost"] < level.summary["cost"]
    # That has taken the place of the first one's fields.
    found = other if (cheaper if ranked else summary["stable"]) else solved(level.aggregates)
    if found.level.summary["cost"] > bound:
        found.failures["optimum"] = f"{bound:.4g}"
    return found


class _Solve:
    """One search, on ever finer meshes."""

    def __init__(
        self,
        first: Plan,
        settings: Settings,
        sequence: GridSequence,
        comm: MPI.Intracomm,
        poll: Poll,
        shares: bool,
    ) -> None:
        self._first, self._settings, self._sequence = first, settings, sequence
        self._comm, self._poll, self._shares = comm, poll, shares
        self._goal = self._usual = Goal(settings.free, _TARGET, max(_SECONDS, 4 * first.seconds()))
        if settings.accuracy:
            self._goal = Goal(first.sizes, settings.accuracy, _HOURS)
        self._estimate: Estimate | None = None
        self._failures: dict[str, str] = {}

    def refine(self, recorder: Recorder) -> Level:
        """Solve until no finer mesh is to follow, and record the last."""
        plan, sequence, accuracy = self._first, self._sequence, self._settings.accuracy
        number = sequence.approach(plan, self._settings.coarse_start)
        if sequence.begun and sequence.search.sizes:
            plan = replanned(plan, sequence.search.sizes, sequence.search.gradings, self._comm)
        conclude = partial(sequence.solve, recorder=recorder)
        while True:
            tried, target = sequence.search.tried if sequence.begun else [], self._goal.target
            expected = expected_need(plan, tried) if accuracy or tried else 0.0
            if expected > _PESSIMISM * target:
                loose = max(_PASSING * min(expected, 10 * target), plan.method.tolerance)
                level = sequence.pass_through(plan, number, loose)
            else:
                level = conclude(plan, number)
            self._measure(level)
            following = self._following(level)
            if not (following or level.record):  # the stored fields may still ask for more steps
                following = self._following(level := conclude(plan, number))
            if not following:
                return level
            plan, number = following, number + 1

    def finish(self, level: Level) -> Equilibrium:
        """Check the last mesh's stability, and complete its summary."""
        settings, search, summary = self._settings, self._sequence.search, level.summary
        if level.outline.blame and not summary["converged"]:
            raise InputError(level.outline.blame)
        estimate = self._estimate if summary["converged"] else None
        if summary["converged"] and settings.check_stability:
            try:
                largest = largest_eigenvalue(level.plan, search, self._comm, self._poll)
                summary |= {"stable": largest < NEUTRAL, "largest_eigenvalue": largest}
            except InputError as error:
                self._failures["stability"] = str(error)
        needs = self._goal.needs(level, estimate) if estimate else {}
        if "error" in self._failures and search.tried:  # all that is known is the last mesh's
            needs = search.tried[-1]["shares"]
        excess = sum(needs.values()) / self._goal.target
        summary["converged"] = summary["converged"] and excess <= FAILING
        if estimate:
            unsettled = level.unsettled * structure_of(level.plan.problem).noisy
            summary |= {
                "cost_error": max(estimate.total, level.gaps.get("cost", 0.0), unsettled),
                "aggregates_error": _worst_share(level, estimate),
            }
        if settings.accuracy:
            met = bool(estimate and excess <= 1)
            summary |= {"converged": met, "accuracy_met": met}
            cells = level.plan.sizes.keys() - {MESH, TIME, SMOOTHING}
            summary |= {f"{n}_cells": size for n, size in level.plan.sizes.items() if n in cells}
        unheeded = solvers.unheeded(level.plan.method.options)
        unmet = needs if excess > 1 else {}
        return Equilibrium(level, search, estimate, self._failures, unmet, unheeded)

    @property
    def _estimating(self) -> bool:
        return bool(self._settings.accuracy or self._shares or self._settings.estimate_error)

    def _measure(self, level: Level) -> None:
        """Estimate a level's error."""
        self._estimate, self._failures, goal = None, {}, self._goal
        if self._estimating and level.summary["converged"]:
            strict, search = bool(self._settings.accuracy), self._sequence.search
            try:
                prober = Prober(level, search, strict, self._comm, self._poll)
                self._estimate = estimate_error(prober, goal.free, goal.target, self._shares)
            except InputError as error:
                self._failures["error"] = str(error)

    def _following(self, level: Level) -> Plan | None:
        """The next level's plan, if one is to follow."""
        goal, search, estimate = self._goal, self._sequence.search, self._estimate
        wanted = goal.next_sizes(level, search, estimate) if self._estimating else None
        if estimate and not wanted and goal is not self._usual:
            # An accuracy leaves the deviations as they would be without it, at as much work.
            spreads = estimate._replace(needs=estimate.spreads)
            wanted = self._usual.next_sizes(level._replace(record=None), search, spreads)
        if not wanted:
            return None
        wanted = search.sizes | wanted  # a caller may have asked for more steps
        gradings = search.gradings | goal.gradings(level, estimate)
        try:
            plan = replanned(self._first, wanted, gradings, self._comm)
        except InputError:  # for want of memory
            return None
        if estimate:
            needs = goal.needs(level, estimate)
            vectors = {name: error.tolist() for name, error in estimate.errors.items()}
            search.tried.append({"sizes": level.plan.sizes, "shares": needs, "vectors": vectors})
        search.sizes, search.gradings = wanted, gradings
        return plan


def _worst_share(level: Level, estimate: Estimate) -> float:
    """The largest error of a mean as a share of its range, or of a field as a share of its size."""
    problem = level.plan.problem
    bounds = problem.bounds(level.aggregates["time"])
    names = *problem.formulas.lows, *problem.axes, *problem.modes
    spans = {name: np.max(bounds[name][1] - bounds[name][0]) for name in names}
    spans |= {FELT + n: level.outline.sizes[FELT + n] or 1.0 for n in problem.formulas.fields}
    spans |= {MASS: 1.0} if problem.absorbs else {}
    errors = {name: max(estimate.aggregates[name], level.gaps.get(name, 0.0)) for name in spans}
    return max(float(errors[name] / span) for name, span in spans.items())

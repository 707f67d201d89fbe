"""The distinct problems of a catalogue, as they answer the prices that are tried."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.case.catalogue import Price
from femcache.case.problem import problem_of, size_of
from femcache.case.schema import Time
from femcache.mesh.grid import normal_masses
from femcache.models.own.identity import model_hash
from femcache.problem.structure import structure_of
from femcache.results.format import SEARCHES
from femcache.runs.adapter import settings_of
from femcache.runs.arguments import Start, guess_from
from femcache.runs.content import CheckedCase
from femcache.runs.job import Job, farm_each
from femcache.runs.storing.checkpoint import load_checkpoint, save_checkpoint
from femcache.solver.equilibrium.refining import replanned
from femcache.solver.equilibrium.search import Search
from femcache.solver.equilibrium.sequencing import GridSequence, coarse_methods
from femcache.solver.equilibrium.solve import find_equilibrium
from femcache.solver.game import Aggregates
from femcache.solver.method import TIME, Method, Plan, Sizes
from femcache.support.errors import InputError, writing

LIMIT = 1e-3
"""The most that a converged catalogue exceeds its capacity by, as a share of it."""

_MOST_DISCOUNT = 30.0  # times the horizon; later charges are lost in the rounding of earlier ones


def foresight(time: Time) -> float:
    """About the sum of the charges of a price of 1."""
    return 1.0 if time.stationary else time.horizon / max(1.0, time.discount * time.horizon)


class Subproblem:
    """A problem, and the space that its contents take.

    A *depth* counts the coarse meshes below the problem's own, which has depth 0.

    Args:
        name: The id of its first content.
        copies: How many contents have this problem.

    Attributes:
        size: That of one content.
        space: That of all its contents.
    """

    def __init__(self, name: str, problem: CheckedCase, copies: int) -> None:
        self.name, self.problem = name, problem
        self.size = size_of(problem.case, problem.plan.problem.formulas)
        self.space = copies * self.size
        self.span = float(np.ptp(problem.case.states.storage.range))

    @cached_property
    def methods(self) -> list[Method]:
        """The method at each depth."""
        plan = self.problem.plan
        return [plan.method, *reversed(coarse_methods(plan.problem, plan.method))]

    def initial(self) -> float:
        """The mean storage at time 0, on a mesh that fills its box."""
        problem = self.problem.plan.problem
        if problem.formulas.initial:
            return problem.start["storage"].mean
        points = (axis := problem.axes["storage"]).points(2**14)
        return float(normal_masses(points, axis.initial) @ points)

    def cost_scale(self) -> float:
        """A rough size of the charges, per unit of space, that change what a node does."""
        problem = self.problem.plan.problem
        terminal = problem.formulas("terminal", problem.sample(256))["terminal"]
        whole = structure_of(problem).cost_scale * foresight(self.problem.case.time)
        whole += float(np.ptp(terminal))
        return (whole or 1.0) / (self.size * self.span)

    def periods(self, job: Job, depth: int, sizes: Sizes) -> int:
        """How many periods of a price its time steps can tell apart."""
        return self._sized(job, depth, sizes).steps // 2

    def answer(
        self,
        job: Job,
        price: Price,
        depth: int,
        start: Search | Aggregates | None,
        tolerance: float,
    ) -> tuple[np.ndarray, np.ndarray, Search]:
        """The equilibrium at a price: some times, the mean storage then, and its search."""
        known = start if isinstance(start, Search) else None
        sizes, gradings, level = (
            (known.sizes, known.gradings, known.level) if known else ({}, {}, 0)
        )
        plan = self._at(price, self._sized(job, depth, sizes, gradings))
        limit = self.problem.case.solver.max_iterations
        sequence = GridSequence(job.comm, start, limit, job.poll, job.poll)
        path = sequence.mean_path(plan, max(len(self.methods) - 1 - depth, level), tolerance)
        return *path, sequence.search

    def refined(self, job: Job, start: Search | None, price: Price) -> Search:
        """Let refinement choose the mesh at a price. The search then has its sizes."""
        settings = settings_of(self.problem.case)._replace(check_stability=False)
        plan = self._at(price, self.problem.plan)
        return find_equilibrium(plan, settings, job.comm, start, job.poll, job.poll).search

    def with_halved_steps(self, job: Job, search: Search | None) -> Search:
        """A search of its own, with twice the time steps."""
        assert search
        search.sizes = search.sizes | {TIME: 2 * self._sized(job, 0, search.sizes).steps}
        return search

    def priced(self, job: Job, price: Price) -> CheckedCase:
        """The problem that is stored. Every rank of the job calls this."""
        case, model = self.problem.case.updated({"price": price.model_dump()}), self.problem.model
        digest = job.on_root(lambda: case.digest(model_hash(case, model)))
        return CheckedCase(case, model, self._at(price, self.problem.plan), digest)

    def _at(self, price: Price, plan: Plan) -> Plan:
        case = self.problem.case.updated({"price": price.model_dump()})
        return replace(plan, problem=problem_of(case, plan.problem.formulas))

    def _sized(self, job: Job, depth: int, sizes: Sizes, gradings: Mapping[str, Any] = {}) -> Plan:
        plan, method = self.problem.plan, self.methods[min(depth, len(self.methods) - 1)]
        if sizes:
            return replanned(plan, sizes, gradings, job.comm)
        return plan if method is plan.method else plan.remade(method, {TIME: plan.steps}, job.comm)


class Rounds:
    """Numbered rounds. Each problem starts from the search that it saved in the round before.

    Rounds take turns in two files, so one that was cut short can be repeated, on any ranks.

    Args:
        case: The catalogue's. What can be seen to be wrong with its capacity is refused at once.
        problems: The distinct problems, by the id of the first content that has each.
        digests: That of each content's problem, or None if it is idle.
    """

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
        self.job, self.case, self.folder, self.start = job, case, folder, start
        self._groups, copies = groups, Counter(digests)
        self.subproblems = [Subproblem(name, x, copies[x.digest]) for name, x in problems.items()]
        job.on_root(lambda: _check_capacity(case, self.subproblems))

    def total(
        self, number: int, price: Price, depth: int, times: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, float]:
        """The space that is taken at some times, and the doubt that the residuals leave in it."""

        def ask(group: Job, subproblem: Subproblem) -> np.ndarray:
            saved = self.search(group, subproblem, number)
            start = saved or guess_from(self.start, subproblem.name)
            known, means, search = subproblem.answer(group, price, depth, start, tolerance)
            self._save(group, subproblem, number, search)
            storage = np.interp(times, known, means)
            return subproblem.space * np.append(storage, subproblem.span * search.least)

        sums = np.sum(farm_each(self.job, self._groups, self.subproblems, ask), axis=0)
        return sums[:-1], float(sums[-1])

    def resize(
        self, number: int, change: Callable[[Subproblem, Job, Search | None], Search]
    ) -> list[Sizes]:
        """Change each problem's mesh by a method of `Subproblem`, and give the new sizes."""

        def ask(group: Job, subproblem: Subproblem) -> Sizes:
            search = change(subproblem, group, self.search(group, subproblem, number))
            self._save(group, subproblem, number, search)
            return search.sizes

        return farm_each(self.job, self._groups, self.subproblems, ask)

    def search(self, group: Job, subproblem: Subproblem, number: int) -> Search | None:
        """What a problem starts a round from."""
        path = self._file(subproblem, number - 1)
        saved = group.on_root(lambda: load_checkpoint(path)) if number else None
        return saved and saved.reopened()

    def _save(self, group: Job, subproblem: Subproblem, number: int, search: Search) -> None:
        path, digest = self._file(subproblem, number), subproblem.problem.digest
        group.on_root(writing(self.folder)(lambda: save_checkpoint(path, digest, search)))

    def _file(self, subproblem: Subproblem, number: int) -> Path:
        return self.folder / SEARCHES / subproblem.problem.digest[:16] / f"{number % 2}.npz"


def _check_capacity(case: Case, subproblems: Sequence[Subproblem]) -> None:
    time = case.time
    if time.stationary:
        return
    if time.discount * time.horizon > _MOST_DISCOUNT:
        raise InputError(
            f"{case.source}: catalogue.capacity needs time.discount times time.horizon to be at "
            f"most {_MOST_DISCOUNT:g}. Shorten the horizon, or set time.stationary = true."
        )
    initial = sum(subproblem.space * subproblem.initial() for subproblem in subproblems)
    if not case.mesh.file and (error := overfull(case, initial)):
        raise error


def overfull(case: Case, initial: float, meshed: bool = False) -> InputError | None:
    """The error for a capacity below the total at time 0, exact or as the meshes have it."""
    if case.time.stationary or initial <= capacity_of(case) * (1 + LIMIT / 4):
        return None
    where, finer = (" on their mesh", ", or refine the mesh") if meshed else ("", "")
    return InputError(
        f"{case.source}: catalogue.capacity = {capacity_of(case):g} is less than the {initial:.6g} "
        f"that the contents hold at time 0{where}, which is the sum of size times mean "
        "storage. Raise the capacity, which has the unit of the sizes, or lower the mean and the "
        f"std of states.storage.initial{finer}."
    )


def unkeepable(case: Case, time: float, share: float) -> InputError:
    """The error for contents that hold this share of the capacity at any price."""
    when = "" if case.time.stationary else f" at time {time:.3g}"
    return InputError(
        f"{case.source}: no policy keeps to catalogue.capacity = {capacity_of(case):g}. At a price "
        f"far above all other costs, the contents still hold {share * capacity_of(case):.6g}{when}."
        " Raise the capacity above that, or let the model discard faster."
    )


def capacity_of(case: Case) -> float:
    assert case.catalogue and case.catalogue.capacity
    return case.catalogue.capacity

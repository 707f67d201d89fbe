"""The distinct problems of a catalogue, as they answer the prices that are tried."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from femcache.case.catalogue import Price
from femcache.case.problem import size_of
from femcache.case.schema import Time
from femcache.mesh.grid import normal_masses
from femcache.models.own.identity import model_hash
from femcache.problem.structure import structure_of
from femcache.results import Solution
from femcache.results.format import SEARCHES
from femcache.runs.adapter import settings_of
from femcache.runs.arguments import guess_from
from femcache.runs.content import CheckedCase
from femcache.runs.job import Job
from femcache.runs.storing.checkpoint import load_checkpoint, save_checkpoint
from femcache.runs.storing.folder import Run
from femcache.solver.equilibrium.refining import replanned
from femcache.solver.equilibrium.search import Search
from femcache.solver.equilibrium.sequencing import GridSequence, coarse_methods
from femcache.solver.equilibrium.solve import find_equilibrium
from femcache.solver.method import TIME, Method, Plan, Sizes
from femcache.support.errors import writing


def foresight(time: Time) -> float:
    """About the sum of the charges of a price of 1."""
    return 1.0 if time.stationary else time.horizon / max(1.0, time.discount * time.horizon)


class Subproblem:
    """A problem, and the space that its contents take.

    A *depth* counts the coarse meshes below the problem's own, which has depth 0. Each numbered
    *round* starts from the search that the round before has saved. They take turns in two files,
    so one that was cut short can be repeated, on any ranks.

    Args:
        run: That of the catalogue.
        name: The id of its first content.
        copies: How many contents have this problem.

    Attributes:
        size: That of one content.
        space: That of all its contents.
    """

    def __init__(self, run: Run, name: str, problem: CheckedCase, copies: int) -> None:
        self._run, self.name, self.problem = run, name, problem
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

    def plan(self, job: Job, depth: int, sizes: Sizes, gradings: Mapping[str, Any] = {}) -> Plan:
        """That of its solve at a depth, or at the sizes that refinement has chosen."""
        plan, method = self.problem.plan, self.methods[min(depth, len(self.methods) - 1)]
        if sizes:
            return replanned(plan, sizes, gradings, job.comm)
        return plan if method is plan.method else plan.remade(method, {TIME: plan.steps}, job.comm)

    def held(
        self, job: Job, number: int, price: Price, depth: int, times: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """The space that it takes at some times, and last the doubt that its residual leaves."""
        known = self.search(job, number)
        sizes, gradings, level = (
            (known.sizes, known.gradings, known.level) if known else ({}, {}, 0)
        )
        sized = self.problem._replace(plan=self.plan(job, depth, sizes, gradings))
        start = known or guess_from(self._run.start, self.name)
        limit = self.problem.case.solver.max_iterations
        sequence = GridSequence(job.comm, start, limit, job.poll, job.poll)
        level = max(len(self.methods) - 1 - depth, level)
        storage = np.interp(times, *sequence.mean_path(sized.priced(price).plan, level, tolerance))
        self._save(job, number, sequence.search)
        return self.space * np.append(storage, self.span * sequence.search.least)

    def refine(self, job: Job, number: int, price: Price) -> Sizes:
        """Let refinement choose the mesh at a price."""
        settings = settings_of(self.problem.case)._replace(check_stability=False)
        plan, start = self.problem.priced(price).plan, self.search(job, number)
        search = find_equilibrium(plan, settings, job.comm, start, job.poll, job.poll).search
        self._save(job, number, search)
        return search.sizes

    def halve_steps(self, job: Job, number: int) -> Sizes:
        """Take twice the time steps from now on."""
        search = self.search(job, number)
        assert search
        search.sizes = search.sizes | {TIME: 2 * self.plan(job, 0, search.sizes).steps}
        self._save(job, number, search)
        return search.sizes

    def stored(self, price: Price, cleared: bool) -> CheckedCase:
        """The problem that is stored. Every rank of the run calls this."""
        own = self.problem.priced(price)
        if not cleared:  # no long refinement would make it an answer
            own = own._replace(case=own.case.updated({"solver.accuracy": None}))
        digest = self._run.job.on_root(lambda: own.case.digest(model_hash(own.case, own.model)))
        return own._replace(digest=digest)

    def unresolved(self, solution: Solution, ends: np.ndarray) -> float:
        """What the price's periods leave open of a mean control, as a share of its range.

        The control bends where the cache fills, and that time is known only to a period. So its
        error is about that of the chords between the periods' ends.
        """
        means, worst = solution.aggregates(ends[1:-1]), 0.0
        for name, (low, high) in self.problem.plan.problem.formulas.bounds(ends).items():
            bend = np.abs(np.diff(means[name], 2)).max(initial=0.0)
            worst = max(worst, bend / 8 / np.max(high - low))
        return float(worst)

    def search(self, job: Job, number: int) -> Search | None:
        """What it starts a round from."""
        saved = job.on_root(lambda: load_checkpoint(self._file(number - 1))) if number else None
        return saved and saved.reopened()

    def _save(self, job: Job, number: int, search: Search) -> None:
        path, digest = self._file(number), self.problem.digest
        job.on_root(writing(self._run.folder)(lambda: save_checkpoint(path, digest, search)))

    def _file(self, number: int) -> Path:
        return self._run.folder / SEARCHES / self.problem.digest[:16] / f"{number % 2}.npz"

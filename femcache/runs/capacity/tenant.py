"""One distinct problem of a catalogue, as it answers the prices that are tried."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from femcache.case import Case
from femcache.case.price import Price
from femcache.fem.equilibrium.coarse import coarser
from femcache.fem.equilibrium.search import Search
from femcache.fem.equilibrium.trial import Trial
from femcache.fem.error.sizes import Sizes, resized
from femcache.fem.error.sizing import first_case
from femcache.fem.game import Aggregates
from femcache.fem.plan import step_count
from femcache.fem.solve import find_equilibrium
from femcache.models.own.identity import model_hash
from femcache.models.rules.rent import size_of
from femcache.models.rules.sample import Sample
from femcache.runs.capacity.periods import foresight
from femcache.runs.content import Problem
from femcache.runs.ranks.job import Job


class Answer(NamedTuple):
    times: np.ndarray
    storage: np.ndarray
    search: Search


class Tenant:
    """A problem, and the space that its contents take.

    A *depth* counts the coarse meshes below the problem's own, which has depth 0.

    Args:
        name: The id of its first content.
        copies: How many contents have this problem.
        ranks: The least that solve it.

    Attributes:
        size: That of one content.
        space: That of all its contents.
    """

    def __init__(self, name: str, problem: Problem, copies: int, ranks: int) -> None:
        self.name, self.problem, self._ranks = name, problem, ranks
        self.size = size_of(problem.case, problem.model)
        self.space = copies * self.size
        self.span = float(np.ptp(problem.case.states.storage.range))

    @cached_property
    def meshes(self) -> list[Case]:
        """The case on each mesh, by depth."""
        case = self.problem.case
        case = first_case(case, self._ranks) if case.solver.accuracy else case
        return [case, *reversed(coarser(case, self.problem.model))]

    def initial(self) -> float:
        """The mean storage at time 0, on a mesh that fills its box."""
        from scipy.stats import truncnorm  # slow to import

        axis = self.problem.case.states.storage
        mean, std = axis.initial.mean, axis.initial.std
        return float(truncnorm.mean(*(np.array(axis.range) - mean) / std, mean, std))

    def stakes(self) -> float:
        """A rough size of the charges, per unit of space, that change what a node does."""
        case, model = self.problem.case, self.problem.model
        sample = Sample(case, model)
        whole = sample.stakes * foresight(case.time) + sample.terminal_stakes
        return (whole or 1.0) / (self.size * self.span)

    def steps(self, job: Job, sizes: Sizes) -> int:
        """The time steps that its own mesh is planned with."""
        return self._sized(job, 0, sizes).plan.steps

    def periods(self, job: Job, depth: int, sizes: Sizes) -> int:
        """How many periods of a price its time steps can tell apart."""
        case, model, plan, _ = self._sized(job, depth, sizes)
        if case.method == "galerkin":
            return plan.steps // 2
        reach = self.span / case.states.storage.cells / 2
        return (step_count(case, model, reach) if depth else plan.steps) // 4

    def answer(
        self,
        job: Job,
        price: Price,
        depth: int,
        start: Search | Aggregates | None,
        tolerance: float,
    ) -> Answer:
        """Find the equilibrium at a price."""
        known = start if isinstance(start, Search) else None
        case, model, plan, _ = self._sized(job, depth, known.sizes if known else {})
        case = case.updated({"price": price.model_dump()})
        level = max(len(self.meshes) - 1 - depth, known.level if known else 0)
        trial = Trial(model, job.comm, start, lambda *_: job.poll(), lambda *_: job.poll())
        return Answer(*trial.storage_path(case, plan, level, tolerance), trial.search)

    def refine(self, job: Job, price: Price, start: Search | None) -> Search:
        """Let `solver.accuracy` choose the mesh at a price. The search then has its sizes."""
        case, model, plan, _ = self.problem
        case = case.updated({"price": price.model_dump(), "solver.check_stability": False})
        seen: list[Search] = []
        find_equilibrium(
            case, model, plan, job.comm, start,
            lambda search, _: seen.append(search), lambda *_: job.poll(),
        )  # fmt: skip
        return seen[-1]

    def priced(self, job: Job, price: Price) -> Problem:
        """The problem that is stored. Every rank of the job calls this."""
        case, model = self.problem.case.updated({"price": price.model_dump()}), self.problem.model
        digest = job.on_root(lambda: case.digest(model_hash(case, model)))
        return self.problem._replace(case=case, digest=digest)

    def _sized(self, job: Job, depth: int, sizes: Sizes) -> Problem:
        _, model, plan, _ = self.problem
        case = self.meshes[min(depth, len(self.meshes) - 1)]
        if sizes:
            case, plan = resized(case, model, sizes, self._ranks, plan.available, job.comm)
        return self.problem._replace(case=case, plan=plan)

"""Checking the contents of a case, and solving one of them."""

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple, Self

from mpi4py import MPI

from femcache.case import Case
from femcache.case.catalogue import Price
from femcache.case.contents import is_idle, list_contents
from femcache.case.problem import problem_of
from femcache.models import Model, build_model
from femcache.models.check import formulas_of
from femcache.models.contents import as_typed, content_cases, on_cut
from femcache.models.own.identity import model_hash
from femcache.models.registry import model_class
from femcache.results.format import ARRAYS, CHECKPOINT, GRAPH, OPTIONAL_ARRAYS, XDMF
from femcache.runs import advice
from femcache.runs.adapter import as_solved, method_of, settings_of, warn_if_left_uniform
from femcache.runs.job import Job, group_count
from femcache.runs.progress import Meter
from femcache.runs.storing.checkpoint import load_checkpoint, save_checkpoint
from femcache.runs.storing.draft import ArrayWriter
from femcache.runs.storing.folder import Run
from femcache.runs.storing.store import describe, drafting
from femcache.solver.compat import require_supported
from femcache.solver.equilibrium.search import Search
from femcache.solver.equilibrium.solve import Equilibrium, find_equilibrium, first_plan
from femcache.solver.game import Aggregates
from femcache.solver.method import Plan
from femcache.solver.recording import Recorder


class CheckedCase(NamedTuple):
    """A case that has passed every check."""

    case: Case
    model: Any
    """A `Model`, or an `Agent`."""
    plan: Plan
    digest: str

    @classmethod
    def checked(
        cls, case: Case, ranks: int, memory_per_rank: float, comm: MPI.Intracomm = MPI.COMM_SELF
    ) -> Self:
        """Check a case for a solve on so many ranks. Every rank of `comm` calls this."""
        require_supported()
        model = build_model(case)
        if case.mesh.simplices:
            warn_if_left_uniform(case)
        problem, accuracy = problem_of(case, formulas_of(case, model)), case.solver.accuracy
        method = method_of(case)
        plan = first_plan(problem, method, accuracy, ranks, ranks * memory_per_rank, comm)
        if not accuracy:  # or else the first mesh is meant to be too coarse
            advice.warn_if_coarse(case, plan)
        return cls(case, model, plan, comm.bcast(case.digest(model_hash(case, model))))

    def priced(self, price: Price) -> Self:
        """The same content at a price of storage. It keeps its digest."""
        case = self.case.updated({"price": price.model_dump()})
        problem = problem_of(case, self.plan.problem.formulas)
        return self._replace(case=case, plan=replace(self.plan, problem=problem))


class Subject(NamedTuple):
    """What a solve is of: one content, whose id is empty, or a catalogue. It has been checked."""

    case: Case
    problems: dict[str, CheckedCase]
    """The distinct ones, by the id of the first content that has each."""
    firsts: dict[str, str | None]
    """For each content, the id of its problem, or None if it is idle."""
    groups: int
    """How many problems are solved at once."""
    warnings: list[str]


def checked(job: Job, case: Case, ranks: int, ranks_per_solve: int | None = None) -> Subject:
    """Check a case for a solve on so many ranks. Every rank of the job calls this."""
    if not case.catalogue:
        problem = CheckedCase.checked(case, ranks, job.memory, job.comm)
        return Subject(case, {"": problem}, {"": ""}, 1, [])
    listed = {content.id: content for content in list_contents(case)}
    cases = content_cases(case, list(listed.values()))
    firsts: dict[str, str | None] = {}
    by_digest: dict[str, str] = {}
    for name, own in cases.items():
        # An agent may have costs that depend on neither popularity nor storage.
        idle = is_idle(own) and issubclass(model_class(own), Model)
        firsts[name] = None if idle else by_digest.setdefault(own.digest(), name)
    groups, problems = group_count(ranks, len(by_digest), ranks_per_solve), {}
    for name in by_digest.values():
        with as_typed(case, listed[name]):
            problems[name] = CheckedCase.checked(cases[name], ranks // groups, job.memory, job.comm)
    # Zipf's law stretches the first content most, so one warning will do.
    cut = (on_cut(case, listed[name], own.model) for name, own in problems.items())
    return Subject(case, problems, firsts, groups, next(filter(None, cut), []))


def compute(
    run: Run, problem: CheckedCase, start: Search | Aggregates | None, recorder: Recorder | None
) -> tuple[Equilibrium, list[str]]:
    """Find a content's equilibrium, and its warnings.

    Args:
        start, recorder: As for `find_equilibrium`. A checkpoint takes the place of the start.
    """
    began = time.perf_counter()
    case, _, plan, digest = problem
    job, checkpoint = run.job, run.folder / CHECKPOINT
    meter = Meter(run.report, case.solver.tolerance)

    def observe(comm: MPI.Intracomm, search: Search, goes_on: bool) -> None:
        if (goes_on or search.settled) and run.checkpoints:
            run.write(lambda: save_checkpoint(checkpoint, digest, search), comm)
        meter.iterated(search.history[-search.iterations :], goes_on)
        last = search.history[-1]
        line = "{nodes:>9,} unknowns  iteration {count:3}  residual {residual:.2e}  cost {cost:.7g}"
        done = math.log(last["residual"] + 1e-300) / math.log(case.solver.tolerance)
        run.report(line.format(count=search.iterations, **last), done)
        job.poll(comm)

    def poll(comm: MPI.Intracomm, nodes: int, done: float) -> None:
        meter.tick(nodes, done)
        job.poll(comm)

    saved = job.on_root(lambda: load_checkpoint(checkpoint)) if run.checkpoints else None
    if saved:
        run.report(f"resuming after {len(saved.history)} iterations", 0.0)
    given = plan, settings_of(case), job.comm, saved or start, observe, poll
    solved = find_equilibrium(*given, run.shares, recorder, choosing=start is None)
    solved.level.summary["seconds"] = job.comm.bcast(time.perf_counter() - began)
    return solved, advice.judge(case, solved)


def solve_content(run: Run, problem: CheckedCase, start: Search | Aggregates | None) -> None:
    """Leave the result of one content in the run's folder, given its own part of the start."""
    case, model, plan, digest = problem
    arrays = (*ARRAYS, *OPTIONAL_ARRAYS, *plan.problem.formulas.stored_fields)
    names = [XDMF, GRAPH, *(f"{name}.npy" for name in arrays)]
    with drafting(run, case, digest, [(case, model)], names) as draft:
        if draft:
            solved, warnings = compute(run, problem, start, ArrayWriter(run, draft.path))
            details = {
                "case": as_solved(case, solved.level.plan).tables(),
                "started": start is not None,  # a start may have chosen among equilibria
            }
            run.write(lambda: draft.commit(describe(draft.path, solved, warnings) | details))

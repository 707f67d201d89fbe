"""Solving one content."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from mpi4py import MPI

from femcache.case import Case
from femcache.case.catalogue import Price
from femcache.case.problem import problem_of
from femcache.models import build_model
from femcache.models.check import formulas_of
from femcache.models.own.identity import model_hash
from femcache.results.format import ARRAYS, CHECKPOINT, GRAPH, MANIFEST, OPTIONAL_ARRAYS, XDMF
from femcache.runs import advice
from femcache.runs.adapter import as_solved, method_of, settings_of, warn_if_left_uniform
from femcache.runs.arguments import Start
from femcache.runs.job import Job
from femcache.runs.progress import Meter, Report, silent
from femcache.runs.storing.checkpoint import load_checkpoint, save_checkpoint
from femcache.runs.storing.draft import Draft
from femcache.runs.storing.folder import claimed, require_claim
from femcache.runs.storing.replacing import clear_derived, prepare
from femcache.runs.storing.store import gathered, store, write_manifest
from femcache.solver.compat import require_supported
from femcache.solver.equilibrium.search import Search
from femcache.solver.equilibrium.solve import Equilibrium, find_equilibrium, first_plan
from femcache.solver.game import Aggregates
from femcache.solver.method import Plan
from femcache.solver.recording import Recorder
from femcache.support.errors import writing
from femcache.support.launcher import on_root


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


class Run(NamedTuple):
    """The ranks and the folder of a solve, and its options, which are as for `femcache.solve`."""

    job: Job
    folder: Path
    resume: bool
    force: bool
    start: Start = None
    report: Report = silent
    shares: bool = False
    """As for `find_equilibrium`."""
    temporary: bool = False
    """Whether the folder ends with the process, so that nothing can resume from it."""

    @contextmanager
    def replacing(self, digest: str, names: Iterable[str]) -> Iterator[bool]:
        """Hold the folder for a new result, as `prepare` allows. Yield whether it is finished."""
        job, folder = self.job, self.folder
        with claimed(job, folder):
            finished = job.on_root(lambda: prepare(folder, digest, self.resume, self.force, names))
            if finished:
                self.report(f"{folder} is finished already", 1.0)
            replaces = not finished and job.on_root((folder / MANIFEST).exists)
            yield finished
            if replaces:
                clear_derived(job, folder)


def compute(
    job: Job,
    problem: CheckedCase,
    start: Search | Aggregates | None,
    report: Report,
    checkpoint: Path | None = None,
    shares: bool = False,
    recorder: Recorder | None = None,
) -> Equilibrium:
    """Find the equilibrium, resuming from `checkpoint` and keeping it up to date.

    Args:
        shares, recorder: As for `find_equilibrium`.
    """
    began = time.perf_counter()
    case, _, plan, digest = problem

    def save(search: Search) -> None:
        if checkpoint:
            require_claim(checkpoint.parent)
            with writing(checkpoint.parent):
                save_checkpoint(checkpoint, digest, search)

    def observe(comm: MPI.Intracomm, search: Search, goes_on: bool) -> None:
        if goes_on or search.settled:
            on_root(comm, lambda: save(search))
        meter.iterated(search.history[-search.iterations :], goes_on)
        last = search.history[-1]
        line = "{nodes:>9,} unknowns  iteration {count:3}  residual {residual:.2e}  cost {cost:.7g}"
        done = math.log(last["residual"] + 1e-300) / math.log(case.solver.tolerance)
        report(line.format(count=search.iterations, **last), done)
        job.poll(comm)

    def poll(comm: MPI.Intracomm, nodes: int, done: float) -> None:
        meter.tick(nodes, done)
        job.poll(comm)

    meter = Meter(report, case.solver.tolerance)
    saved = job.on_root(lambda: load_checkpoint(checkpoint)) if checkpoint else None
    if saved:
        report(f"resuming after {len(saved.history)} iterations", 0.0)
    given = plan, settings_of(case), job.comm, saved or start, observe, poll
    solved = find_equilibrium(*given, shares, recorder, choosing=start is None)
    if advice.faults(case, solved.level):
        solved.level.summary["converged"] = False
    solved.level.summary["seconds"] = job.comm.bcast(time.perf_counter() - began)
    return solved


def solve_content(run: Run, problem: CheckedCase, start: Search | Aggregates | None) -> None:
    """Leave the result of one content in the run's folder, given its own part of the start."""
    job, folder = run.job, run.folder
    sources = gathered(job, problem.case, [(problem.case, problem.model)])
    arrays = (*ARRAYS, *OPTIONAL_ARRAYS, *problem.plan.problem.formulas.stored_fields)
    names = [XDMF, GRAPH, *sources.files, *(f"{name}.npy" for name in arrays)]
    with run.replacing(problem.digest, names) as finished, Draft(folder) as draft:
        if finished:
            return
        checkpoint = None if run.temporary else folder / CHECKPOINT
        solved = compute(job, problem, start, run.report, checkpoint, run.shares, draft)
        case = as_solved(problem.case, solved.level.plan)

        def finish() -> None:
            # A start may have chosen among equilibria, so a repetition must know of it.
            details = store(draft.path, case, solved) | {"started": start is not None}
            write_manifest(draft.path, job, case, problem.digest, sources, details)
            draft.commit()

        job.on_root(writing(folder)(finish))

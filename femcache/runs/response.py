"""What one node gains by answering given aggregates at its best, instead of obeying a result."""

from collections.abc import Mapping, Sequence
from contextlib import closing

import numpy as np

from femcache.case.problem import problem_of
from femcache.problem.structure import structure_of
from femcache.results import Solution
from femcache.results.sources import with_solved_mesh
from femcache.runs.adapter import method_of
from femcache.support import launcher
from femcache.support.errors import InputError


def deviation_gains(solution: Solution, crowds: Sequence[Mapping[str, np.ndarray]]) -> list[float]:
    """Find what one node gains by its best response to given aggregates, over obeying a policy.

    This process works alone. Both costs come from the same scheme, so its error cancels.

    Args:
        solution: The result whose policy the node would obey.
        crowds: Several sets of aggregates, each like the dict of `Solution.aggregates()`.

    Returns:
        The gain against each set, in units of cost.
    """
    _require_gap(solution)
    launcher.world()
    from mpi4py import MPI

    from femcache.runs.job import start_job
    from femcache.solver.game import resample

    with start_job(MPI.COMM_SELF) as job:
        case = with_solved_mesh(solution, solution.case)
        problem = problem_of(case, solution._formulas)
        plan = method_of(case).plan(problem, 1, job.memory, job.comm)
        with closing(plan.discretise(job.comm, job.poll)) as game:
            times, knots = game.midpoints, problem.knots
            solved, *faced = (
                resample({k: c[k] for k in c if k != "time"}, c["time"], times, knots)
                for c in (solution.aggregates(), *crowds)
            )
            game.respond(solved)
            costs = (game.costs(crowd) for crowd in faced)
            return [obeying - best for obeying, best in costs]


def _require_gap(solution: Solution) -> None:
    case = solution.case
    steered = (
        case.method == "galerkin" and structure_of(problem_of(case, solution._formulas)).in_drift
    )
    for lacking, what in (
        (case.time.stationary, "time.stationary, as a sample's aggregates are not constant"),
        (case.game.objective == "social", 'objective = "social", which is no equilibrium'),
        (solution._formulas.fields, "fields, of which a small population has no good estimate"),
        (case.game.policy, "game.policy, which is no equilibrium; see its exploitability"),
        (
            steered,
            "a drift or a rate that reads the crowd in Galerkin's scheme; the lattice has it",
        ),
    ):
        if lacking:
            raise InputError(f"{solution.path}: there is no Nash gap for {what}. Leave --gap out.")

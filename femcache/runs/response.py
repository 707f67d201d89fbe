"""What one node gains by answering given aggregates at its best, instead of obeying a result."""

from collections.abc import Mapping, Sequence
from contextlib import closing

import numpy as np

from femcache import launcher
from femcache.results import Solution
from femcache.results.sources import with_solved_mesh


def deviation_gains(solution: Solution, crowds: Sequence[Mapping[str, np.ndarray]]) -> list[float]:
    """The gain against each of some aggregates, whose times are under "time".

    This process works alone. Both costs come from the same scheme, so its error cancels.
    """
    launcher.world()
    from mpi4py import MPI

    from femcache.fem.game import resample
    from femcache.fem.schemes import discretise
    from femcache.runs.content import Problem
    from femcache.runs.job import start_job

    with start_job(MPI.COMM_SELF) as job:
        solved_from = with_solved_mesh(solution, solution._solved()[0])
        chosen = solved_from.updated({"solver.accuracy": None})  # its cells are in the case
        case, model, plan, _ = Problem.checked(chosen, 1, job.memory)
        plan = plan._replace(times=np.empty(0))
        with closing(discretise(case, model, plan, job.comm, job.poll)) as game:
            times, knots = game.midpoints, model.knots()
            solved, *faced = (
                resample({k: c[k] for k in c if k != "time"}, c["time"], times, knots)
                for c in (solution.aggregates(), *crowds)
            )
            game.respond(solved)
            costs = (game.costs(crowd) for crowd in faced)
            return [obeying - best for obeying, best in costs]

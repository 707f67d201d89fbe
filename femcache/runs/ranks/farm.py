"""Spreading independent solves over sub-communicators."""

from collections.abc import Callable, Sequence
from typing import Any

from femcache.errors import InputError, Stopped
from femcache.runs.ranks.job import Job, failing_together


def group_count(ranks: int, tasks: int, ranks_per_solve: int | None) -> int:
    """How many solves run at once: by default as many as can, since they need no messages."""
    if ranks_per_solve is not None and not 1 <= ranks_per_solve <= ranks:
        raise InputError(
            f"--ranks-per-solve {ranks_per_solve}: give 1 to {ranks}, the job's ranks."
        )
    return max(1, min(ranks // (ranks_per_solve or 1), tasks))


def farm[T](job: Job, groups: int, work: Callable[[Job, int], T]) -> Sequence[T]:
    """Call `work` on each group of ranks with its number, and give every rank all the results."""
    index = job.comm.rank * groups // job.comm.size
    comm: Any = job.comm.Split(index)
    outcome: Any
    try:
        with failing_together(comm):
            outcome = work(job._replace(comm=comm), index)
    except (InputError, Stopped) as error:
        outcome = error  # the other groups finish and keep their work
    finally:
        leads = comm.rank == 0
        comm.Free()
    outcomes = [item for part in job.comm.allgather([outcome] if leads else []) for item in part]
    for item in outcomes:
        if isinstance(item, InputError | Stopped):
            raise item
    return outcomes

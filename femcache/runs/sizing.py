"""The size of a job, without running it."""

import math
from typing import Any

from femcache.case import Case
from femcache.runs.catalogue import Contents
from femcache.runs.content import CheckedCase
from femcache.runs.job import Job, group_count

_INTERPRETER_BYTES = 0.2e9
_START_SECONDS = 2.0
_ITERATIONS = 7  # of the case's own mesh, with the coarse ones and the checks counted in
_PRICED = 3  # times the work, under a capacity


def dry_run(job: Job, case: Case, ranks: int | None, ranks_per_solve: int | None) -> dict[str, Any]:
    """Check a case as a solve does, and estimate what it takes.

    Args:
        ranks: Those of the job to size; by default, this job's.

    Returns:
        The unknowns and the steps of the largest problem, the memory of all ranks, and the time.
    """
    ranks = ranks or job.comm.size
    # The job may be meant for hosts with more memory than this one.
    if case.catalogue:
        contents = Contents.checked(case, ranks, math.inf, job.comm, ranks_per_solve)
        groups, problems = contents.groups, list(contents.problems.values())
    else:
        groups = group_count(ranks, 1, ranks_per_solve)
        problems = [CheckedCase.checked(case, ranks, math.inf, job.comm)]
    plans = [problem.plan for problem in problems]
    work = sum(_ITERATIONS * plan.seconds(ranks=ranks // groups) for plan in plans)
    work *= _PRICED if case.catalogue and case.catalogue.capacity else 1
    memory = groups * max((plan.memory for plan in plans), default=0) + ranks * _INTERPRETER_BYTES
    return {
        "method": case.method,
        "problems": len(problems),
        "unknowns": max((plan.unknowns for plan in plans), default=0),
        "steps": max((plan.steps for plan in plans), default=0),
        "ranks": ranks,
        "memory_gb": round(memory / 1e9, 2),
        "seconds": float(f"{_START_SECONDS + work / groups:.2g}"),
        "available_gb": round(job.memory * job.comm.size / 1e9, 2),
    }

"""The size of a job, without running it."""

import math
from typing import Any

from femcache.case import Case
from femcache.runs.content import checked
from femcache.runs.job import Job, group_count
from femcache.solver.equilibrium.estimate import probe_plans
from femcache.solver.method import Plan, Shares
from femcache.support.errors import InputError

_INTERPRETER_BYTES = 0.26e9
_START_SECONDS = 2.0
_ITERATIONS = 9  # of the case's own mesh, with the coarse ones and the checks counted in
_PRICED = 3  # times the work, under a capacity


def dry_run(job: Job, case: Case, ranks: int | None, ranks_per_solve: int | None) -> dict[str, Any]:
    """Check a case as a solve does, and estimate what it takes.

    Args:
        ranks: Those of the job to size; by default, this job's.

    Returns:
        The unknowns and the steps of the largest problem, its decomposition, the memory of all
        ranks, and the time.
    """
    ranks = ranks or job.comm.size
    group_count(ranks, 1, ranks_per_solve)  # which refuses more than there are
    # The job may be meant for hosts with more memory than this one.
    subject = checked(job._replace(memory=math.inf), case, ranks, ranks_per_solve)
    plans, groups = [problem.plan for problem in subject.problems.values()], subject.groups
    largest = max(plans, key=lambda plan: plan.unknowns, default=None)
    shares = largest.method.shares(largest, ranks // groups) if largest else Shares(0, "none", 0, 0)
    work = sum(_ITERATIONS * plan.seconds(ranks=shares.ranks) for plan in plans)
    work *= _PRICED if case.catalogue and case.catalogue.capacity else 1
    probes, estimate = _probes(job, case, largest)
    memory = max((plan.memory for plan in (*plans, *probes)), default=0)
    memory = groups * memory + ranks * _INTERPRETER_BYTES
    return {
        "method": case.method,
        "problems": len(plans),
        "unknowns": largest.unknowns if largest else 0,
        "steps": max((plan.steps for plan in plans), default=0),
        "ranks": ranks,
        "decomposition": shares.parts,
        "idle_ranks": ranks - groups * shares.ranks,
        "owned_per_rank": shares.owned,
        "ghosts_per_rank": shares.ghosts,
        "error_estimate": estimate,
        "memory_gb": round(memory / 1e9, 2),
        "memory_per_rank_gb": round(memory / ranks / 1e9, 2),
        "seconds": float(f"{_START_SECONDS + work / groups:.2g}"),
        "available_gb": round(job.memory * job.comm.size / 1e9, 2),
    }


def _probes(job: Job, case: Case, plan: Plan | None) -> tuple[list[Plan], str]:
    """The solves that the error's estimate takes, and what to say of them."""
    if not (plan and (case.solver.estimate_error or case.solver.accuracy)):
        return [], "not asked for"
    try:
        plans = probe_plans(plan, bool(case.solver.accuracy), job.comm)
    except InputError as error:
        return [], f"not possible: {error}"
    most = max((each.unknowns for each in plans), default=0)
    return plans, f"from {len(plans)} meshes of up to {most:,} unknowns"

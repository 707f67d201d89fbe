"""The equilibrium beside the social optimum: the price of anarchy, and the tolls that remove it."""

from pathlib import Path
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.models.rules.tolls import FINAL_TOLL, TOLL
from femcache.results import Solution
from femcache.results.loading import open_result
from femcache.runs.content import Problem, solve_content
from femcache.runs.progress import Report
from femcache.runs.ranks.job import Job
from femcache.runs.studies.folder import Draw, part_columns, require_one_content, study_folder
from femcache.runs.verdict import condensed, warn
from femcache.timeline import lengths_of


def anarchy(
    job: Job,
    case: Case,
    path: Path,
    resume: bool,
    force: bool,
    report: Report,
    draw: Draw | None = None,
) -> dict[str, Any]:
    """Solve and store both games. The planner starts from the equilibrium."""
    require_one_content(case)
    problems = {
        name: Problem.checked(
            case.updated({"game.objective": name}), job.comm.size, job.memory, job.comm
        )
        for name in ("nash", "social")
    }
    solved: dict[str, Solution] = {}
    with study_folder(job, path, resume, force) as folder:
        for name, problem in problems.items():
            start = solved["nash"].aggregates() if solved else None
            solve_content(job, problem, path / name, resume, True, start, report, itemise=True)
            solved[name] = open_result(path / name)
        rows = [
            {"objective": name} | each.summary | part_columns(each._parts)
            for name, each in solved.items()
        ]
        study: dict[str, Any] = {"kind": "anarchy"}
        study |= {"converged": all(row["converged"] for row in rows)}
        study |= _compared(*rows) | _tolls(solved["social"].aggregates()) | {"rows": rows}
        study["curves"] = {
            name: {key: row.tolist() for key, row in each.aggregates().items()}
            for name, each in solved.items()
        }
        folder.finish(job, case, study, draw)
    warn(case.source, condensed({name: each.warnings for name, each in solved.items()}, "solves"))
    if study["converged"] and study["difference"] < -(study["difference_error"] or 0.0):
        warn(case.source, [_why_dearer(case)])
    return study


def _compared(nash: dict[str, Any], social: dict[str, Any]) -> dict[str, Any]:
    """The ratio is of the larger size to the smaller, and has a meaning only for equal signs."""
    selfish, planned = nash["cost"], social["cost"]
    known = None not in (nash["cost_error"], social["cost_error"])
    ratio = None
    if selfish * planned > 0:
        ratio = selfish / planned if planned > 0 else planned / selfish
    error = sum(abs(row["cost"]) * row["cost_error"] for row in (nash, social)) if known else None
    return {
        "nash_cost": selfish,
        "social_cost": planned,
        "difference": selfish - planned,
        "difference_error": error,
        "price_of_anarchy": ratio,
    }


def _tolls(aggregates: dict[str, np.ndarray]) -> dict[str, Any]:
    lengths = lengths_of(aggregates["time"])
    names = [name for name in aggregates if name.startswith((TOLL, FINAL_TOLL))]
    return {"tolls": {name: float(np.average(aggregates[name], weights=lengths)) for name in names}}


def _why_dearer(case: Case) -> str:
    if case.time.stationary and case.time.discount:
        return (
            "the planner's steady cost is the higher. That can be right with a discount, since it "
            "also counts the cost of getting there."
        )
    return (
        "the planner's cost is above the equilibrium's, so it is at best a local optimum. Run "
        'femcache study equilibria with game.objective = "social" to look for better ones.'
    )

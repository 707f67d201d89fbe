"""The equilibrium beside the social optimum: the price of anarchy, and the tolls that remove it."""

from pathlib import Path
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.problem.formulas import FINAL_TOLL, TOLL
from femcache.problem.timeline import lengths_of
from femcache.results import Catalogue, Solution
from femcache.results.solution import open_result
from femcache.runs.arguments import price_from
from femcache.runs.job import Job
from femcache.runs.progress import Report, condensed, warn
from femcache.runs.studies.folder import (
    Draw,
    checked,
    mean_aggregates,
    part_columns,
    point_of,
    solutions_of,
    solve_into,
    study_folder,
)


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
    subjects = {
        name: checked(job, case.updated({"game.objective": name})) for name in ("nash", "social")
    }
    solved: dict[str, Solution | Catalogue] = {}
    with study_folder(job, path, resume, force) as folder:
        for name, subject in subjects.items():
            solve_into(job, subject, path / name, resume, solved.get("nash"), report, itemise=True)
            solved[name] = open_result(path / name)
        points = {name: point_of(result) for name, result in solved.items()}
        curves = {name: mean_aggregates(result) for name, result in solved.items()}
        rows = [
            {"objective": name} | point.summary | part_columns(point.parts)
            for name, point in points.items()
        ]
        study: dict[str, Any] = {"kind": "anarchy"}
        study |= {"converged": all(row["converged"] for row in rows)}
        study |= _compared(*rows) | _tolls(curves["social"]) | {"rows": rows}
        study["curves"] = {
            name: {key: row.tolist() for key, row in each.items()} for name, each in curves.items()
        }
        if case.catalogue:
            nash, social = map(solutions_of, solved.values())
            study["by_content"] = {
                name: _compared(nash[name].summary, planned.summary) | _tolls(planned.aggregates())
                for name, planned in social.items()
            }
        if prices := {name: price for name in solved if (price := price_from(solved[name]))}:
            study["prices"] = {name: price.model_dump() for name, price in prices.items()}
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

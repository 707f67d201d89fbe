"""The equilibrium beside the social optimum: the price of anarchy, and the tolls that remove it."""

from typing import Any

import numpy as np

from femcache.case import Case
from femcache.problem.formulas import FINAL_TOLL, TOLL
from femcache.problem.timeline import lengths_of
from femcache.results import Catalogue, Solution
from femcache.results.solution import open_result
from femcache.runs.arguments import price_from
from femcache.runs.progress import condensed, warn
from femcache.runs.solving import solve_into
from femcache.runs.studies.study import Study, mean_aggregates, point_of, solutions_of


def anarchy(study: Study) -> dict[str, Any]:
    """Solve and store both games. Under a capacity, the planner starts from the equilibrium."""
    run, case = study.run, study.case
    subjects = {
        name: study.checked(case.updated({"game.objective": name})) for name in ("nash", "social")
    }
    solved: dict[str, Solution | Catalogue] = {}
    with study.claimed():
        for name, subject in subjects.items():
            start = solved["nash"] if price_from(solved.get("nash")) else None
            solve_into(run.part(name, start=start, report=run.report), subject)
            solved[name] = open_result(run.folder / name)
        rows = [{"objective": name} | point_of(each).columns for name, each in solved.items()]
        curves = {name: mean_aggregates(each) for name, each in solved.items()}
        figures = _compared(*rows) | _tolls(curves["social"])
        figures["curves"] = {
            name: {key: row.tolist() for key, row in each.items()} for name, each in curves.items()
        }
        if case.catalogue:
            nash, social = map(solutions_of, solved.values())
            figures["by_content"] = {
                name: _compared(nash[name].summary, planned.summary) | _tolls(planned.aggregates())
                for name, planned in social.items()
            }
        if prices := {name: price for name in solved if (price := price_from(solved[name]))}:
            figures["prices"] = {name: price.model_dump() for name, price in prices.items()}
        found = study.finish("anarchy", rows, **figures)
    warn(case.source, *condensed({name: each.warnings for name, each in solved.items()}, "solves"))
    if found["converged"] and found["difference"] < -(found["difference_error"] or 0.0):
        warn(case.source, _why_dearer(case))
    return found


def _compared(nash: dict[str, Any], social: dict[str, Any]) -> dict[str, Any]:
    """The ratio is of the larger size to the smaller, and has a meaning only for equal signs."""
    selfish, planned = nash["cost"], social["cost"]
    ratio = error = None
    if selfish * planned > 0:
        ratio = selfish / planned if planned > 0 else planned / selfish
    if None not in (nash["cost_error"], social["cost_error"]):
        error = sum(abs(row["cost"]) * row["cost_error"] for row in (nash, social))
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

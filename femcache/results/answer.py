"""The answer of a solve, its error, and any reason to doubt it: in words, and for a notebook."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from itertools import islice
from typing import Any

from femcache.case.schema import setting, with_unit
from femcache.case.states import States
from femcache.results.catalogue import StoredContents
from femcache.results.fields import StoredFields
from femcache.results.format import Stored
from femcache.support.text import Html, card, counted, identifier, listing, row, table, tag

NOT_CONVERGED, INACCURATE, UNSTABLE = "NOT CONVERGED", "ACCURACY NOT REACHED", "UNSTABLE"

_MOST_ROWS = 10
_ALERT = "border-left: 4px solid #d55e00; padding-left: 0.6em"


def caveat(summary: dict[str, Any]) -> str:
    """The few words that must go wherever a result's numbers go; none for a sound one."""
    if not summary["converged"]:
        # Only a solve whose iteration converged has an error.
        return NOT_CONVERGED if summary.get("cost_error") is None else INACCURATE
    return UNSTABLE if summary.get("stable") is False else ""


def figures_of(summary: Mapping[str, Any]) -> list[str]:
    """The keys that describe the answer: the cost, where the axes end, and the mean controls."""
    keys = (
        key for key in summary if re.fullmatch(r"(?!part_)\w+_(mean|mean_final|std_final)", key)
    )
    priced = "price_residual" in summary  # then price_mean is a capacity's, and no control's
    return ["cost", *(key for key in keys if not (priced and key == "price_mean"))]


def shared_figures(rows: Collection[Mapping[str, Any]]) -> list[str]:
    """Those, beside the cost, that all of a catalogue's contents have."""
    first = figures_of(next(iter(rows), {}))[1:]
    return [key for key in first if all(key in row for row in rows)]


def cost_with_error(summary: dict[str, Any]) -> str:
    """The cost ± its error, both rounded at the error's second digit."""
    cost = summary["cost"]
    error = abs(cost) * (summary.get("cost_error") or 0)
    if not 0 < error < math.inf:
        return f"{cost:.6g}"
    error = max(error, 1e-12 * abs(cost))  # digits beyond that are rounding
    power = math.floor(math.log10(max(abs(cost), error)))
    power = 0 if -4 < power < 6 else power
    cost, error = cost / 10.0**power, error / 10.0**power
    places = 1 - int(f"{error:.1e}".partition("e")[2])
    text = " ± ".join(f"{round(x, places):z.{max(places, 0)}f}" for x in (cost, error))
    return f"({text})e{power}" if power else text


def brief(summary: dict[str, Any]) -> str:
    """The answer in a few words, for a `repr`."""
    return ", ".join(filter(None, (f"cost {cost_with_error(summary)}", caveat(summary))))


def alerts(result: Stored) -> list[tuple[str, str]]:
    """What to read before the answer: a heading and a text for each reason to doubt it."""
    summary, found = result.summary, [("Warning:", message) for message in result.warnings]
    if caveat(summary) != NOT_CONVERGED:
        return found
    subject, rows = "These fields are", summary.get("by_content", {}).values()
    if failed := sum(caveat(row) == NOT_CONVERGED for row in rows):
        subject = f"For {failed:,} of {counted(len(rows), 'content')} the fields are"
    elif rows and "price_mean" in summary:
        text = (
            "The price does not just fill the capacity. Solve again with --resume to try further."
        )
        return [("Not converged.", text), *found]
    if summary["residual"] <= result.case.solver.tolerance:  # a warning has the reason
        return [("Not converged.", f"{subject} not an equilibrium to rely on."), *found]
    text = (
        f"{subject} not an equilibrium: the residual is {summary['residual']:.1e}, and the "
        f"tolerance {result.case.solver.tolerance:g}. Solve again with --resume to iterate further."
    )
    return [("Not converged.", text), *found]


def solution_answer(solution: StoredFields) -> list[str]:
    """The cost, its error, what the population does, and whether that is stable."""
    cost = _cost(solution, "a node's expected cost")
    rent = ["What a node pays for its storage is not in the cost."] * bool(solution.case.price)
    return [cost, _error(solution), *rent, _population(solution), *_stability(solution)]


def catalogue_answer(catalogue: StoredContents[Any]) -> list[str]:
    """The same for the contents together."""
    if not catalogue:
        return ["No content is stored or requested, so nothing was solved and the cost is 0."]
    contents = counted(len(catalogue), "content")
    sentences = [_cost(catalogue, f"a node's expected cost for {contents}"), _error(catalogue)]
    if "price_mean" in catalogue.summary:
        sentences.append(_capacity(catalogue))
    if len(catalogue) > 1:
        held = [row["storage_mean_final"] for row in catalogue.summary["by_content"].values()]
        sentences.append(
            f"{_finally(catalogue)}, the contents' mean {_storage(catalogue)} lies between "
            f"{min(held):.3g} and {_amount(catalogue, max(held))}."
        )
    if catalogue.skipped:
        skipped = counted(len(catalogue.skipped), "other content")
        sentences.append(f"The solve skipped {skipped}, being neither stored nor requested.")
    return [*sentences, *_stability(catalogue)]


def _cost(result: Stored, subject: str) -> str:
    time = result.case.time
    where = "social optimum" if result.case.game.objective == "social" else "equilibrium"
    where = f"At the {where}"
    if result.case.game.policy:
        where = f"Under the policy {result.case.game.policy}"
    if caveat(result.summary) == NOT_CONVERGED:
        where = "At the last iteration"
    cost = cost_with_error(result.summary)
    if time.stationary:
        each = time.unit or "unit of time"
        return f"{where}, {subject} is {cost} per {each}, in the steady state."
    discounted = f", discounted at the rate {time.discount:g}" if time.discount else ""
    span = f"from time 0 to {with_unit(time.horizon, time.unit)}"
    return f"{where}, {subject} {span} is {cost}{discounted}."


def _error(result: Stored) -> str:
    share, state = result.summary.get("cost_error"), caveat(result.summary)
    if state == NOT_CONVERGED:
        return "The iteration stopped short, so this cost can be far from the true one."
    if share is None:
        return "Its error was not estimated, so the mesh may be too coarse for these digits."
    text = f"The error that the mesh and the time steps leave is about {_percent(share)} of it."
    if result.case.time.stationary:
        text = text.replace("and the time steps leave", "leaves")
    if state == INACCURATE:
        return f"{text} That misses solver.accuracy, {_percent(result.case.solver.accuracy or 0)}."
    return f"{text} This is an estimate, and usually on the large side."


def _capacity(catalogue: StoredContents[Any]) -> str:
    assert catalogue.case.catalogue
    capacity, summary = f"capacity of {catalogue.case.catalogue.capacity:g}", catalogue.summary
    price = f"a mean price of {summary['price_mean']:.3g} for storage, which is not in the cost"
    if caveat(summary) == NOT_CONVERGED:
        return f"The search within the {capacity} ended at {price}."
    if not summary["price_mean"]:
        return f"The contents fit in the {capacity} without a price."
    return f"The contents keep to the {capacity} at {price}."


def _population(solution: StoredFields) -> str:
    summary, states = solution.summary, solution.case.states
    others = any(key != "storage_mean_final" for key in summary if key.endswith("_mean_final"))
    if others or not isinstance(states, States):
        means = (f"{name} {summary[f'{name}_mean_final']:.3g}" for name in solution.axes)
        left = f" {_percent(summary['mass_final'])} remain, and" if states.walled("absorb") else ""
        return f"{_finally(solution)},{left} the means are: {', '.join(means)}."
    mean = _amount(solution, solution.summary["storage_mean_final"])
    text = f"{_finally(solution)}, the mean {_storage(solution)} is {mean}"
    time = solution.case.time
    if not (time.stationary or math.isclose(solution.times[-1], time.horizon)):
        return f"{text}."
    low, high = solution.quantile("storage", [0.05, 0.95], solution.times[-1])
    return f"{text}, and 90% of the nodes lie between {low:.3g} and {_amount(solution, high)}."


def _stability(result: Stored) -> list[str]:
    summary, sentences = result.summary, []
    social = result.case.game.objective == "social"
    if result.case.game.policy:
        gain = _percent(max(summary["exploitability"], 0))
        return [f"A node that alone optimised would gain {gain} of its best cost."]
    if social:
        sentences.append("A planner minimises the mean cost of all nodes; tolls are not in it.")
    rows = summary.get("by_content", {}).values()
    subject = "Each content's equilibrium" if rows else "The equilibrium"
    subject += ", at that price," if rows and summary.get("price_mean") else ""
    if summary.get("stable") is False:
        if unstable := sum(row.get("stable") is False for row in rows):
            subject = f"For {unstable:,} of {counted(len(rows), 'content')} the equilibrium"
        sentences.append(f"{subject} is unstable: a crowd that strays from it does not return.")
    elif summary.get("stable") and not social:
        sentences.append(f"{subject} is stable: a crowd that strays a little from it returns.")
    return sentences


def _finally(result: Stored) -> str:
    return "In that state" if result.case.time.stationary else "At the end"


def _storage(result: Stored) -> str:
    return result.case.states.storage.label or "storage"


def _amount(result: Stored, storage: float) -> str:
    return with_unit(storage, result.case.states.storage.unit, ".3g")


def _percent(share: float) -> str:
    rounded = float(f"{100 * share:.2g}")
    return f"{rounded:,.12f}".rstrip("0").rstrip(".") + "%"


def solution_card(solution: StoredFields) -> Html:
    topics = setting(solution.case)
    if len(times := solution.times) > 1:
        topics["stored times"] = f"{len(times):,}, from {times[0]:g} to {times[-1]:g}"
    elif not solution.case.time.stationary:
        topics["stored time"] = f"{times[0]:g}"
    topics["stored in"] = solution._folder
    return card("Solution", *_opening(solution, solution_answer(solution)), listing(topics))


def catalogue_card(catalogue: StoredContents[Any]) -> Html:
    rows = [
        row([identifier(name), cost_with_error(each), each["storage_mean_final"], caveat(each)])
        for name in islice(catalogue, _MOST_ROWS)
        for each in [catalogue.summary["by_content"][name]]
    ]
    storage = f"{'steady' if catalogue.case.time.stationary else 'final'} mean storage"
    parts = [table(["content", "cost", storage, ""], rows)] if rows else []
    if (more := len(catalogue) - _MOST_ROWS) > 0:
        parts.append(tag("p", f"… and {more:,} more. ", tag("code", "to_dataframe()"), " has all."))
    shared = {k: v for k, v in setting(catalogue.case).items() if k in ("model", "game", "scheme")}
    parts.append(listing(shared | {"stored in": catalogue._folder}))
    return card("Catalogue", *_opening(catalogue, catalogue_answer(catalogue)), *parts)


def _opening(result: Stored, answer: list[str]) -> Iterator[Html]:
    for heading, text in alerts(result):
        yield tag("p", tag("strong", heading), " ", identifier(text), style=_ALERT)
    yield tag("p", identifier(" ".join(answer)))

"""What a notebook shows of a result."""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

from femcache.case.wording import setting
from femcache.markup import Html, card, identifier, listing, row, table, tag
from femcache.results.views.answer import (
    alerts,
    catalogue_answer,
    caveat,
    cost_with_error,
    solution_answer,
)

if TYPE_CHECKING:
    from femcache.results.catalogue import Catalogue
    from femcache.results.format import Stored
    from femcache.results.solution import Solution

_MOST_ROWS = 10
_ALERT = "border-left: 4px solid #d55e00; padding-left: 0.6em"


def solution_card(solution: "Solution") -> Html:
    topics = setting(solution.case)
    if len(times := solution.times) > 1:
        topics["stored times"] = f"{len(times):,}, from {times[0]:g} to {times[-1]:g}"
    elif not solution.case.time.stationary:
        topics["stored time"] = f"{times[0]:g}"
    topics["stored in"] = solution._folder
    return card("Solution", *_opening(solution, solution_answer(solution)), listing(topics))


def catalogue_card(catalogue: "Catalogue") -> Html:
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


def _opening(result: "Stored", answer: list[str]) -> Iterator[Html]:
    for heading, text in alerts(result):
        yield tag("p", tag("strong", heading), " ", identifier(text), style=_ALERT)
    yield tag("p", identifier(" ".join(answer)))

"""The numbers of a summary and of a provenance, under names that people can read."""

from collections.abc import Mapping
from typing import Any

from femcache.markup import Html, identifier, tag
from femcache.results import Catalogue, Solution

_MEANINGS = {
    "converged": "Converged",
    "cost": "Cost",
    "cost_error": "Its estimated error, relative",
    "aggregates_error": "Estimated error of the means, as a share of their ranges{worst}",
    "accuracy_met": "Accuracy reached",
    "storage_mean_final": "Mean of the {final} storage",
    "storage_std_final": "Standard deviation of the {final} storage",
    "control_mean": "Mean control",
    "stable": "Stable",
    "largest_eigenvalue": "Largest eigenvalue; stable below 1",
    "residual": "Residual of the iteration{worst}",
    "exploitability": "A node's gain from deviating, relative{worst}",
    "iterations": "Iterations{worst}",
    "coarse_iterations": "Iterations on coarser meshes",
    "mass_error": "Mass gained or lost{worst}",
    "density_min": "Least density",
    "negative_mass": "Negative mass in the density{worst}",
    "limited_mass": "Negative mass that was removed{worst}",
    "price_mean": "Mean price of storage",
    "capacity_excess": "Largest overshoot of the capacity, relative",
    "price_residual": "Residual of the search for the price",
    "price_iterations": "Prices tried",
    "contents": "Contents",
    "solved": "Distinct games solved",
    "skipped": "Contents skipped",
    "nodes": "Mesh points",
    "steps": "Time steps",
    "ranks": "Processes",
    "seconds": "Seconds to solve",
}


def summary_facts(result: Solution | Catalogue) -> Html:
    """Each figure of the summary in words, with the key that it has in summary.json."""
    words = {
        "final": "steady" if result.case.time.stationary else "final",
        "worst": ", at most" if isinstance(result, Catalogue) else "",
    }
    known = [key for key in _MEANINGS if key in result.summary]
    others = [key for key in result.summary if key not in (*known, "by_content")]
    entries = []
    for key in (*known, *others):
        meaning = _MEANINGS.get(key, key.replace("_", " ").capitalize()).format(**words)
        name = tag("dt", meaning, " ", tag("code", key))
        entries.append(tag("div", name, tag("dd", result.summary[key])))
    return tag("dl", *entries, class_="summary")


def facts(items: Mapping[str, Any]) -> Html:
    """Names beside their values."""
    values = (identifier(item) if isinstance(item, str) else item for item in items.values())
    pairs = zip(items, values, strict=True)
    return tag("dl", *(tag("div", tag("dt", key), tag("dd", item)) for key, item in pairs))

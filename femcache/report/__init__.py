"""Figures and the HTML report. Each plot function draws on the `Axes` that it is given."""

import importlib
from typing import TYPE_CHECKING, Any

from femcache.report.page import write_report
from femcache.report.play import plot_bars, plot_remaining
from femcache.results.plots.curves import (
    plot_aggregate,
    plot_contents,
    plot_convergence,
    plot_costs,
    plot_holdings,
    plot_price,
    plot_walls,
)
from femcache.results.plots.fields import plot_evolution, plot_plane, plot_profiles
from femcache.results.plots.style import COLOURS, figure, line_style

if TYPE_CHECKING:
    from femcache.report.replay import policy_style
    from femcache.report.tiers import plot_probabilities, plot_success

__all__ = [
    "COLOURS",
    "figure",
    "line_style",
    "plot_aggregate",
    "plot_bars",
    "plot_contents",
    "plot_convergence",
    "plot_costs",
    "plot_evolution",
    "plot_holdings",
    "plot_plane",
    "plot_price",
    "plot_probabilities",
    "plot_profiles",
    "plot_remaining",
    "plot_success",
    "plot_walls",
    "policy_style",
    "write_report",
]

# Imported on first use, since their layers would double the time that this import takes.
_HOMES = {"plot_probabilities": "tiers", "plot_success": "tiers", "policy_style": "replay"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

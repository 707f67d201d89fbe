"""Figures and the HTML report. Each plot function draws on the `Axes` that it is given."""

from femcache.report.page import write_report
from femcache.report.play import plot_remaining
from femcache.report.replay import policy_style
from femcache.report.tiers import plot_probabilities, plot_success
from femcache.results.plots.curves import (
    plot_aggregate,
    plot_bars,
    plot_contents,
    plot_convergence,
    plot_costs,
    plot_holdings,
    plot_price,
    plot_walls,
)
from femcache.results.plots.fields import plot_evolution, plot_plane, plot_profiles
from femcache.results.plots.style import COLOURS, figure, line_style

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

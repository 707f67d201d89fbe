"""Figures and the HTML report. Each plot function draws on the `Axes` that it is given."""

from femcache.report.contents import plot_contents, plot_costs
from femcache.report.curves import plot_aggregate, plot_convergence, plot_walls
from femcache.report.fields import plot_evolution, plot_plane, plot_profiles
from femcache.report.page import write_report

__all__ = [
    "plot_aggregate",
    "plot_contents",
    "plot_convergence",
    "plot_costs",
    "plot_evolution",
    "plot_plane",
    "plot_profiles",
    "plot_walls",
    "write_report",
]

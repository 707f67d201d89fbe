"""Plots of the population over time, and of the iteration."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from femcache.errors import InputError, suggest
from femcache.report.plots.fields import FEW_TIMES
from femcache.report.plots.slices import WALL, lasting, off_walls
from femcache.report.style import COLOURS, MARKERS, line_style
from femcache.report.wording import aggregate_label, axis_label, cost_label, place
from femcache.results import Solution

_SHARES = np.linspace(0.05, 0.95, 10)
_SHADES = LinearSegmentedColormap.from_list("crowding", ["white", COLOURS[5]])


def plot_aggregate(axes: Axes, solution: Solution, name: str = "control") -> None:
    """Draw one aggregate at every time step, within a band of its estimated error.

    For an axis, the quantiles at 5%, 15%, … 95% are drawn too. Each band between two of them holds
    a tenth of the nodes, and pales as it widens, so a population that splits shows a gap.

    Args:
        axes: Where to draw.
        solution: The solved content.
        name: A key of `solution.aggregates()`.
    """
    case, spread = solution.case, name in solution.axes
    times, values = lasting(case, solution.aggregates()["time"], aggregate(solution, name))
    (line,) = axes.plot(times, values, color="black" if spread else None, label="mean", zorder=3)
    if error := solution._aggregate_errors.get(name):
        look: Any = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0, "zorder": 2.5}
        axes.fill_between(times, values - error, values + error, **look)
    if spread:
        _plot_quantiles(axes, solution, name)
    elif np.ptp(values) <= 1e-5 * np.abs(values).max() != 0:  # or the axis magnifies noise
        axes.set_ylim(*sorted([0, 2 * values[0]]))
    axes.set_ylabel(axis_label(case, name) if spread else aggregate_label(case, name))
    axes.set(xlabel=axis_label(case, "time"), xlim=(0, case.time.horizon))


def _plot_quantiles(axes: Axes, solution: Solution, axis: str) -> None:
    times, places = lasting(solution.case, solution.times, solution.quantile(axis, _SHARES))
    apart = len(times) < FEW_TIMES and not solution.case.time.stationary
    if not apart:
        # An even fill would paint the gap of a split population as if nodes were in it.
        widths = np.diff(places[:, 1:] + places[:, :-1], axis=0)
        crowding = np.median(widths) / np.maximum(widths, np.finfo(float).eps * widths.max())
        across = np.broadcast_to(times, places.shape)
        axes.pcolormesh(across, places, crowding, cmap=_SHADES, vmin=0, vmax=2, rasterized=True)
        axes.use_sticky_edges = False
    look: Any = {"color": COLOURS[0], "linewidth": 0.5, "markersize": 8, "clip_on": False}
    first, *_ = axes.plot(times, places.T, "_" if apart else "-", **look)
    first.set_label("5%, 15%, … 95%")
    below: Any = {"loc": "upper right", "bbox_to_anchor": (1, 0), "borderaxespad": 0}
    shift = ScaledTranslation(0, -0.38, axes.figure.dpi_scale_trans)  # inches, past the label
    tight: Any = {"ncols": 2, "columnspacing": 0.7, "handlelength": 1, "handletextpad": 0.3}
    axes.legend(bbox_transform=axes.transAxes + shift, **below, **tight)


def aggregate(solution: Solution, name: str) -> np.ndarray:
    aggregates = solution.aggregates()
    del aggregates["time"]
    if name not in aggregates:
        raise InputError(f"there is no aggregate {name!r}. {suggest(name, aggregates)}")
    return np.asarray(aggregates[name])


def plot_walls(axes: Axes, solution: Solution) -> None:
    """Draw the share of the population at each storage wall, which colours cannot show.

    Args:
        axes: Where to draw.
        solution: The solved content.
    """
    case, (points, density) = solution.case, solution.marginal("storage")
    masses, near = density * solution._grid.lengths(points), ~off_walls(points)
    lower = points < (points[0] + points[-1]) / 2
    marker = "o" if len(solution.times) < FEW_TIMES and not case.time.stationary else ""
    for k, (side, wall) in enumerate(((lower, points[0]), (~lower, points[-1]))):
        curve = lasting(case, solution.times, 100 * masses[:, near & side].sum(axis=1))
        label = place(case, "storage", wall)
        axes.plot(*curve, marker=marker, label=label, clip_on=False, **line_style(k))
    axes.set(xlabel=axis_label(case, "time"), ylabel="share of nodes (%)")
    axes.set(xlim=(0, case.time.horizon), ylim=(0, max(1, 1.25 * axes.get_ylim()[1])))
    axes.set_yticks([tick for tick in axes.get_yticks() if tick <= min(100, axes.get_ylim()[1])])
    axes.set_title(f"within {WALL:.0%} of a wall")
    axes.legend(loc="upper left")


def plot_convergence(axes: Axes, solution: Solution, quantity: str = "residual") -> None:
    """Draw the course of the equilibrium iteration, with a curve for each mesh.

    Args:
        axes: Where to draw.
        solution: The solved content.
        quantity: "residual" or "cost".
    """
    if quantity not in ("residual", "cost"):
        raise InputError(f"there is no history of {quantity!r}. Choose from: residual, cost.")
    # A residual of exactly 0, as without coupling, has no place on a logarithmic axis.
    floor = np.finfo(float).eps if quantity == "residual" else -np.inf
    done, meshes = 0, groupby(solution.history, lambda r: (r["level"], r["nodes"]))
    for k, ((_, nodes), records) in enumerate(meshes):
        values = [max(record[quantity], floor) for record in records]
        line, label = MARKERS[k % len(MARKERS)] + "-", f"{nodes:,} mesh points"
        axes.plot(done + 1 + np.arange(len(values)), values, line, label=label)
        done += len(values)
    if quantity == "residual":
        axes.axhline(solution.case.solver.tolerance, color="0.4", ls=":", label="tolerance")
        axes.set_yscale("log")
    axes.set(xlabel="iteration", xlim=(0.5, done + 0.5))
    axes.set_ylabel(cost_label(solution.case) if quantity == "cost" else quantity)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.legend(loc="best")

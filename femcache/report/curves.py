"""Plots of the population over time, and of the iteration."""

from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from femcache.case.states import AXES
from femcache.errors import InputError, suggest
from femcache.mesh.spacing import dual_lengths
from femcache.report.fields import FEW_TIMES
from femcache.report.slices import WALL, off_walls
from femcache.report.style import literal
from femcache.report.wording import axis_label, axis_name
from femcache.results import Solution


def plot_aggregate(axes: Axes, solution: Solution, name: str = "control") -> None:
    """One aggregate at every step. For an axis, also the spread at each stored time."""
    values = aggregate(solution, name)
    label = axis_label(solution, name) if name in solution.axes else aggregate_label(name)
    times = solution.aggregates()["time"]
    if solution.case.time.stationary:
        times, values = np.array([0.0, solution.case.time.horizon]), values.repeat(2)
    (line,) = axes.plot(times, values, label="mean")
    if name in solution.axes:
        times, mean, std = solution.times, solution.mean(name), solution.std(name)
        spread, colour = "± standard deviation", line.get_color()
        if len(times) < FEW_TIMES:
            axes.errorbar(times, mean, std, fmt="o", color=colour, label=spread, clip_on=False)
        else:
            axes.fill_between(times, mean - std, mean + std, fc=colour, alpha=0.2, label=spread)
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.98), ncols=2, fontsize="small")
    elif np.ptp(values) <= 1e-9 * np.abs(values).max() != 0:  # or the axis magnifies rounding
        axes.set_ylim(*sorted([0, 2 * values[0]]))
    axes.set(xlabel="time", ylabel=label, xlim=(0, solution.case.time.horizon))


def aggregate(solution: Solution, name: str) -> np.ndarray:
    aggregates = solution.aggregates()
    del aggregates["time"]
    if name not in aggregates:
        raise InputError(f"there is no aggregate {name!r}. {suggest(name, aggregates)}")
    return np.asarray(aggregates[name])


def aggregate_label(name: str) -> str:
    return f"mean {name}" if name in ("control", *AXES) else literal(name)


def plot_walls(axes: Axes, solution: Solution) -> None:
    """The share of the population at each storage wall, which a density's colours cannot show."""
    points, density = solution.marginal("storage")
    masses, near = density * dual_lengths(points), ~off_walls(points)
    lower = points < (points[0] + points[-1]) / 2
    marker = "o" if len(solution.times) < FEW_TIMES else ""
    for side, wall, line in ((lower, points[0], "-"), (~lower, points[-1], "--")):
        shares = 100 * masses[:, near & side].sum(axis=1)
        label = f"{axis_name(solution, 'storage')} {wall:g}"
        axes.plot(solution.times, shares, marker + line, label=label, clip_on=False)
    axes.set(xlabel="time", ylabel="share of the population (%)")
    axes.set(xlim=(0, solution.case.time.horizon), ylim=(0, max(1, axes.get_ylim()[1])))
    axes.set_title(f"at a wall (within {WALL:.0%} of the range)")
    axes.legend(loc="best", fontsize="small")


def plot_convergence(axes: Axes, solution: Solution, quantity: str = "residual") -> None:
    """The residual or the cost of each iteration, with a curve for each mesh."""
    if quantity not in ("residual", "cost"):
        raise InputError(f"there is no history of {quantity!r}. Choose from: residual, cost.")
    # A residual of exactly 0, as without coupling, has no place on a logarithmic axis.
    floor = np.finfo(float).eps if quantity == "residual" else -np.inf
    done = 0
    for (_, nodes), records in groupby(solution.history, lambda r: (r["level"], r["nodes"])):
        values = [max(record[quantity], floor) for record in records]
        axes.plot(done + 1 + np.arange(len(values)), values, "o-", label=f"{nodes:,} nodes")
        done += len(values)
    if quantity == "residual":
        axes.axhline(solution.case.solver.tolerance, color="0.4", ls=":", label="tolerance")
        axes.set_yscale("log")
    axes.set(xlabel="iteration", ylabel=quantity, xlim=(0.5, done + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.legend(loc="best", fontsize="small")

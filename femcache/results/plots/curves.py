"""Plots of the population over time, of the iteration, and across a catalogue's contents."""

from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from femcache.results.catalogue import StoredContents
from femcache.results.fields import StoredFields
from femcache.results.plots.fields import FEW_TIMES, WALL, lasting, off_walls
from femcache.results.plots.labels import aggregate_label, axis_label, cost_label, place
from femcache.results.plots.style import (
    COLOURS,
    MARKERS,
    add_key,
    content_label,
    line_style,
    literal,
)
from femcache.support.errors import InputError, suggest

_SHARES = np.linspace(0.05, 0.95, 10)
_SHADES = LinearSegmentedColormap.from_list("crowding", ["white", COLOURS[5]])

_MOST_NAMED = 20
_MOST_STACKED = 6
KEY = "the table of report.html"


def plot_aggregate(axes: Axes, solution: StoredFields, name: str = "control") -> None:
    """Draw one aggregate at every time step, within a band of its estimated error.

    For an axis, the quantiles at 5%, 15%, … 95% are drawn too. Each band between two of them holds
    a tenth of the nodes, and pales as it widens, so a population that splits shows a gap.

    Args:
        axes: Where to draw.
        solution: The solved content.
        name: A key of `solution.aggregates()`.
    """
    case = solution.case
    # Where nodes leave, a mean counts them as 0, and so is not among the quantiles.
    spread = name in case.states.meshed and not case.states.walled("absorb")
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


def _plot_quantiles(axes: Axes, solution: StoredFields, axis: str) -> None:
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


def aggregate(solution: StoredFields, name: str) -> np.ndarray:
    aggregates = solution.aggregates()
    name = next(iter(solution._controls)) if name == "control" else name
    del aggregates["time"]
    if name not in aggregates:
        raise InputError(f"there is no aggregate {name!r}. {suggest(name, aggregates)}")
    return np.asarray(aggregates[name])


def plot_walls(axes: Axes, solution: StoredFields) -> None:
    """Draw the share of the population at each wall of storage, or else of the last axis.

    Colours cannot show that.

    Args:
        axes: Where to draw.
        solution: The solved content.
    """
    case, axis = solution.case, solution.case.states._main
    points, density = solution.marginal(axis)
    masses, near = density * solution._grid.lengths(points), ~off_walls(points)
    lower = points < (points[0] + points[-1]) / 2
    marker = "o" if len(solution.times) < FEW_TIMES and not case.time.stationary else ""
    for k, (side, wall) in enumerate(((lower, points[0]), (~lower, points[-1]))):
        curve = lasting(case, solution.times, 100 * masses[:, near & side].sum(axis=1))
        label = place(case, axis, wall)
        axes.plot(*curve, marker=marker, label=label, clip_on=False, **line_style(k))
    axes.set(xlabel=axis_label(case, "time"), ylabel="share of nodes (%)")
    axes.set(xlim=(0, case.time.horizon), ylim=(0, max(1, 1.25 * axes.get_ylim()[1])))
    axes.set_yticks([tick for tick in axes.get_yticks() if tick <= min(100, axes.get_ylim()[1])])
    axes.set_title(f"within {WALL:.0%} of a wall")
    axes.legend(loc="upper left")


def plot_shares(axes: Axes, solution: StoredFields) -> None:
    """The share of the population in each mode of the discrete axis."""
    case, axis = solution.case, solution.axes[0]
    modes, shares = solution.marginal(axis)
    for k, (mode, share) in enumerate(zip(modes, shares.T, strict=True)):
        curve = lasting(case, solution.times, 100 * share)
        axes.plot(*curve, label=place(case, axis, mode), **line_style(k))
    axes.set(xlabel=axis_label(case, "time"), ylabel="share of nodes (%)")
    axes.set(xlim=(0, case.time.horizon), ylim=(0, 100))
    axes.legend(loc="best")


def plot_convergence(axes: Axes, solution: StoredFields, quantity: str = "residual") -> None:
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


def plot_contents(axes: Axes, catalogue: StoredContents[Any], name: str = "storage") -> None:
    """Map an aggregate of every content over time. A stationary catalogue gets bars.

    Args:
        axes: Where to draw.
        catalogue: The solved contents.
        name: A key of a content's `aggregates()`.
    """
    rows, label = _rows(axes, catalogue), aggregate_label(catalogue.case, name)
    if catalogue.case.time.stationary:
        _bars(axes, rows, np.array([aggregate(each, name)[0] for each in catalogue.values()]))
        axes.set_xlabel(label)
        return
    borders = np.linspace(0, catalogue.case.time.horizon, 101)
    times = (borders[1:] + borders[:-1]) / 2
    values = [
        np.interp(times, solution.aggregates()["time"], aggregate(solution, name))
        for solution in catalogue.values()
    ]
    mesh = axes.pcolormesh(borders, rows, values, cmap="viridis", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=label, pad=0.03)
    axes.set_xlabel(axis_label(catalogue.case, "time"))


def plot_costs(axes: Axes, catalogue: StoredContents[Any]) -> None:
    """Draw the cost of every content, and mark those that have not converged.

    Args:
        axes: Where to draw.
        catalogue: The solved contents.
    """
    rows = _rows(axes, catalogue)
    summaries = [catalogue.summary["by_content"][name] for name in catalogue]
    costs = np.array([summary["cost"] for summary in summaries])
    _bars(axes, rows, costs)
    if failed := [row for row, summary in enumerate(summaries) if not summary["converged"]]:
        axes.plot(costs[failed], np.add(failed, 1), "D", color=COLOURS[1], label="not converged")
        axes.legend(loc="best")
    axes.set_xlabel(cost_label(catalogue.case))


def _bars(axes: Axes, rows: np.ndarray, values: np.ndarray) -> None:
    axes.locator_params(axis="x", nbins=4)
    if len(values) <= _MOST_NAMED:
        axes.barh(rows[1:] - 0.5, values)
    else:
        axes.stairs(values, rows, orientation="horizontal", fill=True)


def plot_bars(
    axes: Axes, values: Mapping[str, float], label: str, errors: list[float] | None = None
) -> None:
    """Draw one bar for each name, with its value beside it.

    Args:
        axes: Where to draw.
        values: The bars' lengths, by name.
        label: What the values are.
        errors: Half the length of each bar's error bar.
    """
    bars = axes.barh([literal(name) for name in values], list(values.values()), xerr=errors)
    axes.bar_label(bars, fmt="%.4g", padding=3, fontsize="small")
    axes.axvline(0, color="black", linewidth=0.8)
    axes.margins(x=0.35)
    axes.invert_yaxis()
    axes.set_xlabel(label)


def plot_price(axes: Axes, catalogue: StoredContents[Any]) -> None:
    """Draw the price that keeps `catalogue.capacity`, over time.

    Args:
        axes: Where to draw.
        catalogue: Contents that were solved with a capacity.
    """
    price, horizon = catalogue._require_price(), catalogue.case.time.horizon
    axes.stairs(price.values, [*price.times, horizon], baseline=None, linewidth=1.5, clip_on=False)
    axes.set(
        xlabel=axis_label(catalogue.case, "time"), ylabel="price of storage", xlim=(0, horizon)
    )
    axes.set_ylim(0, 1.05 * max(price.values) or 1)
    if price.final > 1e-3 * horizon * max(price.values):  # less is the search's own error
        axes.set_title(f"also paid once, at the horizon: {price.final:.3g}")
    elif price.is_free:
        axes.set_title("the capacity is never reached")


def plot_holdings(axes: Axes, catalogue: StoredContents[Any]) -> None:
    """Draw who holds `catalogue.capacity` over time: the largest holders, then all the others.

    Args:
        axes: Where to draw.
        catalogue: Contents that were solved with a capacity.
    """
    case, times = catalogue.case, np.linspace(0, catalogue.case.time.horizon, 201)
    held = catalogue.holdings(times)
    numbers = {name: number for number, name in enumerate(catalogue, start=1)}
    ranked = sorted(held, key=lambda name: -held[name].mean())
    layers = [held[name] for name in ranked[:_MOST_STACKED]]
    labels = [content_label(name, numbers[name]) for name in ranked[:_MOST_STACKED]]
    add_key(axes.figure, labels, KEY)
    if others := ranked[_MOST_STACKED:]:
        layers.append(sum(held[name] for name in others))
        labels.append(f"{len(others):,} more")
    if layers:
        # In grey, the white borders and the legend's order tell the layers apart.
        colours = [*COLOURS[:_MOST_STACKED], "0.8"]
        axes.stackplot(times, layers, labels=labels, colors=colours, edgecolor="white", lw=0.5)
    assert case.catalogue and case.catalogue.capacity
    axes.axhline(case.catalogue.capacity, color="black", ls="--", lw=1, label="capacity")
    axes.set(xlabel=axis_label(case, "time"), ylabel="space held", xlim=(0, case.time.horizon))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)


def _rows(axes: Axes, catalogue: StoredContents[Any]) -> np.ndarray:
    """Label the rows, and return their borders."""
    if not catalogue:
        raise InputError(f"{catalogue.path}: every content was skipped, so there is none to plot.")
    if len(catalogue) <= _MOST_NAMED:
        labels = [content_label(name, number) for number, name in enumerate(catalogue, start=1)]
        axes.set_yticks(range(1, len(catalogue) + 1), labels, fontsize="small")
        axes.set_ylabel("content")
        add_key(axes.figure, labels, KEY)
    else:
        axes.set_yscale("log")  # the first few contents usually draw most of the demand
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylabel("content number")
    axes.set_ylim(len(catalogue) + 0.5, 0.5)
    return np.arange(len(catalogue) + 1) + 0.5

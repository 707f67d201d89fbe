"""Plots across the contents of a catalogue, one row for each, in the catalogue's order."""

import numpy as np
from matplotlib.axes import Axes

from femcache.errors import InputError
from femcache.report.plots.curves import aggregate
from femcache.report.style import COLOURS, add_key, content_label
from femcache.report.wording import aggregate_label, axis_label, cost_label
from femcache.results import Catalogue

_MOST_NAMED = 20
_MOST_STACKED = 6
KEY = "the table of report.html"


def plot_contents(axes: Axes, catalogue: Catalogue, name: str = "storage") -> None:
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


def plot_costs(axes: Axes, catalogue: Catalogue) -> None:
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


def plot_price(axes: Axes, catalogue: Catalogue) -> None:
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


def plot_holdings(axes: Axes, catalogue: Catalogue) -> None:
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


def _rows(axes: Axes, catalogue: Catalogue) -> np.ndarray:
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

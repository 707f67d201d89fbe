"""Plots across the contents of a catalogue, one row for each, in the catalogue's order."""

import numpy as np
from matplotlib.axes import Axes

from femcache.errors import InputError
from femcache.report.curves import aggregate, aggregate_label
from femcache.report.style import COLOURS, add_key, content_label
from femcache.results import Catalogue

_MOST_NAMED = 20
_MOST_STACKED = 6
KEY = "the table of report.html"


def plot_contents(axes: Axes, catalogue: Catalogue, name: str = "storage") -> None:
    """An aggregate of every content over time."""
    rows = _rows(axes, catalogue)
    borders = np.linspace(0, catalogue.case.time.horizon, 101)
    times = (borders[1:] + borders[:-1]) / 2
    values = [
        np.interp(times, solution.aggregates()["time"], aggregate(solution, name))
        for solution in catalogue.values()
    ]
    mesh = axes.pcolormesh(borders, rows, values, cmap="viridis", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=aggregate_label(name), pad=0.03)
    axes.set_xlabel("time")


def plot_costs(axes: Axes, catalogue: Catalogue) -> None:
    """The cost of every content, with those that have not converged marked."""
    rows = _rows(axes, catalogue)
    summaries = [catalogue.summary["by_content"][name] for name in catalogue]
    costs = np.array([summary["cost"] for summary in summaries])
    if len(costs) <= _MOST_NAMED:
        axes.barh(rows[1:] - 0.5, costs)
    else:
        axes.stairs(costs, rows, orientation="horizontal", fill=True)
    if failed := [row for row, summary in enumerate(summaries) if not summary["converged"]]:
        axes.plot(costs[failed], np.add(failed, 1), "D", color=COLOURS[1], label="not converged")
        axes.legend(loc="best", fontsize="small")
    axes.set_xlabel("cost")


def plot_price(axes: Axes, catalogue: Catalogue) -> None:
    """The price that keeps `catalogue.capacity`, over time."""
    price, horizon = catalogue._require_price(), catalogue.case.time.horizon
    axes.stairs(price.values, [*price.times, horizon], baseline=None, linewidth=1.5, clip_on=False)
    axes.set(xlabel="time", ylabel="price of storage", xlim=(0, horizon))
    axes.set_ylim(0, 1.05 * max(price.values) or 1)
    if price.final:
        axes.set_title(f"and {price.final:.3g} once, at the horizon")
    elif price.is_free:
        axes.set_title("the capacity is never reached")


def plot_holdings(axes: Axes, catalogue: Catalogue) -> None:
    """Who holds `catalogue.capacity` over time: the largest holders, and the others together."""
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
        axes.stackplot(times, layers, labels=labels, colors=[*COLOURS[:_MOST_STACKED], "0.8"])
    assert case.catalogue and case.catalogue.capacity
    axes.axhline(case.catalogue.capacity, color="black", ls="--", lw=1, label="capacity")
    axes.set(xlabel="time", ylabel="space held", xlim=(0, case.time.horizon))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", reverse=True)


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

"""Figures and files of a replay."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator

from femcache.results.answer import NOT_CONVERGED
from femcache.results.plots.curves import plot_bars
from femcache.results.plots.style import COLOURS, add_heading, add_legend, drawing, save
from femcache.support.errors import InputError, suggest

if TYPE_CHECKING:  # both are slow to import
    import pandas as pd

    from femcache.placement import Replay

_LOOKS = {
    "lru": ("LRU", COLOURS[0], "s"),
    "fifo": ("FIFO", COLOURS[1], "v"),
    "lfu": ("LFU", COLOURS[2], "^"),
    "random": ("random", COLOURS[3], "x"),
    "mpc": ("MPC", COLOURS[4], "D"),
    "mpc-recent": ("MPC, recent", COLOURS[5], "P"),
    "mean-field": ("mean field", COLOURS[6], "o"),
    # The palette has seven colours, so the rest are from Paul Tol's muted one.
    "s3-fifo": ("S3-FIFO", "#999933", "<"),
    "sieve": ("SIEVE", "#44AA99", ">"),
    "q-lru": ("q-LRU", "#332288", "d"),
    "greedy": ("greedy", "#AA4499", "+"),
    "priced": ("priced", "#882255", "*"),
    "belady": ("Belady", "#999999", "_"),
}
_RATIOS = {
    "cost_per_request": "cost per request",
    "hit_ratio": "hit ratio",
    "byte_hit_ratio": "byte hit ratio",
}
_POINTS = 40  # on a curve; more would show only noise


def policy_style(name: str) -> dict[str, Any]:
    """The look that a replay's policy has in every figure.

    Args:
        name: One of `femcache.placement.POLICIES`.

    Returns:
        Its label, color and marker, as keywords for `Axes.plot`.
    """
    if name not in _LOOKS:
        raise InputError(f"there is no policy {name!r}. {suggest(name, _LOOKS)}")
    return dict(zip(("label", "color", "marker"), _LOOKS[name], strict=True))


def plot_course(axes: Axes, result: "Replay", quantity: str, label: str) -> None:
    """A quantity per request as the replay goes on, over runs of periods."""
    before = np.cumsum(result.requests) - result.requests
    _, run = np.unique(before * _POINTS // result.requests.sum(), return_inverse=True)
    requests = np.bincount(run, result.requests)
    for name, columns in result.policies.items():
        mean = np.bincount(run, columns[quantity]) / requests
        axes.plot(
            requests.cumsum(), mean, linewidth=1, markersize=3, markevery=0.1, **policy_style(name)
        )
    axes.set(xlabel="requests so far", ylabel=label)
    axes.locator_params(axis="x", nbins=5)


def plot_totals(axes: Axes, result: "Replay") -> None:
    """Each policy's cost per request."""
    totals = result.summary()["policies"]
    costs = {policy_style(name)["label"]: row["cost_per_request"] for name, row in totals.items()}
    plot_bars(axes, costs, "cost per request")
    for bar, name in zip(axes.patches, totals, strict=True):
        bar.set_facecolor(policy_style(name)["color"])


def plot_curve(axes: Axes, totals: "pd.DataFrame", quantity: str) -> None:
    """A column of the totals against the capacity."""
    for name, rows in totals.groupby("policy", sort=False):
        axes.plot(rows["capacity"], rows[quantity], linewidth=1, **policy_style(str(name)))
    capacities = totals["capacity"].unique()
    axes.set(xlabel="capacity of a node", ylabel=_RATIOS[quantity])
    if capacities.max() >= 10 * capacities.min():
        subs = (1, 2, 5) if capacities.max() < 200 * capacities.min() else (1,)
        axes.set_xscale("log")
        axes.xaxis.set(major_locator=LogLocator(subs=subs), minor_locator=NullLocator())
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def save_replay(folder: Path, document: Mapping[str, Any], results: Sequence["Replay"]) -> None:
    """Write the totals, the periods and the figure, which for several capacities is their curve."""
    import pandas as pd

    (folder / "replay.json").write_text(json.dumps(document, indent=2) + "\n")
    capacities = [result.details["capacity"] for result in results]
    tables = [result.to_dataframe() for result in results]
    totals = pd.concat(tables, keys=capacities, names=["capacity"]).reset_index()
    totals.to_csv(folder / "totals.csv", index=False)
    periods = pd.concat(
        result.to_dataframe("periods").reset_index("policy").assign(capacity=capacity)
        for result, capacity in zip(results, capacities, strict=True)
    )
    periods.to_csv(folder / "periods.csv", index_label="period")
    with drawing(1 if results[1:] else 1.7, 2) as canvas:
        if results[1:]:
            quantities = [name for name in _RATIOS if name in totals]
            for axes, quantity in zip(canvas.subplots(1, len(quantities)), quantities, strict=True):
                plot_curve(axes, totals, quantity)
        else:
            panels = canvas.subplot_mosaic("ab;ac", width_ratios=(2, 3))
            plot_totals(panels["a"], results[0])
            plot_course(panels["b"], results[0], "cost", "cost per request")
            plot_course(panels["c"], results[0], "hits", "hit ratio")
        add_legend(canvas.axes[-1])
        add_heading(canvas, "", "" if document["converged"] else NOT_CONVERGED)
    save(canvas, folder / "replay")

"""Figures and files of a replay."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from femcache.placement import POLICIES, Replay
from femcache.report.style import COLOURS, figure

_LABELS = dict(
    zip(POLICIES, ("LRU", "FIFO", "LFU", "random", "MPC", "MPC, recent", "mean field"), strict=True)
)
_POINTS = 40  # on a curve; more would show only noise


def policy_style(name: str) -> dict[str, Any]:
    """The label, colour and marker that a policy has in every figure."""
    index = POLICIES.index(name)
    return {"label": _LABELS[name], "color": COLOURS[index], "marker": "sv^xDPo"[index]}


def plot_course(axes: Axes, result: Replay, quantity: str, label: str) -> None:
    """A quantity per request as the replay goes on, over runs of periods."""
    before = np.cumsum(result.requests) - result.requests
    _, run = np.unique(before * _POINTS // result.requests.sum(), return_inverse=True)
    requests = np.bincount(run, result.requests)
    for name, columns in result.policies.items():
        mean = np.bincount(run, columns[quantity]) / requests
        axes.plot(requests.cumsum(), mean, linewidth=1, markersize=2, **policy_style(name))
    axes.set(xlabel="requests so far", ylabel=label)
    axes.locator_params(axis="x", nbins=5)


def plot_totals(axes: Axes, result: Replay) -> None:
    """Each policy's cost per request."""
    totals = result.summary()["policies"]
    styles = [policy_style(name) for name in totals]
    bars = axes.barh(
        [style["label"] for style in styles],
        [row["cost_per_request"] for row in totals.values()],
        color=[style["color"] for style in styles],
    )
    axes.bar_label(bars, fmt="%.4g", padding=2)
    axes.margins(x=0.15)
    axes.invert_yaxis()
    axes.set_xlabel("cost per request")


def save_replay(folder: Path, result: Replay) -> None:
    """Write the totals, the periods and the figure."""
    tables = [
        pd.DataFrame({"policy": name, "requests": result.requests, **columns})
        for name, columns in result.policies.items()
    ]
    (folder / "replay.json").write_text(json.dumps(result.summary(), indent=2) + "\n")
    pd.concat(tables).to_csv(folder / "periods.csv", index_label="period")
    with figure(folder / "replay", columns=3) as (totals, costs, hits):
        plot_totals(totals, result)
        plot_course(costs, result, "cost", "cost per request")
        plot_course(hits, result, "hits", "hit ratio")
        hits.legend(loc="upper left", bbox_to_anchor=(1, 1))

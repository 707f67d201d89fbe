"""Figures and tables of the two-tier game."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from femcache.results.export.writer import write_csv
from femcache.results.plots.style import COLOURS, MARKERS, figure
from femcache.support.text import csv_text

if TYPE_CHECKING:  # slow to import
    from femcache.games.tiers import Comparison, Design

_LABELS = {
    "joint": "joint",
    "nash": "Nash",
    "hybrid": "hybrid",
    "most_popular": "most popular",
    "iid": "i.i.d.",
    "uniform": "uniform",
    "mean_field": "mean field",
}
# A design keeps its colour and its marker in every figure.
_COLOURS = dict(zip(_LABELS, COLOURS, strict=True))
_MARKERS = dict(zip(_LABELS, MARKERS, strict=True))


def plot_probabilities(axes: Axes, designs: Mapping[str, "Design"]) -> None:
    """Draw both tiers' caching probabilities by rank of popularity, as far as any file is cached.

    Args:
        axes: Where to draw.
        designs: By the name of a rule, such as "joint". Its marker tells each from the others.
    """
    ranked = {
        name: design.probabilities[:, np.argsort(-design.game.popularity, kind="stable")]
        for name, design in designs.items()
    }
    last = 1 + max(np.flatnonzero(held.any(axis=0)).max(initial=0) for held in ranked.values())
    stride = max(int(last) // 5, 1)
    for number, (name, held) in enumerate(ranked.items()):
        ranks = np.arange(1, held.shape[1] + 1)
        look: Any = {"color": _COLOURS[name], "marker": _MARKERS[name], "markerfacecolor": "none"}
        look["markevery"] = (number * stride // len(designs), stride)  # designs often coincide
        for tier, line in enumerate(("-", "--")):
            label = f"{_LABELS[name]}, tier {tier + 1}"
            axes.step(ranks, held[tier], line, where="mid", label=label, **look)
    axes.set(xlabel="rank of file", ylabel="caching probability")
    axes.set_xlim(0.5, min(1.6 * last, len(ranks)) + 0.5)
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.legend(loc="upper right", fontsize="small")


def plot_success(
    axes: Axes, values: Sequence[Any], designs: Sequence[Mapping[str, "Design"]], label: str
) -> None:
    """Draw the success probability of each design along a parameter.

    Args:
        axes: Where to draw.
        values: The parameter's values.
        designs: For each value, the designs by the name of their rule.
        label: The parameter's name and unit.
    """
    for name in designs[0]:
        success = [each[name].success for each in designs]
        axes.plot(values, success, marker=_MARKERS[name], color=_COLOURS[name], label=_LABELS[name])
    axes.set(xlabel=label, ylabel="success probability")
    axes.legend(fontsize="small", ncols=2)


def plot_tier_success(axes: Axes, designs: Mapping[str, "Design"]) -> None:
    """The success of each design, split by the tier that delivers."""
    labels = [_LABELS[name] for name in designs]
    first, second = np.transpose([design.tier_success for design in designs.values()])
    axes.barh(labels, first, color="0.35", label="tier 1")
    axes.bar_label(
        axes.barh(labels, second, left=first, color="0.7", label="tier 2"),
        [f"{total:.3f}" for total in first + second],
        padding=2,
    )
    axes.set(xlabel="success probability", xlim=(0, 1.15 * max(first + second)))
    axes.invert_yaxis()
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def save_comparisons(
    folder: Path, document: Mapping[str, Any], comparisons: Sequence["Comparison"]
) -> None:
    """Write tiers.json, probabilities.csv, tiers.png and tiers.pdf."""
    (folder / "tiers.json").write_text(json.dumps(document, indent=2) + "\n")
    _save_probabilities(folder / "probabilities.csv", comparisons)
    designs = comparisons[-1].designs
    with figure(folder / "tiers", columns=2) as (left, right):
        if len(comparisons) > 1:
            times = [each.time for each in comparisons]
            plot_success(left, times, [each.designs for each in comparisons], "time")
            right.set_title(f"time {times[-1]:g}")
        else:
            plot_tier_success(left, designs)
        plot_probabilities(right, {name: designs[name] for name in ("joint", "nash")})


def _save_probabilities(path: Path, comparisons: Sequence["Comparison"]) -> None:
    timed = comparisons[0].time is not None
    names = [f"{name}_{tier}" for name in comparisons[0].designs for tier in (1, 2)]
    rows = []
    for each in comparisons:
        held = (design.probabilities for design in each.designs.values())
        for name, row in zip(each.ids, np.vstack([each.game.popularity, *held]).T, strict=True):
            rows.append([each.time] * timed + [csv_text(name), *row.tolist()])
    write_csv(path, ["time"] * timed + ["file", "popularity", *names], rows)

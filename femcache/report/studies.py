"""The figures of `femcache study`.

It shows only what was measured: the values, and their changes from mesh to mesh. The distances of
three values from their own extrapolation would lie on a straight line, whatever the values were.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from femcache.case import Case
from femcache.results.answer import figures_of
from femcache.results.plots.fields import lasting
from femcache.results.plots.labels import (
    aggregate_label,
    averaged,
    axis_label,
    axis_name,
    summary_labels,
)
from femcache.results.plots.style import (
    COLOURS,
    DASHES,
    MARKERS,
    add_legend,
    figure,
    figure_of,
    line_style,
    literal,
    mark_counts,
)

_SHORT = {"storage_mean_final": "mean", "storage_std_final": "deviation", "control_mean": "control"}

_LEGEND_ENTRIES, _MOST_PARTS = 10, 12

_STABILITY_STYLES: dict[bool | None, dict[str, Any]] = {
    True: line_style(0) | {"label": "stable", "marker": "o"},
    False: line_style(1) | {"label": "unstable", "marker": "o", "markerfacecolor": "white"},
    None: line_style(2) | {"label": "stability not checked", "marker": "x"},
}
_ANSWERS = {"nash": "equilibrium", "social": "optimum"}


def draw_study(study: dict[str, Any], case: Case, stem: Path) -> None:
    """Save the figure of a study of any kind."""
    kinds = {
        "anarchy": draw_anarchy,
        "equilibria": draw_equilibria,
        "refine": draw_refinement,
        "sweep": draw_sweep,
    }
    kinds[study["kind"]](study, case, stem)


def draw_refinement(study: dict[str, Any], case: Case, stem: Path) -> None:
    rows, main = study["rows"], case.states._main
    labels, from_file = summary_labels(case, rows[0]), "refine" in rows[0]
    count, across = f"{main}_cells", f"cells along {axis_name(case, main)}"
    if not case.states.meshed:
        count, across = "steps", "time steps"
    cells = [2 ** row["refine"] if from_file else row[count] for row in rows]
    study = study | {"cells": np.array(cells)}
    short = {key: literal(key.removesuffix("_final").replace("_", " ")) for key in [*labels][1:]}
    with figure_of(stem, len(labels) + 2, 2) as panels:
        cost, cost_changes, *others, changes = panels
        for axes, name in zip((cost, *others), labels, strict=True):
            plot_values(axes, study, name)
            axes.set_ylabel(labels[name])
        cost.legend()
        plot_changes(cost_changes, study, {"cost": "cost"})
        plot_changes(changes, study, _SHORT if _SHORT.keys() == short.keys() else short)
        for axes in panels:
            axes.set_xlabel("parts of each edge" if from_file else across)


def plot_values(axes: Axes, study: dict[str, Any], name: str) -> None:
    """A figure on each mesh, and the band in which the study puts its limit."""
    rows, estimate, cells = study["rows"], study["estimates"][name], study["cells"]
    values = np.array([row[name] for row in rows])
    limit, error = estimate["extrapolated"], estimate["error"]
    axes.plot(cells, values, "o-", label="solved")
    axes.axhline(limit, color="0.3", linestyle="--", linewidth=0.8, label="estimated limit")
    axes.axhspan(limit - error, limit + error, color="0.5", alpha=0.2, lw=0, label="± its error")
    if failed := [k for k, row in enumerate(rows) if not row["converged"]]:
        axes.plot(cells[failed], values[failed], "kx", markersize=8, label="not converged")
    order = "no steady order" if estimate["order"] is None else f"order {estimate['order']:.2f}"
    axes.set_title(f"{limit:.7g} ± {error:.1e}, {order}")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.use_sticky_edges = False
    mark_counts(axes, cells)


def plot_changes(axes: Axes, study: dict[str, Any], labels: dict[str, str]) -> None:
    """How much some figures change from each mesh to the next, beside first and second order."""
    cells = study["cells"][1:]
    changes = np.abs(np.diff([[row[name] for row in study["rows"]] for name in labels]))
    changes = np.maximum(changes, np.finfo(float).eps)  # 0 has no place on a logarithmic axis
    for label, change, colour, marker in zip(
        labels.values(), changes, COLOURS, MARKERS, strict=False
    ):
        axes.plot(cells, change, marker=marker, color=colour, label=label)
    for order in (1, 2):
        slope = 2 * changes[:, 0].max() * (cells[0] / cells) ** order
        axes.plot(
            cells, slope, color="0.5", lw=0.8, ls=DASHES[2 * order - 1], label=f"order {order}"
        )
    axes.set(yscale="log", ylabel="change from the mesh before")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), borderaxespad=0)
    mark_counts(axes, cells)


def draw_sweep(study: dict[str, Any], case: Case, stem: Path) -> None:
    """Save the summary's figures, and in a second file the named costs."""
    _save(study, summary_labels(case, study["rows"][0]), stem, 2)
    parts = [key for key in study["rows"][0] if key.startswith("part_")][:_MOST_PARTS]
    if labels := {key: literal(f"{key.removeprefix('part_')} cost") for key in parts}:
        columns = 2 if len(parts) == 4 else min(len(parts), 3)
        _save(study, labels, stem.with_name(f"{stem.name}-parts"), columns)


def _save(study: dict[str, Any], labels: dict[str, str], stem: Path, columns: int) -> None:
    with figure_of(stem, len(labels), columns) as panels:
        for axes, name in zip(panels, labels, strict=True):
            plot_sweep(axes, study, name, labels[name])
        if len(panels[0].lines) > 1:
            add_legend(panels[0])


def plot_sweep(axes: Axes, study: dict[str, Any], name: str, label: str) -> None:
    """A figure against the key with most values, one line for each setting of the others."""
    rows = study["rows"]
    key = max(study["keys"], key=lambda key: len({str(row[key]) for row in rows}))
    numeric = all(type(row[key]) in (int, float) for row in rows)

    def place(row: dict[str, Any]) -> Any:
        return row[key] if numeric else literal(str(row[key]))

    lines = defaultdict(list)
    for row in sorted(rows, key=place) if numeric else rows:
        others = (f"{k.rpartition('.')[2]} = {row[k]}" for k in study["keys"] if k != key)
        lines[literal(", ".join(others))].append(row)
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(lines)))
    stride = -(-len(lines) // _LEGEND_ENTRIES)
    for index, (entry, line) in enumerate(lines.items()):
        look: Any = line_style(index) | {"marker": MARKERS[index % len(MARKERS)]}
        look |= {"color": shades[index]} if len(lines) > len(COLOURS) else {}
        shown = entry if index % stride == 0 else None
        axes.plot([place(r) for r in line], [r.get(name, 0) for r in line], label=shown, **look)
    if failed := [row for row in rows if not row["converged"]]:
        marks = [place(row) for row in failed], [row.get(name, 0) for row in failed]
        axes.plot(*marks, "x", color="black", markersize=9, label="not converged")
    if unstable := [row for row in rows if row.get("stable") is False]:
        marks = [place(row) for row in unstable], [row.get(name, 0) for row in unstable]
        axes.plot(*marks, "ko", markerfacecolor="none", markersize=9, label="unstable")
    axes.set(xlabel=literal(key), ylabel=label)


def draw_equilibria(study: dict[str, Any], case: Case, stem: Path) -> None:
    """The branches against the key that varies; without one, each equilibrium's path and cost."""
    labels, main = summary_labels(case, study["rows"][0]), case.states._main
    final = f"{main}_mean_final"
    with figure(stem, columns=2) as (left, right):
        if study["keys"]:
            for axes, name in ((left, final), (right, "cost")):
                _plot_branches(axes, study, name, labels[name])
        else:
            for row in study["equilibria"]:
                curve, style = study["curves"][row["folder"]], _STABILITY_STYLES[row["stable"]]
                _plot_curve(left, case, curve, main, markevery=[-1], **style)
                right.plot(row[final], row["cost"], **style)
            right.set(xlabel=labels[final], ylabel=labels["cost"])
        shown = {row["stable"] for row in study["equilibria"]}
        kinds = [kind for stable, kind in _STABILITY_STYLES.items() if stable in shown]
        left.legend(handles=[Line2D([], [], **kind) for kind in kinds], handlelength=3)


def draw_anarchy(study: dict[str, Any], case: Case, stem: Path) -> None:
    """What the nodes and the planner do, and the tolls that would make the nodes do the same."""
    curves, tolls = study["curves"], list(study["tolls"])
    figures, prices = figures_of(study["rows"][0]), study.get("prices")
    means = [case.states._main, *(k.removesuffix("_mean") for k in figures if k.endswith("_mean"))]
    count = len(means) + bool(tolls) + bool(prices)
    with figure_of(stem, count, -(-count // 2) if count > 3 else count) as panels:
        for axes, name in zip(panels, means, strict=False):
            for k, (key, label) in enumerate(_ANSWERS.items()):
                _plot_curve(axes, case, curves[key], name, label=label, **line_style(k))
        panels[0].legend()
        for k, name in enumerate(tolls):
            look = line_style(k + 2) | {"label": aggregate_label(case, name)}
            _plot_curve(panels[len(means)], case, curves["social"], name, **look)
        if tolls:
            panels[len(means)].set_ylabel(averaged(case, "toll for each unit"))
            add_legend(panels[len(means)])
        if prices:
            for k, key in enumerate(_ANSWERS):
                times, values = prices[key]["times"], prices[key]["values"]
                ends = [*times, case.time.horizon], [*values, values[-1]]
                panels[-1].step(*ends, where="post", **line_style(k))
            panels[-1].set(xlabel=axis_label(case, "time"), ylabel="price of space")


def _plot_curve(axes: Axes, case: Case, curve: dict[str, Any], name: str, **style: Any) -> None:
    axes.plot(*lasting(case, np.array(curve["time"]), np.array(curve[name])), **style)
    axes.set(xlabel=axis_label(case, "time"), ylabel=averaged(case, aggregate_label(case, name)))


def _plot_branches(axes: Axes, study: dict[str, Any], name: str, label: str) -> None:
    (key,), branches = study["keys"], defaultdict(list)
    for row in study["equilibria"]:
        branches[row["branch"]].append(row)
    for rows in branches.values():
        places = [r[key] if type(r[key]) in (int, float) else literal(str(r[key])) for r in rows]
        axes.plot(places, [row[name] for row in rows], **_STABILITY_STYLES[rows[0]["stable"]])
    axes.set(xlabel=literal(key), ylabel=label)

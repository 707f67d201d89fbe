"""Figures that compare the answers of one game: its equilibria, or the planner's with theirs."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from femcache.case import Case
from femcache.report.plots.slices import lasting
from femcache.report.style import add_legend, figure, line_style, literal
from femcache.report.wording import aggregate_label, averaged, axis_label, summary_labels

_KINDS: dict[bool | None, dict[str, Any]] = {
    True: line_style(0) | {"label": "stable", "marker": "o"},
    False: line_style(1) | {"label": "unstable", "marker": "o", "markerfacecolor": "white"},
    None: line_style(2) | {"label": "stability not checked", "marker": "x"},
}
_ANSWERS = {"nash": "equilibrium", "social": "optimum"}


def draw_equilibria(study: dict[str, Any], case: Case, stem: Path) -> None:
    """The branches against the key that varies; without one, each equilibrium's path and cost."""
    labels = summary_labels(case)
    with figure(stem, columns=2) as (left, right):
        if study["keys"]:
            for axes, name in ((left, "storage_mean_final"), (right, "cost")):
                _plot_branches(axes, study, name, labels[name])
        else:
            for row in study["equilibria"]:
                curve, style = study["curves"][row["folder"]], _style(row)
                _plot_curve(left, case, curve, "storage", markevery=[-1], **style)
                right.plot(row["storage_mean_final"], row["cost"], **style)
            right.set(xlabel=labels["storage_mean_final"], ylabel=labels["cost"])
        shown = {row["stable"] for row in study["equilibria"]}
        kinds = [kind for stable, kind in _KINDS.items() if stable in shown]
        left.legend(handles=[Line2D([], [], **kind) for kind in kinds], handlelength=3)


def draw_anarchy(study: dict[str, Any], case: Case, stem: Path) -> None:
    """What the nodes and the planner do, and the tolls that would make the nodes do the same."""
    curves, tolls = study["curves"], list(study["tolls"])
    prices, count = study.get("prices"), 2 + bool(tolls) + ("prices" in study)
    with figure(stem, *((2, 2) if count == 4 else (1, count))) as grid:
        panels = grid.ravel()
        for axes, name in zip(panels, ("storage", "control"), strict=False):
            for k, (key, label) in enumerate(_ANSWERS.items()):
                _plot_curve(axes, case, curves[key], name, label=label, **line_style(k))
        panels[0].legend()
        for k, name in enumerate(tolls):
            look = line_style(k + 2) | {"label": aggregate_label(case, name)}
            _plot_curve(panels[2], case, curves["social"], name, **look)
        if tolls:
            panels[2].set_ylabel(averaged(case, "toll for each unit"))
            add_legend(panels[2])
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
        axes.plot(places, [row[name] for row in rows], **_style(rows[0]))
    axes.set(xlabel=literal(key), ylabel=label)


def _style(row: dict[str, Any]) -> Any:
    return _KINDS[row["stable"]]

"""Figures that compare the answers of one game: its equilibria, or the planner's with theirs."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from femcache.report.style import COLOURS, figure, literal

_STABLE = {"linestyle": "-", "color": COLOURS[0], "marker": "o"}
_UNSTABLE = {"linestyle": "--", "color": COLOURS[1], "marker": "o", "markerfacecolor": "white"}


def draw_equilibria(study: dict[str, Any], stem: Path) -> None:
    """The branches against the key that varies; without one, each equilibrium's path and cost."""
    with figure(stem, columns=2) as (left, right):
        if study["keys"]:
            _plot_branches(left, study, "storage_mean_final", "final mean storage")
            _plot_branches(right, study, "cost", "cost")
        else:
            for row in study["equilibria"]:
                curve, style = study["curves"][row["folder"]], _style(row)
                every = None if len(curve["time"]) == 1 else [len(curve["time"]) - 1]
                left.plot(curve["time"], curve["storage"], markevery=every, **style)
                right.plot(row["storage_mean_final"], row["cost"], **style)
            left.set(xlabel="time", ylabel="mean storage")
            right.set(xlabel="final mean storage", ylabel="cost")
        kinds: list[Any] = [_STABLE, _UNSTABLE]
        left.legend([Line2D([], [], **style) for style in kinds], ["stable", "unstable"])


def draw_anarchy(study: dict[str, Any], stem: Path) -> None:
    """What the nodes and the planner do, and the tolls that would make the nodes do the same."""
    curves, tolls = study["curves"], list(study["tolls"])
    marker = "o" if len(curves["nash"]["time"]) == 1 else ""
    with figure(stem, columns=2 + bool(tolls)) as panels:
        for axes, name in zip(panels, ("storage", "control"), strict=False):
            for key, label, line in (("nash", "equilibrium", "-"), ("social", "optimum", "--")):
                axes.plot(curves[key]["time"], curves[key][name], marker + line, label=label)
            axes.set(xlabel="time", ylabel=f"mean {name}")
        panels[0].legend()
        for number, name in enumerate(tolls):
            line = marker + ("-", "--", ":", "-.")[number % 4]
            label = name.replace("toll_", "on ").replace("_", " ")
            panels[2].plot(curves["social"]["time"], curves["social"][name], line, label=label)
        if tolls:
            panels[2].set(xlabel="time", ylabel="toll for each unit")
            panels[2].legend()


def _plot_branches(axes: Axes, study: dict[str, Any], name: str, label: str) -> None:
    (key,), branches = study["keys"], defaultdict(list)
    for row in study["equilibria"]:
        branches[row["branch"]].append(row)
    for rows in branches.values():
        places = [r[key] if type(r[key]) in (int, float) else literal(str(r[key])) for r in rows]
        axes.plot(places, [row[name] for row in rows], **_style(rows[0]))
    axes.set(xlabel=literal(key), ylabel=label)


def _style(row: dict[str, Any]) -> Any:
    return _UNSTABLE if row["stable"] is False else _STABLE

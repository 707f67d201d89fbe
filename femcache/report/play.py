"""Figures of finite populations."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from femcache.report.style import COLOURS, figure, literal
from femcache.results import Solution


def plot_bars(
    axes: Axes, values: Mapping[str, float], label: str, errors: list[float] | None = None
) -> None:
    """One bar for each name, with its value beside it."""
    bars = axes.barh([literal(name) for name in values], list(values.values()), xerr=errors)
    axes.bar_label(bars, fmt="%.4g", padding=3)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.margins(x=0.3)
    axes.invert_yaxis()
    axes.set_xlabel(label)


def plot_gaps(axes: Axes, gaps: Mapping[int, tuple[float, float]]) -> None:
    """The deviator's gain with its standard error against N, beside a line that falls like 1/N."""
    nodes, (gains, errors) = np.array(list(gaps)), np.transpose(list(gaps.values()))
    axes.errorbar(nodes, gains, errors, marker="o", label="measured")
    axes.set(xlabel="nodes N", ylabel="gain of a deviator", xscale="log")
    if gains.min() > 0:
        level = np.exp(np.log(gains * nodes).mean())
        axes.loglog(nodes, level / nodes, "--", color=COLOURS[-1], linewidth=0.8, label="∝ 1/N")
    axes.legend()


def plot_remaining(axes: Axes, solution: Solution, size: float = 1.0, unit: str = "") -> None:
    """A heat map of the density of remaining space, size · (1 − storage), as the papers draw it."""
    storage, density = solution.marginal("storage")
    # Mass that piles up at a wall would take the whole scale of colours.
    top = density[:, len(storage) // 25 + 1 : -len(storage) // 25].max() / size
    mesh = axes.pcolormesh(
        solution.times, size * (1 - storage), density.T / size, vmin=0, vmax=top, rasterized=True
    )
    axes.figure.colorbar(mesh, ax=axes, label="density", extend="max")
    axes.set(xlabel="time", ylabel=f"remaining space {unit}".strip())


def save_play(stem: Path, document: Mapping[str, Any]) -> None:
    """The figure of `femcache play`: the cost's parts, the policies, and any gap."""
    rows = {"equilibrium": document, **document["baselines"]}
    costs = {name: row["cost"] for name, row in rows.items()}
    errors = [0.0, *np.nan_to_num([row["cost_stderr"] for row in rows.values()])]
    gaps = {int(n): (row["gain"], row["gain_stderr"]) for n, row in document["gaps"].items()}
    with figure(stem, columns=3 if gaps else 2) as panels:
        plot_bars(panels[0], document["parts"], "part of the cost")
        label = f"cost with N = {document['nodes']:,}, ± standard error"
        plot_bars(panels[1], {"as solved": document["solved_cost"], **costs}, label, errors)
        if gaps:
            plot_gaps(panels[2], gaps)

"""Figures of finite populations."""

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from femcache.results import Catalogue, Solution
from femcache.results.answer import caveat
from femcache.results.plots.curves import KEY, plot_bars
from femcache.results.plots.labels import axis_label, cost_label, field_label, place
from femcache.results.plots.style import (
    COLOURS,
    add_heading,
    add_key,
    content_label,
    drawing,
    mark_counts,
    save,
)
from femcache.results.sampling import thinned

type Histograms = Mapping[str, Mapping[float, np.ndarray]]
"""The nodes' shares of equal bins, by axis and time."""


def plot_gaps(axes: Axes, gaps: Mapping[int, tuple[float, float]]) -> None:
    """The deviator's gain with its standard error against N, beside a line that falls like 1/N."""
    nodes, (gains, errors) = np.array(list(gaps)), np.transpose(list(gaps.values()))
    axes.errorbar(nodes, gains, errors, marker="o", label="measured")
    axes.set(xlabel="nodes N", ylabel="gain of a deviator")
    if gains.min() > 0:
        level = np.exp(np.log(gains * nodes).mean())
        axes.loglog(nodes, level / nodes, "--", color=COLOURS[-1], linewidth=0.8, label="∝ 1/N")
    mark_counts(axes, nodes)
    axes.legend()


def plot_remaining(axes: Axes, solution: Solution, size: float = 1.0, unit: str = "") -> None:
    """Map the density of remaining space, size · (1 − storage), as the papers draw it.

    A result with one stored time, such as a stationary one, gets a curve.

    Args:
        axes: Where to draw.
        solution: The solved content.
        size: The space that an empty cache has.
        unit: Follows the axis's name as it is, so write it like "(MB)".
    """
    storage, density = solution.marginal("storage")
    space, label = size * (1 - storage), f"remaining space {unit}".strip()
    if len(solution.times) == 1:
        axes.plot(space, density[0] / size)
        axes.set(xlabel=label, ylabel="density")
        return
    # Mass that piles up at a wall would take the whole scale of colours.
    top = density[:, len(storage) // 25 + 1 : -len(storage) // 25].max() / size
    mesh = axes.pcolormesh(
        solution.times, space, density.T / size, vmin=0, vmax=top, rasterized=True
    )
    axes.figure.colorbar(mesh, ax=axes, label="density", extend="max")
    axes.set(xlabel=axis_label(solution.case, "time"), ylabel=label)


def plot_histogram(
    axes: Axes, solution: Solution, axis: str, time: float, shares: np.ndarray
) -> None:
    """The simulated nodes' `shares` of equal bins, and the solved density's shares of the same.

    With the same bins for both, mass that is piled at a wall is as high in one as in the other.
    """
    bins = np.linspace(*solution.case.states.ranges[axis], len(shares) + 1)
    solved = np.diff(np.interp(bins, *solution._cumulative(axis, time)))
    width, case = bins[1] - bins[0], solution.case
    axes.stairs(shares / width, bins, fill=True, color=COLOURS[5], label="simulated")
    axes.stairs(solved / width, bins, color="black", linewidth=0.9, label="solved")
    axes.set(xlabel=axis_label(case, axis), ylabel=field_label(case, "density", (axis,)))
    axes.set_title(place(case, "time", time))


def save_play(
    stem: Path, document: Mapping[str, Any], played: Any, histograms: Mapping[Any, Histograms]
) -> None:
    """The figure of `femcache play`: the densities, the cost's parts, the policies, and any gap.

    `histograms` are by content if `played` is a `Catalogue`, and under None for a `Solution`.
    """
    name, heading = _content_shown(document, played, histograms)
    solution = played if name is None else played[name]
    views = _views(histograms[name]) if histograms.get(name) else []
    rows = {"played": document, **document["baselines"]}
    costs = {"solved": document["solved_cost"], **{k: row["cost"] for k, row in rows.items()}}
    errors = [0.0, *np.nan_to_num([row["cost_stderr"] for row in rows.values()])]
    gaps = {int(n): (row["gain"], row["gain_stderr"]) for n, row in document["gaps"].items()}
    height = 2 if views else 1  # a game with no continuous axis has no density to draw
    with drawing(height, 3) as canvas:
        grid = canvas.add_gridspec(height, 6)

        def panels(row: int, count: int) -> list[Axes]:
            edges = range(0, 7, 6 // count)
            return [canvas.add_subplot(grid[row, a:b]) for a, b in pairwise(edges)]

        if views:
            for axes, (axis, time) in zip(panels(0, len(views)), views, strict=True):
                plot_histogram(axes, solution, axis, time, histograms[name][axis][time])
            canvas.axes[0].set_ylim(top=1.3 * canvas.axes[0].get_ylim()[1])
            canvas.axes[0].legend(loc="upper center", ncols=2, columnspacing=1, handlelength=1.2)
        parts, policies, *rest = panels(height - 1, 3 if gaps else 2)
        plot_bars(parts, document["parts"], cost_label(solution.case))
        parts.set_title("parts of the cost")
        plot_bars(policies, costs, cost_label(solution.case), errors)
        policies.set_title(f"N = {document['nodes']:,}, ± standard error")
        for axes in rest:
            plot_gaps(axes, gaps)
        add_heading(
            canvas, heading, caveat((played if "by_content" in document else solution).summary)
        )
        add_key(canvas, [heading], KEY)
    save(canvas, stem)


def _content_shown(
    document: Mapping[str, Any], played: Solution | Catalogue, histograms: Mapping[Any, Histograms]
) -> tuple[Any, str]:
    """The content whose nodes stray most from its density, and a heading that says so."""
    if isinstance(played, Solution) or not played:
        return None, ""
    rows = document.get("by_content") or dict.fromkeys(histograms, document)
    name = max(rows, key=lambda name: rows[name]["density_distance"])
    label = content_label(name, 1 + list(played).index(name), longest=24)
    if len(rows) == 1:
        return name, f"content {label}"
    return name, f"densities of content {label}, which fits worst; costs of all {len(rows):,}"


def _views(histograms: Histograms) -> list[tuple[str, float]]:
    """Up to three axes with times: each other axis at the last time, and the last at the rest."""
    *others, storage = list(histograms)[-3:]
    times = np.array(list(histograms[storage]))
    # The nodes are drawn from the density at the first time, so that would show little.
    chosen = thinned(times, 4 - len(others))[1:] if len(times) > 3 else times[len(others) - 3 :]
    return [*((storage, time) for time in chosen), *((axis, times[-1]) for axis in others)]

"""Plots of the value, the control and the density.

In each, keywords such as `popularity=0.4` hold an axis that is not shown. Without one, the density
is integrated over that axis, and the other fields are cut at the population's mean.
"""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize, PowerNorm
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from femcache.report.slices import Section, off_walls, section
from femcache.report.wording import axis_label, axis_name
from femcache.results import Solution
from femcache.results.export.sampling import interpolate, thinned

FEW_TIMES = 5
"""With fewer stored times than this, what lies between them is not drawn."""

_PIXELS = 512
_PILE = 6  # pixels
_COLOUR_MAPS: dict[str, Any] = {
    "density": LinearSegmentedColormap.from_list(
        "density", ["white", *matplotlib.colormaps["magma_r"](np.linspace(0, 0.92, 14))]
    ),
    "control": "viridis",
    "value": "cividis",
}


def plot_evolution(
    axes: Axes, solution: Solution, field: str = "density", axis: str = "storage", **state: float
) -> None:
    """A field over time and one axis, with the population's mean. Few stored times give curves."""
    if len(solution.times) < FEW_TIMES:
        plot_profiles(axes, solution, field, axis, None, **state)
        return
    times = thinned(solution.times, _PIXELS)
    cut = section(solution, field, times, (axis,), state)
    _paint(axes, solution, field, times, cut.points[0], cut.values.T, cut)
    crowd, rim = solution.aggregates(), withStroke(linewidth=2.4, foreground="white")
    axes.plot(crowd["time"], crowd[axis], "k", lw=1, path_effects=[rim], label="mean")
    axes.legend(loc="upper right", bbox_to_anchor=(1, -0.1), fontsize="small", borderaxespad=0)
    axes.set(
        xlabel="time",
        ylabel=axis_label(solution, axis),
        title=_title(solution, cut),
        xlim=times[[0, -1]],
    )
    axes.set_ylim(*cut.points[0][[0, -1]])


def plot_profiles(
    axes: Axes,
    solution: Solution,
    field: str = "density",
    axis: str = "storage",
    times: Sequence[float] | None = None,
    **state: float,
) -> None:
    """A field along one axis, with a curve for each time; five stored times by default."""
    when = thinned(solution.times, 5) if times is None else np.array(times, float, ndmin=1)
    cut = section(solution, field, when, (axis,), state)
    (points,) = cut.points
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.88, len(when)))
    for time, values, colour in zip(when, cut.values, colours, strict=True):
        axes.plot(points, values, color=colour, label=f"{time:.4g}")
    title = _title(solution, cut)
    if field == "density":
        top = 1.15 * cut.values[:, off_walls(points)].max(initial=1 / np.ptp(points))
        axes.set_ylim(min(0, cut.values.min()), top)
        if cut.values.max() > top:
            title = _title(solution, cut, f"clipped: {cut.values.max():.3g} at a wall")
    axes.set(xlabel=axis_label(solution, axis), ylabel=field, title=title)
    axes.margins(x=0.01)
    if not solution.case.time.stationary:
        axes.legend(title="time", loc="upper left", bbox_to_anchor=(0.98, 1), handlelength=1)


def plot_plane(
    axes: Axes, solution: Solution, field: str, axis: str, time: float, **state: float
) -> None:
    """A field over storage and another axis, at one time."""
    cut = section(solution, field, np.array([time]), (axis, "storage"), state)
    _paint(axes, solution, field, cut.points[1], cut.points[0], cut.values[0], cut)
    when = [] if solution.case.time.stationary else [f"time = {time:.4g}"]
    axes.set(xlabel=axis_label(solution, "storage"), ylabel=axis_label(solution, axis))
    axes.set_title(_title(solution, cut, *when))


def _paint(
    axes: Axes,
    solution: Solution,
    field: str,
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    cut: Section,
) -> None:
    """Draw values given by y and x, linear between them as on the mesh."""
    norm, ticks, extend = Normalize(), None, "neither"
    if field == "density":
        # The root keeps a thin tail visible beside a peak.
        top = _density_top(cut)
        norm, ticks = PowerNorm(0.5, 0, top), MaxNLocator(5, steps=[1, 2, 5, 10])
        extend = "max" if values.max() > top else extend
    elif field == "control":  # one scale for all of a run's panels
        norm = Normalize(solution.field(field).min(), solution.field(field).max())
    for k, points in enumerate((y, x)):
        values = interpolate(points, values, np.linspace(points[0], points[-1], _PIXELS), k)
    if extend == "max":  # on a fine mesh, a pile at a wall would be too thin to see
        across = values if len(cut.points) == 1 else values.T
        for view in (across, across[::-1]):
            view[:_PILE] = np.maximum(view[:_PILE], view[0])
    box = (x[0], x[-1], y[0], y[-1])
    image = axes.imshow(
        values, _COLOUR_MAPS[field], norm, aspect="auto", origin="lower", extent=box
    )
    axes.figure.colorbar(image, ax=axes, label=field, ticks=ticks, extend=extend, pad=0.03)


def _density_top(cut: Section) -> float:
    """Where the colours saturate, so that piles and spikes do not outshine all else."""
    inner = np.append(cut.values[..., off_walls(cut.points[-1])], 0)
    usual = np.quantile(inner[inner >= 0.01 * inner.max()], 0.98)
    uniform = 1 / math.prod(map(np.ptp, cut.points))
    return float(min(cut.values.max(), max(1.5 * usual, uniform))) or uniform


def _title(solution: Solution, cut: Section, *first: str) -> str:
    held = (f"{axis_name(solution, axis)} = {place:.3g}" for axis, place in cut.held.items())
    return ", ".join([*first, *held])

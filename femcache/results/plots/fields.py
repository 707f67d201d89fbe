"""Plots of the value, the control and the density, reduced to one or two axes.

In each, keywords such as `popularity=0.4` hold an axis that is not shown. Without one, the density
is integrated over that axis, and the other fields are cut at the population's mean.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize, PowerNorm
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from femcache.case import Case
from femcache.problem.timeline import lengths_of
from femcache.results.fields import StoredFields, inside
from femcache.results.plots.labels import axis_label, field_label, place
from femcache.results.plots.style import DASHES
from femcache.results.sampling import interpolate, lattice, sample, thinned
from femcache.support.errors import InputError

WALL = 0.02
"""The share of an axis's range, at each end, that counts as the wall."""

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
    "crowd": "plasma",
}


class Section(NamedTuple):
    field: str
    shown: tuple[str, ...]
    points: list[np.ndarray]
    """Along each axis shown."""
    values: np.ndarray
    """By time, and then by each axis shown. Outside the mesh, a density is 0 and the rest NaN."""
    held: dict[str, float]
    """Where the slice lies on the other axes. A marginal holds none."""


def section(
    solution: StoredFields,
    field: str,
    times: np.ndarray,
    shown: tuple[str, ...],
    state: Mapping[str, float],
) -> Section:
    """A slice of the value or the control, or a marginal of the density.

    An axis that is not shown is held where `state` says. Failing that, the density is integrated
    over it, and the other fields are taken at the population's mean over the whole run, and in
    its most common mode.
    """
    field, discrete = solution._field_name(field), solution.case.states.discrete
    if not len(times):
        raise InputError("times is empty. Give at least one, or leave it out.")
    free = list(solution.axes)
    for axis in (*shown, *state):
        if axis not in free:
            raise InputError(
                f"{axis!r} is frozen, unknown or given twice. This result has the axes "
                f"{', '.join(solution.axes)}: show or hold each at most once."
            )
        free.remove(axis)
    for axis in discrete.keys() & shown if solution.case.states.meshed else ():
        raise InputError(f"{axis} is discrete. Hold it, as in {axis}={discrete[axis].values[0]:g}.")
    if field == "density" and len(shown) == 1 and state.keys() <= discrete.keys():
        along, values = solution.marginal(shown[0], times, **state)
        return Section(field, shown, [along], values, dict(state))

    held = dict(state)
    if field != "density":
        crowd = solution.aggregates()
        lengths = lengths_of(crowd["time"])
        held |= {axis: float(np.average(crowd[axis], weights=lengths)) for axis in free}
        for axis in discrete.keys() & free:
            modes, shares = solution.marginal(axis)
            held[axis] = modes[shares.sum(axis=0).argmax()]
        free = []
    for axis, at in state.items():
        inside(axis, at, *solution.case.states.ranges[axis])
    solution._when(times)
    nodes = lattice(solution)
    points = {axis: nodes[axis] for axis in (*shown, *free)}
    cut = points | {axis: np.array([place]) for axis, place in held.items()}
    outside = 0.0 if field == "density" else np.nan
    values = sample(solution, field, times, cut, outside)
    values = values.reshape(len(times), *map(len, points.values()))
    for axis in reversed(free):
        values = (
            values.sum(-1) if axis in discrete else values @ solution._grid.lengths(nodes[axis])
        )
    return Section(field, shown, [nodes[axis] for axis in shown], values, held)


def lasting(case: Case, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values by time, along the last axis. Those of a stationary game last for the horizon."""
    if case.time.stationary:
        return np.array([0.0, case.time.horizon]), values.repeat(2, axis=-1)
    return times, values


def off_walls(points: np.ndarray) -> np.ndarray:
    """Which points lie clear of both walls."""
    return np.minimum(points - points[0], points[-1] - points) > WALL * np.ptp(points)


def plot_evolution(
    axes: Axes,
    solution: StoredFields,
    field: str = "density",
    axis: str | None = None,
    **state: float,
) -> None:
    """Map a field over time and one axis, with the population's mean as a line.

    A result with fewer than five stored times gets the curves of `plot_profiles` instead.

    Args:
        axes: Where to draw.
        solution: The solved content.
        field: "density", "control", "value", or the name of an agent's control or field.
        axis: The axis that runs upwards; by default storage, or else the last.
        **state: Where to hold other axes, such as `popularity=0.4`. By default the density is
            integrated over them, and the other fields are cut at the population's mean.
    """
    axis = axis or solution.case.states._main
    if len(solution.times) < FEW_TIMES:
        plot_profiles(axes, solution, field, axis, None, **state)
        return
    times, case = thinned(solution.times, _PIXELS), solution.case
    cut = section(solution, field, times, (axis,), state)
    image = _paint(axes, cut, times, cut.points[0], cut.values.T, _scale(solution, cut))
    _add_colour_bar(axes, image, solution, cut)
    mode = {name: cut.held[name] for name in case.states.discrete.keys() & cut.held}
    if axis not in case.states.walled("periodic"):  # whose mean may leap round
        _plot_mean(axes, times, solution.mean(axis, times, **mode), cut.points[0][[0, -1]].mean())
    axes.set(xlabel=axis_label(case, "time"), ylabel=axis_label(case, axis))
    axes.set(title=_title(solution, cut), xlim=times[[0, -1]], ylim=cut.points[0][[0, -1]])


def _plot_mean(axes: Axes, times: np.ndarray, means: np.ndarray, middle: float) -> None:
    rim = withStroke(linewidth=2.2, foreground="white")
    axes.plot(times, means, "k", lw=0.9, path_effects=[rim], label="mean")
    late = 0.2 * times[0] + 0.8 * times[-1]
    height = float(np.interp(late, times, means))
    inward = 7 if height < middle else -7
    look: Any = {"ha": "center", "va": "center", "fontsize": "small", "path_effects": [rim]}
    axes.annotate("mean", (late, height), (0, inward), textcoords="offset points", **look)


def plot_profiles(
    axes: Axes,
    solution: StoredFields,
    field: str = "density",
    axis: str | None = None,
    times: Sequence[float] | None = None,
    **state: float,
) -> None:
    """Draw a field along one axis, with a curve for each time.

    Args:
        axes: Where to draw.
        solution: The solved content.
        field: "density", "control", "value", or the name of an agent's control or field.
        axis: The axis that runs across; by default storage, or else the last.
        times: By default, five of the stored times.
        **state: Where to hold other axes, as in `plot_evolution`.
    """
    axis = axis or solution.case.states._main
    when = thinned(solution.times, 5) if times is None else np.array(times, float, ndmin=1)
    case, cut = solution.case, section(solution, field, when, (axis,), state)
    (points,) = cut.points
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.8, len(when)))
    for k, (time, values) in enumerate(zip(when, cut.values, strict=True)):
        axes.plot(points, values, color=colours[k], ls=DASHES[k % len(DASHES)], label=f"{time:.4g}")
    title = _title(solution, cut)
    if field == "density":
        top = 1.15 * cut.values[:, off_walls(points)].max(initial=1 / np.ptp(points))
        axes.set_ylim(min(0, cut.values.min()), top)
        if cut.values.max() > top:
            title = _title(solution, cut, f"clipped: {cut.values.max():.3g} at a wall")
    axes.set(xlabel=axis_label(case, axis), ylabel=_label(solution, cut), title=title)
    axes.margins(x=0.01)
    if not case.time.stationary:
        beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        axes.legend(title=axis_label(case, "time"), handletextpad=0.4, **beside)


def plot_plane(
    axes: Axes, solution: StoredFields, field: str, axis: str, time: float, **state: float
) -> None:
    """Map a field over storage, or else the last axis, and another axis, at one time.

    The colours mean the same at every time of a solution, so that its maps can be compared.

    Args:
        axes: Where to draw.
        solution: The solved content.
        field: "density", "control", "value", or the name of an agent's control or field.
        axis: The axis that runs upwards, such as "popularity".
        time: When.
        **state: Where to hold further axes, as in `plot_evolution`.
    """
    shown = axis, solution.case.states._main
    scale = _scale(solution, section(solution, field, thinned(solution.times, 5), shown, state))
    plot_planes([axes], solution, field, shown, np.array([time]), state, scale)


def plot_planes(
    row: Sequence[Axes],
    solution: StoredFields,
    field: str,
    shown: tuple[str, str],
    times: np.ndarray,
    state: Mapping[str, float],
    scale: Normalize | None = None,
) -> None:
    """The same over two axes at several times side by side, with one colour bar after the last."""
    case, cut = solution.case, section(solution, field, times, shown, state)
    scale = scale or _scale(solution, cut)
    for axes, time, values in zip(row, times, cut.values, strict=True):
        when = [] if case.time.stationary else [place(case, "time", time)]
        axes.set(xlabel=axis_label(case, shown[1]), ylabel=axis_label(case, shown[0]))
        axes.set_title(_title(solution, cut, *when))
        image = _paint(axes, cut, cut.points[1], cut.points[0], values, scale)
    _add_colour_bar(row[-1], image, solution, cut)


def _scale(solution: StoredFields, cut: Section) -> Normalize:
    """One scale of colours for all the times of a section."""
    if cut.field != "density":
        values = solution.field(cut.field) if cut.field != "value" else cut.values
        return Normalize(np.nanmin(values), np.nanmax(values))
    # The colours saturate, so that piles and spikes do not outshine all else.
    inner = np.append(cut.values[..., off_walls(cut.points[-1])], 0)
    usual = np.quantile(inner[inner >= 0.01 * inner.max()], 0.98)
    uniform = 1 / math.prod(map(np.ptp, cut.points))
    top = float(min(cut.values.max(), max(1.5 * usual, uniform))) or uniform
    return PowerNorm(0.5, 0, top)  # the root keeps a thin tail visible


def _paint(
    axes: Axes, cut: Section, x: np.ndarray, y: np.ndarray, values: np.ndarray, scale: Normalize
) -> Any:
    """Draw values given by y and x, linear between them as on the mesh."""
    piled = cut.field == "density" and values.max() > scale.vmax
    for k, points in enumerate((y, x)):
        values = interpolate(points, values, np.linspace(points[0], points[-1], _PIXELS), k)
    if piled:  # on a fine mesh, a pile at a wall would be too thin to see
        across = values if len(cut.points) == 1 else values.T
        for view in (across, across[::-1]):
            view[:_PILE] = np.maximum(view[:_PILE], view[0])
    box = (x[0], x[-1], y[0], y[-1])
    colours = _COLOUR_MAPS[cut.field.partition(".")[0]]
    return axes.imshow(values, colours, scale, aspect="auto", origin="lower", extent=box)


def _add_colour_bar(axes: Axes, image: Any, solution: StoredFields, cut: Section) -> None:
    """An arrow at an end of the bar says that values lie beyond it."""
    low, high = image.get_clim()
    slack, density = 1e-9 * (high - low), cut.field == "density"
    below, above = np.nanmin(cut.values) < low - slack, np.nanmax(cut.values) > high + slack
    extend = (("neither", "max"), ("min", "both"))[int(below and not density)][int(above)]
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10]) if density else None
    label = _label(solution, cut)
    axes.figure.colorbar(image, ax=axes, label=label, ticks=ticks, extend=extend, pad=0.03)


def _label(solution: StoredFields, cut: Section) -> str:
    return field_label(solution.case, cut.field, (*cut.shown, *cut.held))


def _title(solution: StoredFields, cut: Section, *first: str) -> str:
    spanned = solution._spans.get(cut.field.removeprefix("crowd."), cut.held)
    held = (place(solution.case, axis, at) for axis, at in cut.held.items() if axis in spanned)
    return ", ".join([*first, *held])

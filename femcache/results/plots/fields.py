"""Plots of the value, the control and the density, reduced to one or two axes.

In each, keywords such as `popularity=0.4` hold an axis that is not shown. Without one, the density
is integrated over that axis, and the other fields are cut at the population's mean.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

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


class Section:
    """A slice of the value or the control, or a marginal of the density, and how it is drawn.

    An axis that is not shown is held where `state` says. Failing that, the density is integrated
    over it, and the other fields are taken at the population's mean over the whole run, and in
    its most common mode.

    Attributes:
        points: Those along each axis shown.
        values: By time, then by each axis shown. Outside the mesh, a density is 0 and the rest NaN.
        held: Where the slice lies on the other axes. A marginal holds none.
    """

    def __init__(
        self,
        solution: StoredFields,
        field: str,
        times: np.ndarray,
        shown: tuple[str, ...],
        state: Mapping[str, float],
    ) -> None:
        self.solution, self.times, self.shown, self.held = solution, times, shown, dict(state)
        self.field = field = solution._field_name(field)
        discrete, free = solution.case.states.discrete, list(solution.axes)
        if not len(times):
            raise InputError("times is empty. Give at least one, or leave it out.")
        for axis in (*shown, *state):
            if axis not in free:
                raise InputError(
                    f"{axis!r} is frozen, unknown or given twice. This result has the axes "
                    f"{', '.join(solution.axes)}: show or hold each at most once."
                )
            free.remove(axis)
        for axis in discrete.keys() & shown if solution.case.states.meshed else ():
            raise InputError(f"{axis} is discrete. Hold it, as in {axis}={solution._modes[0]:g}.")
        if field == "density" and len(shown) == 1 and state.keys() <= discrete.keys():
            along, self.values = solution.marginal(shown[0], times, **state)
            self.points = [along]
            return

        if field != "density":
            self.held |= {axis: _usual_place(solution, axis) for axis in free}
            free = []
        for axis, at in state.items():
            inside(axis, at, *solution.case.states.ranges[axis])
        solution._when(times)
        nodes = lattice(solution)
        points = {axis: nodes[axis] for axis in (*shown, *free)}
        cut = points | {axis: np.array([at]) for axis, at in self.held.items()}
        values = sample(solution, field, times, cut, 0.0 if field == "density" else np.nan)
        values = values.reshape(len(times), *map(len, points.values()))
        for axis in reversed(free):
            lengths = solution._grid.lengths
            values = values.sum(-1) if axis in discrete else values @ lengths(nodes[axis])
        self.points, self.values = [nodes[axis] for axis in shown], values

    def label(self) -> str:
        return field_label(self.solution.case, self.field, (*self.shown, *self.held))

    def title(self, *first: str) -> str:
        case = self.solution.case
        spanned = self.solution._spans.get(self.field.removeprefix("crowd."), self.held)
        held = (place(case, axis, at) for axis, at in self.held.items() if axis in spanned)
        return ", ".join([*first, *held])

    def scale(self) -> Normalize:
        """One scale of colours for all the times."""
        if self.field != "density":
            values = self.solution.field(self.field) if self.field != "value" else self.values
            return Normalize(np.nanmin(values), np.nanmax(values))
        # The colours saturate, so that piles and spikes do not outshine all else.
        inner = np.append(self.values[..., off_walls(self.points[-1])], 0)
        usual = np.quantile(inner[inner >= 0.01 * inner.max()], 0.98)
        uniform = 1 / math.prod(map(np.ptp, self.points))
        top = float(min(self.values.max(), max(1.5 * usual, uniform))) or uniform
        return PowerNorm(0.5, 0, top)  # the root keeps a thin tail visible

    def draw_planes(self, row: Sequence[Axes], scale: Normalize | None = None) -> None:
        """Map two axes at each time side by side, with one colour bar after the last."""
        case, scale = self.solution.case, scale or self.scale()
        for axes, time, values in zip(row, self.times, self.values, strict=True):
            when = [] if case.time.stationary else [place(case, "time", time)]
            axes.set(xlabel=axis_label(case, self.shown[1]), ylabel=axis_label(case, self.shown[0]))
            axes.set_title(self.title(*when))
            self.paint(axes, self.points[1], values, scale)
        self.add_colour_bar(row[-1])

    def paint(self, axes: Axes, x: np.ndarray, values: np.ndarray, scale: Normalize) -> None:
        """Draw values given by the first axis shown and by x, linear between as on the mesh."""
        y, piled = self.points[0], self.field == "density" and values.max() > scale.vmax
        for k, points in enumerate((y, x)):
            values = interpolate(points, values, np.linspace(points[0], points[-1], _PIXELS), k)
        if piled:  # on a fine mesh, a pile at a wall would be too thin to see
            across = values if len(self.points) == 1 else values.T
            for view in (across, across[::-1]):
                view[:_PILE] = np.maximum(view[:_PILE], view[0])
        box = (x[0], x[-1], y[0], y[-1])
        colours = _COLOUR_MAPS[self.field.partition(".")[0]]
        axes.imshow(values, colours, scale, aspect="auto", origin="lower", extent=box)

    def add_colour_bar(self, axes: Axes) -> None:
        """For what was last painted. An arrow at an end says that values lie beyond it."""
        image, density = axes.images[-1], self.field == "density"
        low, high = image.get_clim()
        slack = 1e-9 * (high - low)
        below, above = np.nanmin(self.values) < low - slack, np.nanmax(self.values) > high + slack
        extend = (("neither", "max"), ("min", "both"))[int(below and not density)][int(above)]
        ticks = MaxNLocator(5, steps=[1, 2, 5, 10]) if density else None
        label = self.label()
        axes.figure.colorbar(image, ax=axes, label=label, ticks=ticks, extend=extend, pad=0.03)


def _usual_place(solution: StoredFields, axis: str) -> float:
    if axis in solution.case.states.discrete:
        modes, shares = solution.marginal(axis)
        return modes[shares.sum(axis=0).argmax()]
    crowd = solution.aggregates()
    return float(np.average(crowd[axis], weights=lengths_of(crowd["time"])))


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
    cut = Section(solution, field, times, (axis,), state)
    cut.paint(axes, times, cut.values.T, cut.scale())
    cut.add_colour_bar(axes)
    mode = {name: cut.held[name] for name in case.states.discrete.keys() & cut.held}
    if axis not in case.states.walled("periodic"):  # whose mean may leap round
        _plot_mean(axes, times, solution.mean(axis, times, **mode), cut.points[0][[0, -1]].mean())
    axes.set(xlabel=axis_label(case, "time"), ylabel=axis_label(case, axis))
    axes.set(title=cut.title(), xlim=times[[0, -1]], ylim=cut.points[0][[0, -1]])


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
    case, cut = solution.case, Section(solution, field, when, (axis,), state)
    (points,) = cut.points
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.8, len(when)))
    for k, (time, values) in enumerate(zip(when, cut.values, strict=True)):
        axes.plot(points, values, color=colours[k], ls=DASHES[k % len(DASHES)], label=f"{time:.4g}")
    title = cut.title()
    if field == "density":
        top = 1.15 * cut.values[:, off_walls(points)].max(initial=1 / np.ptp(points))
        axes.set_ylim(min(0, cut.values.min()), top)
        if cut.values.max() > top:
            title = cut.title(f"clipped: {cut.values.max():.3g} at a wall")
    axes.set(xlabel=axis_label(case, axis), ylabel=cut.label(), title=title)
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
    scale = Section(solution, field, thinned(solution.times, 5), shown, state).scale()
    Section(solution, field, np.array([time]), shown, state).draw_planes([axes], scale)

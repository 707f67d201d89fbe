"""Which figures a result has: their panels and captions."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from femcache.problem.formulas import FINAL_TOLL, INNER, TOLL
from femcache.results.answer import caveat, shared_figures
from femcache.results.catalogue import StoredContents
from femcache.results.fields import StoredFields
from femcache.results.plots.curves import (
    KEY,
    plot_aggregate,
    plot_contents,
    plot_convergence,
    plot_costs,
    plot_holdings,
    plot_price,
    plot_shares,
    plot_walls,
)
from femcache.results.plots.fields import FEW_TIMES, Section, plot_evolution, plot_profiles
from femcache.results.plots.style import Canvas, add_heading, add_key, drawing
from femcache.results.sampling import thinned
from femcache.support.errors import InputError, suggest

_MOST_MODES = 12  # that get panels of their own
_BANDS = "A tenth of the nodes lies between each two of the quantiles."


type Plot = Callable[[Any, Any], None]
"""Takes the axes to draw on, and the result."""


class Sheet(NamedTuple):
    """One figure."""

    name: str
    caption: str
    plots: Sequence[Plot]
    columns: int = 3
    stretch: float = 1.0
    """Of the usual height."""
    row: int = 0
    """How many panels each plot takes together, if it takes a list of them."""

    def draw(self, result: StoredFields | StoredContents[Any], title: str = "") -> Canvas:
        count = len(self.plots) * (self.row or 1)
        columns = min(self.columns, count)
        rows = -(-count // columns)
        with drawing(rows * self.stretch, columns) as canvas:
            places = iter(canvas.add_gridspec(rows, columns))
            for plot in self.plots:
                panels = [canvas.add_subplot(next(places)) for _ in range(self.row or 1)]
                plot(panels if self.row else panels[0], result)
            add_heading(canvas, title, caveat(result.summary))
            add_key(canvas, [title], KEY)
        return canvas


def draw(result: StoredFields | StoredContents[Any], name: str) -> Canvas:
    """One of a result's figures, by its name."""
    if isinstance(result, StoredFields):
        sheets = [_overview(result), *solution_sheets(result)]
    else:
        sheets = list(catalogue_sheets(result))
    for sheet in sheets:
        if sheet.name == name:
            return sheet.draw(result)
    names = [sheet.name for sheet in sheets]
    raise InputError(f"this result has no figure {name!r}. {suggest(str(name), names)}")


def solution_sheets(solution: StoredFields) -> Iterator[Sheet]:
    """Every figure of one content."""
    states, stationary = solution.case.states, solution.case.time.stationary
    main, evolves = states._main, len(solution.times) >= FEW_TIMES
    others = [axis for axis in states.meshed if axis != main]
    some = thinned(np.array(solution._modes), _MOST_MODES) if states.meshed else ()
    modes: list[dict[str, Any]] = [{solution.axes[0]: mode} for mode in some] or [{}]

    def views(field: str, axis: str = main, held: Any = modes) -> list[Plot]:
        kinds = (plot_evolution, plot_profiles) if evolves else (plot_profiles,)
        return [partial(kind, field=field, axis=axis, **mode) for mode in held for kind in kinds]

    def planes(
        name: str,
        field: str,
        caption: str,
        shares: list[float],
        pairs: Any = tuple((axis, main) for axis in others),
        held: Any = modes,
    ) -> Iterator[Sheet]:
        wanted = solution.times[0] + np.ptp(solution.times) * np.array(shares)
        times = np.unique(solution.times[np.abs(solution.times - wanted[:, None]).argmin(axis=1)])
        if len(times) > 1:
            caption += " All times share one scale of colours."
        plot = partial(_plot_planes, field=field, times=times)
        plots = [partial(plot, shown=pair, state=mode) for mode in held for pair in pairs]
        if plots:
            columns = len(times) if len(times) > 1 else 3
            yield Sheet(f"{name}-planes", caption, plots, columns, row=len(times))

    columns, plots = 2 if evolves else 3, views("density")
    shares: list[Plot] = [plot_shares] * (0 < len(solution._modes) <= _MOST_MODES)
    if stationary:
        yield Sheet("density", f"The population's steady density over {main}.", plots + shares)
    else:
        caption = f"The population's density over {main}. "
        if states.meshed and main not in states.walled("periodic"):
            caption = f"The population's density over {main}, and the share of it at the walls. "
            plots.append(plot_walls)
        caption += "Colours follow the square root, and saturate where mass piles up. " * evolves
        plots += [partial(plot_aggregate, name=main), *shares]
        yield Sheet("density", caption + _BANDS, plots, columns)
    if others:
        plots = [plot for axis in states.meshed for plot in views("density", axis, [{}])]
        yield Sheet("marginals", "The density along each axis.", plots, 3 if len(plots) < 4 else 2)
    pairs = f"over {main} and {' or '.join(others)}"
    yield from planes("density", "density", f"The joint density {pairs}.", [0, 0.5, 1])

    held = f", at the population's mean {' and '.join(others)}" if others else ""
    shown = [
        (f"control-{name}", x, f"The policy for {name}") for name, x in solution._controls.items()
    ]
    shown = shown if shown[1:] else [("control", "control", "The policy")]
    for name, field, what in (*shown, ("value", "value", _value(solution))):
        yield Sheet(name, f"{what}{held}.", views(field), columns)
        # At the horizon both are often 0 everywhere.
        yield from planes(name, field, f"{what} {pairs}.", [0, 0.4, 0.8])

    for field, spanned in solution._spans.items():
        name, caption = f"crowd-{field}", f"The field {field}, as agents read it."
        along = [axis for axis in spanned if axis in states.meshed]
        own = modes if len(along) < len(spanned) else [{}]
        if len(along) == 2:
            yield from planes(name, field, caption, [0, 0.5, 1], [tuple(along[::-1])], own)
        else:
            yield Sheet(name, caption, views(field, [main, *along][-1], own), columns)

    if not stationary:
        yield from _aggregates(solution)
    caption = "The equilibrium iteration, from the coarsest mesh to the case's own."
    plots = [partial(plot_convergence, quantity=each) for each in ("residual", "cost")]
    yield Sheet("convergence", caption, plots)


def _plot_planes(row: list[Axes], solution: StoredFields, **choice: Any) -> None:
    Section(solution, **choice).draw_planes(row)


def _value(solution: StoredFields) -> str:
    time, text = solution.case.time, "The cost still to come"
    if time.stationary and not time.discount:
        text += ", less its mean over the population"
    elif time.discount:
        text += ", discounted to its own time"
    paid = ["the tolls"] * (solution.case.game.objective == "social")
    paid += ["the price of storage"] * bool(solution.case.price)
    return f"{text}, with {' and '.join(paid)}" if paid else text


def _aggregates(solution: StoredFields) -> Iterator[Sheet]:
    left_out = ("time", *solution.case.states.frozen)
    names = [name for name in solution.aggregates() if name not in left_out]
    tolls = [name for name in names if name.startswith((TOLL, FINAL_TOLL))]
    means = [name for name in names if not name.startswith((TOLL, FINAL_TOLL, INNER))]
    band = ", each within a band of its estimated error" * bool(solution._aggregate_errors)
    caption = f"The population means through which nodes interact{band}. {_BANDS}"
    yield _compact("aggregates", caption, [partial(plot_aggregate, name=name) for name in means])
    if tolls:
        caption = (
            "The toll for each unit that makes the nodes act as the planner would. An inner mean "
            "is one that the model's own aggregates are made of."
        )
        yield _compact("tolls", caption, [partial(plot_aggregate, name=name) for name in tolls])


def _compact(name: str, caption: str, plots: list[Plot]) -> Sheet:
    """In three columns, unless that would leave the fourth and last panel alone."""
    return Sheet(name, caption, plots, 2 if len(plots) == 4 else 3)


def _maps(solution: StoredFields) -> list[Plot]:
    return [partial(plot_evolution, field=x) for x in ("density", *solution._controls.values())]


def _overview(solution: StoredFields) -> Sheet:
    last = partial(plot_aggregate, name=solution.case.states._main)
    if solution.case.time.stationary:
        last = partial(plot_profiles, field="value")
    return _compact("overview", "", [*_maps(solution), last])


def brief_sheet(solution: StoredFields) -> Sheet:
    """One content of a catalogue at a glance."""
    caption = "The density over storage, the policy and the iteration."
    return Sheet("brief", caption, [*_maps(solution), _narrow_convergence])


def _narrow_convergence(axes: Axes, solution: StoredFields) -> None:
    """The legend is as wide as the panel, so it gets room above the curves."""
    plot_convergence(axes, solution)
    free = min(0.11 * len(axes.get_legend_handles_labels()[1]), 0.6)
    low, high = axes.get_ylim()
    axes.set_ylim(low, low * (high / low) ** (1 / (1 - free)))
    axes.legend(loc="upper right", borderaxespad=0)


def controls_of(catalogue: StoredContents[Any]) -> list[str]:
    """The names of the controls that all contents have."""
    keys = shared_figures(catalogue.summary["by_content"].values())
    return [key.removesuffix("_mean") for key in keys if key.endswith("_mean")]


def catalogue_sheets(catalogue: StoredContents[Any]) -> Iterator[Sheet]:
    """The figures across all contents."""
    plots = [partial(plot_contents, name=name) for name in ("storage", *controls_of(catalogue))]
    caption = "The cost of each content, how much of it is cached, and how fast it is fetched."
    stretch = 1.5 if len(catalogue) > 10 else 1.0  # room for the contents' names
    yield Sheet("overview", caption, [plot_costs, *plots], stretch=stretch)
    if "price_mean" in catalogue.summary:
        caption = "The price of storage, and the space that each content holds of the capacity."
        yield Sheet("capacity", caption, [plot_price, plot_holdings])

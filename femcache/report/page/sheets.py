"""Which figures a report has: their panels and captions."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from femcache.report.contents import KEY, plot_contents, plot_costs, plot_holdings, plot_price
from femcache.report.curves import plot_aggregate, plot_convergence, plot_walls
from femcache.report.fields import FEW_TIMES, plot_evolution, plot_plane, plot_profiles
from femcache.report.style import COLOURS, add_key, figure
from femcache.results import Catalogue, Solution

type Panel = Callable[[Axes], None]


class Sheet(NamedTuple):
    """One figure."""

    name: str
    caption: str
    panels: list[Panel]
    columns: int = 3

    def save(self, stem: Path, converged: bool, title: str = "") -> None:
        """Save as PNG and PDF. A figure travels alone, so it carries its own warning."""
        columns = min(self.columns, len(self.panels))
        with figure(stem, -(-len(self.panels) // columns), columns, squeeze=False) as grid:
            for axes, draw in zip(grid.flat, self.panels, strict=False):
                draw(axes)
            for axes in grid.flat[len(self.panels) :]:
                axes.remove()
            canvas = grid[0, 0].figure
            canvas.get_layout_engine().set(wspace=0.06, hspace=0.04)
            if not converged:
                text = ": ".join(filter(None, (title, "NOT CONVERGED")))
                canvas.suptitle(text, color=COLOURS[1], fontweight="bold")
            elif title:
                canvas.suptitle(title)
            add_key(canvas, [title], KEY)


def solution_sheets(solution: Solution) -> Iterator[Sheet]:
    """Every figure of one content."""
    others = solution.axes[:-1]

    def views(field: str, axis: str = "storage") -> list[Panel]:
        profiles = _panel(plot_profiles, solution, field, axis)
        evolves = len(solution.times) >= FEW_TIMES
        return [_panel(plot_evolution, solution, field, axis), profiles] if evolves else [profiles]

    def planes(field: str, caption: str, shares: list[float]) -> Iterator[Sheet]:
        wanted = solution.times[0] + np.ptp(solution.times) * np.array(shares)
        times = np.unique(solution.times[np.abs(solution.times - wanted[:, None]).argmin(axis=1)])
        if panels := [_panel(plot_plane, solution, field, a, t) for a in others for t in times]:
            yield Sheet(f"{field}-planes", caption, panels, max(len(times), len(others)))

    if stationary := solution.case.time.stationary:
        yield Sheet("density", "The population's steady density over storage.", views("density"))
    else:
        yield Sheet(
            "density",
            "The population's density over storage. Colours follow the square root, and saturate "
            "where mass piles up; the last panel says how much lies at the walls.",
            [*views("density"), _panel(plot_walls, solution)],
        )
    if others:
        panels = [panel for axis in solution.axes for panel in views("density", axis)]
        yield Sheet(
            "marginals", "The density along each axis.", panels, 3 if len(panels) < 4 else 2
        )
    pairs = f"over storage and {' or '.join(others)}"
    yield from planes("density", f"The joint density {pairs}.", [0, 0.5, 1])

    held = f", at the population's mean {' and '.join(others)}" if others else ""
    for field, what in (("control", "The policy"), ("value", "The cost still to come")):
        yield Sheet(field, f"{what}{held}.", views(field))
        # At the horizon both are often 0 everywhere.
        yield from planes(field, f"{what} {pairs}.", [0, 0.4, 0.8])

    frozen = solution.case.states.frozen
    names = [name for name in solution.aggregates() if name != "time" and name not in frozen]
    if not stationary:
        yield Sheet(
            "aggregates",
            "The population means through which nodes interact.",
            [_panel(plot_aggregate, solution, name) for name in names],
            2 if len(names) == 4 else 3,
        )
    yield Sheet(
        "convergence",
        "The equilibrium iteration, from the coarsest mesh to the case's own.",
        [_panel(plot_convergence, solution, quantity) for quantity in ("residual", "cost")],
    )


def brief_sheet(solution: Solution) -> Sheet:
    """One content of a catalogue at a glance."""
    panels = [_panel(plot_evolution, solution, field) for field in ("density", "control")]
    caption = "The density over storage, the policy and the iteration."
    return Sheet("brief", caption, [*panels, _panel(plot_convergence, solution)])


def overview_sheet(catalogue: Catalogue) -> Sheet:
    panels = [_panel(plot_contents, catalogue, name) for name in ("storage", "control")]
    caption = "The cost of each content, how much of it is cached, and how fast it is fetched."
    return Sheet("overview", caption, [_panel(plot_costs, catalogue), *panels])


def capacity_sheet(catalogue: Catalogue) -> Sheet:
    caption = "The price of storage, and the space that each content holds of the capacity."
    return Sheet("capacity", caption, [_panel(p, catalogue) for p in (plot_price, plot_holdings)])


def _panel(plot: Callable[..., None], *arguments: Any) -> Panel:
    return lambda axes: plot(axes, *arguments)

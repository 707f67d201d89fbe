"""Figures of refinement studies and sweeps."""

from collections import defaultdict
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from femcache.report.games import draw_anarchy, draw_equilibria
from femcache.report.style import COLOURS, figure, literal

_LABELS = {
    "cost": "cost",
    "storage_mean_final": "final storage, mean",
    "storage_std_final": "final storage, deviation",
    "control_mean": "mean control",
}
_LEGEND_ENTRIES, _MOST_PARTS = 10, 12


def draw_study(study: dict[str, Any], stem: Path) -> None:
    """Save a study's figure. That of a sweep has a second, with the named costs."""
    if study["kind"] in ("equilibria", "anarchy"):
        (draw_equilibria if study["kind"] == "equilibria" else draw_anarchy)(study, stem)
        return
    plot = plot_refinement if study["kind"] == "refine" else plot_sweep
    with figure(stem, 2, 2) as panels:
        for axes, name in zip(panels.flat, _LABELS, strict=True):
            plot(axes, study, name)
    if parts := [key for key in study["rows"][0] if key.startswith("part_")][:_MOST_PARTS]:
        rows, columns = -(-len(parts) // 3), min(len(parts), 3)
        with figure(stem.with_name(f"{stem.name}-parts"), rows, columns, squeeze=False) as panels:
            for axes, name in zip_longest(panels.flat, parts):
                plot_sweep(axes, study, name) if name else axes.remove()


def plot_refinement(axes: Axes, study: dict[str, Any], name: str) -> None:
    """The distance of a figure from its extrapolated value, beside second order."""
    estimate = study["estimates"][name]
    from_file = "refine" in study["rows"][0]
    cells = np.array([2 ** r["refine"] if from_file else r["storage_cells"] for r in study["rows"]])
    errors = np.abs([row[name] - estimate["extrapolated"] for row in study["rows"]])
    errors[-1] = estimate["error"]
    errors = np.maximum(errors, 1e-16)
    order = "no steady order" if estimate["order"] is None else f"order {estimate['order']:.2f}"
    axes.loglog(cells, errors, "o-", label=order)
    axes.loglog(cells, errors[-1] * (cells[-1] / cells) ** 2.0, ":", color="grey", label="order 2")
    axes.set_xticks(cells, map(str, cells))
    axes.set_xticks([], minor=True)
    axes.set(
        xlabel="parts of each edge" if from_file else "storage cells", ylabel="estimated error"
    )
    axes.set_title(f"{_LABELS[name]}: {estimate['extrapolated']:.7g}")
    axes.legend()


def plot_sweep(axes: Axes, study: dict[str, Any], name: str) -> None:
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
    for index, (label, line) in enumerate(lines.items()):
        colour = COLOURS[index] if len(lines) <= len(COLOURS) else shades[index]
        shown = label if index % stride == 0 else None
        axes.plot(
            [place(r) for r in line],
            [r.get(name, 0) for r in line],
            "o-",
            color=colour,
            label=shown,
        )
    if failed := [row for row in rows if not row["converged"]]:
        marks = [place(row) for row in failed], [row.get(name, 0) for row in failed]
        axes.plot(*marks, "x", color="black", markersize=9, label="not converged")
    axes.set(
        xlabel=literal(key),
        ylabel=_LABELS.get(name) or literal(f"{name.removeprefix('part_')} cost"),
    )
    if axes is axes.figure.axes[0] and (failed or len(lines) > 1):
        axes.legend(fontsize=7)

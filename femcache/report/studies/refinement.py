"""The figure of a refinement study.

It shows only what was measured: the values, and their changes from mesh to mesh. The distances of
three values from their own extrapolation would lie on a straight line, whatever the values were.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from femcache.case import Case
from femcache.report.style import COLOURS, DASHES, MARKERS, figure
from femcache.report.wording import axis_name, summary_labels

_SHORT = {"storage_mean_final": "mean", "storage_std_final": "deviation", "control_mean": "control"}


def draw_refinement(study: dict[str, Any], case: Case, stem: Path) -> None:
    labels = summary_labels(case)
    with figure(stem, 3, 2) as grid:
        cost, cost_changes, *others, changes = grid.flat
        for axes, name in zip((cost, *others), labels, strict=True):
            plot_values(axes, study, name)
            axes.set_ylabel(labels[name])
        cost.legend()
        plot_changes(cost_changes, study, {"cost": "cost"})
        plot_changes(changes, study, _SHORT)
        from_file = "refine" in study["rows"][0]
        across = "parts of each edge" if from_file else f"cells along {axis_name(case, 'storage')}"
        for axes in grid.flat:
            axes.set_xlabel(across)


def plot_values(axes: Axes, study: dict[str, Any], name: str) -> None:
    """A figure on each mesh, and the band in which the study puts its limit."""
    rows, estimate, cells = study["rows"], study["estimates"][name], _cells(study)
    values = np.array([row[name] for row in rows])
    limit, error = estimate["extrapolated"], estimate["error"]
    axes.plot(cells, values, "o-", label="solved")
    axes.axhline(limit, color="0.3", linestyle="--", linewidth=0.8, label="estimated limit")
    axes.axhspan(limit - error, limit + error, color="0.5", alpha=0.2, lw=0, label="± its error")
    if failed := [k for k, row in enumerate(rows) if not row["converged"]]:
        axes.plot(cells[failed], values[failed], "kx", markersize=8, label="not converged")
    order = "no steady order" if estimate["order"] is None else f"order {estimate['order']:.2f}"
    axes.set_title(f"{limit:.7g} ± {error:.1e}, {order}")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.use_sticky_edges = False
    _mark_meshes(axes, cells)


def plot_changes(axes: Axes, study: dict[str, Any], labels: dict[str, str]) -> None:
    """How much some figures change from each mesh to the next, beside first and second order."""
    cells = _cells(study)[1:]
    changes = np.abs(np.diff([[row[name] for row in study["rows"]] for name in labels]))
    changes = np.maximum(changes, np.finfo(float).eps)  # 0 has no place on a logarithmic axis
    for label, change, colour, marker in zip(
        labels.values(), changes, COLOURS, MARKERS, strict=False
    ):
        axes.plot(cells, change, marker=marker, color=colour, label=label)
    for order in (1, 2):
        slope = 2 * changes[:, 0].max() * (cells[0] / cells) ** order
        axes.plot(
            cells, slope, color="0.5", lw=0.8, ls=DASHES[2 * order - 1], label=f"order {order}"
        )
    axes.set(yscale="log", ylabel="change from the mesh before")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), borderaxespad=0)
    _mark_meshes(axes, cells)


def _cells(study: dict[str, Any]) -> np.ndarray:
    rows = study["rows"]
    return np.array(
        [2 ** row["refine"] if "refine" in row else row["storage_cells"] for row in rows]
    )


def _mark_meshes(axes: Axes, cells: np.ndarray) -> None:
    axes.set_xscale("log")
    axes.set_xticks(cells, map(str, cells))
    axes.set_xticks([], minor=True)

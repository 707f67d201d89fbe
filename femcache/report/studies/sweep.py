"""The figures of a sweep."""

from collections import defaultdict
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from femcache.case import Case
from femcache.report.style import COLOURS, MARKERS, add_legend, figure, line_style, literal
from femcache.report.wording import summary_labels

_LEGEND_ENTRIES, _MOST_PARTS = 10, 12


def draw_sweep(study: dict[str, Any], case: Case, stem: Path) -> None:
    """Save the summary's figures, and in a second file the named costs."""
    _save(study, summary_labels(case), stem, 2)
    parts = [key for key in study["rows"][0] if key.startswith("part_")][:_MOST_PARTS]
    if labels := {key: literal(f"{key.removeprefix('part_')} cost") for key in parts}:
        columns = 2 if len(parts) == 4 else min(len(parts), 3)
        _save(study, labels, stem.with_name(f"{stem.name}-parts"), columns)


def _save(study: dict[str, Any], labels: dict[str, str], stem: Path, columns: int) -> None:
    with figure(stem, -(-len(labels) // columns), columns, squeeze=False) as panels:
        for axes, name in zip_longest(panels.flat, labels):
            plot_sweep(axes, study, name, labels[name]) if name else axes.remove()
        if len(panels[0, 0].lines) > 1:
            add_legend(panels[0, 0])


def plot_sweep(axes: Axes, study: dict[str, Any], name: str, label: str) -> None:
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
    for index, (entry, line) in enumerate(lines.items()):
        look: Any = line_style(index) | {"marker": MARKERS[index % len(MARKERS)]}
        look |= {"color": shades[index]} if len(lines) > len(COLOURS) else {}
        shown = entry if index % stride == 0 else None
        axes.plot([place(r) for r in line], [r.get(name, 0) for r in line], label=shown, **look)
    if failed := [row for row in rows if not row["converged"]]:
        marks = [place(row) for row in failed], [row.get(name, 0) for row in failed]
        axes.plot(*marks, "x", color="black", markersize=9, label="not converged")
    if unstable := [row for row in rows if row.get("stable") is False]:
        marks = [place(row) for row in unstable], [row.get(name, 0) for row in unstable]
        axes.plot(*marks, "ko", markerfacecolor="none", markersize=9, label="unstable")
    axes.set(xlabel=literal(key), ylabel=label)

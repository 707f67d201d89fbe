"""One look for every figure, and one way to save it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

_STYLE: Any = {
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "savefig.dpi": 200,
}


@contextmanager
def figure(stem: Path, rows: int = 1, columns: int = 1, **subplots: Any) -> Iterator[Any]:
    """Yield the `Axes` of a new figure, then save it as `stem`.png and `stem`.pdf."""
    with matplotlib.rc_context(_STYLE):
        canvas = Figure(figsize=(0.8 + 3.6 * columns, 0.3 + 2.9 * rows), layout="constrained")
        yield canvas.subplots(rows, columns, **subplots)
        stem.parent.mkdir(parents=True, exist_ok=True)
        for suffix in ("png", "pdf"):
            canvas.savefig(f"{stem}.{suffix}")


def literal(text: str) -> str:
    """Users' text as a label: Matplotlib reads `$` as mathematics and hides a leading `_`."""
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped

"""A figure as a journal prints it: its widths, its lettering and its lettered panels."""

import io
import re
import string
import textwrap
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

COLUMN, PAGE = 3.5, 7.16
"""The width of one column and of both in an IEEE journal, in inches."""

STYLE: Any = {
    "axes.linewidth": 0.6,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 8,
    "figure.constrained_layout.wspace": 0.04,
    "figure.titlesize": 9,
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "savefig.dpi": 300,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
}

_MATHEMATICS = re.compile(r"(?<!\\)\$")
_LETTER_WIDTH = 0.55 / 72  # of the font's size, in inches
_LABELS = 0.5  # the inches of a panel's width that lie left of its title


class Canvas(Figure):
    """A figure that keeps its look wherever it is drawn, and that a notebook shows unasked.

    Its panels get their letters when it is drawn, as only then are all of them known.
    """

    letters = True

    @property
    def panels(self) -> list[Axes]:
        """The axes of the grid, in reading order, without colour bars and twins."""
        found: dict[Any, Axes] = {}
        for axes in self.axes:
            if (place := axes.get_subplotspec()) and axes.get_label() != "<colorbar>":
                found.setdefault(place, axes)
        return list(found.values())

    def boxes(self) -> list[Bbox]:
        """Where each panel was drawn, with its labels and colour bar, in inches."""
        boxes = []
        for axes in self.panels:
            bars = [each.colorbar.ax for each in (*axes.images, *axes.collections) if each.colorbar]
            with matplotlib.rc_context(STYLE):  # the size of the letters decides the ticks
                parts: list[Any] = [part.get_tightbbox() for part in (axes, *bars)]
            boxes.append(Bbox.union(parts).transformed(self.dpi_scale_trans.inverted()))
        return boxes

    def draw(self, renderer: RendererBase) -> None:
        with matplotlib.rc_context(STYLE):
            panels = self.panels
            for number, axes in enumerate(panels):
                self._head(axes, _letter(number) if self.letters and panels[1:] else "")
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(STYLE):
            super().savefig(*arguments, **options)

    def _head(self, axes: Axes, letter: str) -> None:
        """Put the letter and the title at the panel's left, in lines that fit its width."""
        if not (title := axes.get_title()) and axes.get_title("left"):
            return
        lines = f"{letter} {title}".strip().split("\n")
        if not _MATHEMATICS.search(title):
            place: Any = axes.get_subplotspec()
            share = len(place.colspan) / place.get_gridspec().ncols
            room = (share * self.get_figwidth() - _LABELS) / _LETTER_WIDTH / STYLE["axes.titlesize"]
            lines = [_wrapped(line, max(round(room), 12)) for line in lines]
        axes.set_title("")
        axes.set_title("\n".join(lines), loc="left")

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        self.savefig(picture := io.BytesIO(), format="png", dpi=220)
        return picture.getvalue(), {"width": round(110 * self.get_figwidth())}


def _wrapped(line: str, letters: int) -> str:
    """In lines of so many letters, with each `name = value` on one."""
    bound = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"
    return textwrap.fill(line.replace(" = ", bound), letters).replace(bound, " = ")


def _letter(number: int) -> str:
    rounds, place = divmod(number, len(string.ascii_lowercase))
    return f"({string.ascii_lowercase[place] * (rounds + 1)})"

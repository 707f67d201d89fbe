"""One look for every figure, as a journal prints it, and one way to save it."""

import io
import os
import re
import string
import textwrap
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure, FigureBase
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.transforms import Bbox

from femcache.support.errors import InputError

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

MARKERS = "os^vDxP"
DASHES: Any = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 1.5)), (0, (1, 3)))
"""With the markers, these tell lines apart in grey. There is one of each for every colour."""

_LEGEND_LETTERS = 17  # in an inch
_LEGEND_ROW = 0.15  # inches
_NUMBERED = re.compile(r"\bno\. \d")
_SHAPES_TEXT = matplotlib.__version_info__ >= (3, 11)  # before, all ran from left to right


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


@contextmanager
def figure(
    stem: str | os.PathLike[str],
    rows: int = 1,
    columns: int = 1,
    *,
    width: float | None = None,
    letters: bool = True,
    **subplots: Any,
) -> Iterator[Any]:
    """A figure for a journal, which is saved as PNG and PDF at the end of the block.

    Args:
        stem: The files' path, without a suffix. Missing folders are made.
        rows: Rows of panels.
        columns: Columns of panels.
        width: In inches; by default 3.5 for one column of panels, and 7.16 for more.
        letters: Put (a), (b), … before the titles, if there are several panels.
        **subplots: For Matplotlib's `subplots`, such as `sharey=True`.

    Yields:
        The `Axes`, or an array of them, as `subplots` gives.

    Example:
        with figure("out/policy", columns=2) as (left, right):
            plot_evolution(left, solution, "control")
            plot_profiles(right, solution, "control")
    """
    with drawing(rows, columns, width) as canvas:
        canvas.letters = letters
        yield canvas.subplots(rows, columns, **subplots)
    save(canvas, Path(stem))


@contextmanager
def figure_of(stem: Path, count: int, columns: int) -> Iterator[list[Axes]]:
    """As `figure`, for so many panels in reading order. The last row may be short."""
    with figure(stem, -(-count // columns), columns, squeeze=False) as grid:
        for spare in grid.flat[count:]:
            spare.remove()
        yield list(grid.flat[:count])


@contextmanager
def drawing(rows: float, columns: int, width: float | None = None) -> Iterator[Canvas]:
    """An empty figure of the size for so many panels. What the block draws gets the style."""
    width = (COLUMN if columns == 1 else PAGE) if width is None else width
    if not (isinstance(width, int | float) and 1 <= width <= 50):
        raise InputError(f"width = {width!r}: give inches from 1 to 50, like 3.5 for one column.")
    height = 0.2 + rows * (1.3 + 0.3 * width / max(columns, 1))
    with matplotlib.rc_context(STYLE):
        yield Canvas(figsize=(width, height), dpi=100, layout="constrained")


def save(canvas: Canvas, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(f"{stem}.png")
    # Laying out takes a third of the time, and both files can share the result.
    canvas.set_layout_engine(None)
    canvas.savefig(f"{stem}.pdf")


def line_style(number: int) -> dict[str, Any]:
    """The look of one line among several, which tells it from the others in grey too.

    Args:
        number: The line's place among them, from 0. The first seven differ in both respects.

    Returns:
        Its color and linestyle, as keywords for `Axes.plot`.
    """
    rounds, place = divmod(number, len(COLOURS))
    return {"color": COLOURS[place], "linestyle": DASHES[(place + rounds) % len(DASHES)]}


def literal(text: str) -> str:
    """Users' text as a label. A letter that cannot be drawn is spelt out, as in Python.

    Matplotlib would also read `$` as mathematics, and hide a label that starts with `_`.
    """
    spelt = "".join(letter if can_draw(letter) else ascii(letter)[1:-1] for letter in text)
    escaped = spelt.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def content_label(name: str, number: int, longest: int = 16) -> str:
    """An id for a figure, or its number where the id alone would not identify it.

    Args:
        name: The id, in any script.
        number: Its place in a list that the reader also has. `add_key` says where that is.
        longest: A longer id is shortened, and so needs its number too.

    Returns:
        The id, or a label that starts with "no. ".
    """
    if not (name.strip() and can_draw(name)) or _NUMBERED.search(name):
        return f"no. {number}"
    if len(name) <= longest:
        return literal(name)
    start = longest // 3
    return f"no. {number}: " + literal(f"{name[:start]}…{name[start - longest + 1 :]}").lstrip()


def mark_counts(axes: Axes, counts: Collection[int]) -> None:
    """Make the axis across logarithmic, with ticks at just these numbers."""
    axes.set_xscale("log")
    axes.set_xticks(list(counts), map(str, counts))
    axes.set_xticks([], minor=True)


def add_legend(axes: Axes) -> None:
    """Put a panel's legend below the whole figure, in as many columns as fit."""
    handles, labels = axes.get_legend_handles_labels()
    canvas: Any = axes.figure
    fitting = int(_LEGEND_LETTERS * canvas.get_figwidth()) // (max(map(len, labels)) + 10)
    rows = -(-len(labels) // max(fitting, 1))
    columns = -(-len(labels) // rows)
    canvas.set_figheight(canvas.get_figheight() + _LEGEND_ROW * rows)
    canvas.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=3)


def add_heading(canvas: FigureBase, title: str, caveat: str) -> None:
    """A figure travels alone, so it carries any caveat of its result in its title."""
    if caveat:
        text = ": ".join(filter(None, (title, caveat)))
        canvas.suptitle(text, color=COLOURS[1], fontweight="bold")
    elif title:
        canvas.suptitle(title)


def add_key(canvas: FigureBase, labels: Iterable[str], where: str) -> None:
    """If any label is a number, say under the figure where its id is."""
    if any(map(_NUMBERED.search, labels)):
        canvas.supxlabel(f"The id of each no. is in {where}.", fontsize=7, color="0.3")


def can_draw(text: str) -> bool:
    """Whether the font has every letter, in both weights, and can join them as they are read."""
    fonts = [get_font(findfont(FontProperties(weight=weight))) for weight in ("normal", "bold")]
    return text.isprintable() and all(
        all(font.get_char_index(ord(letter)) for font in fonts)
        and (_SHAPES_TEXT or unicodedata.bidirectional(letter) not in ("R", "AL"))
        for letter in text
    )

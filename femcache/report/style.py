"""One look for every figure, and one way to save it."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure, FigureBase
from matplotlib.font_manager import FontProperties, findfont, get_font

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

_NUMBERED = re.compile(r"\bno\. \d")
_SHAPES_TEXT = matplotlib.__version_info__ >= (3, 11)  # before, all ran from left to right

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


def add_key(canvas: FigureBase, labels: Iterable[str], where: str) -> None:
    """If any label is a number, say under the figure where its id is."""
    if any(map(_NUMBERED.search, labels)):
        canvas.supxlabel(f"The id of each no. is in {where}.", fontsize="small", color="0.3")


def can_draw(text: str) -> bool:
    """Whether the font has every letter, in both weights, and can join them as they are read."""
    fonts = [get_font(findfont(FontProperties(weight=weight))) for weight in ("normal", "bold")]
    return text.isprintable() and all(
        all(font.get_char_index(ord(letter)) for font in fonts)
        and (_SHAPES_TEXT or unicodedata.bidirectional(letter) not in ("R", "AL"))
        for letter in text
    )

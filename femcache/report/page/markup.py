"""Pieces of HTML. Whatever is not `Html` already is escaped, so users' text stays text."""

import html
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


class Html(str):
    """Text that is markup."""


def tag(name: str, *children: Any, **attributes: str) -> Html:
    """An element. Write the attribute `class` as `class_`."""
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(text)}"' for key, text in attributes.items())
    inner = "".join(c if isinstance(c, Html) else html.escape(_text(c)) for c in children)
    return Html(f"<{name}{pairs}>" if name == "img" else f"<{name}{pairs}>{inner}</{name}>")


def _text(item: Any) -> str:
    if isinstance(item, bool):
        return "yes" if item else "no"
    return f"{item:.6g}" if isinstance(item, float) else str(item)


def identifier(name: str) -> Html:
    """A user's id, with what cannot be seen spelt out, and its writing direction kept to itself."""
    return tag("bdi", "".join(c if c.isprintable() else repr(c)[1:-1] for c in name))


def facts(items: Mapping[str, Any]) -> Html:
    """Names beside their values."""
    return tag("dl", *(tag("div", tag("dt", key), tag("dd", item)) for key, item in items.items()))


def row(cells: Iterable[Any], kind: str = "td", **attributes: str) -> Html:
    return tag("tr", *(tag(kind, cell) for cell in cells), **attributes)


def sparkline(values: np.ndarray, low: float, high: float) -> Html:
    """A word-sized curve of evenly spaced values, on a scale from `low` to `high`."""
    heights = 22 - 20 * (values - low) / (high - low or 1)
    places = zip(np.linspace(0, 96, len(values)), heights, strict=True)
    line = tag("polyline", points=" ".join(f"{x:.0f},{y:.1f}" for x, y in places))
    return tag("svg", line, viewBox="0 0 96 24", width="96", height="24")

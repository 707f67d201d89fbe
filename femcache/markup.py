"""Pieces of HTML. Whatever is not `Html` already is escaped, so users' text stays text."""

import html
from collections.abc import Iterable, Mapping
from typing import Any

from femcache.text import visible

_LEFT = "text-align: left"


class Html(str):
    """Text that is markup."""


def tag(name: str, *children: Any, **attributes: str) -> Html:
    """An element. Write the attribute `class` as `class_`, and `aria-label` as `aria_label`."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(text)}"'
        for key, text in attributes.items()
    )
    inner = "".join(c if isinstance(c, Html) else html.escape(_text(c)) for c in children)
    return Html(f"<{name}{pairs}>{inner}</{name}>")


def _text(item: Any) -> str:
    if item is None:
        return "not known"
    if isinstance(item, bool):
        return "yes" if item else "no"
    return f"{item:.6g}" if isinstance(item, float) else str(item)


def identifier(name: str) -> Html:
    """A user's id, with what cannot be seen spelt out, and its writing direction kept to itself."""
    return tag("bdi", visible(name))


def row(cells: Iterable[Any], kind: str = "td", **attributes: str) -> Html:
    return tag("tr", *(tag(kind, cell) for cell in cells), **attributes)


def table(header: Iterable[Any], rows: Iterable[Html]) -> Html:
    return tag("table", tag("thead", row(header, "th")), tag("tbody", *rows))


def listing(items: Mapping[str, str]) -> Html:
    """Names beside their descriptions, for a notebook, which would align them to the right."""
    rows = (
        tag("tr", tag("th", name, style=_LEFT), tag("td", identifier(text), style=_LEFT))
        for name, text in items.items()
    )
    return tag("table", tag("tbody", *rows))


def card(title: str, *parts: Html) -> Html:
    """What a notebook shows of an object. The classes keep it from typesetting a user's `$`."""
    return tag(
        "div", tag("p", tag("strong", title)), *parts, class_="tex2jax_ignore mathjax_ignore"
    )

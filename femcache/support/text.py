"""Users' text: decoding their files, and keeping it text in CSV, HTML and on a terminal."""

import codecs
import html
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from femcache.support.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_LEFT = "text-align: left"


def detect_encoding(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show; UTF-8 where they show none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 still shows in the zero half of each ASCII character.
    quarter = len(head) // 4
    if head[1::2].count(0) > quarter:
        return "utf-16-le"
    if head[0::2].count(0) > quarter:
        return "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """A whole file with Unix line ends. Bytes that are not Unicode become U+FFFD."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    text = data.decode(detect_encoding(data[:4096]), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def csv_text(text: str) -> str:
    """Users' text for a CSV cell, so that a spreadsheet does not run it as a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def visible(text: str) -> str:
    """Users' text with what cannot be seen, or would steer a terminal, spelt out as in Python."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def counted(number: int, noun: str) -> str:
    """Such as "1 content" or "1,200 contents"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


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

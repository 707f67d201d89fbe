"""Users' text: decoding their files, and keeping it text in CSV, HTML and on a terminal."""

import codecs
import html
import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from femcache.support.errors import InputError

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
MOST_NESTING = 32
_LEFT = "text-align: left"


def encoding_of(data: bytes, otherwise: str = "utf-8") -> str:
    """The Unicode encoding that some bytes are in, or else another. ASCII may get either."""
    import chardet  # slow to import

    choices = (*_UNICODE, otherwise)
    found = chardet.detect(
        data, max_bytes=len(data) + 1, include_encodings=choices, no_match_encoding=otherwise
    )
    return codecs.lookup(found["encoding"] or "utf-8").name


def read_text(path: Path) -> str:
    """A whole file with Unix line ends. Bytes that are not Unicode become U+FFFD."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    text = data.decode(encoding_of(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parsed(parse: Callable[[Any], Any], text: Any, source: object) -> Any:
    """What a parser makes of some text, unless its tables and lists are nested too deeply.

    Raises:
        InputError: For more than `MOST_NESTING` levels. The parser's own errors pass.
    """
    try:
        level = [document := parse(text)]
    except RecursionError:
        raise too_deep(source) from None
    for _ in range(MOST_NESTING + 1):
        lists = (list(each.values()) if isinstance(each, dict) else each for each in level)
        level = [item for each in lists if isinstance(each, list) for item in each]
    if level:
        raise too_deep(source)
    return document


def too_deep(source: object) -> InputError:
    return InputError(
        f"{source}: its tables and lists are nested more than {MOST_NESTING} deep. Flatten them."
    )


def read_json(path: Path) -> Any:
    """A JSON file that femcache wrote. Raises `OSError`, or `ValueError` if it is damaged."""
    return parsed(json.loads, path.read_bytes(), path)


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

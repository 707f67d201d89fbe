"""Telling dates, numbers and text apart at a glance."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from femcache.demand.reading.values.numbers import is_number
from femcache.demand.reading.values.times import CLOCK, STAMP, unix_unit

_BLANK = re.compile(r"|-+|n/?a|nan|null|none", re.IGNORECASE)


def clean(text: str) -> str:
    """Text without the differences that nobody can see."""
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff\0"))


@functools.lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    """One of date, clock, unix, number, text and empty."""
    if _BLANK.fullmatch(cell):
        return "empty"
    if len(cell) > 100:
        return "text"
    if re.fullmatch(r"[1-9]\d{8,18}(\.\d*)?", cell) and unix_unit(float(cell)):
        return "unix"
    if STAMP.fullmatch(cell):
        return "date"
    return "clock" if CLOCK.fullmatch(cell) else "number" if is_number(cell) else "text"


def is_value(cell: str) -> bool:
    return cell_kind(cell) not in ("text", "empty")


def column_kind(cells: Iterable[str]) -> str:
    """The kind of most cells."""
    kinds = Counter(kind for kind in map(cell_kind, cells) if kind != "empty")
    if kinds["number"] > 0.1 * kinds["unix"]:  # some counts are as large as Unix times
        kinds["number"] += kinds.pop("unix", 0)
    return kinds.most_common(1)[0][0] if kinds.total() else "empty"

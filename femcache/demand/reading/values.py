"""What a cell holds: a number as people write it, a date, or an id."""

import contextlib
import functools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import count, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading import times
from femcache.support.errors import InputError

_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}}|\d{{1,3}}([ '’]\d{{3}})+|"
        rf"(?=\{mark}\d))(\{mark}\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}

_BLANK = re.compile(r"|-+|n/?a|nan|null|none", re.IGNORECASE)

_REQUEST = re.compile(r"[A-Z]{3,9} (.+) HTTP/[\d.]+")
_UNSEEN = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\xad"), "")
_UNSEEN |= dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F], " ")


def _number(text: str, mark: str) -> float:
    text = unicodedata.normalize("NFKC", text)
    if text.startswith("<"):  # a small count that is withheld, like <1 in Google Trends
        return _number(text.lstrip("< "), mark) / 2
    if not _SPELLINGS[mark].fullmatch(text):
        return math.nan
    return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(mark, "."))


def as_number(text: str) -> float:
    """A number by either decimal mark, for a glance at a column; NaN if it is none."""
    value = _number(text, ".")
    return _number(text, ",") if math.isnan(value) else value


def is_number(text: str) -> bool:
    return not math.isnan(as_number(text))


def parse_numbers(texts: NDArray[Any], decimal: str | None, likely: str | None) -> NDArray[Any]:
    """Texts as floats, NaN where they are not numbers.

    Without `decimal`, the mark is the one that reads more texts; where that leaves a doubt, as
    1.234 does, it is `likely`, and without that the doubt is an error.
    """
    plain = np.strings.isdecimal(texts)
    values = np.full(texts.shape, np.nan)
    values[plain] = texts[plain].astype(float)
    rest = ~plain & (texts != "")
    others = texts[rest]
    if (decimal or likely) == ".":
        with contextlib.suppress(ValueError):  # the usual case, at NumPy's speed
            values[rest] = others.astype(float)
            return values
    point, comma = (
        np.fromiter((_number(text, mark) for text in others), float, len(others)) for mark in ".,"
    )
    if decimal is None:
        only_point = np.isnan(comma) > np.isnan(point)
        only_comma = np.isnan(point) > np.isnan(comma)
        doubtful = (point < comma) | (point > comma)
        if only_point.any() != only_comma.any():
            decimal = "." if only_point.any() else ","
        elif only_point.any():
            raise InputError(
                f"both {others[only_point][0]!r} and {others[only_comma][0]!r} occur, so the "
                "decimal mark is unclear. Fix one, or give --decimal . or --decimal ,"
            )
        elif doubtful.any() and not likely:
            first = doubtful.argmax()
            raise InputError(
                f"{others[first]!r} is ambiguous: {point[first]:g} with a decimal point, "
                f"{comma[first]:g} with a decimal comma. Give --decimal . or --decimal ,"
            )
    values[rest] = comma if (decimal or likely) == "," else point
    return values


def parse_times(values: NDArray[Any], time_format: str | None, decimal: str | None) -> times.Times:
    """Times from stored dates or numbers, or from texts of any spelling."""
    if values.dtype.kind == "M":
        return times.Times((values - np.datetime64(0, "s")) / np.timedelta64(1, "s"), "dates")
    numeric = time_format in ("unix", "excel", "number")
    if values.dtype != times.TEXT:
        if numeric or time_format is None:
            return times.numeric_times(values.astype(float), time_format)
        values = np.array(as_texts(values), times.TEXT)
    sample = [text for text in values[:: len(values) // 200 + 1] if any(map(str.isdigit, text))]
    if numeric or (time_format is None and 2 * sum(map(is_number, sample)) > len(sample)):
        return times.numeric_times(parse_numbers(values, decimal, "."), time_format)
    if time_format is None and 2 * len(list(filter(times.CLOCK.fullmatch, sample))) > len(sample):
        return times.clock_times(values)
    return times.written_times(values, time_format)


def clean(text: str) -> str:
    """Text without the differences that nobody can see."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_UNSEEN))
    return text.strip().strip("\0")


@functools.lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    """One of date, clock, unix, number, text and empty."""
    if _BLANK.fullmatch(cell):
        return "empty"
    if len(cell) > 100:
        return "text"
    if re.fullmatch(r"[1-9]\d{8,18}(\.\d*)?", cell) and times.unix_unit(float(cell)):
        return "unix"
    if times.STAMP.fullmatch(cell):
        return "date"
    return "clock" if times.CLOCK.fullmatch(cell) else "number" if is_number(cell) else "text"


def is_value(cell: str) -> bool:
    return cell_kind(cell) not in ("text", "empty")


def column_kind(cells: Iterable[str]) -> str:
    """The kind of most cells."""
    kinds = Counter(kind for kind in map(cell_kind, cells) if kind != "empty")
    if kinds["number"] > 0.1 * kinds["unix"]:  # some counts are as large as Unix times
        kinds["number"] += kinds.pop("unix", 0)
    return kinds.most_common(1)[0][0] if kinds.total() else "empty"


class Ids:
    """The distinct ids of one role, over all files, in order of first appearance."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._numbers: dict[str, int] = {}

    def number(self, cells: NDArray[Any]) -> NDArray[np.int32]:
        """Each cell's index in `names`, which grows."""
        import pandas as pd

        local, distinct = pd.factorize(cells, use_na_sentinel=False)
        texts = as_texts(distinct)
        if cells.dtype.kind in "iu" and not self.names:  # spares a trace's millions the dict
            self.names = texts
            return local.astype(np.int32)
        numbers = self._numbers
        numbers.update(zip(self.names[len(numbers) :], count(len(numbers))))
        codes = np.fromiter(map(numbers.get, texts, repeat(-1)), np.int32, len(texts))
        for index in np.flatnonzero(codes < 0).tolist():
            name = as_id(texts[index])
            codes[index] = numbers.setdefault(name, len(numbers))
            if len(numbers) > len(self.names):
                self.names.append(name)
        return codes[local]

    def blank(self, codes: NDArray[np.int32], blanks: list[str]) -> NDArray[np.bool_]:
        return np.isin(codes, [self._numbers[text] for text in blanks if text in self._numbers])


def as_id(text: str) -> str:
    """A whole HTTP request line stands for its URL, whatever the method and the protocol."""
    text = clean(text)
    return match[1] if " HTTP/" in text and (match := _REQUEST.fullmatch(text)) else text


def as_texts(values: NDArray[Any]) -> list[str]:
    """Stored values as a text file would hold them. Whole numbers have no decimal point."""
    if values.dtype.kind == "f":
        return ["" if x != x else repr(x).removesuffix(".0") for x in values.tolist()]
    if values.dtype.kind == "M":
        return np.where(np.isnat(values), "", np.datetime_as_string(values, "auto")).tolist()
    if values.dtype.kind == "O":
        return values.tolist()
    return values.astype(times.TEXT).tolist()


def natural(name: str) -> tuple[str, str]:
    """A key that sorts n2 before n10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name

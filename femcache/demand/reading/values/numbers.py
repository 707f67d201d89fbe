"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5 or 1 234,5."""

import contextlib
import math
import re
import unicodedata
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femcache.errors import InputError

_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}}|\d{{1,3}}([ '’]\d{{3}})+|"
        rf"(?=\{mark}\d))(\{mark}\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def _number(text: str, mark: str) -> float:
    text = unicodedata.normalize("NFKC", text)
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
        only_point, only_comma = (
            np.isnan(comma) > np.isnan(point),
            np.isnan(point) > np.isnan(comma),
        )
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

"""What the first cells of a column say about its role."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading.values.numbers import as_number
from femcache.demand.reading.values.times import TEXT, UNIX, is_file_time, unix_unit, written_times

type Cells = list[str]

_ATTRIBUTE = re.compile(
    r"gets?|set|put|post|head|delete|options|add|read|write|[rw]|(tcp_)?(hit|miss)|true|false|"
    r"(rest\.)\w+\.\w+|(text|image|video|audio|application|font)/[\w.+-]+(;.*)?|http/[\d.]+|"
    r"jpe?g|png|gif|webp|\d{1,3}(\.\d{1,3}){3}",
    re.IGNORECASE,
)
_URL = re.compile(r"([A-Z]+ )?(/|https?://).*")


def _mostly(pattern: re.Pattern[str], cells: Cells) -> bool:
    return sum(bool(pattern.fullmatch(cell)) for cell in cells) > 0.8 * len(cells)


def may_be_ids(cells: Cells) -> bool:
    """They are not operations, media types, addresses or the like, which describe a request."""
    return not _mostly(_ATTRIBUTE, cells)


def vary(cells: Cells) -> bool:
    return len(set(cells)) > 1


def are_urls(cells: Cells) -> bool:
    return _mostly(_URL, cells)


def are_few(cells: Cells) -> bool:
    """So few distinct values that they are more likely categories than contents."""
    return len(cells) >= 30 and len(set(cells)) <= max(5, len(cells) / 10)


def repeat(cells: Cells) -> bool:
    return len(set(cells)) < 0.9 * len(cells)


def are_coarse(times: Cells) -> bool:
    """Whether rows share their times, as in a table of counts."""
    return len(set(times)) <= 0.6 * len(times)


def are_days(cells: Cells) -> bool:
    """Whether dates have no time of day, or only midnight."""
    return not any(":" in cell and not re.search(r"\D00:00(:00)?(?![:\d])", cell) for cell in cells)


def agree(first: Cells, second: Cells) -> bool:
    """Whether two columns tell the same rows apart."""
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))


def _numbers(cells: Cells) -> NDArray[np.float64]:
    values = np.array(list(map(as_number, cells)))
    return values[np.abs(values) < 1e100]


def _per_second(stamps: NDArray[np.float64]) -> float:
    return UNIX[unix_unit(float(np.median(stamps))) or "seconds"]


def rise(cells: Cells) -> bool:
    """Whether numbers rise down the column, as the times of a log do but for a few."""
    steps = np.diff(_numbers(cells))
    return bool(np.sum(steps < 0) <= 0.25 * np.sum(steps > 0))


def exceed_one(cells: Cells) -> bool:
    return bool(np.any(_numbers(cells) > 1))


def number_the_rows(cells: Cells) -> bool:
    return len(cells) >= 10 and set(np.diff(_numbers(cells)).tolist()) == {1}


def are_recent(cells: Cells) -> bool:
    """Whether Unix times lie between 1990 and 2040, which sizes and offsets seldom all do."""
    values = _numbers(cells)
    if is_file_time(float(np.median(values))):
        return True
    seconds = values / _per_second(values)
    return bool(np.mean((seconds > 6.3e8) & (seconds < 2.2e9)) > 0.98)


def recur_unevenly(cells: Cells) -> bool:
    """Whether numbers of the size of Unix times recur as keys do, and not on whole minutes."""
    return repeat(cells) and bool(np.any(_numbers(cells) % 60))


def moments(cells: Cells, kind: str) -> NDArray[np.float64]:
    """Dates or Unix times in seconds, roughly: the order of day and month is a guess."""
    if kind == "date":
        texts = np.array(cells, TEXT)
        readings = [written_times(texts, order).values for order in ("ymd", "dmy", "mdy")]
        return max(readings, key=lambda values: np.isfinite(values).sum())
    values = np.array(list(map(as_number, cells)))
    return values / _per_second(_numbers(cells)) if kind == "unix" else values


def are_periods(cells: Cells, kind: str) -> bool:
    """Whether times are evenly spaced, and by a minute or more if they have a unit."""
    if kind == "clock":
        return all(re.fullmatch(r"\d+:\d\d(:00)?\D*", cell) for cell in cells)
    times, shortest = moments(cells, kind), 60 * (kind != "number")
    steps = [float(f"{b - a:.6g}") for a, b in pairwise(np.unique(times[np.abs(times) < 1e100]))]
    if not steps:
        return True
    step, number = Counter(steps).most_common(1)[0]
    return step >= shortest and 2 * number >= len(steps)


def look_like_ids(columns: list[Cells]) -> bool:
    """Whether some column's numbers recur too exactly for counts, or fix those of another."""
    for cells in columns:
        distinct = Counter(cells)
        if len(distinct) < 5 or len(distinct) > 0.7 * len(cells):
            continue
        favourite, times = distinct.most_common(1)[0]
        if abs(as_number(favourite)) >= 1000 and times >= max(3, 0.05 * len(cells)):
            return True
        others = (other for other in columns if other is not cells and len(set(other)) > 2)
        if any(len(set(zip(cells, other, strict=True))) == len(distinct) for other in others):
            return True
    return False

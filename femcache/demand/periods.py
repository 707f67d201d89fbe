"""The length of a period: reading it, writing it and choosing it."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from femcache.support.errors import InputError

DAY = 86400.0
MONTH = 30.436875 * DAY  # the mean month; bins of this length follow the calendar
_UNITS = {"mo": MONTH, "w": 7 * DAY, "d": DAY, "h": 3600.0, "min": 60.0, "s": 1.0}
_WORDS = {"month": "mo", "week": "w", "day": "d", "hour": "h", "minute": "min", "second": "s"}
_ROUND = (1.0, 10.0, 60.0, 600.0, 3600.0, 6 * 3600.0, DAY, 7 * DAY, MONTH)
ENOUGH, _TOO_MANY = 50, 10_000  # periods, when the choice is ours


def period_length(period: str | float, dated: bool = True) -> float:
    """`15min`, `6h`, `1d`, `2w` or `1mo` in seconds; a bare number is in the times' own unit."""
    match = re.fullmatch(r"(.*?)\s*([a-z]*)", str(period).strip().lower())
    assert match
    unit = _WORDS.get(match[2].removesuffix("s"), match[2])
    try:
        length = float(match[1] or bool(unit)) * (_UNITS[unit] if unit else 1.0)
    except (ValueError, KeyError):
        length = math.nan
    if not 0 < length < math.inf:
        raise InputError(
            f"--period {period}: give a positive length, like 30s, 15min, 6h, 1d, 2w or 1mo."
        )
    if unit and not dated:
        raise InputError(
            f"--period {period}: the times are plain numbers. Give a number in their unit, or "
            "say what they are with --time-format unix (seconds) or excel (days)."
        )
    return length


def period_name(length: float, dated: bool) -> str:
    """The text that `period_length` reads back."""
    if not dated:
        return f"{length:.12g}"
    unit = next((unit for unit, seconds in _UNITS.items() if length % seconds == 0), "s")
    return f"{length / _UNITS[unit]:.12g}{unit}"


def period_unit(length: float, dated: bool) -> str:
    """A period as a unit of time, such as day or 10min."""
    words = {f"1{unit}": word for word, unit in _WORDS.items()}
    name = period_name(length, dated)
    return words.get(name, name) if dated else "period"


def natural_period(time: NDArray[np.float64], dated: bool, single: bool = False) -> float:
    """The spacing of a table's sorted times, or a round length that gives a log enough periods.

    `single` says that each row is one request.
    """
    steps = np.diff(time)
    steps = steps[steps > 0]
    if not steps.size:
        return DAY if dated else 1.0
    span, spacing = time[-1] - time[0], float(f"{np.quantile(steps, 0.5, method='lower'):.9g}")
    if dated and steps.min() >= 27 * DAY and spacing <= 31 * DAY and np.any(steps % (7 * DAY)):
        return MONTH
    # A busy log is evenly spaced too, by the second of its clock.
    regular = np.mean(np.isclose(steps, spacing)) > 0.5 and not (dated and spacing <= 1)
    # So is one that numbers its rows, and a period of one request has no shares to speak of.
    numbered = single and 10 * ENOUGH <= len(time) < 2 * len(steps)
    if regular and not numbered and span / spacing < _TOO_MANY:
        return spacing
    longest = max(span / ENOUGH, spacing)
    if dated and 1 <= longest < 12 * MONTH:
        return max(length for length in _ROUND if length <= longest)
    return 10.0 ** math.floor(math.log10(longest))


def refuse_strays(time: NDArray[np.float64], dated: bool, source: str) -> None:
    """A few times far from the rest would squeeze that into a few periods, and freeze every fit."""
    few = max(len(time) // 50, 1)
    if len(time) < 20 or not (core := time[-1 - few] - time[few]):
        return
    for end, rows in ((time[0], time[: few + 1]), (time[-1], time[-1 - few :])):
        if np.diff(rows).max() > 5 * core:
            raise InputError(
                f"{source}: the time {moment(end, dated)} lies far from nearly all others, which "
                f"are around {moment(time[len(time) // 2], dated)}. Delete such rows, or give a "
                "--period."
            )


def moment(time: float, dated: bool) -> str | float:
    """A time as a summary gives it."""
    return f"{np.datetime64(int(time // 1), 's')}Z" if dated else float(time)


def period_index(time: NDArray[np.float64], length: float, dated: bool) -> NDArray[np.float64]:
    """Which period each time lies in. Days start at midnight UTC and weeks on Monday."""
    if dated and length % MONTH == 0:
        months = np.floor(time).astype("datetime64[s]").astype("datetime64[M]")
        return months.astype(float) // (length / MONTH)
    # The nudge keeps 0.3 out of the period that ends at 3 × 0.1.
    return np.floor((time - _origin(length, dated)) / length + 1e-9)


def period_start(index: NDArray[np.float64], length: float, dated: bool) -> NDArray[np.float64]:
    """When each period of `period_index` begins."""
    if dated and length % MONTH == 0:
        months = (index * (length / MONTH)).astype("datetime64[M]")
        return months.astype("datetime64[s]").astype(float)
    return index * length + _origin(length, dated)


def _origin(length: float, dated: bool) -> float:
    return 4 * DAY if dated and length % (7 * DAY) == 0 else 0.0  # 1970-01-05 was a Monday

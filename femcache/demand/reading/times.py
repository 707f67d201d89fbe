"""Dates and times in their many spellings, with no guess between day and month."""

import datetime
import math
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from femcache.demand.periods import DAY
from femcache.support.errors import InputError

_ORDERS = {
    "ymd": "year-month-day",
    "dmy": "day-month-year",
    "mdy": "month-day-year",
    "ydm": "year-day-month",
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    rf"{MONTH} +\d\d?(?= \d\d?:)|\d{{1,4}}[-./] ?\d\d?[-./] ?\d{{1,4}}|\d{{4}}-\d\d|"
    rf"(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?)?{MONTH}[-/ ]?"
    rf"(?:\d\d?(?:st|nd|rd|th)?,?[-/ ])?\d{{1,4}}"
)
CLOCK = re.compile(
    r"(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]m)?\s*(?:Z|UTC|GMT)?(?:(?P<east>[-+]\d\d):?(?P<more>\d\d)?)?",
    re.IGNORECASE,
)
STAMP = re.compile(
    rf"\[?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})"
    rf"(?:(?:T|:|_|,?\s+){CLOCK.pattern})?\]?",
    re.IGNORECASE,
)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
UNIX = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_WINDOWS_EPOCH = 11_644_473_600  # seconds from 1601 to 1970
_BLOCK = 200_000
NO_YEAR = "dates without a year"
_LEAP_YEAR, _LEAP_DAY = 366 * DAY, 59 * DAY
TEXT = np.dtypes.StringDType()


class AmbiguousDates(InputError):
    """The dates fit several orders of day, month and year. It is an `InputError`.

    Args:
        message: What is in doubt, and how to settle it.
        orders: The orders that fit, each a value for `time_format`. Kept as an attribute.
    """

    def __init__(self, message: str, orders: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.orders = orders


class Times(NamedTuple):
    values: NDArray[np.float64]
    """NaN where a text is no time."""
    spelling: str
    dated: bool = True


def unix_unit(number: float) -> str | None:
    """The unit in which a number is a Unix time between 1973 and 2100."""
    return next((unit for unit, scale in UNIX.items() if 1e8 <= number / scale < 4.1e9), None)


def numeric_times(numbers: NDArray[Any], time_format: str | None) -> Times:
    """Unix times, spreadsheet days, dates like 20240131, or else plain numbers."""
    if time_format == "excel":
        return Times(np.round((numbers.clip(-1e9, 1e9) - 25569) * DAY, 3), "spreadsheet days")
    known = numbers[np.isfinite(numbers) & (numbers > 0)]
    middle = float(np.median(known)) if known.size else 0.0
    digits = f"{middle:.0f}"
    if time_format is None and len(digits) in _COMPACT and "1970" <= digits[:4] < "2100":
        whole = np.where((np.abs(numbers) < 1e15) & (numbers == np.floor(numbers)), numbers, 0)
        compact = _by_format(whole.astype(np.int64).astype(TEXT), _COMPACT[len(digits)])
        if np.isfinite(compact).sum() > 0.9 * known.size:
            return Times(compact, _COMPACT[len(digits)])
    if time_format is None and 1.2e17 < middle < 1.5e17:  # as Unix nanoseconds, these lie in 1974
        return Times(numbers / 1e7 - _WINDOWS_EPOCH, "Windows file times")
    unit = unix_unit(middle) or ("seconds" if time_format == "unix" else None)
    # A trace's own clock starts near 0, and may run up to the size of Unix times.
    if unit and time_format is None:
        early = known < 1e8 * UNIX[unit]
        unit = None if early.mean() > 0.02 and early[: len(early) // 50 + 2].mean() >= 0.5 else unit
    if unit and time_format != "number":
        return Times(numbers / UNIX[unit], f"Unix {unit}")
    return Times(np.where(np.abs(numbers) < 1e100, numbers, np.nan), "plain numbers", dated=False)


def written_times(texts: NDArray[Any], time_format: str | None) -> Times:
    """Dates by a `strptime` format, by an order like dmy or yy.dd.mm, or by the one that fits."""
    if time_format and "%" in time_format:
        return Times(_by_format(texts, time_format), time_format)
    order = "".join(dict.fromkeys(re.sub(r"[-./ ]", "", (time_format or "").lower())))
    if time_format and order not in _ORDERS:
        raise InputError(
            f"--time-format {time_format}: give an order ({', '.join(_ORDERS)}), a format like "
            "%d/%m/%Y, or one of unix, excel and number."
        )
    if order in ("", "ymd") and any(re.match(r"\d{4}", text) for text in texts[:20]):
        values = _by_format(texts, "ISO8601")
        if not any(STAMP.fullmatch(text) for text in texts[np.isnan(values)]):
            return Times(values, _ORDERS["ymd"])
    dates: dict[str, int] = {"": 0}
    date, seconds = np.zeros(len(texts), np.int32), np.zeros(len(texts))
    for index, text in enumerate(texts):
        if match := STAMP.fullmatch(text):
            date[index] = dates.setdefault(match["date"], len(dates))
            seconds[index] = _seconds(match)
    clocked = any(":" in text for text in texts[:20])  # alone, Jan 24 may be a month
    if clocked and all(re.fullmatch(rf"(?i)|{MONTH} +\d\d?", text) for text in dates):
        days = np.array([_midnight(f"{text} 2000", "mdy") for text in dates])
        if np.isfinite(days).any():
            return Times(days[date] - _midnight("2000-01-01", "ymd") + seconds, NO_YEAR)
    readings = {
        option: np.array([_midnight(text, option) for text in dates])
        for option in ([order] if order else _ORDERS)
    }
    order = order or _order_that_fits(list(dates), readings)
    numeric = any(re.fullmatch(r"[-./ \d]+", text) for text in dates)
    return Times(readings[order][date] + seconds, _ORDERS[order] if numeric else "month names")


def _order_that_fits(dates: list[str], readings: dict[str, NDArray[np.float64]]) -> str:
    """An order that reads every date that any reads. All such orders must read them alike."""
    readable = np.isfinite(list(readings.values())).any(axis=0)
    fits = [order for order, days in readings.items() if np.isfinite(days[readable]).all()]
    if not fits:
        best = max(readings, key=lambda order: np.isfinite(readings[order]).sum())
        odd = dates[np.argmax(readable & np.isnan(readings[best]))]
        raise InputError(
            f"most dates fit {_ORDERS[best]}, but {odd!r} fits only another order. Fix it, or "
            f"give --time-format {best} to skip such rows."
        )
    # Nobody takes 2024-01-02 for the first of February unless other dates force it.
    if len(fits) > 1 and any(re.match(r"\d{4}", date) for date in dates):
        fits = [order for order in fits if order != "ydm"]
    differs = np.ptp([readings[order] for order in fits], axis=0) > 0
    if differs.any():
        first = differs.argmax()
        choices = " or ".join(
            f"{np.datetime64(int(readings[order][first]), 's').astype('M8[D]')} "
            f"(--time-format {order})"
            for order in fits
        )
        raise AmbiguousDates(
            f"the dates are ambiguous: {dates[first]!r} may be {choices}. Say which.", tuple(fits)
        )
    return fits[0]


def give_years(files: list[NDArray[np.float64]]) -> None:
    """Turn seconds since New Year into dates from 2001 on, or so that 29 February exists."""
    known = [(time, np.isfinite(time)) for time in files if np.isfinite(time).any()]
    # The files' first days lie round a circle, and the log begins after the widest gap.
    starts = np.sort([time[rows][0] for time, rows in known])
    begin = starts[np.diff(starts, prepend=starts[-1] - _LEAP_YEAR).argmax()]
    for time, rows in known:
        time += _LEAP_YEAR * (time[rows][0] < begin)
        time[rows] = np.unwrap(time[rows], period=_LEAP_YEAR)
        if np.any(np.diff(time[rows]) < -62 * DAY):
            raise InputError(
                "the dates have no year, and jump by months, so their order is unclear. "
                "Add the years, or give --time none for the order of the rows."
            )
    years, seconds = np.divmod(np.concatenate([time[rows] for time, rows in known]), _LEAP_YEAR)
    leaps = years[seconds // DAY == _LEAP_DAY // DAY]
    first = 2004 - int(leaps[0]) if leaps.size else 2001 - int(years.min())
    for time, rows in known:
        years, seconds = np.divmod(time[rows], _LEAP_YEAR)
        year = years + first - 1970
        start, end = np.array([year, year + 1], int).astype("M8[Y]").astype("M8[s]").astype(float)
        time[rows] = np.where(seconds < _LEAP_DAY, start, end - _LEAP_YEAR) + seconds


def clock_times(texts: NDArray[Any]) -> Times:
    """Times of day, with no date."""
    matches = map(CLOCK.fullmatch, texts)
    return Times(np.array([_seconds(match) if match else np.nan for match in matches]), "clock")


def _seconds(match: re.Match[str]) -> float:
    """Seconds from midnight UTC to a matched `CLOCK`."""
    if not match["hour"]:
        return 0.0
    hour, minute = int(match["hour"]), int(match["minute"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    if match["east"]:
        hour -= int(match["east"])
        minute -= int(match["east"][0] + (match["more"] or "0"))
    return 3600 * hour + 60 * minute + float((match["second"] or "0").replace(",", "."))


def _midnight(text: str, order: str) -> float:
    """A date in Unix seconds; NaN if it is no date in this order."""
    parts = re.findall(r"\d+", text)
    if name := re.search(MONTH, text.lower()):
        parts = ["1", *parts] if list(map(len, parts)) == [4] else parts  # Jan 24 stays unread
        parts.append(str(_MONTHS.index(name[0][:3]) + 1))
        order = "ydm" if len(parts[0]) == 4 else "dym"
    elif parts and len(parts[0]) == 4 and order != "ydm":
        order, parts = "ymd", [*parts, "1"][:3]
    try:
        fields = dict(zip(order, parts, strict=True))
        year = datetime.datetime.strptime(fields["y"], "%y" if len(fields["y"]) == 2 else "%Y").year
        day = datetime.datetime(year, int(fields["m"]), int(fields["d"]), tzinfo=datetime.UTC)
    except ValueError:
        return math.nan
    return day.timestamp()


def _by_format(texts: NDArray[Any], time_format: str) -> NDArray[np.float64]:
    import pandas as pd

    values = np.empty(len(texts))
    for start in range(0, len(texts), _BLOCK):
        block = texts[start : start + _BLOCK].astype(object)
        try:
            parsed = pd.to_datetime(block, format=time_format, utc=True, errors="coerce")
        except (ValueError, re.error) as error:
            raise InputError(f"--time-format {time_format}: {error}. Try %d/%m/%Y.") from None
        stamps = parsed.tz_localize(None).to_numpy("datetime64[us]")
        values[start : start + _BLOCK] = (stamps - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    values[(texts == "now") | (texts == "today")] = np.nan  # pandas reads these from the clock
    return values

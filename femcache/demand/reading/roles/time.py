"""Which column holds the time, and not a duration, a key or a content's own date."""

import re

import numpy as np

from femcache.demand.periods import DAY
from femcache.demand.reading.roles import evidence, names
from femcache.demand.reading.roles.content import named_contents
from femcache.demand.reading.roles.search import Search

_ZONE = re.compile(r"[-+]\d\d:?\d\d\]")


def guess_time(search: Search) -> int | None:
    free = search.unnamed(search.free, names.OTHER_DATE)
    dates, stamps = search.of_kind(free, "date"), search.of_kind(free, "unix")
    instants = search.unnamed(free, names.DURATION)
    plain = search.named(search.of_kind(instants, "number"), names.TIME_LIKE)
    rising = search.where(plain, evidence.rise)
    plain = search.where(plain, evidence.vary)
    nameless = search.where(search.unnamed(stamps, names.ROLE), evidence.are_recent)
    found = (
        search.named(sorted(dates + stamps), *names.TIME, names.TIME_LIKE)
        or search.unnamed(dates, names.CONTENT_ID)
        or search.named(search.of_kind(free, "number", "clock", "text"), *names.TIME[:2])
        or search.named(search.of_kind(free, "clock", "text") + rising, *names.TIME)
        or search.where(nameless, evidence.rise)
        or search.where(rising, evidence.vary)
        or search.of_kind(instants, "clock")
    )
    if found and (time := _finest(search, found)) is not None:
        return time
    # Out of order, large numbers may as well be keys.
    has_content = (
        search.found.get("content") is not None
        or named_contents(search)
        or search.where(free, evidence.are_urls)
    )
    keys = search.where(nameless, evidence.recur_unevenly)
    words = search.of_kind(free, "text") if len(free) == 2 else []
    if not found and len(nameless) == 1 and not keys and (has_content or words):
        search.note(
            f"took column {search.table.label(nameless[0])} for the time, though it is out of "
            "order. If it is not, give --time, or --time none for the order of the rows."
        )
        return nameless[0]
    if found or plain or (nameless and has_content):
        raise search.ask("time", "--time", ", or --time none for the order of the rows")
    return None


def _finest(search: Search, columns: list[int]) -> int | None:
    """Of several times, the first that is not a mere date, if they all tell the same moment."""
    if len(columns) == 1:
        return columns[0]
    if search.of_kind(columns, "date", "unix") != columns:
        return None
    days = search.where(search.of_kind(columns, "date"), evidence.are_days)
    best = min(columns, key=days.__contains__)
    times = {at: evidence.moments(search.sample[at], search.kinds[at]) for at in columns}
    for column in columns:
        slack = 1.6 * DAY if column in days and best not in days else 2.0  # a day has zones
        if np.mean(np.abs(times[column] - times[best]) <= slack) < 0.9:
            return None
    return best


def guess_clock(search: Search) -> int | None:
    """The column that completes the time: a time of day, or a zone that a space has cut off."""
    time, free = search.found["time"], search.free
    if time is None:
        return None
    if time + 1 in free and all(map(_ZONE.fullmatch, search.sample[time + 1][:5])):
        return time + 1
    clocks = search.unnamed(search.of_kind(free, "clock"), names.DURATION, "length")
    return clocks[0] if clocks and search.is_daily() else None


def note_row_order(search: Search) -> None:
    numbers = search.unnamed(search.of_kind(search.free, "number", "unix"), names.ROLE)
    dates = search.named(search.of_kind(search.free, "date", "unix"), names.OTHER_DATE)
    hint = " If one of its other columns is the time, give --time." * bool(numbers or dates)
    search.note(f"it has no time column, so the order of its rows stands for time.{hint}")

"""Which column holds the time, and not a duration, a key or a content's own date."""

import re

from femcache.demand.reading.roles import evidence, names
from femcache.demand.reading.roles.content import named_contents
from femcache.demand.reading.roles.search import Search

_ZONE = re.compile(r"[-+]\d\d:?\d\d\]")


def guess_time(search: Search) -> int | None:
    free = search.unnamed(search.free, names.OTHER_DATE)
    dates, stamps = search.of_kind(free, "date"), search.of_kind(free, "unix")
    instants = search.unnamed(free, names.DURATION)
    plain = search.named(search.of_kind(instants, "number"), names.TIME_LIKE)
    plain = search.where(plain, evidence.vary)
    nameless = search.where(search.unnamed(stamps, names.ROLE), evidence.are_recent)
    found = (
        search.named(dates + stamps, *names.TIME, names.TIME_LIKE)
        or search.unnamed(dates, names.CONTENT_ID)
        or search.named(search.of_kind(free, "number", "clock", "text"), *names.TIME)
        or search.where(nameless, evidence.rise)
        or search.where(plain, evidence.rise)
        or search.of_kind(instants, "clock")
    )
    if len(found) == 1:
        return found[0]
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

"""Which columns hold the time, the content and the count."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from femcache.demand.reading.layout import Layout, clean
from femcache.errors import FemcacheWarning, InputError, suggest

type Choice = str | int | None

# Where several columns have such names, the earlier pattern wins.
_TIME = (
    r"time|timestamp|datetime|date|ts|t",
    r"day|period|hour|minute|week|month|year|slot|step|epoch|when",
    r"(.* )?(time|timestamp|date|at)( .*)?",
)
_CONTENT = (
    r"(content|item|object|obj|video|movie|film|file|track|song|asset|product) ?id",
    r"(content|item|object|obj|video|movie|film|file|track|song|asset|product) ?(name|key)?",
    r"url|uri|path|page|article|resource|key|sku",
    r"id",
    r"title|name",
)
_COUNT = (
    r"((n|num|number of|total|daily|cumulative) )?"
    r"(counts?|(request|view|hit|download|play|click|visit|page ?view)(s| ?count))|demand|n",
)
_OTHER = (
    r"(user|client|host|ip|node|region|session|category) ?(id)?|(.* )?id|index|row|"
    r"bytes|size|rating|status|response|latency|duration"
)
_NOTES = r"remarks?|notes?|comments?|weekday"


@dataclass(frozen=True)
class Roles:
    """Column indices. A wide table has no `content`, and one of `counts` for each content."""

    time: int | None
    clock: int | None
    content: int | None
    counts: list[int]
    group: int | None
    size: int | None = None
    user: int | None = None
    node: int | None = None


def find_roles(
    layout: Layout,
    time: Choice,
    content: Choice,
    count: Choice,
    group: Choice,
    cumulative: bool,
    **more: Choice,
) -> Roles:
    """Follow the user's choices, and recognise the rest or ask for it."""
    choices = {"--time": time, "--content": content, "--count": count, "--group": group}
    given = [_index(layout, option, choice) for option, choice in choices.items()]
    when, what, many, by = given
    if len({*given[:3]} - {None}) < 3 - given[:3].count(None):
        raise InputError("--time, --content and --count must name different columns.")
    extras = {role: _index(layout, f"--{role}", choice) for role, choice in more.items()}
    given += extras.values()
    free = [column for column in range(len(layout.kinds)) if column not in given]
    if when is None:
        when = _time(layout, free)
    clock = None
    if when is not None and _is_daily(layout, when):
        clock = next((column for column in free if layout.kinds[column] == "clock"), None)
    free = [column for column in free if column not in (when, clock)]
    if when is not None and set(given[1:]) == {None} and (wide := _wide(layout, when, free)):
        return Roles(when, clock, None, wide, None)
    if what is None:
        what = _content(layout, free, when)
    all_text = layout.header and set(layout.kinds) <= {"text", "empty"}
    if all_text and not _named(layout, [what], _CONTENT):
        _warn(layout, f"took row {layout.start} for the header. If it is a request, add a header.")
    free = [column for column in free if column != what]
    if many is None:
        literal = None not in given[:2] and not cumulative
        many = _count(layout, free, when, what, literal)
    if many is None and cumulative:
        raise _ask(layout, "counter", "--count")
    if when is None and any(layout.kinds[column] != "empty" for column in {*free} - {many}):
        raise _ask(layout, "time", "--time")
    return Roles(when, clock, what, [] if many is None else [many], by, **extras)


def _index(layout: Layout, option: str, choice: Choice) -> int | None:
    if choice is None:
        return None
    name, width, header = clean(str(choice)), len(layout.kinds), layout.header or []
    for fold in (str, str.casefold) if isinstance(choice, str) else ():
        found = [column for column, title in enumerate(header) if fold(title) == fold(name)]
        if len(found) > 1:
            raise InputError(f"{option} {choice}: several columns have that name. Give a number.")
        if found:
            return found[0]
    if name.isdecimal() and 1 <= int(name) <= width:
        return int(name) - 1
    names = suggest(name, header[:30]) if header else "The file has no header."
    raise InputError(f"{option} {choice}: no such column. {names} Numbers run from 1 to {width}.")


def _named(layout: Layout, columns: Iterable[int], patterns: Iterable[str]) -> list[int]:
    """The columns that the first pattern to match any matches, ignoring case and punctuation."""
    names = {column: re.sub(r"[\W_]+", " ", layout.label(column)).strip() for column in columns}
    for pattern in patterns:
        if found := [key for key in names if re.fullmatch(pattern, names[key], re.IGNORECASE)]:
            return found
    return []


def _of_kind(layout: Layout, columns: list[int], *kinds: str) -> list[int]:
    return [column for column in columns if layout.kinds[column] in kinds]


def _time(layout: Layout, free: list[int]) -> int | None:
    dates, stamps = _of_kind(layout, free, "date"), _of_kind(layout, free, "unix")
    found = _named(layout, dates + stamps, _TIME) or dates or _named(layout, free, _TIME) or stamps
    if len(found) > 1:
        raise _ask(layout, "time", "--time")
    return found[0] if found else None


def _wide(layout: Layout, when: int, free: list[int]) -> list[int]:
    """The contents' columns, if the table has one row a time and one column a content."""
    if not layout.header:
        return []
    notes = _named(layout, _of_kind(layout, free, "text"), [_NOTES])
    columns = [column for column in free if column not in notes and layout.header[column]]
    times = layout.sample[when]
    if _of_kind(layout, columns, "text", "date", "clock") or len(set(times)) <= 0.6 * len(times):
        return []
    # One row a day is no log, so there a column named Video is a content.
    names = _CONTENT[:1] if _is_daily(layout, when) and len(columns) > 1 else _CONTENT
    roles = _named(layout, columns, ["|".join([*names, *_COUNT, _OTHER])])
    lone_series = len(columns) == 1 and _named(layout, columns, _COUNT)
    if not columns or (10 * len(roles) > len(columns) and not lone_series):
        return []
    for column in _of_kind(layout, free, "number", "unix"):
        if column not in columns:
            _warn(layout, f"column {column + 1} has no name; skipped. Name it if it is a content.")
    return columns


def _is_daily(layout: Layout, when: int) -> bool:
    return layout.kinds[when] == "date" and ":" not in "".join(layout.sample[when])


def _content(layout: Layout, free: list[int], when: int | None) -> int:
    if layout.file.separator == "::" and not layout.header and (when, len(layout.kinds)) == (3, 4):
        return 1  # user::item::rating::time, as MovieLens made usual
    others = _named(layout, free, ["|".join([*_COUNT, _OTHER, _NOTES])])
    unknown = [
        column for column in free if column not in others and layout.kinds[column] != "empty"
    ]
    found = _named(layout, free, _CONTENT)
    if not found and (layout.header or len(unknown) <= 2):
        found = _of_kind(layout, unknown, "text") or unknown
    if len(found) != 1:
        raise _ask(layout, "content", "--content")
    return found[0]


def _count(
    layout: Layout, free: list[int], when: int | None, what: int, literal: bool
) -> int | None:
    """The column of counts, if any. With `literal`, the user has named all that they want."""
    found = _named(layout, free, _COUNT)
    if literal:
        if found:
            name = layout.label(found[0])
            _warn(layout, f"each row counts as one request. To add up {name}, give --count {name}.")
        return None
    if len(found) > 1:
        raise _ask(layout, "count", "--count")
    rest = [column for column in free if layout.kinds[column] != "empty"]
    if found or len(rest) != 1 or layout.kinds[rest[0]] != "number":
        return found[0] if found else None
    if layout.header and (not layout.header[rest[0]] or _named(layout, rest, [_OTHER])):
        return None
    name, escape = layout.label(rest[0]), "name both --time and --content"
    if when is not None and _is_table(layout, when, what):
        _warn(layout, f"took column {name} for the counts. If each row is one request, {escape}.")
        return rest[0]
    raise InputError(
        f"column {name} may hold counts, or something else such as sizes. "
        f"Give --count {name}, or {escape} to count each row as one request."
    )


def _is_table(layout: Layout, when: int, what: int) -> bool:
    """Whether rows share their times, yet no content has two rows at one time."""
    times, contents = layout.sample[when], layout.sample[what]
    coarse = _is_daily(layout, when) or len(set(times)) <= 0.6 * len(times)
    return coarse and len(set(zip(times, contents, strict=False))) == len(contents)


def _warn(layout: Layout, message: str) -> None:
    warnings.warn(f"{layout.file.path}: {message}", FemcacheWarning, stacklevel=2)


def _ask(layout: Layout, role: str, option: str) -> InputError:
    columns = ", ".join(
        f"{layout.label(column)[:40]} ({''.join(cells[:1])[:40]!r})"
        for column, cells in enumerate(layout.sample[:12])
    )
    return InputError(
        f"cannot tell which column holds the {role}. Give {option} with a name or a number from 1. "
        f"The columns are: {columns}{', ...' * (len(layout.sample) > 12)}."
    )

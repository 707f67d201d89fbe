"""From the cells of a table to entries of time, content and count, less the unusable ones."""

import gc
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from femcache.demand.data import LARGEST_COUNT
from femcache.demand.periods import DAY
from femcache.demand.reading.evidence import TOTAL, words
from femcache.demand.reading.roles import Options, Roles
from femcache.demand.reading.table import Fault, Table, require_room
from femcache.demand.reading.times import (
    CLOCK,
    NO_YEAR,
    TEXT,
    Times,
    clock_times,
    numeric_times,
    written_times,
)
from femcache.demand.reading.values import Ids, as_id, as_texts, is_number, parse_numbers
from femcache.support.errors import InputError

ID_ROLES = ("content", "group", "user", "node", "label")
_REMEMBERED = 500_000
_NO_CONTENT = ["", "-", "- - -", "*"]  # empty requests, and the markers of a trace

_PATH = re.compile(r"(?:https?://[^/]*)?(/[^?]*).*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")

_FAULTS = {
    Fault.UNREADABLE: ("unreadable row", "Such a row is cut short, or in another format."),
    Fault.TOO_WIDE: (
        "too many cells",
        "Name every column, and put quotes round cells that hold the separator.",
    ),
    Fault.HEADER: ("repeated header", "Files need not be joined: name them all."),
    Fault.TOTAL: ("row of totals", "It is no content."),
}


class Coded(NamedTuple):
    """The cells are `values[codes]`, so that a text that recurs is mostly parsed once."""

    codes: NDArray[np.int32] | slice
    values: NDArray[Any]
    """Texts, or the numbers or dates that the file stores."""

    def text(self, index: int) -> str:
        return str(self.values[index if isinstance(self.codes, slice) else self.codes[index]])


@dataclass
class Cells:
    """What was taken from one table. The counts of a wide one run row by row."""

    name: str
    table: Table
    roles: Roles
    faults: NDArray[np.int8]
    ids: dict[str, NDArray[np.int32]]
    values: dict[str, Coded]


@contextmanager
def _without_collections() -> Iterator[None]:
    """Rows hold no cycles, and each search for them would visit every id read so far."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_without_collections()
def gather(name: str, table: Table, roles: Roles, ids: Mapping[str, Ids]) -> Cells:
    """Read a table to its end. `ids` number the contents, groups, users and nodes of all files."""
    growing = {
        role: _Growing(ids[role] if role in ID_ROLES else None)
        for role in [*roles.columns, *["count"] * bool(roles.series)]
        if role not in ("site", "query")
    }
    faults, cells, checked = [np.zeros(0, np.int8)], 0, 0
    for chunk in table.take([*roles.columns.values(), *roles.series]):
        columns = dict(zip(roles.columns, chunk.columns, strict=False))
        for role, join in {"query": _with_query, "site": _with_site}.items():
            if role in columns:
                parts = _as_objects(columns["content"]), _as_objects(columns.pop(role))
                columns["content"] = np.array(list(map(join, *parts)), object)
        if roles.paths:
            columns["content"] = np.array(list(map(_path, _as_objects(columns["content"]))), object)
        for role, column in columns.items():
            growing[role].extend(column)
        if roles.series:
            growing["count"].extend(_row_by_row(chunk.columns[len(roles.columns) :]))
        faults.append(chunk.faults)
        cells += len(chunk.faults) * max(len(roles.series), 1)
        if cells > checked + 1_000_000:
            require_room(checked := cells)
    finished = {role: growing.pop(role).finish() for role in list(growing)}
    named = {role: finished.pop(role) for role in ID_ROLES if role in finished}
    if roles.series:
        titles = np.array(list(map(table.label, roles.series)), object)
        named["content"] = ids["content"].number(titles)
        if (uses := np.bincount(named["content"])).max() > 1:
            twice = ids["content"].names[uses.argmax()]
            raise InputError(f"several columns are named {twice!r}. Give each its own name.")
    return Cells(name, table, roles, np.concatenate(faults), named, finished)


def _with_query(path: str, query: str) -> str:
    whole = "?" in path or {path.strip(), query.strip()} & {"", "-"}
    return path if whole else f"{path.strip()}?{query.strip().removeprefix('?')}"


def _with_site(url: str, site: str) -> str:
    url = url if url[:1] == "/" else as_id(url)
    return _site(site) + url if url[:1] == "/" else url


@lru_cache(maxsize=4096)
def _site(text: str) -> str:
    return re.sub(r"^https?://|^-$|\.?(:80|:443)?/?$", "", text.strip().lower())


def _path(url: str) -> str:
    return match[1] if (match := _PATH.fullmatch(as_id(url))) else url


def _row_by_row(columns: list[NDArray[Any]]) -> NDArray[Any]:
    if any(column.dtype.kind not in "iuf" for column in columns):
        columns = list(map(_as_objects, columns))
    return np.stack(columns, axis=1).ravel()


def _as_objects(cells: NDArray[Any]) -> NDArray[Any]:
    return cells if cells.dtype == object else np.array(as_texts(cells), object)


class _Growing:
    """A column as it is read. Stored numbers and dates wait as they are, unless text follows."""

    def __init__(self, ids: Ids | None) -> None:
        self.ids, self.size = ids, 0
        self.stored: list[NDArray[Any]] = []
        self.codes: list[NDArray[np.int32]] = []
        self.texts: list[NDArray[Any]] = []
        self.known: dict[str, int] = {}

    def extend(self, cells: NDArray[Any]) -> None:
        self.stored.append(cells)
        if cells.dtype == object or self.codes:
            encode = self.ids.number if self.ids else self._encode
            self.codes += [encode(_as_objects(waiting)) for waiting in self.stored]
            self.stored = []

    def _encode(self, cells: NDArray[Any]) -> NDArray[np.int32]:
        import pandas as pd

        local, distinct = pd.factorize(cells)
        codes = np.fromiter(map(self.known.get, distinct, repeat(-1)), np.int32, len(distinct))
        new = codes < 0
        texts = distinct[new]
        codes[new] = self.size + np.arange(len(texts))
        if self.size < _REMEMBERED:  # times hardly recur, and would fill the memory
            self.known.update(zip(texts, codes[new].tolist(), strict=True))
        self.size += len(texts)
        self.texts.append(np.strings.strip(texts.astype(TEXT)))
        return codes[local]

    def finish(self) -> Any:
        """The codes of ids, or else a `Coded` column."""
        whole = np.concatenate(self.codes or self.stored or [np.zeros(0, np.int32)])
        self.stored, self.known = [], {}
        if self.ids:
            return whole if self.codes else self.ids.number(whole)
        if self.codes:
            return Coded(whole, np.concatenate(self.texts))
        return Coded(slice(None), whole)


@dataclass
class Entries:
    """One entry a row, or a cell of a wide table. A blank or unusable count is NaN."""

    kept: NDArray[np.bool_]
    columns: dict[str, NDArray[Any]] = field(default_factory=dict)
    """By role. Contents, groups, users and nodes are indices of their `Ids`."""
    skipped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def record(self, reason: str, where: NDArray[np.bool_]) -> int:
        """Count the entries in `where` as skipped, without removing them."""
        if number := int(np.count_nonzero(where & self.kept)):
            self.skipped[reason] += number
        return number

    def remove(self, reason: str, where: NDArray[np.bool_]) -> None:
        self.record(reason, where)
        self.kept &= ~where


def read_times(cells: Cells, time_format: str | None, decimal: str | None) -> Times:
    """The time of each row."""
    codes, values = cells.values["time"]
    times = _parse_times(values, time_format, decimal)
    name = words(cells.table.label(cells.roles.columns["time"]))
    named = {"date", "day", "week", "month"} & {*name.split()}
    if named and not (times.dated or time_format or np.any(abs(times.values - 45_000) > 20_000)):
        times = numeric_times(times.values, "excel")
    time = times.values[codes]
    if "clock" in cells.values:
        codes, texts = cells.values["clock"]
        zones = np.strings.endswith(texts, "]")
        texts = np.where(zones, "00:00" + np.strings.rstrip(texts, "]"), texts)
        time = time + clock_times(texts).values[codes]
    elif times.spelling == "clock":
        carried = np.unwrap(time[known := np.isfinite(time)], period=DAY)
        if np.all(np.diff(carried) > -2 * 3600):  # a log that is in order may pass midnight
            time[known] = carried
    if times.dated and times.spelling != NO_YEAR:
        # Placeholders lie outside 1700 to 2300, or before 1973 in a log that starts after 1980.
        recent = np.any(time >= 3e8) and not np.any((time >= 1e8) & (time < 3e8))
        time[(time < (1e8 if recent else -8.5e9)) | (time > 1.04e10)] = np.nan
    return times._replace(values=time)


def _parse_times(values: NDArray[Any], time_format: str | None, decimal: str | None) -> Times:
    if values.dtype.kind == "M":
        return Times((values - np.datetime64(0, "s")) / np.timedelta64(1, "s"), "dates")
    numeric = time_format in ("unix", "excel", "number")
    if values.dtype != TEXT:
        if numeric or time_format is None:
            return numeric_times(values.astype(float), time_format)
        values = np.array(as_texts(values), TEXT)
    sample = [text for text in values[:: len(values) // 200 + 1] if any(map(str.isdigit, text))]
    if numeric or (time_format is None and 2 * sum(map(is_number, sample)) > len(sample)):
        return numeric_times(parse_numbers(values, decimal, "."), time_format)
    if time_format is None and 2 * len(list(filter(CLOCK.fullmatch, sample))) > len(sample):
        return clock_times(values)
    return written_times(values, time_format)


class _Reader:
    """Checks one file's entries, and says where the first of each fault lies."""

    def __init__(self, cells: Cells, decimal: str | None) -> None:
        self.cells, self.decimal = cells, decimal
        self.per_row = max(len(cells.roles.series), 1)
        self.entries = Entries(self.spread(cells.faults != Fault.BLANK), notes=cells.table.notes)

    def spread(self, by_row: NDArray[Any]) -> NDArray[Any]:
        return by_row if self.per_row == 1 else np.repeat(by_row, self.per_row)

    def report(self, reason: str, where: NDArray[Any], role: str | None, fix: str) -> None:
        """Record and warn. If most entries have the fault, the file was misunderstood."""
        entries = self.entries
        if not (number := entries.record(reason, where)):
            return
        first = int(np.argmax(where & entries.kept))
        place = f"row {self.cells.table.start + first // self.per_row + 1}"
        if role is not None:
            text = self.cells.values[role].text(first if role == "count" else first // self.per_row)
            place += f", {text[:60]!r}"
        total = np.count_nonzero(entries.kept)
        unit = "rows" if self.per_row == 1 else "cells"
        message = f"{reason} in {number:,} of {total:,} {unit} (first: {place})"
        if 2 * number > total and (number == total or reason != "blank count"):
            raise InputError(f"{message}. {fix}")
        entries.notes.append(f"{message}; skipped. {fix}")

    def drop(self, reason: str, rows: NDArray[Any], role: str | None, fix: str) -> None:
        self.report(reason, where := self.spread(rows), role, fix)
        self.entries.kept &= ~where

    def numbers(self, column: Coded) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The values of a column, and which of them are blank."""
        texts, likely = column.values, self.cells.table.decimal
        if texts.dtype != TEXT:
            values = texts.astype(float) if texts.dtype.kind != "M" else np.full(len(texts), np.inf)
            return values, np.isnan(values)
        dotted = texts[np.strings.find(texts, ".") >= 0]
        if self.cells.table.format == "delimited text" and dotted.size:
            likely = None if all(map(_THOUSANDS.fullmatch, dotted)) else likely
        return parse_numbers(texts, self.decimal, likely), texts == ""

    def sizes(self) -> NDArray[np.float64]:
        column = self.cells.values["size"]
        values = self.numbers(column)[0]
        if column.values.dtype == TEXT:
            values[column.values == "-"] = 0  # a reply without a body
        sizes = values[column.codes]
        unreadable = ~((sizes >= 0) & (sizes <= LARGEST_COUNT))
        fix = "A size is a number, 0 or more; see --size."
        self.drop("unreadable size", unreadable, "size", fix)
        return sizes

    def counts(self) -> NDArray[np.float64]:
        column = self.cells.values["count"]
        values, blank = self.numbers(column)
        faults = {
            "blank count": (blank, "A blank means unknown; write 0 for no demand."),
            "unreadable count": (np.isnan(values) & ~blank, "See --count and --decimal."),
            "negative count": (values < 0, "A count is 0 or more."),
            "count too large": (values > LARGEST_COUNT, "A count is at most 9e15."),
        }
        for reason, (fault, fix) in faults.items():
            self.report(reason, fault[column.codes], "count", fix)
            values[fault] = np.nan
        return values[column.codes]

    def drop_totals(self, role: str, ids: Ids, excluded: set[str]) -> None:
        """Leave out what is named as a total, unless its counts show that it is none."""
        entries, codes = self.entries, self.entries.columns[role]
        counts = np.where(entries.kept, np.nan_to_num(entries.columns["count"]), 0)
        sums = np.bincount(codes, counts)
        found = ((code, TOTAL.fullmatch(ids.names[code])) for code in np.flatnonzero(sums).tolist())
        totals = {code: match for code, match in found if match}
        others = counts[~np.isin(codes, list(totals))]
        for code, match in totals.items() if others.any() else ():
            # A total may exceed the rows that are listed, and rounding may leave it a little short.
            rows, share = codes == code, sums[code] / others.sum()
            if share > 0.98 and (match["sure"] or share < 1.02):
                reason = "total of other columns" if self.per_row > 1 else "row of totals"
                entries.notes.append(f"{match[0]!r} is the total of the others; skipped.")
                entries.remove(reason, rows)
            elif match[0] not in excluded and (
                counts[rows].max() >= others.max() if match["sure"] else share > 0.98
            ):
                fix = f"give --exclude '{match[0]}'" if role == "content" else "delete its rows"
                raise InputError(
                    f"{match[0]!r} is named as a total, but has {share:.0%} of the others' counts. "
                    f"If it is one, {fix}. If not, rename it."
                )


def read_entries(
    cells: Cells, times: Times | None, ids: Mapping[str, Ids], options: Options
) -> Entries:
    """Parse and check the cells of one file, which are then let go."""
    reader, wide = _Reader(cells, options.decimal), bool(cells.roles.series)
    columns = reader.entries.columns
    if "count" in cells.values and 0 in map(cells.roles.columns.get, cells.ids):
        cells.faults[cells.faults == Fault.TOTAL] = Fault.NONE  # its counts will tell
    for fault, (reason, fix) in _FAULTS.items():
        reader.drop(reason, cells.faults == fault, None, fix)
    if times is not None:
        columns["time"] = reader.spread(times.values)
        fix = "See --time and --time-format."
        reader.drop("unreadable time", np.isnan(times.values), "time", fix)
    for role, codes in cells.ids.items():
        if wide and role == "content":
            columns[role] = np.tile(codes, len(cells.faults))
        else:
            columns[role] = reader.spread(codes)
            blanks = {"content": _NO_CONTENT, "label": []}.get(role, [""])
            reader.drop(f"no {role}", ids[role].blank(codes, blanks), None, f"See --{role}.")
    if "size" in cells.values:
        columns["size"] = reader.sizes()
    if "count" in cells.values:
        columns["count"] = reader.counts()
        for role in cells.ids:
            reader.drop_totals(role, ids[role], options.excluded)
    columns.pop("label", None)
    cells.values, cells.ids = {}, {}
    return reader.entries

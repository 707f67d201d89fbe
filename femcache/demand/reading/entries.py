"""From the cells of a table to entries of time, content and count, less the unusable ones."""

import gc
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from femcache.demand.data import LARGEST_COUNT
from femcache.demand.periods import DAY
from femcache.demand.reading.evidence import TOTAL
from femcache.demand.reading.roles import Roles
from femcache.demand.reading.table import Fault, Table, require_room
from femcache.demand.reading.times import (
    CLOCK,
    TEXT,
    Times,
    clock_times,
    numeric_times,
    written_times,
)
from femcache.demand.reading.values import Ids, as_texts, is_number, parse_numbers
from femcache.support.errors import InputError

ID_ROLES = ("content", "group", "user", "node")
_REMEMBERED = 500_000
_NO_CONTENT = ["", "-", "- - -", "*"]  # empty requests, and the markers of a trace

_FAULTS = {
    Fault.UNREADABLE: ("unreadable row", "Such a row is cut short, or in another format."),
    Fault.TOO_WIDE: (
        "too many cells",
        "Name every column, and put quotes round cells that hold the separator.",
    ),
    Fault.HEADER: ("repeated header", "Files need not be joined: name them all."),
    Fault.TOTAL: ("row of totals", "If it is a content, move it up."),
}


class Column(NamedTuple):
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
    values: dict[str, Column]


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
        role: _GrowingIds(ids[role]) if role in ID_ROLES else _GrowingColumn()
        for role in [*roles.columns, *["count"] * bool(roles.series)]
        if role != "query"
    }
    faults, cells, checked = [np.zeros(0, np.int8)], 0, 0
    for chunk in table.take([*roles.columns.values(), *roles.series]):
        columns = dict(zip(roles.columns, chunk.columns, strict=False))
        if "query" in columns:
            paths, queries = _as_objects(columns["content"]), _as_objects(columns.pop("query"))
            columns["content"] = np.array(list(map(_url, paths, queries)), object)
        for role, column in columns.items():
            growing[role].extend(column)
        if roles.series:
            growing["count"].extend(_row_by_row(chunk.columns[len(roles.columns) :]))
        faults.append(chunk.faults)
        cells += len(chunk.faults) * max(len(roles.series), 1)
        if cells > checked + 1_000_000:
            require_room(checked := cells)
    finished: dict[str, Any] = {role: column.finish() for role, column in growing.items()}
    named = {role: finished.pop(role) for role in ID_ROLES if role in finished}
    if roles.series:
        titles = np.array(list(map(table.label, roles.series)), object)
        named["content"] = ids["content"].number(titles)
        if (uses := np.bincount(named["content"])).max() > 1:
            twice = ids["content"].names[uses.argmax()]
            raise InputError(f"several columns are named {twice!r}. Give each its own name.")
    return Cells(name, table, roles, np.concatenate(faults), named, finished)


def _url(path: str, query: str) -> str:
    whole = "?" in path or {path.strip(), query.strip()} & {"", "-"}
    return path if whole else f"{path.strip()}?{query.strip().removeprefix('?')}"


def _row_by_row(columns: list[NDArray[Any]]) -> NDArray[Any]:
    if any(column.dtype.kind not in "iuf" for column in columns):
        columns = list(map(_as_objects, columns))
    return np.stack(columns, axis=1).ravel()


def _as_objects(cells: NDArray[Any]) -> NDArray[Any]:
    return cells if cells.dtype == object else np.array(as_texts(cells), object)


class _Growing:
    """Stored numbers and dates wait as they are, unless text follows them."""

    def __init__(self) -> None:
        self.stored: list[NDArray[Any]] = []
        self.codes: list[NDArray[np.int32]] = []

    def extend(self, cells: NDArray[Any]) -> None:
        self.stored.append(cells)
        if cells.dtype == object or self.codes:
            self.codes += [self.encode(_as_objects(waiting)) for waiting in self.stored]
            self.stored = []

    def encode(self, cells: NDArray[Any]) -> NDArray[np.int32]:
        raise NotImplementedError

    def drain(self) -> NDArray[Any]:
        whole = np.concatenate(self.codes or self.stored or [np.zeros(0, np.int32)])
        self.codes, self.stored = [], []
        return whole


class _GrowingIds(_Growing):
    def __init__(self, ids: Ids) -> None:
        super().__init__()
        self.ids = ids

    def encode(self, cells: NDArray[Any]) -> NDArray[np.int32]:
        return self.ids.number(cells)

    def finish(self) -> NDArray[np.int32]:
        return self.drain() if self.codes else self.ids.number(self.drain())


class _GrowingColumn(_Growing):
    def __init__(self) -> None:
        super().__init__()
        self.texts: list[NDArray[Any]] = []
        self.known: dict[str, int] = {}
        self.size = 0

    def encode(self, cells: NDArray[Any]) -> NDArray[np.int32]:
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

    def finish(self) -> Column:
        if not self.codes:
            return Column(slice(None), self.drain())
        texts, self.texts, self.known = self.texts, [], {}
        return Column(self.drain(), np.concatenate(texts))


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
    time = times.values[codes]
    if "clock" in cells.values:
        codes, texts = cells.values["clock"]
        zones = np.strings.endswith(texts, "]")
        texts = np.where(zones, "00:00" + np.strings.rstrip(texts, "]"), texts)
        time = time + clock_times(texts).values[codes]
    elif times.spelling == "clock":
        time = _past_midnight(time)
    if times.dated:  # outside the years 1700 to 2300 lie only placeholders, like 9999-12-31
        time[(time < -8.5e9) | (time > 1.04e10)] = np.nan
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


def _past_midnight(time: NDArray[np.float64]) -> NDArray[np.float64]:
    """Times of day, carried into the next day where a log that is in order passes midnight."""
    known = np.isfinite(time)
    steps = np.diff(time[known], prepend=0)
    wraps = steps < -0.9 * DAY
    if np.sum((steps < -60) & ~wraps) == 0 and 100 * wraps.sum() <= max(len(steps), 100):
        time[known] += DAY * np.cumsum(wraps)
    return time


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

    def numbers(self, column: Column) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The values of a column, and which of them are blank."""
        texts, likely = column.values, self.cells.table.decimal
        if texts.dtype != TEXT:
            values = texts.astype(float) if texts.dtype.kind != "M" else np.full(len(texts), np.inf)
            return values, np.isnan(values)
        values = parse_numbers(texts, self.decimal, likely)
        if likely and not self.decimal and not np.any(np.strings.find(texts, ".") >= 0):
            for index in np.flatnonzero((np.strings.find(texts, ",") >= 0) & (values >= 0))[:1]:
                self.entries.notes.append(
                    f"read {texts[index]!r} as {values[index]:.12g}. "
                    "State the decimal mark with --decimal."
                )
        return values, texts == ""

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

    def drop_total_column(self) -> None:
        """Leave out a wide table's column that is named as a total and is the sum of the others."""
        entries, cells = self.entries, self.cells
        table = np.nan_to_num(entries.columns["count"]).reshape(-1, self.per_row)
        for column, name in enumerate(map(cells.table.label, cells.roles.series)):
            if TOTAL.fullmatch(name) and np.allclose(2 * table[:, column], table.sum(axis=1)):
                entries.notes.append(f"column {name} is the sum of the others; skipped.")
                total = entries.columns["content"] == cells.ids["content"][column]
                entries.remove("total of other columns", total)


def read_entries(
    cells: Cells, times: Times | None, ids: Mapping[str, Ids], decimal: str | None
) -> Entries:
    """Parse and check the cells of one file, which are then let go."""
    reader, wide = _Reader(cells, decimal), bool(cells.roles.series)
    columns = reader.entries.columns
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
            blanks = _NO_CONTENT if role == "content" else [""]
            reader.drop(f"no {role}", ids[role].blank(codes, blanks), None, f"See --{role}.")
    if "size" in cells.values:
        columns["size"] = reader.sizes()
    if "count" in cells.values:
        columns["count"] = reader.counts()
    if wide:
        reader.drop_total_column()
    cells.values, cells.ids = {}, {}
    return reader.entries

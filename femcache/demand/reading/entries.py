"""From the cells of a file to entries of time, content and count, less the unusable ones."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femcache.demand.data import LARGEST_COUNT
from femcache.demand.reading.layout import Layout, clean
from femcache.demand.reading.numbers import is_number, parse_numbers
from femcache.demand.reading.records import Column
from femcache.demand.reading.roles import Roles
from femcache.demand.reading.times import CLOCK, Times, clock_times, numeric_times, written_times
from femcache.errors import FemcacheWarning, InputError


@dataclass
class Entries:
    """One entry a row, or a cell of a wide table. A blank or unusable count is NaN."""

    layout: Layout
    per_row: int
    kept: NDArray[np.bool_]
    skipped: dict[str, int] = field(default_factory=dict)
    time: NDArray[np.float64] = field(init=False)
    count: NDArray[np.float64] = field(init=False)
    content: NDArray[np.int32] = field(init=False)
    ids: list[str] = field(init=False)
    group: tuple[NDArray[np.int32], list[str]] | None = None
    size: NDArray[np.float64] | None = None
    labels: dict[str, tuple[NDArray[np.int32], list[str]]] = field(default_factory=dict)
    dated: bool = False
    spelling: str = "row order"

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.layout.file.path}: {message}", FemcacheWarning, stacklevel=2)

    def record(self, reason: str, where: NDArray[np.bool_]) -> int:
        """Count the entries in `where` as skipped, without removing them."""
        if number := int(np.count_nonzero(where & self.kept)):
            self.skipped[reason] = number
        return number

    def report(self, reason: str, where: NDArray[Any], cells: Column | None, mend: str) -> None:
        """Record and warn. If most entries have the fault, the file was misunderstood."""
        if not (number := self.record(reason, where)):
            return
        first = int(np.argmax(where & self.kept))
        place = f"row {self.layout.start + first // self.per_row + 1}"
        if cells is not None:
            code = cells.codes[first * len(cells.codes) // len(where)]
            place += f", {cells.texts[code][:60]!r}"
        total = np.count_nonzero(self.kept)
        entries = "rows" if self.per_row == 1 else "cells"
        message = f"{reason} in {number:,} of {total:,} {entries} (first: {place})"
        if 2 * number > total and (number == total or reason != "blank count"):
            raise InputError(f"{message}. {mend}")
        self.warn(f"{message}; skipped. {mend}")

    def drop(self, reason: str, where: NDArray[Any], cells: Column | None, mend: str) -> None:
        self.report(reason, where, cells, mend)
        self.kept &= ~where


def read_entries(
    layout: Layout, roles: Roles, time_format: str | None, decimal: str | None
) -> Entries:
    singles = {name: column for name, column in vars(roles).items() if name != "counts"}
    groups = {name: [column] for name, column in singles.items() if column is not None}
    groups |= {"count": roles.counts} if roles.counts else {}
    columns, too_wide = layout.file.columns(list(groups.values()), layout.start, len(layout.kinds))
    cells = dict(zip(groups, columns, strict=True))
    rows, per_row = len(columns[0].codes), max(len(roles.counts), 1)
    filled = np.zeros(rows, bool)
    while columns:
        codes, texts = columns.pop()
        filled |= (texts != "")[codes].reshape(rows, -1).any(axis=1)
    wide = np.zeros(rows, bool)
    wide[too_wide] = True
    entries = Entries(layout, per_row, np.repeat(filled | wide, per_row))
    mend = "Name every column, and put quotes round cells that hold the separator."
    entries.drop("too many cells", np.repeat(wide, per_row), None, mend)

    if "time" in cells:
        _read_times(entries, cells.pop("time"), cells.get("clock"), time_format, decimal)
    else:
        entries.warn("it has no time column, so the order of its rows stands for time.")
        entries.time = np.zeros(rows) if roles.counts else np.arange(float(rows))
    if "content" in cells:
        entries.content, entries.ids = _read_ids(entries, cells.pop("content"), "content")
    else:
        index, entries.ids = _distinct(map(layout.label, roles.counts))
        if len(entries.ids) < per_row:
            twice = entries.ids[np.bincount(index).argmax()]
            raise InputError(f"several columns are named {twice!r}. Give each its own name.")
        entries.content = np.tile(index, rows)
    if "group" in cells:
        entries.group = _read_ids(entries, cells.pop("group"), "group")
    for role in ("user", "node"):
        if role in cells:
            entries.labels[role] = _read_ids(entries, cells.pop(role), role)
    if "size" in cells:
        codes, texts = cells["size"]
        sizes = np.where(texts == "-", 0.0, parse_numbers(texts, decimal, "."))[codes]
        unreadable = ~((sizes >= 0) & (sizes <= LARGEST_COUNT))
        entries.drop("unreadable size", unreadable, cells["size"], "See --size.")
        entries.size = sizes
    entries.count = np.ones(rows)
    if "count" in cells:
        _read_counts(entries, cells["count"], decimal)
    return entries


def _read_times(
    entries: Entries, cells: Column, clock: Column | None, form: str | None, decimal: str | None
) -> None:
    times = _parse_times(cells.texts, form, decimal)
    if times.inferred:
        entries.warn(
            f"read the dates as {times.spelling}, the only order that fits them all. "
            "State it with --time-format."
        )
    time = times.values[cells.codes]
    if clock is not None:
        time += clock_times(clock.texts).values[clock.codes]
    if times.dated:  # outside the years 1700 to 2300 lie only placeholders, like 9999-12-31
        time[(time < -8.5e9) | (time > 1.04e10)] = np.nan
    entries.time = np.repeat(time, entries.per_row)
    entries.dated, entries.spelling = times.dated, times.spelling
    entries.drop("unreadable time", np.isnan(entries.time), cells, "See --time and --time-format.")


def _parse_times(texts: NDArray[Any], time_format: str | None, decimal: str | None) -> Times:
    sample = [text for text in texts[:: len(texts) // 200 + 1] if any(map(str.isdigit, text))]
    numeric = time_format is None and 2 * sum(map(is_number, sample)) > len(sample)
    if numeric or time_format in ("unix", "excel", "number"):
        return numeric_times(parse_numbers(texts, decimal, "."), texts, time_format)
    if time_format is None and 2 * sum(bool(CLOCK.fullmatch(text)) for text in sample) > len(
        sample
    ):
        return clock_times(texts)
    return written_times(texts, time_format)


def _distinct(texts: Iterable[str]) -> tuple[NDArray[np.int32], list[str]]:
    known: dict[str, int] = {}
    return np.fromiter((known.setdefault(t, len(known)) for t in texts), np.int32), list(known)


def _read_ids(entries: Entries, cells: Column, role: str) -> tuple[NDArray[np.int32], list[str]]:
    index, ids = _distinct(map(clean, cells.texts))
    index = index[cells.codes]
    if "" in ids:
        entries.drop(f"no {role}", index == ids.index(""), None, f"See --{role}.")
    return index, ids


def _read_counts(entries: Entries, cells: Column, decimal: str | None) -> None:
    # Where commas part the cells, the decimal mark is seldom one.
    likely = "." if entries.layout.file.separator == "," else None
    values = parse_numbers(cells.texts, decimal, likely)
    if likely and not decimal and not np.any(np.strings.find(cells.texts, ".") >= 0):
        for index in np.flatnonzero((np.strings.find(cells.texts, ",") >= 0) & (values >= 0))[:1]:
            entries.warn(
                f"read {cells.texts[index]!r} as {values[index]:.12g}. "
                "State the decimal mark with --decimal."
            )
    blank = cells.texts == ""
    faults = {
        "blank count": (blank, "A blank means unknown; write 0 for no demand."),
        "unreadable count": (np.isnan(values) & ~blank, "See --count and --decimal."),
        "negative count": (values < 0, "A count is 0 or more."),
        "count too large": (values > LARGEST_COUNT, "A count is at most 9e15."),
    }
    for reason, (fault, mend) in faults.items():
        entries.report(reason, fault[cells.codes], cells, mend)
        values[fault] = np.nan
    entries.count = values[cells.codes]

"""From the cells of a table to entries of time, content and count, less the unusable ones."""

import gc
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femcache.demand.data import LARGEST_COUNT
from femcache.demand.periods import DAY
from femcache.demand.reading.evidence import TOTAL, are_serials, words
from femcache.demand.reading.roles import Options, Roles
from femcache.demand.reading.table import Fault, Table, require_room
from femcache.demand.reading.times import NO_YEAR, TEXT, Times, clock_times, numeric_times
from femcache.demand.reading.values import Ids, as_id, as_texts, parse_numbers, parse_times
from femcache.support.errors import InputError

type Cells = NDArray[Any]

_ID_ROLES = ("content", "group", "user", "node", "label")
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


def _by_role(table: Table, roles: Roles) -> Iterator[tuple[dict[str, Cells], Cells]]:
    """The cells of each role, and the faults, a chunk at a time. A wide table becomes long."""
    titles = [as_id(table.label(column)) for column in roles.series]
    for title, uses in Counter(titles).most_common(1):
        if uses > 1:
            raise InputError(f"several columns are named {title!r}. Give each its own name.")
    for cells, faults in table.take([*roles.columns.values(), *roles.series]):
        columns = dict(zip(roles.columns, cells, strict=False))
        if titles:
            columns = {role: column.repeat(len(titles)) for role, column in columns.items()}
            columns["content"] = np.tile(np.array(titles, object), len(faults))
            columns["count"] = _row_by_row(cells[-len(titles) :])
            faults = faults.repeat(len(titles))
        for role, join in {"query": _with_query, "site": _with_site}.items():
            if role in columns:
                parts = as_texts(columns["content"]), as_texts(columns.pop(role))
                columns["content"] = np.array(list(map(join, *parts)), object)
        if roles.paths:
            columns["content"] = np.array(list(map(_path, as_texts(columns["content"]))), object)
        yield columns, faults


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


def _row_by_row(columns: list[Cells]) -> Cells:
    if all(column.dtype.kind in "iuf" for column in columns):
        return np.stack(columns, axis=1).ravel()
    return np.array(list(map(as_texts, columns)), object).T.ravel()


class _Growing:
    """A column as it is read. Stored numbers and dates wait as they are, unless text follows."""

    def __init__(self, ids: Ids | None) -> None:
        self.ids = ids
        self.stored: list[Cells] = []
        self.codes: list[NDArray[np.int32]] = []
        self.texts: list[Cells] = []

    def extend(self, cells: Cells) -> None:
        self.stored.append(cells)
        if cells.dtype == object or self.codes:
            encode = self.ids.number if self.ids else self._encode
            self.codes += [encode(np.array(as_texts(waiting), object)) for waiting in self.stored]
            self.stored = []

    def _encode(self, cells: Cells) -> NDArray[np.int32]:
        import pandas as pd

        codes, distinct = pd.factorize(cells)
        codes += sum(map(len, self.texts))
        self.texts.append(np.strings.strip(distinct.astype(TEXT)))
        return codes.astype(np.int32)

    def finish(self) -> tuple[Any, Any]:
        """Codes and values: the cells are `values[codes]`, so a text that recurs is parsed once."""
        whole = np.concatenate(self.codes or self.stored)
        self.stored = []
        if self.ids:
            return whole if self.codes else self.ids.number(whole), self.ids.names
        return (whole, np.concatenate(self.texts)) if self.codes else (slice(None), whole)


class Part:
    """The entries of one table: one for each row, or for each cell of a wide table.

    `check` fills `columns`, by role. Contents, groups, users and nodes are numbered there by
    `ids`, which all files share. A blank or unusable count is NaN.
    """

    @_without_collections()
    def __init__(
        self, name: str, table: Table, roles: Roles, ids: Mapping[str, Ids], options: Options
    ) -> None:
        self.name, self.table, self.roles, self.ids, self.options = name, table, roles, ids, options
        self.times: Times | None = None
        self.columns: dict[str, NDArray[Any]] = {}
        self.skipped: Counter[str] = Counter()
        growing: dict[str, _Growing] = {}
        faults, size, checked = [], 0, 0
        for columns, fault in _by_role(table, roles):
            for role, column in columns.items():
                numbering = ids[role] if role in _ID_ROLES else None
                growing.setdefault(role, _Growing(numbering)).extend(column)
            faults.append(fault)
            size += len(fault)
            if size > checked + 1_000_000:
                require_room(checked := size)
        self._faults = np.concatenate(faults)
        self._cells = {role: growing.pop(role).finish() for role in list(growing)}
        self.kept = self._faults != Fault.BLANK

    def read_times(self, time_format: str | None) -> Times:
        """The time of each entry."""
        codes, values = self._cells["time"]
        times = parse_times(values, time_format, self.options.decimal)
        serial = are_serials(words(self.table.label(self.roles.columns["time"])), times.values)
        if serial and not (times.dated or time_format):
            times = numeric_times(times.values, "excel")
        time = times.values[codes]
        if "clock" in self._cells:
            codes, texts = self._cells["clock"]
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

    def check(self) -> None:
        """Parse the cells, which are then let go, and leave out the unusable entries."""
        named = [role for role in self._cells if role in _ID_ROLES]
        if "count" in self._cells and 0 in map(self.roles.columns.get, named):
            self._faults[self._faults == Fault.TOTAL] = Fault.NONE  # its counts will tell
        for fault, (reason, fix) in _FAULTS.items():
            self._drop(reason, self._faults == fault, fix)
        if self.times:
            time = self.columns["time"] = self.times.values
            self._drop("unreadable time", np.isnan(time), "See --time and --time-format.", "time")
        for role in named:
            codes = self.columns[role] = self._cells[role][0]
            no_content = [] if self.roles.series else _NO_CONTENT  # any title is a content
            blanks = {"content": no_content, "label": []}.get(role, [""])
            self._drop(f"no {role}", self.ids[role].blank(codes, blanks), f"See --{role}.")
        if "size" in self._cells:
            self.columns["size"] = self._sizes()
        if "count" in self._cells:
            self.columns["count"] = self._counts()
            for role in named:
                self._drop_totals(role)
        self.columns.pop("label", None)
        self._cells = {}
        if not self.kept.all():
            self.columns = {role: self.columns.pop(role)[self.kept] for role in list(self.columns)}

    def _report(self, reason: str, where: NDArray[Any], fix: str, role: str | None = None) -> None:
        """Count entries as skipped, and warn. If most have the fault, the file was misread."""
        where = where & self.kept
        if not (number := int(np.count_nonzero(where))):
            return
        self.skipped[reason] += number
        first, per_row = int(where.argmax()), max(len(self.roles.series), 1)
        place = f"row {self.table.start + first // per_row + 1}"
        if role is not None:
            codes, values = self._cells[role]
            cell = values[first if isinstance(codes, slice) else codes[first]]
            place += f", {str(cell)[:60]!r}"
        total = np.count_nonzero(self.kept)
        unit = "rows" if per_row == 1 else "cells"
        message = f"{reason} in {number:,} of {total:,} {unit} (first: {place})"
        if 2 * number > total and (number == total or reason != "blank count"):
            raise InputError(f"{message}. {fix}")
        self.table.notes.append(f"{message}; skipped. {fix}")

    def _drop(self, reason: str, where: NDArray[Any], fix: str, role: str | None = None) -> None:
        self._report(reason, where, fix, role)
        self.kept &= ~where

    def _numbers(self, texts: Cells) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The values of a column, and which of them are blank."""
        if texts.dtype != TEXT:
            values = texts.astype(float) if texts.dtype.kind != "M" else np.full(len(texts), np.inf)
            return values, np.isnan(values)
        dotted, likely = texts[np.strings.find(texts, ".") >= 0], self.table.decimal
        if self.table.format == "delimited text" and dotted.size:
            likely = None if all(map(_THOUSANDS.fullmatch, dotted)) else likely
        return parse_numbers(texts, self.options.decimal, likely), texts == ""

    def _sizes(self) -> NDArray[np.float64]:
        codes, texts = self._cells["size"]
        values = self._numbers(texts)[0]
        if texts.dtype == TEXT:
            values[texts == "-"] = 0  # a reply without a body
        sizes = values[codes]
        unreadable = ~((sizes >= 0) & (sizes <= LARGEST_COUNT))
        fix = "A size is a number, 0 or more; see --size."
        self._drop("unreadable size", unreadable, fix, "size")
        return sizes

    def _counts(self) -> NDArray[np.float64]:
        codes, texts = self._cells["count"]
        values, blank = self._numbers(texts)
        faults = {
            "blank count": (blank, "A blank means unknown; write 0 for no demand."),
            "unreadable count": (np.isnan(values) & ~blank, "See --count and --decimal."),
            "negative count": (values < 0, "A count is 0 or more."),
            "count too large": (values > LARGEST_COUNT, "A count is at most 9e15."),
        }
        for reason, (fault, fix) in faults.items():
            self._report(reason, fault[codes], fix, "count")
            values[fault] = np.nan
        return values[codes]

    def _drop_totals(self, role: str) -> None:
        """Leave out what is named as a total, unless its counts show that it is none."""
        codes, names = self.columns[role], self.ids[role].names
        counts = np.where(self.kept, np.nan_to_num(self.columns["count"]), 0)
        sums = np.bincount(codes, counts)
        found = ((code, TOTAL.fullmatch(names[code])) for code in np.flatnonzero(sums).tolist())
        totals = {code: match for code, match in found if match}
        others = counts[~np.isin(codes, list(totals))]
        for code, match in totals.items() if others.any() else ():
            # A total may exceed the rows that are listed, and rounding may leave it a little short.
            rows, share = (codes == code) & self.kept, sums[code] / others.sum()
            if share > 0.98 and (match["sure"] or share < 1.02):
                reason = "total of other columns" if len(self.roles.series) > 1 else "row of totals"
                self.table.notes.append(f"{match[0]!r} is the total of the others; skipped.")
                self.skipped[reason] += int(rows.sum())
                self.kept &= ~rows
            elif match[0] not in self.options.excluded and (
                counts[rows].max() >= others.max() if match["sure"] else share > 0.98
            ):
                fix = f"give --exclude '{match[0]}'" if role == "content" else "delete its rows"
                raise InputError(
                    f"{match[0]!r} is named as a total, but has {share:.0%} of the others' counts. "
                    f"If it is one, {fix}. If not, rename it."
                )

"""Any number of files as one set of entries."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from femcache.demand.periods import DAY
from femcache.demand.reading.entries import Cells, Entries, gather, read_entries, read_times
from femcache.demand.reading.formats import open_tables
from femcache.demand.reading.formats.grid import NoRows
from femcache.demand.reading.packing import naming, unpack
from femcache.demand.reading.roles import EXTRAS, Options, Roles, find_roles
from femcache.demand.reading.table import Table, require_room
from femcache.demand.reading.times import NO_YEAR, AmbiguousDates, Times, give_years
from femcache.demand.reading.values import Ids, natural
from femcache.support.errors import FemcacheWarning, InputError

_MOST_WARNINGS = 20


@dataclass
class Log:
    """The usable entries of all files. Without a time, they are in the order of the files."""

    entries: Entries
    ids: Mapping[str, Ids]
    dated: bool
    reading: dict[str, str]


def read_files(paths: Sequence[Path], options: Options) -> Log:
    ids: Mapping[str, Ids] = defaultdict(Ids)
    notes: dict[str, str] = {}  # each warning once, with the first file that it is about
    parts = _gather_all(paths, options, ids)
    times = _all_times(parts, options)
    entries = []
    for part, time in zip(parts, times, strict=True):
        with naming(part.name):
            entries.append(read_entries(part, time, ids, options))
        for note in part.table.notes:
            notes.setdefault(note, part.name)
    _refuse_copies(parts, entries)
    lines = [f"{name}: {note}" for note, name in notes.items()]
    if len(lines) > _MOST_WARNINGS:
        lines[_MOST_WARNINGS:] = [f"and {len(lines) - _MOST_WARNINGS:,} more warnings."]
    for line in lines:
        warnings.warn(line, FemcacheWarning, stacklevel=3)
    for role in ids.values():
        role.close()
    return Log(_join(entries), ids, bool(times[0] and times[0].dated), _reading(parts, times))


def _gather_all(paths: Sequence[Path], options: Options, ids: Mapping[str, Ids]) -> list[Cells]:
    parts: list[Cells] = []
    empty, rows = [], 0
    numbered = any(str(choice).isdecimal() for choice in options.choices.values())
    for path in paths:
        before = len(parts)
        for stream in unpack(path):
            try:
                with naming(stream.name):
                    for table in open_tables(stream, options.separator, options.encoding, numbered):
                        roles = _roles(table, parts[0] if parts else None, options)
                        parts.append(gather(stream.name, table, roles, ids))
                        require_room(rows := rows + len(parts[-1].faults))
            except NoRows as error:
                empty.append(error)
        parts[before:] = sorted(parts[before:], key=lambda part: natural(part.name))
    if not parts:
        raise next(iter(empty), InputError(f"{paths[0]}: it is empty. Pack a log into it."))
    return parts


def _roles(table: Table, first: Cells | None, options: Options) -> Roles:
    """A file's roles: those of the first file if it has the same columns, and never others."""
    if first is None:
        return find_roles(table, options)
    model = first.table
    if not table.fixed and (table.format, len(table.kinds)) == (model.format, len(model.kinds)):
        # A file that was cut into pieces has its header in the first alone.
        if table.header is None and model.header and table.kinds == model.kinds:
            table.header = model.header
        if table.header == model.header:
            return first.roles
    roles = find_roles(table, options)
    own, others = set(table.header or ()), set(model.header or ())
    nested = table.format == "JSON Lines" or own <= others or others <= own
    known = table.fixed or model.fixed or roles.series or options.choices["content"] is not None
    alike = known or (nested and roles.labels(table) == first.roles.labels(model))
    if not alike or ({*roles.columns} ^ {*first.roles.columns}) - {*EXTRAS}:
        raise InputError(
            f"its columns ({_listed(table)}) differ from those of {first.name} ({_listed(model)}). "
            "Name only files of one kind; unpack an archive to choose among its files."
        )
    return roles


def _listed(table: Table) -> str:
    width = len(table.kinds)
    return ", ".join(map(table.label, range(min(width, 12)))) + ", ..." * (width > 12)


def _all_times(parts: list[Cells], options: Options) -> list[Times | None]:
    if "time" not in parts[0].values:
        return [None] * len(parts)

    def parse(part: Cells, time_format: str | None) -> Times:
        with naming(part.name):
            return read_times(part, time_format, options.decimal)

    times: dict[int, Times] = {}
    doubts: dict[int, AmbiguousDates] = {}
    for index, part in enumerate(parts):
        try:
            times[index] = parse(part, options.time_format)
        except AmbiguousDates as doubt:
            doubts[index] = doubt
    if doubts:
        first, sure = next(iter(doubts.values())), list(times.values())
        if not sure:
            raise first
        # Files need not share an order, so the right one must leave no gap in the others' days.
        tried = [{at: parse(parts[at], order) for at in doubts} for order in first.orders]
        fits = [each for each in tried if _widest_gap([*sure, *each.values()]) <= _widest_gap(sure)]
        if len(fits) != 1:
            raise InputError(f"{first} If the files differ in that, write dates as 2024-01-31.")
        times |= fits[0]
    for index, each in times.items():
        if (each.dated, each.spelling == NO_YEAR) != (times[0].dated, times[0].spelling == NO_YEAR):
            raise InputError(
                f"{parts[index].name}: its times ({each.spelling}) do not compare with those of "
                f"{parts[0].name} ({times[0].spelling}). Give one --time-format for all."
            )
    if times[0].spelling == NO_YEAR:
        with naming(parts[0].name):
            give_years([each.values for each in times.values()])
    return [times[index] for index in range(len(parts))]


def _widest_gap(times: list[Times]) -> float:
    days = np.unique(np.concatenate([each.values // DAY for each in times]))
    return float(np.nanmax(np.diff(days), initial=1))


def _refuse_copies(parts: list[Cells], entries: list[Entries]) -> None:
    """A log beside its packed copy would double the demand."""
    first: dict[int, str] = {}
    for part, each in zip(parts, entries, strict=True) if len(parts) > 1 else ():
        key = hash(tuple(hash(column[each.kept].tobytes()) for column in each.columns.values()))
        if key in first and "time" in each.columns and each.kept.any():
            raise InputError(f"{part.name}: it has the same rows as {first[key]}. Name only one.")
        first.setdefault(key, part.name)


def _join(parts: list[Entries]) -> Entries:
    """The kept entries. Files go by their times, so that ties at a rotation keep their order."""
    if len(parts) == 1 and parts[0].kept.all():
        return replace(parts[0], notes=[])
    if "time" in parts[0].columns:
        parts = sorted(parts, key=_span)
    joined = Entries(np.ones(sum(np.count_nonzero(part.kept) for part in parts), bool))
    for role in list(parts[0].columns):
        pieces = [part.columns.pop(role)[part.kept] for part in parts]
        joined.columns[role] = np.concatenate(pieces)
    for part in parts:
        joined.skipped.update(part.skipped)
    return joined


def _span(part: Entries) -> tuple[float, float]:
    time = part.columns["time"][part.kept]
    return time.min(initial=np.inf), time.max(initial=-np.inf)


def _reading(parts: list[Cells], times: list[Times | None]) -> dict[str, str]:
    """How the files were understood. Where they differ, each reading is listed."""
    found: dict[str, dict[str, None]] = defaultdict(dict)
    for part, time in zip(parts, times, strict=True):
        roles = part.roles
        counted = "long table" if "count" in roles.columns else "request log"
        reading = {"layout": "wide table" if roles.series else counted, "format": part.table.format}
        reading |= roles.labels(part.table) | ({"content": "header"} if roles.series else {})
        reading.pop("label", None)
        if site := reading.pop("site", None):
            reading["content"] = f"{site}+{reading['content']}"
        if query := reading.pop("query", None):
            reading["content"] += f"?{query}"
        reading["time_format"] = time.spelling if time else "row order"
        for key, text in reading.items():
            found[key][text] = None
    files = {"files": str(len(parts))} if len(parts) > 1 else {}
    return {key: ", ".join(texts) for key, texts in found.items()} | files

"""Any number of files as one set of entries."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from femcache.demand.reading.entries import Cells, Entries, gather, read_entries, read_times
from femcache.demand.reading.formats import open_tables
from femcache.demand.reading.formats.grid import NoRows
from femcache.demand.reading.packing import naming, unpack
from femcache.demand.reading.roles import Choice, Roles, find_roles
from femcache.demand.reading.table import Table, require_room
from femcache.demand.reading.times import AmbiguousDates, Times
from femcache.demand.reading.values import Ids, natural
from femcache.support.errors import FemcacheWarning, InputError

_MOST_WARNINGS = 20


@dataclass(frozen=True)
class Options:
    choices: Mapping[str, Choice]
    cumulative: bool
    time_format: str | None
    decimal: str | None
    separator: str | None
    encoding: str | None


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
    parts = _gather_all(paths, options, ids, notes)
    times = _all_times(parts, options)
    entries = []
    for part, time in zip(parts, times, strict=True):
        with naming(part.name):
            entries.append(read_entries(part, time, ids, options.decimal))
        for note in part.table.notes:
            notes.setdefault(note, part.name)
    notes |= dict(_copies(parts, entries))
    lines = [f"{name}: {note}" for note, name in notes.items()]
    if len(lines) > _MOST_WARNINGS:
        lines[_MOST_WARNINGS:] = [f"and {len(lines) - _MOST_WARNINGS:,} more warnings."]
    for line in lines:
        warnings.warn(line, FemcacheWarning, stacklevel=3)
    for role in ids.values():
        role.close()
    return Log(_join(entries), ids, bool(times[0] and times[0].dated), _reading(parts, times))


def _gather_all(
    paths: Sequence[Path], options: Options, ids: Mapping[str, Ids], notes: dict[str, str]
) -> list[Cells]:
    parts: list[Cells] = []
    seen, empty, rows = set(), [], 0
    numbered = any(str(choice).isdecimal() for choice in options.choices.values())
    for path in paths:
        if (real := path.resolve()) in seen:
            notes["it is named twice, and was read once."] = str(path)
            continue
        seen.add(real)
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
        return find_roles(table, options.choices, options.cumulative)
    model = first.table
    if (table.format, len(table.kinds)) == (model.format, len(model.kinds)):
        # A file that was cut into pieces has its header in the first alone.
        if table.header is None and model.header and table.kinds == model.kinds:
            table.header = model.header
        if table.header == model.header:
            return first.roles
    roles = find_roles(table, options.choices, options.cumulative)
    own, others = set(table.header or ()), set(model.header or ())
    nested = table.format == "JSON Lines" or own <= others or others <= own
    known = table.fixed or model.fixed or roles.series or options.choices["content"] is not None
    alike = known or (nested and roles.labels(table) == first.roles.labels(model))
    if not alike or ({*roles.columns} ^ {*first.roles.columns}) - {"clock", "query"}:
        raise InputError(
            f"its columns ({_listed(table)}) differ from those of {first.name} ({_listed(model)}). "
            "Name only files of one kind; unpack an archive to choose among its files."
        )
    return roles


def _listed(table: Table) -> str:
    width = len(table.kinds)
    return ", ".join(map(table.label, range(min(width, 12)))) + ", ..." * (width > 12)


def _all_times(parts: list[Cells], options: Options) -> list[Times | None]:
    """Each file's times. One file's dates may settle the order of day and month for another."""
    if "time" not in parts[0].values:
        return [None] * len(parts)

    def parse(part: Cells, time_format: str | None) -> Times:
        with naming(part.name):
            return read_times(part, time_format, options.decimal)

    found: list[Times | AmbiguousDates] = []
    for part in parts:
        try:
            found.append(parse(part, options.time_format))
        except AmbiguousDates as doubt:
            found.append(doubt)
    fitting = [set(each.orders) for each in found if each.orders]
    orders = set.intersection(*fitting) if fitting else set()
    times = []
    for part, each in zip(parts, found, strict=True):
        if isinstance(each, AmbiguousDates):
            if len(orders) != 1:
                raise each
            each = parse(part, min(orders))._replace(orders=tuple(orders))
        if len(each.orders) == 1:
            part.table.notes.append(
                f"read the dates as {each.spelling}, the only order that fits them all. "
                "State it with --time-format."
            )
        times.append(each)
        if each.dated != times[0].dated:
            raise InputError(
                f"{part.name}: its times ({each.spelling}) do not compare with those of "
                f"{parts[0].name} ({times[0].spelling}). Give one --time-format for all."
            )
    return list(times)


def _copies(parts: list[Cells], entries: list[Entries]) -> Iterator[tuple[str, str]]:
    """A warning for each file that repeats another, as a log beside its packed copy does."""
    first: dict[int, str] = {}
    for part, each in zip(parts, entries, strict=True) if len(parts) > 1 else ():
        key = hash(tuple(hash(column[each.kept].tobytes()) for column in each.columns.values()))
        if key in first and "time" in each.columns:
            yield f"it has the same rows as {first[key]}, and both were counted.", part.name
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
        if query := reading.pop("query", None):
            reading["content"] += f"?{query}"
        reading["time_format"] = time.spelling if time else "row order"
        for key, text in reading.items():
            found[key][text] = None
    files = {"files": str(len(parts))} if len(parts) > 1 else {}
    return {key: ", ".join(texts) for key, texts in found.items()} | files

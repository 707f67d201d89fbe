"""Any number of files as one set of entries."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from femcache.demand.periods import DAY
from femcache.demand.reading.entries import Part
from femcache.demand.reading.formats import open_tables
from femcache.demand.reading.formats.grid import NoRows
from femcache.demand.reading.packing import naming, unpack
from femcache.demand.reading.roles import EXTRAS, Options, Roles, find_roles
from femcache.demand.reading.table import Table, require_room
from femcache.demand.reading.times import NO_YEAR, AmbiguousDates, Times, give_years
from femcache.demand.reading.values import Ids, natural
from femcache.support.errors import FemcacheWarning, InputError

_MOST_WARNINGS = 20


class Log:
    """The usable entries of all files, as the `columns` of a `Part`. `names` has the ids."""

    def __init__(self, paths: Sequence[Path], options: Options) -> None:
        ids: dict[str, Ids] = defaultdict(Ids)
        parts = _read_parts(paths, options, ids)
        if "time" in parts[0].roles.columns:
            _settle_times(parts, options.time_format)
        for part in parts:
            with naming(part.name):
                part.check()
        if parts[0].times and len(parts) > 1:
            _refuse_copies(parts)
        _warn(parts)
        self.names = {role: ids.pop(role).names for role in list(ids)}  # frees their numbering
        self.dated = bool(parts[0].times and parts[0].times.dated)
        self.reading = _reading(parts)
        if parts[0].times:  # so that ties at a rotation keep their order
            parts.sort(key=_span)
        self.skipped = sum((part.skipped for part in parts), Counter[str]())
        self.notes: list[str] = []
        self.columns = {
            role: np.concatenate([part.columns.pop(role) for part in parts])
            for role in list(parts[0].columns)
        }

    def remove(self, rows: NDArray[np.bool_], reason: str | None = None) -> None:
        """Leave some entries out. With a reason, they count as skipped."""
        if rows.any():
            for role in self.columns:
                self.columns[role] = self.columns[role][~rows]
            if reason:
                self.skipped[reason] += int(rows.sum())


def _read_parts(paths: Sequence[Path], options: Options, ids: dict[str, Ids]) -> list[Part]:
    parts: list[Part] = []
    empty, rows = [], 0
    numbered = any(str(choice).isdecimal() for choice in options.choices.values())
    for path in paths:
        before = len(parts)
        for stream in unpack(path):
            try:
                with naming(stream.name):
                    for table in open_tables(stream, options.separator, options.encoding, numbered):
                        roles = _roles(table, parts[0] if parts else None, options)
                        parts.append(Part(stream.name, table, roles, ids, options))
                        require_room(rows := rows + len(parts[-1].kept))
            except NoRows as error:
                empty.append(error)
        parts[before:] = sorted(parts[before:], key=lambda part: natural(part.name))
    if not parts:
        raise next(iter(empty), InputError(f"{paths[0]}: it is empty. Pack a log into it."))
    return parts


def _roles(table: Table, first: Part | None, options: Options) -> Roles:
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


def _settle_times(parts: list[Part], time_format: str | None) -> None:
    """Give each part its times, which must compare with those of the others."""

    def parse(part: Part, time_format: str | None) -> Times:
        with naming(part.name):
            return part.read_times(time_format)

    times: dict[Part, Times] = {}
    doubts: dict[Part, AmbiguousDates] = {}
    for part in parts:
        try:
            times[part] = parse(part, time_format)
        except AmbiguousDates as doubt:
            doubts[part] = doubt
    if doubts:
        first, sure = next(iter(doubts.values())), list(times.values())
        if not sure:
            raise first
        # Files need not share an order, so the right one must leave no gap in the others' days.
        tried = [{part: parse(part, order) for part in doubts} for order in first.orders]
        fits = [each for each in tried if _widest_gap([*sure, *each.values()]) <= _widest_gap(sure)]
        if len(fits) != 1:
            raise InputError(f"{first} If the files differ in that, write dates as 2024-01-31.")
        times |= fits[0]
    model = times[parts[0]]
    for part, each in times.items():
        if (each.dated, each.spelling == NO_YEAR) != (model.dated, model.spelling == NO_YEAR):
            raise InputError(
                f"{part.name}: its times ({each.spelling}) do not compare with those of "
                f"{parts[0].name} ({model.spelling}). Give one --time-format for all."
            )
        part.times = each
    if model.spelling == NO_YEAR:
        with naming(parts[0].name):
            give_years([each.values for each in times.values()])


def _widest_gap(times: list[Times]) -> float:
    days = np.unique(np.concatenate([each.values // DAY for each in times]))
    return float(np.nanmax(np.diff(days), initial=1))


def _refuse_copies(parts: list[Part]) -> None:
    """A log beside its packed copy would double the demand."""
    first: dict[int, str] = {}
    for part in parts:
        key = hash(tuple(hash(column.tobytes()) for column in part.columns.values()))
        if key in first and part.kept.any():
            raise InputError(f"{part.name}: it has the same rows as {first[key]}. Name only one.")
        first.setdefault(key, part.name)


def _warn(parts: list[Part]) -> None:
    """Give each warning once, with the first file that it is about."""
    notes: dict[str, str] = {}
    for part in parts:
        for note in part.table.notes:
            notes.setdefault(note, f"{part.name}: {note}")
    lines = list(notes.values())
    if len(lines) > _MOST_WARNINGS:
        lines[_MOST_WARNINGS:] = [f"and {len(lines) - _MOST_WARNINGS:,} more warnings."]
    for line in lines:
        warnings.warn(line, FemcacheWarning, stacklevel=4)


def _span(part: Part) -> tuple[float, float]:
    time = part.columns["time"]
    return time.min(initial=np.inf), time.max(initial=-np.inf)


def _reading(parts: list[Part]) -> dict[str, str]:
    """How the files were understood. Where they differ, each reading is listed."""
    found: dict[str, dict[str, None]] = defaultdict(dict)
    for part in parts:
        roles = part.roles
        counted = "long table" if "count" in roles.columns else "request log"
        reading = {"layout": "wide table" if roles.series else counted, "format": part.table.format}
        reading |= roles.labels(part.table) | ({"content": "header"} if roles.series else {})
        reading.pop("label", None)
        if site := reading.pop("site", None):
            reading["content"] = f"{site}+{reading['content']}"
        if query := reading.pop("query", None):
            reading["content"] += f"?{query}"
        reading["time_format"] = part.times.spelling if part.times else "row order"
        for key, text in reading.items():
            found[key][text] = None
    files = {"files": str(len(parts))} if len(parts) > 1 else {}
    return {key: ", ".join(texts) for key, texts in found.items()} | files

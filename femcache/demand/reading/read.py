"""Reading a demand file."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femcache.demand.data import Demand
from femcache.demand.reading.entries import Entries, read_entries
from femcache.demand.reading.layout import Layout, clean, find_layout
from femcache.demand.reading.records import TextFile
from femcache.demand.reading.roles import Choice, Roles, find_roles
from femcache.demand.samples import resolve
from femcache.errors import InputError

# #NAME?, #REF!, #DIV/0!, #N/A and their translations.
_SPREADSHEET_ERROR = re.compile(r"#[¿¡]?[^\W\d_a-z]+(/0)?[?!]|#N/[ADV]|#NV")


def read_demand(
    path: str | Path | Sequence[str | Path],
    *,
    time: Choice = None,
    content: Choice = None,
    count: Choice = None,
    cumulative: bool = False,
    group: Choice = None,
    exclude: Iterable[str] | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    size: Choice = None,
    user: Choice = None,
    node: Choice = None,
) -> Demand:
    """Read a request log, a long or wide table of counts, or `sample:NAME`.

    A column is a name or a number from 1; what is not given is recognised, or asked for by an
    `InputError`. With `cumulative`, requests are the rises of each content's counter. The values of
    `group` then replace the contents. `exclude` lists contents to leave out. `time_format` is an
    order (dmy, mdy, ymd, ydm), a `strptime` format, unix, excel or number.
    """
    if isinstance(path, Sequence) and not isinstance(path, str):
        if len(path) != 1:
            raise InputError("give one demand file.")
        path = path[0]
    file = TextFile(resolve(path), encoding=encoding)
    separator = {"tab": "\t", r"\t": "\t", "space": " "}.get(separator or "", separator)
    try:
        if decimal not in (None, ".", ","):
            raise InputError(f"--decimal {decimal}: give . or , as the decimal mark.")
        if separator and set(separator) & set('"\r\n'):
            raise InputError(f"--separator {separator!r}: give one like , or ; or tab.")
        while True:
            try:
                layout = find_layout(file, separator)
                file = layout.file
                roles = find_roles(
                    layout, time, content, count, group, cumulative, size=size, user=user, node=node
                )
                entries = read_entries(layout, roles, time_format, decimal)
                break
            except (UnicodeError, csv.Error) as error:
                file = _second_try(file, error)
        if file.legacy:
            entries.warn(
                "its encoding is not UTF-8; read the other bytes as Windows-1252. "
                "If ids look wrong, give --encoding, like cp1251 or gbk."
            )
        _exclude(entries, [exclude] if isinstance(exclude, str) else exclude or (), cumulative)
        if roles.content is None:
            _drop_total_column(entries)
        return _demand(entries, cumulative, str(path), _reading(layout, roles, entries, cumulative))
    except InputError as error:
        error.args = (f"{path}: {error}",)
        raise


def _second_try(file: TextFile, error: Exception) -> TextFile:
    """Another way to read a file that failed, if there is one."""
    if isinstance(error, csv.Error):
        if file.quoted and file.separator not in ",;":  # logs leave their quotes as they come
            return replace(file, quoted=False)
        raise InputError(
            f'{error}. Close each quoted cell, and write a quote inside one as "".'
        ) from None
    if file.encoding or getattr(error, "encoding", "") != "utf-8":
        raise InputError(f"cannot decode it ({error}). Give the right --encoding.") from None
    return replace(file, legacy=True)


def _exclude(entries: Entries, exclude: Iterable[str], cumulative: bool) -> None:
    unwanted = set(map(clean, exclude))
    for name in sorted(unwanted.difference(entries.ids)):
        entries.warn(f"--exclude {name}: no content has that id.")
    excluded = np.array([name in unwanted for name in entries.ids])[entries.content]
    entries.record("excluded", excluded)
    entries.kept &= ~excluded
    broken = np.array([bool(_SPREADSHEET_ERROR.fullmatch(name)) for name in entries.ids])
    broken = broken[entries.content] & entries.kept
    if not broken.any():
        return
    name = entries.ids[entries.content[broken.argmax()]]
    mend = f"Leave them out with --exclude '{name}'."
    if cumulative:
        mend = "They are left out, since counters of different contents have no difference."
        entries.record("spreadsheet error for an id", broken)
        entries.kept &= ~broken
    entries.warn(
        f"{broken.sum():,} rows have a spreadsheet error, {name}, for an id, "
        f"and may belong to many contents. {mend}"
    )


def _drop_total_column(entries: Entries) -> None:
    """Leave out a wide table's column that is named as a total and is the sum of the others."""
    table = np.nan_to_num(entries.count).reshape(-1, entries.per_row)
    for column, name in enumerate(entries.ids):
        named = re.fullmatch(r"(grand )?totals?|sum|all", name.lower())
        if named and np.allclose(2 * table[:, column], table.sum(axis=1)):
            entries.warn(f"column {name} is the sum of the others; skipped.")
            entries.record("total of other columns", entries.content == column)
            entries.kept &= entries.content != column


def _consecutive(entries: Entries) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each pair of a content's consecutive counts, as the earlier entries and the later."""
    order = np.flatnonzero(entries.kept & ~np.isnan(entries.count))
    order = order[np.lexsort((entries.time[order], entries.content[order]))]
    same = np.diff(entries.content[order]) == 0
    return order[:-1][same], order[1:][same]


def _difference(entries: Entries) -> None:
    """Replace counters by their rises, and drop each content's first reading."""
    earlier, later = _consecutive(entries)
    rise = entries.count[later] - entries.count[earlier]
    if clashes := np.count_nonzero((entries.time[later] == entries.time[earlier]) & (rise != 0)):
        entries.warn(
            f"{clashes:,} times a counter has two values at one time; took them in file order. "
            "--content should name what each counter counts, and --group its category."
        )
    first = ~np.isnan(entries.count)
    first[later] = False
    entries.record("first reading of a counter", first)
    entries.kept &= ~first
    entries.count[later] = rise
    entries.record("counter fell", entries.count < 0)
    entries.count = entries.count.clip(0)


def _warn_of_counters(entries: Entries) -> None:
    earlier, later = _consecutive(entries)
    rise = entries.count[later] - entries.count[earlier]
    if np.sum(rise > 0) >= 20 + 50 * np.sum(rise < 0):
        entries.warn("the counts hardly ever fall. If they are running totals, give --cumulative.")


def _demand(entries: Entries, cumulative: bool, source: str, reading: dict[str, str]) -> Demand:
    content, ids = entries.group or (entries.content, entries.ids)
    # A counter read once has no requests, yet is a content of the file.
    counted = entries.kept & (~np.isnan(entries.count) | (entries.per_row > 1))
    present = np.bincount(content[counted], minlength=len(ids)) > 0
    entries.kept &= present[content]
    if cumulative:
        _difference(entries)
    elif reading["layout"] != "request log":
        _warn_of_counters(entries)
    kept = slice(None) if entries.kept.all() else entries.kept
    if np.isnan(entries.count[kept]).all():
        reasons = ", ".join(f"{reason}: {number:,}" for reason, number in entries.skipped.items())
        raise InputError(f"no usable row is left ({reasons}). Check the file and the options.")
    more: dict[str, Any] = {} if entries.size is None else {"size": entries.size[kept]}
    for role, (index, names) in entries.labels.items():
        more[role], more[f"{role}s"] = _in_natural_order(index[kept], names)
    return Demand.from_rows(
        [name for name, used in zip(ids, present, strict=True) if used],
        entries.time[kept],
        (np.cumsum(present, dtype=np.int32) - 1)[content[kept]],
        entries.count[kept],
        dated=entries.dated,
        source=source,
        reading=reading,
        skipped=entries.skipped,
        **more,
    )


def _in_natural_order(
    index: NDArray[np.int32], names: list[str]
) -> tuple[NDArray[np.int32], tuple[str, ...]]:
    """Number again the names that occur, so that n2 comes before n10."""
    used = np.flatnonzero(np.bincount(index)).tolist()
    used.sort(key=lambda i: (re.sub(r"\d+", lambda m: m[0].zfill(20), names[i]), names[i]))
    rank = np.zeros(len(names), np.int32)
    rank[used] = np.arange(len(used))
    return rank[index], tuple(names[i] for i in used)


def _reading(layout: Layout, roles: Roles, entries: Entries, cumulative: bool) -> dict[str, str]:
    wide = roles.content is None
    kind = "wide table" if wide else "long table" if roles.counts else "request log"
    columns = {
        "time": roles.time,
        "clock": roles.clock,
        "content": roles.content,
        "count": None if wide or not roles.counts else roles.counts[0],
        "group": roles.group,
        "size": roles.size,
        "user": roles.user,
        "node": roles.node,
    }
    return {
        "layout": kind + " of counters" * cumulative,
        **{role: layout.label(column) for role, column in columns.items() if column is not None},
        "time_format": entries.spelling,
    }

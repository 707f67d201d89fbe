"""Reading demand from files, whose counts may be running totals."""

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from itertools import compress
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from femcache.demand.data import Demand
from femcache.demand.reading.files import Log
from femcache.demand.reading.packing import expand, naming
from femcache.demand.reading.roles import Choice, Options
from femcache.demand.reading.values import clean, natural
from femcache.support.errors import FemcacheWarning, InputError

# What a spreadsheet leaves of an id: #NAME?, #REF!, #DIV/0!, #N/A in any language, or 1.2E+18.
_LOST_ID = re.compile(r"#[¿¡]?[^\W\d_a-z]+(/0)?[?!]|#N/[ADV]|#NV|-?\d[.,]\d+[eE]\+\d+")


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
    """Read a request log, or a long or wide table of counts, in any known format and packing.

    A column is a name, or a number from 1. The time, content and count are recognised if they are
    not given. The others are read only if they are.

    Args:
        path: A file, a pattern or `sample:NAME`; or several, which are read as one.
        time: The column of times, or "none" for the order of the rows.
        content: The column of ids; "header" if each column is one content; "path" for URLs without
            their site and query; or the columns of the site and the path, like "host+url".
        count: The column of counts, or "none" if each row is one request.
        cumulative: Whether the counts are running totals, whose rises are the requests.
        group: A column whose values replace the contents, after the rises are taken.
        exclude: Contents to leave out.
        time_format: An order (dmy, mdy, ymd, ydm), a `strptime` format, unix, excel or number.
        decimal: The decimal mark, "." or ",".
        separator: The character between the cells of a text file.
        encoding: The code page of a text file that is not Unicode.
        size: The column of each request's size.
        user: The column of the users who made the requests.
        node: The column of the caches or regions that the requests came to.

    Returns:
        The demand. Its `reading` says which columns were used, and `skipped` what was left out.

    Raises:
        InputError: If a file cannot be read, or a column is in doubt.

    Example:
        demand = read_demand("logs/access.log*", size="bytes", user="client")
    """
    names = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not names:
        raise InputError("no demand file was named. Give a path or a pattern.")
    source = f"{names[0]}" + f" and {len(names) - 1:,} more" * (len(names) > 1)
    separator = {"tab": "\t", r"\t": "\t", "space": " "}.get(separator or "", separator or None)
    choices = {"time": time, "content": content, "count": count, "group": group}
    choices |= {"size": size, "user": user, "node": node}
    excluded = set(map(clean, [exclude] if isinstance(exclude, str) else exclude or ()))
    options = Options(choices, cumulative, excluded, time_format, decimal, separator, encoding)
    with naming(source):
        _check(options)
    log = Log(expand(names), options)
    if "time" not in log.columns:
        log.columns["time"] = _row_order(log)
    with naming(source):
        _exclude(log, options)
        demand = _demand(log, options, source)
    if "request log" not in log.reading["layout"]:  # people edit tables, and ids must stay exact
        log.notes += _lookalikes(demand.ids[:10_000])[:1]
    for note in log.notes:
        warnings.warn(f"{source}: {note}", FemcacheWarning, stacklevel=2)
    return demand


def _check(options: Options) -> None:
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal {options.decimal}: give . or , as the decimal mark.")
    if set(options.separator or "") & set('"\r\n'):
        raise InputError(f"--separator {options.separator!r}: give one like , or ; or tab.")
    try:
        b"a".decode(options.encoding or "utf-8", "replace")
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {options.encoding} is unknown. Give one like utf-8, cp1252 or gbk."
        ) from None


def _exclude(log: Log, options: Options) -> None:
    """Leave out the contents that the user has named, and ids that a spreadsheet has ruined."""
    names = log.names["content"]
    if options.excluded:
        for name in sorted(options.excluded.difference(names)):
            log.notes.append(f"--exclude {name}: no content has that id.")
        excluded = np.fromiter(map(options.excluded.__contains__, names), bool)
        log.remove(excluded[log.columns["content"]], "excluded")
    if "group" in log.columns and not options.cumulative:
        return  # the ids are not needed
    ruined = np.fromiter(map(_LOST_ID.fullmatch, names), bool)
    if (lost := ruined[log.columns["content"]]).any():
        example = names[ruined.argmax()]
        fault = f"a spreadsheet has replaced {lost.sum():,} rows' ids by the like of {example}"
        if lost.mean() > 0.5:
            raise InputError(f"{fault}. Use the original file.")
        log.notes.append(f"{fault}; skipped. Use the original file to keep them.")
        log.remove(lost, "spreadsheet error for an id")


def _lookalikes(ids: Sequence[str]) -> list[str]:
    seen: dict[str, str] = {}
    pairs = ((seen.setdefault(normalize("NFKC", x).casefold().rstrip("."), x), x) for x in ids)
    return [f"{a!r} and {b!r} count as two contents." for a, b in pairs if a != b]


def _demand(log: Log, options: Options, source: str) -> Demand:
    columns, reading = log.columns, log.reading
    role = "group" if "group" in columns else "content"
    # A counter read once has no requests, yet is a content of the file.
    counted: Any = slice(None)
    if "count" in columns and reading["layout"] != "wide table":
        counted = ~np.isnan(columns["count"])
    present = np.bincount(columns[role][counted], minlength=len(log.names[role])) > 0
    log.remove(~present[columns[role]])
    if options.cumulative:
        _take_rises(log)
        reading["layout"] += " of counters"
    elif "count" in columns:
        _notice_counters(log, None if options.choices["count"] else reading.get("count"))
    if not len(columns["time"]) or np.isnan(columns.get("count", 1)).all():
        reasons = ", ".join(f"{reason}: {number:,}" for reason, number in log.skipped.items())
        raise InputError(f"no usable row is left ({reasons}). Check the file and the options.")
    ids = list(compress(log.names[role], present.tolist()))
    columns["content"] = (np.cumsum(present, dtype=np.int32) - 1)[columns.pop(role)]
    names: dict[str, Any] = {}
    for role in {"user", "node"} & set(columns):
        columns[role], names[f"{role}s"] = _in_natural_order(columns[role], log.names[role])
    skipped = dict(log.skipped)
    return Demand.from_rows(
        ids, **columns, **names, dated=log.dated, source=source, reading=reading, skipped=skipped
    )


def _row_order(log: Log) -> NDArray[np.float64]:
    """Times for rows without any. A list of totals, in which ids hardly recur, is one moment."""
    content = log.columns["content"]
    if "count" in log.columns and np.count_nonzero(np.bincount(content)) > 0.5 * len(content):
        return np.zeros(len(content))
    return np.arange(float(len(content)))


def _in_natural_order(
    codes: NDArray[np.int32], names: list[str]
) -> tuple[NDArray[np.int32], tuple[str, ...]]:
    """Number again the names that occur, so that n2 comes before n10."""
    used = sorted(np.flatnonzero(np.bincount(codes)).tolist(), key=lambda i: natural(names[i]))
    rank = np.zeros(len(names), np.int32)
    rank[used] = np.arange(len(used))
    return rank[codes], tuple(names[index] for index in used)


def _consecutive(log: Log) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each pair of a counter's consecutive readings, as the earlier entries and the later."""
    columns = log.columns
    # Each node and each user has a counter of its own for a content.
    keys = [columns[role] for role in ("content", "node", "user") if role in columns]
    order = np.flatnonzero(~np.isnan(columns["count"]))
    order = order[np.lexsort([key[order] for key in (columns["time"], *keys)])]
    same = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    return order[:-1][same], order[1:][same]


def _take_rises(log: Log) -> None:
    """Replace counters by their rises, and drop the first reading of each."""
    time, count = log.columns["time"], log.columns["count"]
    earlier, later = _consecutive(log)
    rise = count[later] - count[earlier]
    if clashes := np.count_nonzero((time[later] == time[earlier]) & (rise != 0)):
        fault = f"{clashes:,} times a counter has two values at one time"
        fix = "--content should name what each counter counts, and --group its category."
        if clashes > 0.1 * len(rise):
            raise InputError(f"{fault}. {fix}")
        log.notes.append(f"{fault}; took them in file order. {fix}")
    first = ~np.isnan(count)
    first[later] = False
    count[later] = rise.clip(0)
    log.remove(first, "first reading of a counter")
    if falls := int(np.sum(rise < 0)):
        log.skipped["counter fell"] = falls


def _notice_counters(log: Log, guessed: str | None) -> None:
    """Ask about a guessed column of counts that behave as running totals."""
    earlier, later = _consecutive(log)
    rise = log.columns["count"][later] - log.columns["count"][earlier]
    rising = np.sum(rise > 0) >= 20 + 50 * np.sum(rise < 0)
    doubt = "the counts may be running totals. If they are, give --cumulative."
    # Real requests raise a counter by uneven steps.
    if guessed and ("cumul" in guessed.lower() or (rising and len(np.unique(rise)) >= 20)):
        raise InputError(f"{doubt} If not, give --count '{guessed}'.")
    if rising:
        log.notes.append(doubt)

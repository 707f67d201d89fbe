"""Logs with one pattern for each line: the Common and Combined Log Formats, and Squid's."""

import functools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading.formats.lines import Lines
from femcache.demand.reading.table import Chunk, Fault, Table, transpose
from femcache.demand.reading.values.times import TEXT, written_times

_QUOTED = r'(?:[^"\\]++|\\.)*+'
# Servers put a site's name or a syslog header in front, and more fields behind. Old ones left
# spaces and quotes in a URL as they came, so a request ends only where the status follows.
_COMMON = re.compile(
    rf"""
    (?:(?P<site>.{{1,200}}?)\s)??  \s*+(?P<client>[^\s,]++)(?:,\s?[^\s,]++)*+
    \s++(?P<ident>-|\S++(?=\s\S++\s\[))  \s++(?P<login>[^\[]{{1,100}}?)
    \s++\[(?P<time>[^\]\ ]++(?:\ \w[^\]\ ]*+)*+(?:\ (?P<zone>[-+][\d:]++))?)\]
    \s++"(?:(?P<method>[A-Za-z_-]++)\ ++
            (?P<url>(?P<path>[^\ "?]*+(?:(?!\]\ ")[^?])*?)(?:\?[^\ "]*+(?:(?!\]\ ").)*?)?)
            (?:\ ++[A-Z]++/[\d.]++)?\ *+
         |{_QUOTED})"
    \s++"?(?P<status>\d{{3}}|-)"?(?!\S)  (?:\s++"?(?P<bytes>\d++|-)"?(?!\S))?
    (?:\s++"(?P<referer>{_QUOTED})"\s++"(?P<agent>{_QUOTED}))?
    """,
    re.VERBOSE,
)
# The first ten are numbered as if spaces parted them.
_COMMON_COLUMNS = "client ident login time zone url status bytes referer agent method path site"
_STAMP = re.compile(r"(\d\d?/[A-Za-z]{3}/\d{4}):([01]\d|2[0-3]):([0-5]\d):([0-6]\d(?:\.\d+)?)(.*)")
_SECONDS = {f":{second:02}": second for second in range(61)}

_SQUID = re.compile(
    r"""
    \s*+(?P<time>\d{9,13}(?:\.\d++)?)  \s++(?P<elapsed>-?\d++)  \s++(?P<client>\S++)
    \s++(?P<result>[A-Z_-]++/\d++)  \s++(?P<bytes>\d++|-)  \s++(?P<method>\S++)
    \s++(?P<url>\S++(?:\ \S++){0,20}?)  \s++(?P<login>\S++)  \s++(?P<peer>[A-Z0-9_-]++/\S*+)
    (?:\s++(?P<type>\S++))?
    """,
    re.VERBOSE,
)
_ALIASES = {"size": "bytes", "user": "client", "ip": "client", "host": "client", "content": "url"}


def common_table(lines: Lines) -> Table | None:
    table = _table("Common Log Format", lines, _COMMON, _COMMON_COLUMNS.split())
    if table is None:
        return None
    read, time = table.read, table.fixed["time"]

    def with_dates(columns: Sequence[int]) -> Iterator[Chunk]:
        """Each line has a time of its own, and millions of them are too large to keep as text."""
        for chunk in read(columns):
            for index in np.flatnonzero(np.equal(columns, time)):
                chunk.columns[index] = _dates(chunk.columns[index])
            yield chunk

    if 2 * sum(bool(_STAMP.fullmatch(text)) for text in table.sample[time]) > len(table.sample[0]):
        table.read = with_dates
    sites = {site.partition(":")[0] for site in table.sample[-1]}
    if len(sites) > 1 and all(re.fullmatch(r"[\w.-]+\.[a-z]+", site) for site in sites):
        table.notes.append(
            "it logs several sites, whose equal paths count as one content. "
            "To tell them apart, split the log by site."
        )
    return table


def squid_table(lines: Lines) -> Table | None:
    return _table("Squid log", lines, _SQUID, list(_SQUID.groupindex))


def _table(name: str, lines: Lines, pattern: re.Pattern[str], header: list[str]) -> Table | None:
    """The table of a log, if the pattern fits at least a third of its first lines."""
    matches = list(filter(None, map(pattern.match, lines.head)))
    if not matches or 3 * len(matches) < len(lines.head):
        return None

    def read(columns: Sequence[int]) -> Iterator[Chunk]:
        groups = [pattern.groupindex[header[column]] for column in columns]
        for block in lines.blocks:
            rows: list[Sequence[str] | Fault] = [
                match.group(*groups, 0) if (match := pattern.match(line)) else _fault(line)
                for line in block
            ]
            chunk = Chunk.from_rows(rows, len(groups) + 1)
            chunk.columns.pop()
            for cells in chunk.columns:
                cells[np.equal(cells, None)] = ""  # type: ignore[call-overload]
            yield chunk

    sample = transpose(([match[key] or "" for key in header] for match in matches), len(header))
    fixed = {"time": header.index("time"), "content": header.index("url")}
    return Table(name, header, sample, read, 0, fixed, _ALIASES, notes=lines.notes)


def _fault(line: str) -> Fault:
    return Fault.UNREADABLE if line.strip() and not line.startswith("#") else Fault.BLANK


def _dates(texts: NDArray[np.object_]) -> NDArray[np.datetime64]:
    import pandas as pd

    codes, distinct = pd.factorize(texts)
    seconds = np.fromiter(map(_seconds, distinct), float, len(distinct))
    return np.rint(1e6 * seconds).astype("datetime64[us]")[codes]


def _seconds(text: str) -> float:
    if text[11:12] == ":" and text[17:20] in _SECONDS:  # the usual widths
        return _moment(f"{text[:17]}:00{text[20:]}") + _SECONDS[text[17:20]]
    return _moment(text)


@functools.lru_cache(maxsize=4096)
def _moment(text: str) -> float:
    if not (match := _STAMP.fullmatch(text)):
        return math.nan
    day, hour, minute, second, zone = match.groups()
    return _midnight(day, zone) + 3600 * int(hour) + 60 * int(minute) + float(second)


@functools.lru_cache(maxsize=4096)
def _midnight(day: str, zone: str) -> float:
    texts = np.array([f"{day}:00:00:00{zone}"], TEXT)
    return float(written_times(texts, "dmy").values[0])

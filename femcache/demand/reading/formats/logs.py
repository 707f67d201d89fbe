"""Servers' logs: the Common and Combined Log Formats, Squid's, W3C's, and JSON Lines.

A W3C log, as from IIS or CloudFront, names its columns in `#Fields:` lines. In JSON Lines, a nested
key is a column named like `request.url`.
"""

import functools
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading.formats.grid import NoRows
from femcache.demand.reading.packing import Lines
from femcache.demand.reading.table import Chunk, Fault, Table, transpose
from femcache.demand.reading.times import TEXT, written_times
from femcache.support.errors import InputError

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
_WEB_ALIASES = {
    "size": "bytes",
    "user": "client",
    "ip": "client",
    "host": "client",
    "content": "url",
}

_FIELDS = re.compile(r"#\s*fields[:\t]\s*(\S.*)", re.IGNORECASE)
_DATE = re.compile(r"#\s*(?:start-)?date:\s*(\S+)", re.IGNORECASE)
_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_PATHS, _QUERY = ("cs-uri-stem", "cs-uri-path"), "cs-uri-query"
# Each other name, and the fields that it may stand for.
_W3C_ALIASES = {
    "size": ("sc-bytes", "bytes"),
    "bytes": ("sc-bytes",),
    "user": ("c-ip",),
    "client": ("c-ip",),
    "node": ("x-edge-location", "s-computername", "s-ip"),
}

type Keys = tuple[str, ...]

# Numbers stay text, so that a long id keeps its digits.
_decode = json.JSONDecoder(
    parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False
).decode
_DEEPEST = 8
_JSON = re.compile(r'\s*(\[\s*[\[{]|\{\s*"|\[.*,.*\]\s*\n\s*\[)')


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
    return Table(name, header, sample, read, 0, fixed, _WEB_ALIASES, notes=lines.notes)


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


def w3c_table(lines: Lines) -> Table | None:
    directives = list(filter(None, map(_FIELDS.match, lines.head)))
    if not directives or re.search("[,;]", directives[0][1]):  # a comment in a CSV file
        return None
    header = list(dict.fromkeys(name for match in directives for name in match[1].split()))
    if "time" in header and "date" not in header and any(map(_DATE.match, lines.head)):
        header.append("date")
    path = next((name for name in _PATHS if name in header), "")
    if path and _QUERY in header:
        header.append(f"{path}?{_QUERY}")
    names = (f"{path}?{_QUERY}", "cs-uri", path, "cs-url")
    aliases = {
        alias: name
        for alias, fields in (_W3C_ALIASES | {"url": names, "content": names}).items()
        for name in reversed(fields)
        if name in header
    }

    def read(columns: Sequence[int]) -> Iterator[Chunk]:
        row = _Reader([header[column] for column in columns])
        for block in lines.blocks:
            yield Chunk.from_rows(list(map(row, block)), len(columns))

    rows = list(map(_Reader(header, whole=False), lines.head))
    if all(row is Fault.BLANK for row in rows):
        raise NoRows("it has a header but no rows. Export it again with its data.")
    sample = transpose((row for row in rows if not isinstance(row, Fault)), len(header))
    fixed = {"content": header.index(aliases["url"])} if "url" in aliases else {}
    if {"date", "time"} <= {*header}:
        fixed |= {"time": header.index("date"), "clock": header.index("time")}
    for name, cells in zip(header, sample, strict=True):
        if path and name.lower() in ("cs-host", "cs(host)") and len(set(cells) - {"-"}) > 1:
            lines.notes.append(
                f"{name} has several sites, whose equal paths count as one content. "
                "To tell them apart, split the log by site."
            )
    return Table("W3C extended log", header, sample, read, 0, fixed, aliases, notes=lines.notes)


class _Reader:
    """Gives the wanted cells of each line. A server may change its fields within a file."""

    def __init__(self, wanted: list[str], whole: bool = True) -> None:
        self.wanted, self.whole = wanted, whole
        self.width, self.needed, self.date = 0, 0, ""
        self.getters: list[Callable[[list[str]], str]] = []

    def __call__(self, line: str) -> Sequence[str] | Fault:
        if line.startswith("#") or not line.strip():
            if match := _FIELDS.match(line):
                self._follow(match[1].split())
            elif match := _DATE.match(line):
                self.date = match[1]
            return Fault.BLANK
        tabs = "\t" in line
        cells = line.split("\t") if tabs else line.split()
        if len(cells) < self.width and tabs:
            cells = max(cells, line.split(), key=len)
        if '"' in line and not tabs:
            quoted = [bare or text.replace('""', '"') for text, bare in _CELL.findall(line)]
            cells = quoted if len(quoted) == self.width or len(cells) != self.width else cells
        if len(cells) < self.width:
            # The last cell of a cut line may be cut too.
            if self.whole and len(cells) <= self.needed:
                return Fault.UNREADABLE
            cells += [""] * (self.width - len(cells))
        elif not self.width or (len(cells) > self.width and not tabs):
            return Fault.UNREADABLE
        return [get(cells) for get in self.getters]

    def _follow(self, fields: list[str]) -> None:
        place = {name: index for index, name in enumerate(fields)}
        used = [place.get(part, -1) for name in self.wanted for part in name.split("?")]
        self.width, self.needed = len(fields), max(used) + 1
        self.getters = [self._getter(name, place) for name in self.wanted]

    def _getter(self, name: str, place: dict[str, int]) -> Callable[[list[str]], str]:
        path, _, query = name.partition("?")
        if path not in place:
            return lambda _: self.date if name == "date" else ""
        if path not in (*_PATHS, "cs-uri"):
            return itemgetter(place[path])
        stem, rest = place[path], place.get(query)

        def url(cells: list[str]) -> str:
            if cells[stem] == "-":
                return ""
            if rest is None or cells[rest] in ("-", ""):
                return cells[stem]
            return f"{cells[stem]}?{cells[rest].removeprefix('?')}"

        return url


def json_table(lines: Lines) -> Table | None:
    records = [record for record in map(_record, lines.head) if isinstance(record, dict)]
    if not records or 3 * len(records) < len(lines.head) or _is_document(records):
        if _JSON.match("\n".join(lines.head[:2])):
            raise InputError(
                "it looks like JSON, but not like JSON Lines. Put one object on each line, "
                "as jq -c '.[]' does for a list."
            )
        return None
    columns = list(dict.fromkeys(keys for record in records for keys in _leaves(record)))
    if not columns:
        raise InputError("its JSON objects hold no values. Put one request on each line.")

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        paths = [columns[column] for column in wanted]
        for block in lines.blocks:
            rows: list[Sequence[str] | Fault] = [
                record if isinstance(record, Fault) else [_cell(record, keys) for keys in paths]
                for record in map(_record, block)
            ]
            yield Chunk.from_rows(rows, len(paths))

    header = [_text(".".join(keys)) for keys in columns]
    rows = ([_cell(record, keys) for keys in columns] for record in records)
    return Table("JSON Lines", header, transpose(rows, len(header)), read, notes=lines.notes)


def _is_document(records: list[dict[str, Any]]) -> bool:
    """Whether one object holds all the rows, in lists or by their numbers."""
    items = records[0].values()
    nested = any(
        isinstance(item, list) or (isinstance(item, dict) and "0" in item) for item in items
    )
    return len(records) == 1 and nested


def _record(line: str) -> dict[str, Any] | Fault:
    # A list with an object on each line is as good.
    line = line.strip().removeprefix("[").removesuffix(",").removesuffix("]")
    if not line:
        return Fault.BLANK
    try:
        record = _decode(line)
    except (ValueError, RecursionError):
        return Fault.UNREADABLE
    return record if isinstance(record, dict) else Fault.UNREADABLE


def _leaves(record: dict[str, Any], above: Keys = ()) -> Iterator[Keys]:
    for key, item in record.items():
        if not isinstance(item, dict):
            yield (*above, key)
        elif len(above) < _DEEPEST:
            yield from _leaves(item, (*above, key))


def _cell(item: Any, keys: Keys) -> str:
    for key in keys:
        item = item.get(key) if isinstance(item, dict) else None
    return "" if item is None else _text(item if isinstance(item, str) else json.dumps(item))


def _text(text: str) -> str:
    """JSON can hold half of a character, which nothing else can."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()

"""Servers' logs, with one request on a line: in a standard format, as JSON, or in any other way.

A W3C log, as from IIS or CloudFront, names its columns in `#Fields:` lines. In JSON Lines, a nested
key is a column named like `request.url`.
"""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from femcache.demand.reading.evidence import DOMAIN, are_urls, holds_content
from femcache.demand.reading.formats.fields import COLUMNS, field, fields
from femcache.demand.reading.formats.grid import NoRows
from femcache.demand.reading.packing import Lines
from femcache.demand.reading.table import Chunk, Fault, Table, transpose
from femcache.demand.reading.times import TEXT, written_times
from femcache.support.errors import InputError

_QUOTED = r'(?:[^"\\]++|\\.)*+'
# Servers put a site's name or a syslog header in front, and more fields after the address and at
# the end. Old ones left spaces and quotes in a URL, so a request ends only before a status.
_COMMON = re.compile(rf"""(?x)
    (?:(?P<site>.{{1,200}}?)\s)??  \s*+(?P<ip>(?=\d++\.\d++\.\d++\.\d|[\da-f]{{4}}:|::))?+
    (?P<client>[^\s,]++)(?:,\s?[^\s,]++)*+  (?(ip)(?:\s++[^\s.:\[]++){{0,4}}?)
    \s++(?P<ident>-|\S++(?=\s\S++\s\[))  \s++(?![^\[]*\s-\s\S++\s\[)(?P<login>[^\[]{{1,100}}?)
    \s++\[(?=\d|[^\]]*\d:\d)(?P<time>[^\]\ ]++(?:\ \w[^\]\ ]*+)*+(?:\ (?P<zone>[-+][\d:]++))?)\]
    \s++"(?:(?P<method>[A-Za-z_-]++)\ ++
            (?P<url>(?P<path>[^\ "?]*+(?:(?!\]\ ")[^?])*?)(?:\?[^\ "]*+(?:(?!\]\ ").)*?)?)
            (?:\ ++[A-Z]++/[\d.]++)?\ *+
         |{_QUOTED})"
    \s++"?(?P<status>\d{{3}}|-)"?(?!\S)  (?:\s++"?(?P<bytes>\d++|-)"?(?!\S))?
""")
_COMBINED = re.compile(
    rf'{_COMMON.pattern}(?:\s++"(?P<referer>{_QUOTED})"\s++"(?P<agent>{_QUOTED}))?'
)
_SITE_BEFORE = re.compile(rf"(?:.*\s(?={DOMAIN}$))??((?=[\d.-]*+[^:])[\w.-]++(?::\d++)?)")
_site_before = lru_cache(maxsize=4096)(_SITE_BEFORE.fullmatch)
_SITE_AFTER = re.compile(rf'(?:(?: "{_QUOTED}"){{2}})?+.*?[ "](?:\w*host="?)?({DOMAIN})(?![^\s"])')
# The first ten are numbered as if spaces parted them.
_COMMON_COLUMNS = "client ident login time zone url status bytes referer agent method path site"
_STAMP = re.compile(r"(\d\d?/[A-Za-z]{3}/\d{4}):([01]\d|2[0-3]):([0-5]\d):([0-6]\d(?:\.\d+)?)(.*)")
_SECONDS = {f":{second:02}": second for second in range(61)}

_SQUID = re.compile(r"""(?x)
    \s*+(?P<time>\d{9,13}(?:\.\d++)?)  \s++(?P<elapsed>-?\d++)  \s++(?P<client>\S++)
    \s++(?P<result>[A-Z_-]++/\d++)  \s++(?P<bytes>\d++|-)  \s++(?P<method>\S++)
    \s++(?P<url>\S++(?:\ \S++){0,20}?)  \s++(?P<login>\S++)  \s++(?P<peer>[A-Z0-9_-]++/\S*+)
    (?:\s++(?P<type>\S++))?
""")
_WEB_ALIASES = {"size": "bytes", "content": "url"} | dict.fromkeys(("user", "ip", "host"), "client")

_FIELDS = re.compile(r"#\s*fields[:\t]\s*(\S.*)", re.IGNORECASE)
_DATE = re.compile(r"#\s*(?:start-)?date:\s*(\S+)", re.IGNORECASE)
_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
# Each other name, and the fields that it may stand for.
_W3C_ALIASES = {
    **dict.fromkeys(("url", "content"), ("cs-uri-stem", "cs-uri-path", "cs-uri", "cs-url")),
    **{f"{path}?cs-uri-query": (path,) for path in ("cs-uri-stem", "cs-uri-path")},
    "size": ("sc-bytes", "bytes"),
    "bytes": ("sc-bytes",),
    "user": ("c-ip",),
    "client": ("c-ip",),
    "node": ("x-edge-location", "s-computername", "s-ip"),
}

type Keys = tuple[str, ...]
type Parser = Callable[[list[str], str], Sequence[str] | Fault]  # some columns' cells in a line

# Numbers stay text, so that a long id keeps its digits.
_decode = json.JSONDecoder(
    parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False
).raw_decode
_DEEPEST = 8
_OBJECT = re.compile(r'\{\s*["}]')
_JSON = re.compile(r'\s*(\[\s*[\[{]|\{\s*"|\[[^\[]*,[^\[]*\],?\s*\n\s*\[)')


def _table(name: str, lines: Lines, header: list[str], parse: Parser) -> Table:
    def read(columns: Sequence[int]) -> Iterator[Chunk]:
        row = partial(parse, [header[column] for column in columns])
        return (Chunk.from_rows(list(map(row, block)), len(columns)) for block in lines.blocks)

    rows = map(partial(parse, header), lines.head)
    sample = transpose((row for row in rows if not isinstance(row, Fault)), len(header))
    return Table(name, header, sample, read, notes=lines.notes)


def _web_table(name: str, lines: Lines, header: list[str], parse: Parser) -> Table | None:
    """The table of a log, if at least a third of its first lines have a time and a URL."""
    table, time = _table(name, lines, header, parse), header.index("time")
    table.fixed, table.aliases = {"time": time, "content": header.index("url")}, _WEB_ALIASES
    if "site" in header and 2 * sum(map(bool, sites := table.sample[-1])) <= len(sites):
        table.fixed["site"] = None  # a few lines have something that looks like one
    return table if 3 * sum(map(bool, table.sample[time])) >= len(lines.head) > 0 else None


def squid_table(lines: Lines) -> Table | None:
    def parse(names: list[str], line: str) -> list[str] | Fault:
        return [m[name] or "" for name in names] if (m := _SQUID.match(line)) else Fault.of(line)

    return _web_table("Squid log", lines, list(_SQUID.groupindex), parse)


def server_table(lines: Lines) -> Table | None:
    return _web_table("server log", lines, COLUMNS, fields)


def _common(names: list[str], line: str) -> list[str] | Fault:
    got = (_COMBINED if "referer" in names or "agent" in names else _COMMON).match(line)
    if not got:
        return Fault.of(line)
    return [_site(got) if name == "site" else got[name] or "" for name in names]


def _site(got: re.Match[str]) -> str:
    """Apache puts the site first, lighttpd after the client, and nginx often after the agent."""
    site = got["site"] and _site_before(got["site"])
    site = site or _SITE_AFTER.match(got.string, max(got.end("status"), got.end("bytes")))
    return site[1] if site else got["ident"] * ("." in got["ident"])


def common_table(lines: Lines) -> Table | None:
    table = _web_table("Common Log Format", lines, _COMMON_COLUMNS.split(), _common)
    if table is None:
        return None
    stamps = table.sample[time := _COMMON_COLUMNS.split().index("time")]
    if 2 * sum(bool(_STAMP.fullmatch(text)) for text in stamps) > len(stamps):
        table.read = partial(_with_dates, table.read, time)
    return table


def _with_dates(read: Callable[..., Any], time: int, columns: Sequence[int]) -> Iterator[Chunk]:
    """Each line has a time of its own, and millions of them are too large to keep as text."""
    for chunk in read(columns):
        for index in np.flatnonzero(np.equal(columns, time)):
            seconds = np.fromiter(map(_seconds, chunk.columns[index]), float)
            chunk.columns[index] = np.rint(1e6 * seconds).astype("datetime64[us]")
        yield chunk


def _seconds(text: str) -> float:
    if text[11:12] == ":" and text[17:20] in _SECONDS:  # the usual widths
        return _moment(f"{text[:17]}:00{text[20:]}") + _SECONDS[text[17:20]]
    return _moment(text)


@lru_cache(maxsize=4096)
def _moment(text: str) -> float:
    if not (match := _STAMP.fullmatch(text)):
        return math.nan
    day, hour, minute, second, zone = match.groups()
    return _midnight(day, zone) + 3600 * int(hour) + 60 * int(minute) + float(second)


@lru_cache(maxsize=4096)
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
    if all(Fault.of(line) is Fault.BLANK for line in lines.head):
        raise NoRows("it has a header but no rows. Export it again with its data.")
    reader = _Reader(header)
    table = _table("W3C extended log", lines, header, reader)
    reader.width, reader.date = 0, ""  # it starts again from the top
    whole = "cs-uri" in header and "cs-uri-query" not in header  # then only it has the query
    for alias, names in _W3C_ALIASES.items():
        if known := [name for name in names if name in header and not (whole and "uri-" in name)]:
            table.aliases[alias] = known[0]
    if "url" in table.aliases:
        table.fixed["content"] = header.index(table.aliases["url"])
    if {"date", "time"} <= {*header}:
        table.fixed |= {"time": header.index("date"), "clock": header.index("time")}
    return table


class _Reader:
    """Gives the wanted cells of each line. A server may change its fields within a file."""

    def __init__(self, header: list[str]) -> None:
        self.header, self.width, self.date = header, 0, ""
        self.place: dict[str, int] = {}

    def __call__(self, names: list[str], line: str) -> Sequence[str] | Fault:
        if line.startswith("#") or not line.strip():
            if match := _FIELDS.match(line):
                self.place = {"date": -2} | {name: at for at, name in enumerate(match[1].split())}
                self.width = len(match[1].split())
            elif match := _DATE.match(line):
                self.date = match[1]
            return Fault.BLANK
        places = [self.place.get(name, -1) for name in names]
        tabs = "\t" in line
        cells = line.split("\t") if tabs else line.split()
        if len(cells) < self.width and tabs:
            cells = max(cells, line.split(), key=len)
        if '"' in line and not tabs:
            quoted = [bare or text.replace('""', '"') for text, bare in _CELL.findall(line)]
            cells = quoted if len(quoted) == self.width or len(cells) != self.width else cells
        if len(cells) < self.width:
            # The last cell of a cut line may be cut too. The sample takes what there is.
            if names is not self.header and len(cells) <= max(places) + 1:
                return Fault.UNREADABLE
            cells += [""] * (self.width - len(cells))
        elif not self.width or (len(cells) > self.width and not tabs):
            return Fault.UNREADABLE
        cells += [self.date, ""]  # for the fields that this part of the file lacks
        return [cells[place] for place in places]


def json_table(lines: Lines, prefixed: bool = False, timed: bool = False) -> Table | None:
    """With `prefixed`, other text may come before an object. With `timed`, that gives the time."""
    record = partial(_record, prefixed=prefixed, timed=timed)
    records = [each for each in map(record, lines.head) if isinstance(each, dict)]
    document = len(records) == 1 and _is_document(records[0])
    if not records or 3 * len(records) < len(lines.head) or document:
        if _JSON.match("\n".join(lines.head[:2])):
            raise InputError(
                "it looks like JSON, but not like JSON Lines. Put one object on each line, "
                "as jq -c '.[]' does for a list."
            )
        return None
    columns = {_text(".".join(keys)): keys for each in records for keys in _leaves(each)}
    if not columns and not prefixed:
        raise InputError("its JSON objects hold no values. Put one request on each line.")

    def parse(names: list[str], line: str) -> list[str] | Fault:
        each = record(line)
        return each if isinstance(each, Fault) else [_cell(each, columns[name]) for name in names]

    table = _table("JSON Lines", lines, list(columns), parse)
    if not prefixed or timed:
        return table
    prefixes = [_OBJECT.split(line)[0] for line in lines.head]
    requests = sum(fields([], prefix) == [] for prefix in prefixes)
    if 2 * requests > len(records) or not any(map(holds_content, columns, table.sample)):
        return None  # the object is a mere field of the line
    stamped = any(field("time", f"{prefix}\0") for prefix in prefixes)
    if stamped and not {"date", "unix"} & {*table.kinds}:
        return json_table(lines, prefixed=True, timed=True)
    return table


def _is_document(record: dict[str, Any]) -> bool:
    """Whether one object holds all the rows: by their numbers, in a list, or column by column."""
    lists = [item for item in record.values() if item and isinstance(item, list)]
    if any(isinstance(item, dict) and "0" in item for item in record.values()):
        return True
    is_request = any(are_urls([_cell(record, keys)]) for keys in _leaves(record))
    return any(isinstance(item[0], dict | list) or not is_request for item in lists)


def _record(line: str, prefixed: bool = False, timed: bool = False) -> dict[str, Any] | Fault:
    if not line.strip(" \t\r[],"):  # a list with an object on each line is as good
        return Fault.BLANK
    start = found.start() if (found := _OBJECT.search(line)) else 0
    try:
        record, end = _decode(line, start)
    except (ValueError, RecursionError):
        return Fault.UNREADABLE
    if not found or "{" in line[end:] or (not prefixed and line[:start].strip(" \t[")):
        return Fault.UNREADABLE
    return {"time": field("time", line[:start] + "\0")} | record if timed else record


def unwrapped(lines: list[str]) -> list[str]:
    """The lines that Docker's json-file driver has wrapped in JSON."""
    return [_cell(_record(line), ("log",)).rstrip("\r\n") or line for line in lines]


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

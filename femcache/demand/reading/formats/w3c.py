"""W3C extended logs, as from IIS and CloudFront, whose `#Fields:` lines name the columns."""

import re
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter

from femcache.demand.reading.formats.grid import NoRows
from femcache.demand.reading.formats.lines import Lines
from femcache.demand.reading.table import Chunk, Fault, Table, transpose

_FIELDS = re.compile(r"#\s*fields[:\t]\s*(\S.*)", re.IGNORECASE)
_DATE = re.compile(r"#\s*(?:start-)?date:\s*(\S+)", re.IGNORECASE)
_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_PATHS, _QUERY = ("cs-uri-stem", "cs-uri-path"), "cs-uri-query"
# Each other name, and the fields that it may stand for.
_ALIASES = {
    "size": ("sc-bytes", "bytes"),
    "bytes": ("sc-bytes",),
    "user": ("c-ip",),
    "client": ("c-ip",),
    "node": ("x-edge-location", "s-computername", "s-ip"),
}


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
        for alias, fields in (_ALIASES | {"url": names, "content": names}).items()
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

"""What a line of any server's log holds. A field is known by its look, wherever it stands."""

import re

from femcache.demand.reading.evidence import DOMAIN, METHOD
from femcache.demand.reading.table import Fault

_URLS = (
    r'(?<![^ =])"[A-Z]{3,} (?P<url>[^\s"](?:(?!" ).)*?) HTTP/[\d.]+ *"(?![,;|\t])',
    rf'(?<![^ =\[])"?(?:{METHOD})"? +(?:https? \S+ )?(")?'
    r'(?P<url>(?:/|https?://)(?(1)[^"]*|[^\s"]*))',
    r'(?<![^ ])(?:path|ur[il])="?(?P<url>(?:/|https?://)[^\s"]*)',
)
_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M)?(?: ?(?:Z|UTC|GMT))?(?: ?[-+]\d\d:?\d\d\b)?"
_DAY = r"[A-Z][a-z]{2} +\d\d?"
_DATE = rf"\d{{1,4}}[-./]\w{{1,3}}[-./]\d{{1,4}}|\d\d? [A-Z][a-z]{{2}} \d{{4}}|{_DAY},? \d{{4}}"
_TIME = (
    rf"(?<![\w./])(?:({_DATE})(?:[T:_]|,? | - )({_CLOCK})"
    rf"|({_DAY}) ({_CLOCK})(?: [A-Z]{{3,4}})? ((?:19|20)\d\d)\b)"
)
_HEX = r"[\da-f]{1,4}"
_ADDRESS = rf"\d+(?:\.\d+){{3}}|[\da-f:]*::{_HEX}(?::{_HEX})*|{_HEX}(?::{_HEX}){{7}}"
_REPLY = r"\0(?: HTTP/[\d.]+)?\W+([1-5]\d\d)\b"
# Each field's patterns, the surest first. They see a NUL where the URL stood.
_FIELDS = {
    "time": (
        rf"^[^\0]*{_TIME}",  # the nearest, since a prefix may have a time of its own
        _TIME,
        r"(?<![^ =\[])(1\d{9}(?:\.\d+)?)\b(?=.*\0)",
        rf"\b({_DAY}) ({_CLOCK})",
    ),
    "client": (
        rf'\b(?i:client|client_ip|remote_addr|for|fwd)[=: ]+"?({_ADDRESS})(?![\w.]|:\d+\.)',
        rf"(?<![\w./])({_ADDRESS})(?![\w.]|:\d+\.| [\w.-]+(?:\[\d+\])?: )",  # not syslog's sender
    ),
    "method": (r'\b([A-Z]{3,})"? +(?:https? \S+ )?"?\0', rf"\b({METHOD})\b"),
    "status": (r'\bstatus[=: ]+"?(\d{3})\b', _REPLY, r"(?<!\S)([1-5]\d\d)(?![^\s)]| bytes| ms)"),
    "bytes": (
        r'(?i)(?:\[length |(?<![^ ])(?:length|bytes|size)[=:] ?"?)(\d+|-)',
        r"\0.*?\b(\d+) bytes",
        r'\0(?: HTTP/[\d.]+)?"? [1-5]\d\d (\d+|-)(?= \D|\s*$)',
        r' [1-5]\d\d(?: \d+)* (\d+)(?: - .*)? +"[A-Z]+ \0',
    ),
    "site": (
        r'\bhttps? (\S+) "?\0',
        r'(?i)(?<![^ \[])(?:http_|v)?host(?:=|: ?)"?([\w.:-]*\w)',
        rf"(?<![^ ])({DOMAIN}) (?:{_ADDRESS}) ",
        rf'\] ({DOMAIN}) "[A-Z]+ \0|(?<![^ ])"({DOMAIN})"',
        rf"[{{|]({DOMAIN})[|}}]",
    ),
}
_PATTERNS = {name: list(map(re.compile, each)) for name, each in (_FIELDS | {"url": _URLS}).items()}
_HEADERS = re.compile(r"\{[^{}\0]*\}")  # as HAProxy captures them; they may hold anything
COLUMNS = ["time", "client", "method", "url", "path", "status", "bytes", "site"]


def fields(names: list[str], line: str) -> list[str] | Fault:
    """Some of `COLUMNS`, if the line has a request."""
    if not (request := _search("url", line)):
        return Fault.of(line)
    whole = f"{line[: request.start('url')]}\0{line[request.end('url') :]}"
    rest = _HEADERS.sub("", whole)
    known = {"url": request["url"], "path": request["url"].partition("?")[0]}
    return [known.get(name) or field(name, whole if name == "site" else rest) for name in names]


def field(name: str, text: str) -> str:
    """A field other than the URL, or "" if the text has none."""
    parts = list(filter(None, match.groups())) if (match := _search(name, text)) else []
    if len(parts) == 3:  # ctime's year comes last
        parts = [*parts[0].split(), parts[2], parts[1]]
    return " ".join(parts)


def _search(name: str, text: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.search(text) for pattern in _PATTERNS[name])), None)

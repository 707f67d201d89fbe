"""What the name and the first cells of a column say about its role."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from statistics import mode

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading.times import TEXT, numeric_times, written_times
from femcache.demand.reading.values import as_number

# Where several columns have such names, the earlier pattern wins.
PERIOD = r"date|day|period|hour|minute|week|month|year|slot|step"
TIME = (
    r"time|time ?stamp|date ?time|date|ts|t",
    rf"{PERIOD}|epoch|when",
    r"(time|time ?stamp|ts) (s|sec|secs|seconds|ms|us|ns|utc|local|iso ?8601|unix)|"
    r"(unix|epoch|real|clock|event|arrival|access|log) ?(time|time ?stamp)|relative unix",
)
TIME_LIKE = r".*(time|time ?stamp|\bdate|\bts|\bat|\bunix|\bepoch|\bclock)\b.*|m?sec(ond)?s?"
DURATION = (
    r"(.* )?(latency|duration|elapsed|taken|delay|rtt|ttl|ttfb|first ?byte|age)( .*)?|"
    r"(.* )?(response|resp|request|req|service|processing|upstream|connect|fetch|load|watch|play|"
    r"wait|download|transfer|total|run|dwell|cpu|life) ?time( .*)?|time to .*"
)
# Dates of a content or a user, which say nothing of when it was requested.
OTHER_DATE = (
    r".*(modif|expir|publish|upload|release|birth|\bnext|\blast|\bprev|deadline|sign ?up).*"
)

_THING = r"content|item|object|obj|video|movie|film|file|track|song|asset|product"
_PART = r"article|page|doc|document|blob|photo|image|media|resource|chunk|segment|block"
_OF_REQUEST = r"((client|http|cs|full|original) )?((request|req) ?)?"
REQUEST = rf"{_OF_REQUEST}request( line)?"
CONTENT_ID = rf"({_THING}) ?id"
# Three families. Columns of two that disagree leave the content in doubt.
CONTENT = (
    (rf"({_THING}) ?(name|key|hash)?", rf"({_PART}) ?(id|name|key|hash)", r"page|article|resource"),
    (
        rf"(?!uri$){_OF_REQUEST}(url|uri)",
        rf"uri|{_OF_REQUEST}((url|uri) )?(path|stem)",
        r"(?!.*\b(refer+er|type|size|len|length|count|user|thumb\w*|avatar|log|redirect|upstream))"
        r"(.* )?(url|uri|path)( .*)?(?<!\b(?:uri|url) query)",
        REQUEST,
    ),
    (r"((cache|hashed|anon|anonymi[sz]ed) ?)?key( hash| id)?|sku|oid", r"lbn|lba|block( no)?"),
)
CONTENT_LIKE = (
    rf".* ({_THING}|{_PART}) ?id",
    rf"(({_THING}|{_PART}|show) )?title",
    r"show|episode",
)
VAGUE = r"id|name"

_SPAN = r"total|cumulative|hourly|daily|weekly|monthly|yearly|annual"
COUNT = (
    rf"((n|num|number of|count|sum|sum of|{_SPAN}) )?((page|video) ?)?"
    r"(counts?|(request|view|hit|download|play|click|visit|stream|listen)(s| ?count))"
    rf"( ({_SPAN}|sum|per (hour|day|week|month)))?|demand|n"
)
RANK = r"(.* )?(rank|ranking|position|pos|place)( .*)?"
COUNT_LIKE = r"(op|req|access|repeat) ?(count|cnt)|cnt|freq|frequency|accesses|reqs|repeats"

METHOD = "GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT|PURGE|PROPFIND|TRACE"
QUERY = r"(.* )?(query( ?string)?|args)"
# The name that the client asked for comes first. A bare `host` may be the client or the machine.
SITE = (
    r"(.* )?host header",
    r"(.* )?(http|cs|req|request|headers?|ur[il]|virtual|target) (host|host ?name|domain)",
    r"vhost|(web ?|s )?site( ?name)?|domain( name)?|server name|(.* )?authority",
)
DOMAIN = r"[\w.-]+\.[A-Za-z]{2,}(?::\d+)?"
CLIENT = r"(?!(server|s|upstream) )(.* )?(ip|addr|address|client|remote)( ?(ip|host|addr))?"
OF_REQUEST = r"(.* )?(method|status|ip|addr|client|agent)( .*)?"
_WHO = r"user|client|host|ip|node|region|session|category"
# In a table with a row a day, only these cannot be the titles of contents.
NO_TITLE = rf"({_WHO}) ?(id)?|(.* )?id|index|row|bytes|size|rating|status|response|latency|duration"
OTHER = (
    rf"(.* )?({_WHO}|customer|account|tenant|server|trace|span|transaction|request|req|event|row|"
    r"seq|sequence|uid|pid|index|unnamed)( ?(id|name|no|\d+))?( level \d+)?|"
    r"(.* )?(bytes|size|sz|len|length|rating|status|response|op|opcode|operation|method|verb|type|"
    r"version|protocol|flags?|hit|result|level|agent|refer+er|addr|port|pop|log|message|msg|"
    rf"rw|code)( .*)?|{DURATION}|{OTHER_DATE}"
)
TOTAL = re.compile(
    r"(?i)[\W_]*(?:sum|all|overall|(?P<sure>(?:grand |sub-? ?)?tota(?:ls?|le|al)|(?:ins)?gesamt|"
    r"summe|合計))(?: (?:all|g[eé]n[eé]ral|views|videos|pages|titles|items))?"
    r"(?: ?\(\D.*\)|: \d.*)?[\W_]*"
)
NOTES = r"remarks?|notes?|comments?|weekday"

_ANY_CONTENT = "|".join([CONTENT_ID, *(name for family in CONTENT for name in family), VAGUE])
ROLE = "|".join([_ANY_CONTENT, *CONTENT_LIKE, COUNT, COUNT_LIKE, OTHER])

type Cells = list[str]

_ATTRIBUTE = re.compile(
    r"gets?|set|put|post|head|delete|options|add|read|write|[rw]|(tcp_)?(hit|miss)|true|false|"
    r"(rest\.)\w+\.\w+|(text|image|video|audio|application|font)/[\w.+-]+(;.*)?|http/[\d.]+|"
    r"jpe?g|png|gif|webp|\d{1,3}(\.\d{1,3}){3}",
    re.IGNORECASE,
)
_URL = re.compile(r"([A-Z]+ )?(/|https?://).*")


@dataclass(eq=False)
class Column:
    index: int
    label: str
    name: str
    """In `words`, or empty."""
    kind: str
    cells: Cells

    def is_named(self, *patterns: str) -> bool:
        return bool(re.fullmatch("|".join(patterns), self.name))


class Columns(list[Column]):
    """Candidates for a role. Each method gives fewer of them."""

    def named(self, *patterns: str) -> "Columns":
        """Those that the first pattern to match any matches."""
        for pattern in map(re.compile, patterns):
            if found := Columns(column for column in self if pattern.fullmatch(column.name)):
                return found
        return Columns()

    def unnamed(self, *patterns: str) -> "Columns":
        pattern = re.compile("|".join(patterns))
        return Columns(column for column in self if not pattern.fullmatch(column.name))

    def of_kind(self, *kinds: str) -> "Columns":
        return Columns(column for column in self if column.kind in kinds)

    def where(self, test: Callable[[Cells], bool]) -> "Columns":
        return Columns(column for column in self if test(column.cells))

    def holding(self, pattern: str) -> "Columns":
        return Columns(column for column in self if _mostly(pattern, column.cells))


def words(name: str) -> str:
    """A name in lower case, with spaces for its punctuation and between its humps."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name[:200]).strip().lower()


def is_known(name: str) -> bool:
    """Whether a cell is a usual name of a column, and so shows a header."""
    # Paths and numbered ids are data, however much they sound like names.
    if not re.fullmatch(r"[#@]? ?[A-Za-z][A-Za-z_-]*( [A-Za-z]+)?", name.strip()):
        return False
    usual = [*TIME, _ANY_CONTENT, COUNT, "title|size|bytes|op|method|status|user|client|host|node"]
    return bool(re.fullmatch("|".join(usual), words(name)))


def is_header(line: str) -> bool:
    names = re.split(r"[\s,;|\"]+", line)
    return sum(map(is_known, names)) > 1 and not re.search(r"\d:\d|\{", line)


def holds_content(name: str, cells: Cells) -> bool:
    named = re.fullmatch("|".join([CONTENT_ID, *CONTENT[0], *CONTENT[1]]), words(name))
    return bool(named) or are_urls(cells)


def _mostly(pattern: re.Pattern[str] | str, cells: Cells) -> bool:
    return sum(bool(re.fullmatch(pattern, cell)) for cell in cells) > 0.8 * len(cells)


def may_be_ids(cells: Cells) -> bool:
    """They are not operations, media types, addresses or the like, which describe a request."""
    return not _mostly(_ATTRIBUTE, cells)


def vary(cells: Cells) -> bool:
    return len(set(cells)) > 1


def are_urls(cells: Cells) -> bool:
    return _mostly(_URL, cells)


def are_many(cells: Cells) -> bool:
    """Not so few distinct values that they are more likely categories than contents."""
    return len(cells) < 30 or len(set(cells)) > max(5, len(cells) / 10)


def repeat(cells: Cells) -> bool:
    return len(set(cells)) < 0.9 * len(cells)


def are_coarse(times: Cells) -> bool:
    """Whether rows share their times, as in a table of counts."""
    return len(set(times)) <= 0.6 * len(times)


def are_days(cells: Cells) -> bool:
    """Whether dates have no time of day, or only midnight."""
    return not any(":" in cell and not re.search(r"\D00:00(:00)?(?![:\d])", cell) for cell in cells)


def are_serials(name: str, numbers: np.ndarray) -> bool:
    """Whether the numbers of a column with these words for a name are a spreadsheet's dates."""
    named = {"date", "day", "week", "month"} & {*name.split()}
    return bool(named) and not np.any(abs(numbers - 45_000) > 20_000)


def agree(first: Cells, second: Cells) -> bool:
    """Whether two columns tell the same rows apart."""
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))


def describe(contents: Cells, cells: Cells) -> bool:
    """Whether recurring contents nearly always have the same cell, as they have the same size."""
    changes = len(set(zip(contents, cells, strict=True))) - len(set(contents))
    return changes < 0.2 * (len(contents) - len(set(contents)))


def _numbers(cells: Cells) -> NDArray[np.float64]:
    values = np.array(list(map(as_number, cells)))
    return values[np.abs(values) < 1e100]


def rise(cells: Cells) -> bool:
    """Whether numbers rise down the column, as the times of a log do but for a few."""
    steps = np.diff(_numbers(cells))
    return bool(np.sum(steps < 0) <= 0.25 * np.sum(steps > 0))


def exceed_one(cells: Cells) -> bool:
    return bool(np.any(_numbers(cells) > 1))


def number_the_rows(cells: Cells) -> bool:
    """Whether numbers mostly go up by one."""
    return bool(np.sum(np.diff(_numbers(cells)) == 1) >= max(0.5 * len(cells), 1))


def are_durations(cells: Cells) -> bool:
    """Whether numbers are in no order, and are small fractions or mostly far below the largest."""
    values = _numbers(cells)
    if min(np.sum(np.diff(values) < 0), np.sum(np.diff(values) > 0)) <= max(10, 0.3 * len(values)):
        return False
    small = values.max() < 10 and np.any(values % 1)
    return bool(small or np.median(values) - values.min() < 0.25 * np.ptp(values))


def are_recent(cells: Cells) -> bool:
    """Whether Unix times lie between 1990 and 2040, which sizes and offsets seldom all do."""
    seconds = moments(cells, "unix")
    seconds = seconds[seconds > 1e8]
    return seconds.size > 0 and bool(np.mean((seconds > 6.3e8) & (seconds < 2.2e9)) > 0.98)


def moments(cells: Cells, kind: str) -> NDArray[np.float64]:
    """Dates or Unix times in seconds, roughly: the order of day and month is a guess."""
    if kind == "date":
        texts = np.array(cells, TEXT)
        readings = [written_times(texts, order).values for order in ("ymd", "dmy", "mdy")]
        return max(readings, key=lambda values: np.isfinite(values).sum())
    return numeric_times(np.array(list(map(as_number, cells))), None).values


def are_periods(cells: Cells, kind: str) -> bool:
    """Whether dates or times of day are evenly spaced, by a minute or more."""
    if kind == "clock":
        return all(re.fullmatch(r"\d+:\d\d(:00)?\D*", cell) for cell in cells)
    times = moments(cells, kind)
    steps = np.diff(np.unique(times[np.isfinite(times)].round())).tolist() or [60]
    return mode(steps) >= 60 and 2 * steps.count(mode(steps)) >= len(steps)

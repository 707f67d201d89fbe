"""Which columns hold the time, the content and the count. A guess is right, or is a question."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from femcache.demand.periods import DAY
from femcache.demand.reading import evidence
from femcache.demand.reading.table import Table
from femcache.demand.reading.times import MONTH
from femcache.demand.reading.values import clean
from femcache.support.errors import InputError, suggest

_ZONE = re.compile(r"[-+]\d\d:?\d\d\]")

type Choice = str | int | None

# Three of the extras complete the time or the id, and a label marks the rows of totals.
EXTRAS = ("clock", "site", "query", "label")
_ROLES = ("time", "content", "count", "group", "size", "user", "node", *EXTRAS)
# What an option may say in place of a column.
_WORDS = {"time": "none", "count": "none", "content": "header"}


@dataclass(frozen=True)
class Options:
    choices: Mapping[str, Choice]
    cumulative: bool
    excluded: set[str]
    time_format: str | None
    decimal: str | None
    separator: str | None
    encoding: str | None


class Search:
    """`found` has the roles that are settled, None for one that the file lacks.

    `given` names those that the user settled.
    """

    def __init__(self, table: Table, given: set[str], found: dict[str, int | None]) -> None:
        self.table, self.given, self.found = table, given, found
        self.sample, self.kinds = table.sample, table.kinds
        self.words = [evidence.words(name) for name in table.header or [""] * len(self.kinds)]

    @property
    def free(self) -> list[int]:
        taken = set(self.found.values())
        return [column for column in range(len(self.kinds)) if column not in taken]

    def named(self, columns: list[int], *patterns: str) -> list[int]:
        """The columns that the first pattern to match any matches."""
        for pattern in patterns:
            if found := [column for column in columns if re.fullmatch(pattern, self.words[column])]:
                return found
        return []

    def unnamed(self, columns: list[int], *patterns: str) -> list[int]:
        """The columns that no pattern matches."""
        named = set(self.named(columns, "|".join(patterns)))
        return [column for column in columns if column not in named]

    def of_kind(self, columns: Iterable[int], *kinds: str) -> list[int]:
        return [column for column in columns if self.kinds[column] in kinds]

    def where(self, columns: Iterable[int], test: Callable[[list[str]], bool]) -> list[int]:
        return [column for column in columns if test(self.sample[column])]

    def keys(self, *columns: int) -> list[str]:
        """What tells rows apart: some columns, with any clock, site, node and user."""
        more = (self.found.get(role) for role in ("clock", "site", "node", "user"))
        cells = (self.sample[column] for column in (*columns, *more) if column is not None)
        return list(map("\n".join, zip(*cells, strict=True)))

    def is_daily(self) -> bool:
        time = self.found["time"]
        if time is None or self.found.get("clock") is not None:
            return False
        return self.kinds[time] == "date" and evidence.are_days(self.sample[time])

    def is_periodic(self) -> bool:
        """Whether the times are named as periods, or are dates on whole minutes."""
        if (time := self.found["time"]) is None:
            return False
        if (clock := self.found.get("clock")) is not None:
            return evidence.are_periods(self.sample[clock], "clock")
        if self.kinds[time] not in ("date", "unix"):
            return bool(self.named([time], evidence.PERIOD))
        return not np.nansum(evidence.moments(self.sample[time], self.kinds[time]) % 60)

    def is_table(self, *columns: int) -> bool:
        """Whether rows share their times, if any, yet no two at one time agree in the columns."""
        if (time := self.found["time"]) is None:
            return len(set(rows := self.keys(*columns))) == len(rows)
        clock, rows = self.found.get("clock"), self.keys(time, *columns)
        coarse = self.is_daily() or evidence.are_coarse(self.sample[clock or time])
        return coarse and len(set(rows)) == len(rows)

    def is_log(self, content: int) -> bool:
        """Whether rows are single requests: they have a method or a status, and are no totals."""
        replies = self.named(self.free, r".*(status|code|response)")
        signs = self.where(replies, partial(evidence.mostly, r"[1-5]\d\d"))
        signs += self.where(self.free, partial(evidence.mostly, rf"({evidence.METHOD})( .*)?"))
        timed = self.found["time"] is not None and not self.is_periodic()
        return bool(signs) and (timed or not self.is_table(content, *signs))

    def ask(self, role: str, otherwise: str = "", among: list[int] | None = None) -> InputError:
        """The question for a role, which lists the likely columns, or else all."""
        columns = among or range(len(self.sample))
        listed = ", ".join(
            f"{self.table.label(column)[:40]} ({''.join(self.sample[column][:1])[:40]!r})"
            for column in columns[:40]
        )
        return InputError(
            f"cannot tell which column holds the {role}. Give --{role} with a name or a number "
            f"from 1{otherwise}. The {'candidates' if among else 'columns'} are: "
            f"{listed}{', ...' * (len(columns) > 40)}."
        )


def named_contents(search: Search) -> list[int]:
    """The columns that are named as the content, and are equally likely to hold it."""
    filled = search.where(search.unnamed(search.free, evidence.COUNT), any)
    requests = search.named(filled, evidence.REQUEST)  # whole request lines, or else their numbers
    filled = search.unnamed(filled, evidence.REQUEST) + search.where(requests, evidence.are_urls)
    likely = search.where(filled, evidence.may_be_ids)
    varied = search.where(likely, evidence.vary)
    found = search.named(likely, evidence.CONTENT_ID)
    if set(found) & set(varied):
        return found
    # A column that starts with one value may be a constant, or what the file is sorted by.
    urls = search.where(varied, evidence.are_urls)
    if found:
        return found + urls
    for columns in ([varied] if urls else []) + [likely, filled]:
        found = [column for family in evidence.CONTENT for column in search.named(columns, *family)]
        if found := found or search.named(columns, evidence.CONTENT_ID, *evidence.CONTENT_LIKE):
            return found
    return []


def guess_content(search: Search) -> int:
    if found := named_contents(search):
        if all(evidence.agree(search.sample[found[0]], search.sample[at]) for at in found):
            return found[0]
        raise search.ask("content", among=found)
    filled = search.unnamed(search.where(search.free, any), evidence.COUNT, evidence.NOTES)
    others = search.unnamed(filled, evidence.COUNT_LIKE, evidence.OTHER, evidence.RANK)
    likely = search.where(others, evidence.may_be_ids)
    counted = search.found.get("count") is not None or search.named(search.free, evidence.COUNT)
    varied = [at for at in likely if counted or not evidence.are_few(search.sample[at])]
    urls = search.where(varied if len(likely) > 1 else likely, evidence.are_urls)
    vague = search.named(likely, "id", "name")
    recurring = search.where(search.named(likely, "id"), evidence.repeat)
    found = urls or (vague if counted or len(likely) == 1 else recurring)
    if not found and len(filled) == 1 and (len(search.kinds) == 1 or not search.table.header):
        found = others  # a bare list of ids, with or without times
    if len(found) != 1 or (len(filled) > 1 and search.where(found, evidence.number_the_rows)):
        raise search.ask("content", among=likely if len(likely) > 1 else None)
    return found[0]


def guess_time(search: Search) -> int | None:
    free = search.unnamed(search.free, evidence.OTHER_DATE)
    dates, stamps = search.of_kind(free, "date"), search.of_kind(free, "unix")
    instants = search.unnamed(free, evidence.DURATION)
    plain = search.named(search.of_kind(instants, "number"), evidence.TIME_LIKE)
    rising = search.where(plain, evidence.rise)
    plain = search.where(plain, evidence.vary)
    nameless = search.where(search.unnamed(stamps, evidence.ROLE), evidence.are_recent)
    found = (
        search.named(sorted(dates + stamps), *evidence.TIME, evidence.TIME_LIKE)
        or search.unnamed(dates, evidence.CONTENT_ID)
        or search.named(search.of_kind(free, "number", "clock", "text"), *evidence.TIME[:2])
        or search.named(search.of_kind(free, "clock", "text") + rising, *evidence.TIME)
        or search.where(nameless, evidence.rise)
        or search.where(rising, evidence.vary)
        or search.of_kind(instants, "clock")
    )
    latencies = search.where(search.named(plain, "time"), evidence.are_durations)
    found = [column for column in found if column not in latencies]
    if found and (time := _finest(search, found)) is not None:
        return time
    # Out of order, large numbers may as well be keys.
    has_content = (
        search.found.get("content") is not None
        or named_contents(search)
        or search.where(search.of_kind(free, "text"), evidence.may_be_ids)
    )
    if found or plain or (nameless and has_content):
        raise search.ask("time", ", or --time none for the order of the rows")
    return None


def _finest(search: Search, columns: list[int]) -> int | None:
    """Of several times, the first that is not a mere date, if they all tell the same moment."""
    if len(columns) == 1:
        return columns[0]
    if search.of_kind(columns, "date", "unix") != columns:
        return None
    days = search.where(search.of_kind(columns, "date"), evidence.are_days)
    best = min(columns, key=days.__contains__)
    times = {at: evidence.moments(search.sample[at], search.kinds[at]) for at in columns}
    for column in columns:
        slack = 1.6 * DAY if column in days and best not in days else 2.0  # a day has zones
        if np.mean(np.abs(times[column] - times[best]) <= slack) < 0.9:
            return None
    return best


def guess_clock(search: Search) -> int | None:
    """The column that completes the time: a time of day, or a zone that a space has cut off."""
    time, free = search.found["time"], search.free
    if time is None:
        return None
    if time + 1 in free and all(map(_ZONE.fullmatch, search.sample[time + 1][:5])):
        return time + 1
    if search.kinds[time] == "clock":  # it must not lose its date
        dates = search.unnamed(search.of_kind(free, "date"), evidence.OTHER_DATE)
        if days := search.where(dates, evidence.are_days):
            search.found["time"] = days[0]
            return time
        if search.where({time - 1, time - 2} & {*free}, partial(evidence.mostly, f"(?i){MONTH}")):
            raise InputError(
                "its dates are spread over several columns, and its times would lose them. "
                "Put quotes round each time, or give --time none."
            )
    clocks = search.unnamed(search.of_kind(free, "clock"), evidence.DURATION, "length")
    return clocks[0] if clocks and search.is_daily() else None


def guess_query(search: Search, content: int) -> int | None:
    """The column that has the rest of the URL. A search engine's queries are no such thing."""
    for column in search.named(search.free, evidence.QUERY):
        cells = [cell for cell in search.sample[column] if cell not in ("", "-")]
        plain = search.table.fixed or not cells or any(re.match(r"\?|\S*=", cell) for cell in cells)
        if plain and search.named([content], *evidence.CONTENT[1]):
            return column
    return None


def guess_site(search: Search, content: int) -> int | None:
    """The column of the sites on which the content's paths lie."""
    if not any(re.match(r"([A-Z]+ )?/", cell) for cell in search.sample[content]):
        return None
    if sites := search.named(search.where(search.free, any), *evidence.SITE):
        return sites[0]
    hosts = search.named(search.free, "host", "host ?name")
    hosts = search.where(hosts, partial(evidence.mostly, rf"{evidence.DOMAIN}|localhost.*|-?"))
    columns = list(range(len(search.kinds)))
    # The Common Log Format calls its client the host, and follows it with a login name.
    if not hosts or search.named(columns, "log ?name|ident|rfc ?931|auth ?user"):
        return None
    varies = evidence.vary(search.sample[hosts[0]])
    if search.named(hosts, "host") and (search.named(columns, evidence.CLIENT) or not varies):
        return hosts[0]
    if not varies:  # loggers call their own machine the hostname
        return None
    host, path = map(search.table.label, (hosts[0], content))
    raise InputError(
        f"column {host} may name the site, which is part of a content's id, or else a client or "
        f"a machine. Give --content {host}+{path} if it is the site, and else --content path."
    )


def guess_count(search: Search, content: int, cumulative: bool) -> int | None:
    """The column that is named as the count. Other numbers that may be counts raise a question."""
    if search.table.fixed:
        return None
    free, words = search.free, search.of_kind(search.free, "text")
    named = search.named(free, evidence.COUNT)
    numbers = search.where(search.of_kind(free, "number"), evidence.exceed_one)
    known = (evidence.ROLE, evidence.NO_TITLE, evidence.TIME_LIKE, "")
    unknown = search.unnamed(numbers, *known) if search.table.header else numbers
    is_table = search.is_table(content, *search.where(words, evidence.repeat))
    if not cumulative and search.is_log(content):
        # A server numbers its requests, and counts the hits that its cache has had.
        serials = search.where(numbers, evidence.rise) + search.named(numbers, "request count|hits")
        doubtful = [column for column in named if column in numbers and column not in serials]
    elif len(named) == 1 and (
        cumulative or is_table or not search.named(free, evidence.OF_REQUEST)
    ):
        return named[0]
    else:
        if {"time", "content"} <= search.given and not (is_table and search.is_periodic()):
            unknown = []  # the user has named all that a trace needs
        elif not is_table:  # a log's other numbers describe its requests, but a lone one may not
            sizes = search.where(unknown, partial(evidence.describe, search.sample[content]))
            unknown = [] if sizes or len(search.where(free, any)) > 1 else unknown
        doubtful = named or search.named(numbers, evidence.COUNT_LIKE) or unknown
    if not doubtful:
        return None
    candidates = search.unnamed(doubtful, evidence.RANK)
    ranks = " (a rank is no count)" * (candidates != doubtful)
    raise search.ask("count", f"{ranks}, or --count none if each row is one request", candidates)


def guess_series(search: Search) -> list[int]:
    """The contents' columns, if the table has one row a time and one column a content."""
    header, free = search.table.header, search.free
    notes = search.named(search.of_kind(free, "text"), evidence.NOTES)
    columns = [column for column in free if column not in notes and header and header[column]]
    possible = columns and not {"count", "group", "size"} & search.given
    if "content" in search.given and not possible:
        raise InputError(
            "--content header needs a name above each content's column, and goes with none of "
            "--count, --group and --size."
        )
    if "content" not in search.given and not (possible and _is_wide(search, columns)):
        return []
    for column in sorted(set(search.of_kind(free, "number", "unix")).difference(columns)):
        if not evidence.number_the_rows(search.sample[column]):
            raise InputError(f"column {column + 1} has numbers but no name. Name it, or delete it.")
    return columns


def _is_wide(search: Search, columns: list[int]) -> bool:
    time, daily = search.found["time"], search.is_daily()
    if time is None or search.of_kind(columns, "text", "date", "clock"):
        return False
    if evidence.are_coarse(search.keys(time)):
        return False
    if len(columns) == 1 and search.named(columns, evidence.COUNT):
        return True
    # One row a day is no log, so there a column named Video is a content.
    roles = (evidence.CONTENT_ID, evidence.COUNT, evidence.NO_TITLE)
    titles = search.unnamed(columns, *(roles if daily and len(columns) > 1 else [evidence.ROLE]))
    if len(search.unnamed(titles, r"(\w+ly |chart )?(rank|position)")) < 0.9 * len(columns):
        return False
    plain = search.kinds[time] == "number"
    if daily or len(columns) >= 10 or (plain and search.named([time], evidence.PERIOD)):
        return True
    steps = search.found["clock"] or time
    if plain or not evidence.are_periods(search.sample[steps], search.kinds[steps]):
        raise search.ask("content", ", or --content header if each column is one")
    return True


@dataclass(frozen=True)
class Roles:
    """The column of each role. A wide table has no content, but a column of `series` for each."""

    columns: dict[str, int]
    series: list[int]
    paths: bool
    """Whether a URL stands for its path alone."""

    def labels(self, table: Table) -> dict[str, str]:
        return {role: table.label(column) for role, column in self.columns.items()}


def find_roles(table: Table, options: Options) -> Roles:
    """Follow the user's choices, by role, and recognise the rest or ask for it."""
    choices, wanted = dict(options.choices), str(options.choices["content"]).lower()
    names = [name.lower() for name in table.header or ()]
    if wanted == "path" and wanted not in names:
        choices["content"] = None
    elif "+" in wanted and wanted not in names:
        choices["site"], choices["content"] = str(choices["content"]).split("+", 1)
    given = {role: _index(table, role, c) for role, c in choices.items() if c is not None}
    main = [given[role] for role in _WORDS if given.get(role) is not None]
    if len(set(main)) < len(main):
        raise InputError("--time, --content and --count must name different columns.")
    found = {role: column for role, column in table.fixed.items() if column not in main} | given
    if found.get("time") != table.fixed.get("time"):
        found.pop("clock", None)
    search = Search(table, set(given), found)
    if "time" not in found:
        found["time"] = guess_time(search)
    if "clock" not in found:
        found["clock"] = guess_clock(search)
    series = guess_series(search) if found.get("content") is None else []
    if not series and "content" not in found:
        found["content"] = guess_content(search)
    if (content := found.get("content")) is not None:
        if wanted != "path" and "site" not in found:
            found["site"] = guess_site(search, content)
        whole = "content" not in given or "site" in given or wanted in table.aliases
        if wanted != "path" and whole:
            found["query"] = guess_query(search, content)
        if "count" not in found:
            found["count"] = guess_count(search, content, options.cumulative)
    if not series and options.cumulative and found["count"] is None:
        raise search.ask("count")
    if series or found["count"] is not None:
        labels = (at for at in search.free if any(map(evidence.TOTAL.fullmatch, table.sample[at])))
        found["label"] = next(labels, None)
    if found["time"] is None and "time" not in given:
        table.notes.append("it has no time column (see --time), so row order stands for time.")
    columns = {role: at for role in _ROLES if (at := found.get(role)) is not None}
    return Roles(columns, series, paths=wanted == "path")


def _index(table: Table, role: str, choice: str | int) -> int | None:
    name, width, header = clean(str(choice)), len(table.kinds), table.header or []
    for fold in (str, str.casefold) if isinstance(choice, str) else ():
        found = [column for column, title in enumerate(header) if fold(title) == fold(name)]
        if len(found) > 1:
            raise InputError(f"--{role} {choice}: several columns have that name. Give a number.")
        if found:
            return found[0]
    if name.isdecimal() and len(name) < 10 and 1 <= int(name) <= width:
        return int(name) - 1
    if name.lower() in table.aliases:
        return header.index(table.aliases[name.lower()])
    if name == _WORDS.get(role):
        return None
    role = "content" if role == "site" else role
    hint = suggest(name, header[:40]) if header else "The file has no header."
    raise InputError(f"--{role} {choice}: no such column. {hint} Numbers run from 1 to {width}.")

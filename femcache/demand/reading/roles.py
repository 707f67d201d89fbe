"""Which columns hold the time, the content and the count. A guess is right, or is a question."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from femcache.demand.periods import DAY
from femcache.demand.reading import evidence
from femcache.demand.reading.evidence import Column, Columns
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

    def __init__(self, table: Table, given: set[str], settled: dict[str, int | None]) -> None:
        self.table, self.given = table, given
        names = map(evidence.words, table.header or [""] * len(table.kinds))
        self.all = Columns(
            Column(at, table.label(at), name, table.kinds[at], table.sample[at])
            for at, name in enumerate(names)
        )
        self.found = {role: None if at is None else self.all[at] for role, at in settled.items()}

    @property
    def free(self) -> Columns:
        taken = set(self.found.values())
        return Columns(column for column in self.all if column not in taken)

    def keys(self, *columns: Column) -> list[str]:
        """What tells rows apart: some columns, with any clock, site, node and user."""
        more = (self.found.get(role) for role in ("clock", "site", "node", "user"))
        cells = (column.cells for column in (*columns, *more) if column)
        return list(map("\n".join, zip(*cells, strict=True)))

    def steps(self, time: Column) -> Column:
        """What shows how far apart rows are: the clock, if there is one."""
        return self.found["clock"] or time

    def is_daily(self) -> bool:
        time = self.found["time"]
        if not time or self.found.get("clock"):
            return False
        if time.kind == "number" and all(map(str.isdecimal, time.cells)):
            return evidence.are_serials(time.name, np.array(time.cells, float))
        return time.kind == "date" and evidence.are_days(time.cells)

    def is_periodic(self) -> bool:
        """Whether the times are named as periods, or are dates on whole minutes."""
        time, clock = self.found["time"], self.found["clock"]
        if not time:
            return False
        if clock:
            return evidence.are_periods(clock.cells, "clock")
        if time.kind not in ("date", "unix"):
            return time.is_named(evidence.PERIOD)
        return not np.nansum(evidence.moments(time.cells, time.kind) % 60)

    def is_table(self, *columns: Column) -> bool:
        """Whether rows share their times, if any, yet no two at one time agree in the columns."""
        time = self.found["time"]
        rows = self.keys(time, *columns) if time else self.keys(*columns)
        coarse = not time or self.is_daily() or evidence.are_coarse(self.steps(time).cells)
        return coarse and len(set(rows)) == len(rows)

    def is_log(self, content: Column) -> bool:
        """Whether rows are single requests: they have a method or a status, and are no totals."""
        signs = self.free.named(r".*(status|code|response)").holding(r"[1-5]\d\d")
        signs += self.free.holding(rf"({evidence.METHOD})( .*)?")
        timed = bool(self.found["time"]) and not self.is_periodic()
        return bool(signs) and (timed or not self.is_table(content, *signs))

    def ask(self, role: str, otherwise: str = "", among: list[Column] | None = None) -> InputError:
        """The question for a role, which lists the likely columns, or else all."""
        columns = among or self.all
        listed = ", ".join(f"{c.label[:40]} ({''.join(c.cells[:1])[:40]!r})" for c in columns[:40])
        return InputError(
            f"cannot tell which column holds the {role}. Give --{role} with a name or a number "
            f"from 1{otherwise}. The {'candidates' if among else 'columns'} are: "
            f"{listed}{', ...' * (len(columns) > 40)}."
        )


def named_contents(search: Search) -> list[Column]:
    """The columns that are named as the content, and are equally likely to hold it."""
    filled = search.free.unnamed(evidence.COUNT).where(any)
    requests = filled.named(evidence.REQUEST)  # whole request lines, or else their numbers
    filled = Columns(filled.unnamed(evidence.REQUEST) + requests.where(evidence.are_urls))
    likely = filled.where(evidence.may_be_ids)
    varied = likely.where(evidence.vary)
    urls = varied.where(evidence.are_urls)
    if ids := likely.named(evidence.CONTENT_ID):
        # A column that starts with one value may be a constant, or what the file is sorted by.
        return ids if ids.where(evidence.vary) else ids + urls
    for columns in ([varied] if urls else []) + [likely, filled]:
        found = [column for family in evidence.CONTENT for column in columns.named(*family)]
        if found := found or columns.named(evidence.CONTENT_ID, *evidence.CONTENT_LIKE):
            return found
    return []


def guess_content(search: Search) -> Column:
    if named := named_contents(search):
        if all(evidence.agree(named[0].cells, column.cells) for column in named):
            return named[0]
        raise search.ask("content", among=named)
    filled = search.free.where(any).unnamed(evidence.COUNT, evidence.NOTES)
    others = filled.unnamed(evidence.COUNT_LIKE, evidence.OTHER, evidence.RANK)
    likely = others.where(evidence.may_be_ids)
    if search.found.get("count") or search.free.named(evidence.COUNT) or len(likely) == 1:
        found = likely.where(evidence.are_urls) or likely.named("id", "name")
    else:
        urls = likely.where(evidence.are_many).where(evidence.are_urls)
        found = urls or likely.named("id").where(evidence.repeat)
    if not found and len(filled) == 1 and (len(search.all) == 1 or not search.table.header):
        found = others  # a bare list of ids, with or without times
    if len(found) != 1 or (len(filled) > 1 and found.where(evidence.number_the_rows)):
        raise search.ask("content", among=likely if len(likely) > 1 else None)
    return found[0]


def guess_time(search: Search) -> Column | None:
    free = search.free.unnamed(evidence.OTHER_DATE)
    instants = free.unnamed(evidence.DURATION)
    plain = instants.of_kind("number").named(evidence.TIME_LIKE)
    rising, varying = plain.where(evidence.rise), plain.where(evidence.vary)
    nameless = free.of_kind("unix").unnamed(evidence.ROLE).where(evidence.are_recent)
    found = (
        free.of_kind("date", "unix").named(*evidence.TIME, evidence.TIME_LIKE)
        or free.of_kind("date").unnamed(evidence.CONTENT_ID)
        or free.of_kind("number", "clock", "text").named(*evidence.TIME[:2])
        or Columns(free.of_kind("clock", "text") + rising).named(*evidence.TIME)
        or nameless.where(evidence.rise)
        or rising.where(evidence.vary)
        or instants.of_kind("clock")
    )
    latencies = varying.named("time").where(evidence.are_durations)
    found = Columns(column for column in found if column not in latencies)
    if found and (time := _finest(found)):
        return time
    # Out of order, large numbers may as well be keys.
    texts = free.of_kind("text").where(evidence.may_be_ids)
    has_content = search.found.get("content") or named_contents(search) or texts
    if found or varying or (nameless and has_content):
        raise search.ask("time", ", or --time none for the order of the rows")
    return None


def _finest(columns: Columns) -> Column | None:
    """Of several times, the first that is not a mere date, if they all tell the same moment."""
    if len(columns) == 1:
        return columns[0]
    if columns.of_kind("date", "unix") != columns:
        return None
    days = columns.of_kind("date").where(evidence.are_days)
    best = min(columns, key=days.__contains__)
    times = {column: evidence.moments(column.cells, column.kind) for column in columns}
    for column in columns:
        slack = 1.6 * DAY if column in days and best not in days else 2.0  # a day has zones
        if np.mean(np.abs(times[column] - times[best]) <= slack) < 0.9:
            return None
    return best


def guess_clock(search: Search) -> Column | None:
    """The column that completes the time: a time of day, or a zone that a space has cut off."""
    time, free = search.found["time"], search.free
    if not time:
        return None
    for column in free:
        if column.index == time.index + 1 and all(map(_ZONE.fullmatch, column.cells[:5])):
            return column
    if time.kind == "clock":  # it must not lose its date
        if days := free.of_kind("date").unnamed(evidence.OTHER_DATE).where(evidence.are_days):
            search.found["time"] = days[0]
            return time
        before = Columns(column for column in free if time.index - column.index in (1, 2))
        if before.holding(f"(?i){MONTH}"):
            raise InputError(
                "its dates are spread over several columns, and its times would lose them. "
                "Put quotes round each time, or give --time none."
            )
    clocks = free.of_kind("clock").unnamed(evidence.DURATION, "length")
    return clocks[0] if clocks and search.is_daily() else None


def guess_query(search: Search, content: Column) -> Column | None:
    """The column that has the rest of the URL. A search engine's queries are no such thing."""
    for column in search.free.named(evidence.QUERY):
        cells = [cell for cell in column.cells if cell not in ("", "-")]
        plain = search.table.fixed or not cells or any(re.match(r"\?|\S*=", cell) for cell in cells)
        if plain and content.is_named(*evidence.CONTENT[1]):
            return column
    return None


def guess_site(search: Search, content: Column) -> Column | None:
    """The column of the sites on which the content's paths lie."""
    if not any(re.match(r"([A-Z]+ )?/", cell) for cell in content.cells):
        return None
    if sites := search.free.where(any).named(*evidence.SITE):
        return sites[0]
    hosts = search.free.named("host", "host ?name").holding(rf"{evidence.DOMAIN}|localhost.*|-?")
    # The Common Log Format calls its client the host, and follows it with a login name.
    if not hosts or search.all.named("log ?name|ident|rfc ?931|auth ?user"):
        return None
    host, varies = hosts[0], evidence.vary(hosts[0].cells)
    if host.is_named("host") and (search.all.named(evidence.CLIENT) or not varies):
        return host
    if not varies:  # loggers call their own machine the hostname
        return None
    raise InputError(
        f"column {host.label} may name the site, which is part of a content's id, or else a client "
        f"or a machine. Give --content {host.label}+{content.label} if it is the site, and else "
        "--content path."
    )


def guess_count(search: Search, content: Column, cumulative: bool) -> Column | None:
    """The column that is named as the count. Other numbers that may be counts raise a question."""
    if search.table.fixed:
        return None
    free = search.free
    named, numbers = free.named(evidence.COUNT), free.of_kind("number").where(evidence.exceed_one)
    known = (evidence.ROLE, evidence.NO_TITLE, evidence.TIME_LIKE, "")
    unknown = numbers.unnamed(*known) if search.table.header else numbers
    is_table = search.is_table(content, *free.of_kind("text").where(evidence.repeat))
    if not cumulative and search.is_log(content):
        # A server numbers its requests, and counts the hits that its cache has had.
        serials = numbers.where(evidence.rise) + numbers.named("request count|hits")
        doubtful = Columns(c for c in named if c in numbers and c not in serials)
    elif len(named) == 1 and (cumulative or is_table or not free.named(evidence.OF_REQUEST)):
        return named[0]
    else:
        if {"time", "content"} <= search.given and not (is_table and search.is_periodic()):
            unknown = Columns()  # the user has named all that a trace needs
        elif not is_table:  # a log's other numbers describe its requests, but a lone one may not
            sizes = unknown.where(partial(evidence.describe, content.cells))
            unknown = Columns() if sizes or len(free.where(any)) > 1 else unknown
        doubtful = named or numbers.named(evidence.COUNT_LIKE) or unknown
    if not doubtful:
        return None
    candidates = doubtful.unnamed(evidence.RANK)
    ranks = " (a rank is no count)" * (candidates != doubtful)
    raise search.ask("count", f"{ranks}, or --count none if each row is one request", candidates)


def guess_series(search: Search) -> list[int]:
    """The contents' columns, if the table has one row a time and one column a content."""
    header, free = search.table.header, search.free
    notes = free.of_kind("text").named(evidence.NOTES)
    columns = Columns(c for c in free if header and header[c.index] and c not in notes)
    possible = columns and not {"count", "group", "size"} & search.given
    if "content" in search.given and not possible:
        raise InputError(
            "--content header needs a name above each content's column, and goes with none of "
            "--count, --group and --size."
        )
    if "content" not in search.given and not (possible and _is_wide(search, columns)):
        return []
    for column in free.of_kind("number", "unix"):
        if header and not header[column.index] and not evidence.number_the_rows(column.cells):
            raise InputError(
                f"column {column.label} has numbers but no name. Name it, or delete it."
            )
    return [column.index for column in columns]


def _is_wide(search: Search, columns: Columns) -> bool:
    time, daily = search.found["time"], search.is_daily()
    if not time or columns.of_kind("text", "date", "clock"):
        return False
    if evidence.are_coarse(search.keys(time)):
        return False
    if len(columns) == 1 and columns.named(evidence.COUNT):
        return True
    # One row a day is no log, so there a column named Video is a content.
    roles = (evidence.CONTENT_ID, evidence.COUNT, evidence.NO_TITLE)
    titles = columns.unnamed(*(roles if daily and len(columns) > 1 else [evidence.ROLE]))
    if len(titles.unnamed(r"(\w+ly |chart )?(rank|position)")) < 0.9 * len(columns):
        return False
    plain = time.kind == "number"
    if daily or len(columns) >= 10 or (plain and time.is_named(evidence.PERIOD)):
        return True
    steps = search.steps(time)
    if plain or not evidence.are_periods(steps.cells, steps.kind):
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
    settled = {role: column for role, column in table.fixed.items() if column not in main} | given
    if settled.get("time") != table.fixed.get("time"):
        settled.pop("clock", None)
    search = Search(table, set(given), settled)
    found = search.found
    if "time" not in found:
        found["time"] = guess_time(search)
    if "clock" not in found:
        found["clock"] = guess_clock(search)
    series = guess_series(search) if found.get("content") is None else []
    if not series and "content" not in found:
        found["content"] = guess_content(search)
    if content := found.get("content"):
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
        labels = (c for c in search.free if any(map(evidence.TOTAL.fullmatch, c.cells)))
        found["label"] = next(labels, None)
    if found["time"] is None and "time" not in given:
        table.notes.append("it has no time column (see --time), so row order stands for time.")
    columns = {role: column.index for role in _ROLES if (column := found.get(role))}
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

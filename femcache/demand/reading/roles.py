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

_ROLES = ("time", "clock", "content", "query", "count", "group", "size", "user", "node")
# What an option may say in place of a column.
_WORDS = {"time": "none", "count": "none", "content": "header"}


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
        """What tells rows apart: some columns, with the clock, node and user if there are any."""
        more = (self.found.get(role) for role in ("clock", "node", "user"))
        cells = (self.sample[column] for column in (*columns, *more) if column is not None)
        return list(map("\n".join, zip(*cells, strict=True)))

    def is_daily(self) -> bool:
        time = self.found["time"]
        if time is None or self.found.get("clock") is not None:
            return False
        return self.kinds[time] == "date" and evidence.are_days(self.sample[time])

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
        time, seconds = self.found["time"], 0.0
        if signs and time is not None and self.kinds[time] in ("date", "unix"):
            seconds = np.nansum(evidence.moments(self.sample[time], self.kinds[time]) % 60)
        return bool(signs and (seconds or not self.is_table(content, *signs)))

    def note(self, message: str) -> None:
        self.table.notes.append(message)

    def ask(self, role: str, option: str, otherwise: str = "") -> InputError:
        columns = ", ".join(
            f"{self.table.label(column)[:40]} ({''.join(cells[:1])[:40]!r})"
            for column, cells in enumerate(self.sample[:40])
        )
        return InputError(
            f"cannot tell which column holds the {role}. Give {option} with a name or a number "
            f"from 1{otherwise}. The columns are: {columns}{', ...' * (len(self.sample) > 40)}."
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
    sample = search.sample
    if found := named_contents(search):
        sure = all(evidence.agree(sample[found[0]], sample[column]) for column in found)
        content = found[0] if sure else None
    else:
        content = _by_elimination(search)
    if content is None:
        raise search.ask("content", "--content")
    return content


def _by_elimination(search: Search) -> int | None:
    filled = search.where(search.free, any)
    left = search.unnamed(
        filled, evidence.COUNT, evidence.COUNT_LIKE, evidence.OTHER, evidence.NOTES
    )
    if len(filled) == 1:
        return next(iter(left), None)
    left = candidates = search.where(left, evidence.may_be_ids)
    counted = search.found.get("count") is not None or bool(search.named(filled, evidence.COUNT))
    urls = search.where(left, evidence.are_urls)
    if not urls and (vague := search.named(left, "id", "name")):
        cells = search.sample[vague[0]]
        recurs = search.words[vague[0]] == "id" and evidence.repeat(cells)
        sure = counted or recurs or len(left) == 1
        return vague[0] if sure and not evidence.number_the_rows(cells) else None
    # Of a word and a number, the number is the count, or else the user is asked what it is.
    words = search.of_kind(left, "text", "empty")
    paired = len(filled) == 2 and len(words) == len(search.of_kind(filled, "number")) == 1
    paired = paired and "count" not in search.found
    left = urls or (words if paired else left)
    if not left and counted:  # a table by region or category
        left = search.of_kind(search.unnamed(filled, evidence.COUNT, evidence.NOTES), "text")
    if len(left) != 1:
        return None
    cells = search.sample[left[0]]
    table = counted or (paired and search.found["time"] is not None and search.is_table(left[0]))
    sure = table or len(urls) == len(candidates) == 1
    if not sure and (evidence.are_few(cells) or evidence.number_the_rows(cells)):
        return None
    if not (table and len(filled) == 2):
        name = search.table.label(left[0])
        search.note(f"took column {name} for the content. If it is not, give --content.")
    return left[0]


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
    if found and (time := _finest(search, found)) is not None:
        return time
    # Out of order, large numbers may as well be keys.
    has_content = (
        search.found.get("content") is not None
        or named_contents(search)
        or search.where(free, evidence.are_urls)
    )
    keys = search.where(nameless, evidence.recur_unevenly)
    words = search.of_kind(free, "text") if len(free) == 2 else []
    if not found and len(nameless) == 1 and not keys and (has_content or words):
        search.note(
            f"took column {search.table.label(nameless[0])} for the time, though it is out of "
            "order. If it is not, give --time, or --time none for the order of the rows."
        )
        return nameless[0]
    if found or plain or (nameless and has_content):
        raise search.ask("time", "--time", ", or --time none for the order of the rows")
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
    if evidence.mostly(rf"(?i){MONTH} \d+ 2000 .*", search.sample[time]):
        search.note("its dates seem to have no year, and lie in 2000. Split it at each New Year.")
    if time + 1 in free and all(map(_ZONE.fullmatch, search.sample[time + 1][:5])):
        return time + 1
    if search.kinds[time] == "clock":  # it must not lose its date
        dates = search.unnamed(search.of_kind(free, "date"), evidence.OTHER_DATE)
        if days := search.where(dates, evidence.are_days):
            search.found["time"] = days[0]
            return time
        if search.where({time - 1, time - 2} & {*free}, partial(evidence.mostly, f"(?i){MONTH}")):
            cut = "its dates are spread over several columns, and its times would lose them."
            if "time" not in search.given:
                raise InputError(f"{cut} Put quotes round each time, or give --time none.")
            search.note(f"{cut} Put quotes round each time to keep them.")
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


def note_sites(search: Search, content: int) -> None:
    columns = list(range(len(search.kinds)))
    sites = search.named(columns, evidence.SITE)
    if not search.named(columns, r"(.* )?(ip|addr|address|client|remote)( .*)?"):
        sites = search.unnamed(sites, "host")  # then that is the client
    paths = evidence.mostly(r"([A-Z]+ )?/.*|-?", search.sample[content])
    if paths and search.where(sites, evidence.are_several_sites):
        search.note(
            "it logs several sites, whose equal paths count as one content. "
            "To tell them apart, split the log by site."
        )


def note_row_order(search: Search) -> None:
    numbers = search.unnamed(search.of_kind(search.free, "number", "unix"), evidence.ROLE)
    dates = search.named(search.of_kind(search.free, "date", "unix"), evidence.OTHER_DATE)
    hint = " If one of its other columns is the time, give --time." * bool(numbers or dates)
    search.note(f"it has no time column, so the order of its rows stands for time.{hint}")


def guess_count(search: Search, cumulative: bool) -> int | None:
    table, free, content = search.table, search.free, search.found["content"]
    if table.fixed or content is None:
        return None
    table_like = search.found["time"] is not None and search.is_table(content)
    # Who names the time and the content has named all that they want, and a log has no counts.
    literal = not cumulative and ({"time", "content"} <= search.given or search.is_log(content))
    named = search.named(free, evidence.COUNT)
    if not cumulative and search.named(free, evidence.OF_REQUEST):  # serial numbers count nothing
        named = [at for at in named if not evidence.number_the_rows(search.sample[at])]
    if named and not literal:
        # Beside a client or a status, hits may be those that the cache has had.
        in_log = search.named(named, "hits") and search.named(free, evidence.OF_REQUEST)
        if len(named) > 1 or (in_log and not table_like):
            raise search.ask("count", "--count", ", or --count none if each row is a request")
        return named[0]
    likely = search.where(search.named(free, evidence.COUNT_LIKE), evidence.exceed_one)
    lone = [] if literal else _lone_number(search)
    unused = [] if named or likely or lone else _unused_numbers(search, content)
    if not (doubtful := named or likely or lone or unused):
        return None
    name = table.label(doubtful[0])
    if lone and table_like:
        search.note(f"took column {name} for the counts. If rows are requests, give --count none.")
        return lone[0]
    cells = search.sample[content]
    is_log = evidence.repeat(cells) and evidence.vary(cells)
    if literal or unused or ("content" in search.given and (likely or is_log)):
        search.note(f"each row counts as one request. To add up {name}, give --count {name}.")
        return None
    raise InputError(
        f"column {name} may hold counts, or something else such as sizes or ids. Give --count "
        f"{name}, or --count none to count each row as one request. The content is column "
        f"{table.label(content)}, unless --content names another."
    )


def _unused_numbers(search: Search, content: int) -> list[int]:
    """The columns that may be counts, if no row repeats the words of another, as in a table."""
    numbers = search.unnamed(search.of_kind(search.free, "number"), evidence.ROLE)
    listed = search.is_table(content, *search.of_kind(search.free, "text"))
    return search.where(numbers, evidence.exceed_one) if listed else []


def _lone_number(search: Search) -> list[int]:
    """The only column left, if it holds numbers and its name does not say of what."""
    rest = [column for column in search.free if search.kinds[column] != "empty"]
    if len(rest) != 1 or (search.table.header and not search.table.header[rest[0]]):
        return []
    if search.named(rest, evidence.COUNT_LIKE):
        return rest
    known = (evidence.ROLE, evidence.NO_TITLE, evidence.TIME_LIKE)
    return search.unnamed(search.of_kind(rest, "number"), *known)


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
        search.note(f"column {column + 1} has no name; skipped. Name it if it is a content.")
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
    if len(titles) < 0.9 * len(columns):
        return False
    plain = search.kinds[time] == "number"
    if daily or len(columns) >= 10 or (plain and search.named([time], evidence.PERIOD)):
        return True
    steps = search.found["clock"] or time
    if (
        not evidence.are_periods(search.sample[steps], search.kinds[steps])
        or evidence.look_like_ids([search.sample[column] for column in columns])
        or (plain and len(columns) == 1)
    ):
        raise search.ask("content", "--content", ", or --content header if each column is one")
    if plain:
        search.note(
            "took each column for one content's counts, as with --content header. "
            "If each row is a request, name the column of ids with --content."
        )
    return True


@dataclass(frozen=True)
class Roles:
    """The column of each role. A wide table has no content, but a column of `series` for each."""

    columns: dict[str, int]
    series: list[int]

    def labels(self, table: Table) -> dict[str, str]:
        return {role: table.label(column) for role, column in self.columns.items()}


def find_roles(table: Table, choices: Mapping[str, Choice], cumulative: bool) -> Roles:
    """Follow the user's choices, by role, and recognise the rest or ask for it."""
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
        note_sites(search, content)
        if "content" not in given or str(choices["content"]).lower() in table.aliases:
            found["query"] = guess_query(search, content)
    if not series and "count" not in found:
        found["count"] = guess_count(search, cumulative)
    if not series and cumulative and found["count"] is None:
        raise search.ask("counter", "--count")
    if found["time"] is None and "time" not in given:
        note_row_order(search)
    return Roles({role: at for role in _ROLES if (at := found.get(role)) is not None}, series)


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
    hint = suggest(name, header[:40]) if header else "The file has no header."
    raise InputError(f"--{role} {choice}: no such column. {hint} Numbers run from 1 to {width}.")

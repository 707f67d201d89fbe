"""The roles of a table's columns, from the user's choices and from guesses."""

from collections.abc import Mapping
from dataclasses import dataclass

from femcache.demand.reading.roles.content import guess_content
from femcache.demand.reading.roles.count import guess_count
from femcache.demand.reading.roles.search import Search
from femcache.demand.reading.roles.time import guess_clock, guess_time, note_row_order
from femcache.demand.reading.roles.wide import guess_series
from femcache.demand.reading.table import Table
from femcache.demand.reading.values.kinds import clean
from femcache.errors import InputError, suggest

type Choice = str | int | None

_ROLES = ("time", "clock", "content", "count", "group", "size", "user", "node")
# What an option may say in place of a column.
_WORDS = {"time": "none", "count": "none", "content": "header"}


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

"""What is known so far of a table's columns, and ways to sift those that are left."""

import re
from collections.abc import Callable, Iterable

from femcache.demand.reading.roles import evidence, names
from femcache.demand.reading.table import Table
from femcache.errors import InputError


class Search:
    """`found` has the roles that are settled, None for one that the file lacks.

    `given` names those that the user settled.
    """

    def __init__(self, table: Table, given: set[str], found: dict[str, int | None]) -> None:
        self.table, self.given, self.found = table, given, found
        self.sample, self.kinds = table.sample, table.kinds
        self.words = [names.words(name) for name in table.header or [""] * len(self.kinds)]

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

    def is_table(self, content: int) -> bool:
        """Whether rows share their times, yet no content has two rows at one time."""
        if (time := self.found["time"]) is None:
            return False
        clock, rows = self.found.get("clock"), self.keys(time, content)
        coarse = self.is_daily() or evidence.are_coarse(self.sample[clock or time])
        return coarse and len(set(rows)) == len(rows)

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

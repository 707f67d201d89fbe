"""What every format becomes: named columns, a sample of them, and their cells in chunks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading.values import clean, column_kind
from femcache.support.memory import require_memory

SAMPLE_ROWS = 400


class Fault(IntEnum):
    """Why a row has no cells. Each row of a file keeps its place, so that messages can name it."""

    NONE = 0
    BLANK = 1
    """An empty row or a comment, which nobody need hear of."""
    UNREADABLE = 2
    TOO_WIDE = 3
    HEADER = 4
    TOTAL = 5

    @classmethod
    def of(cls, line: str) -> "Fault":
        return cls.UNREADABLE if line.strip() and not line.startswith("#") else cls.BLANK


class Chunk(NamedTuple):
    columns: list[NDArray[Any]]
    """Python strings, or the numbers or dates that a file stores as such."""
    faults: NDArray[np.int8]

    @classmethod
    def from_rows(cls, rows: list[Sequence[str] | Fault], width: int) -> "Chunk":
        faults = np.zeros(len(rows), np.int8)
        if Fault in set(map(type, rows)):
            for index, row in enumerate(rows):
                if isinstance(row, Fault):
                    faults[index], rows[index] = row, [""] * width
        cells = chain.from_iterable(rows)  # type: ignore[arg-type]
        return cls(list(np.fromiter(cells, object).reshape(-1, width).T), faults)


@dataclass
class Table:
    format: str
    header: list[str] | None
    sample: list[list[str]]
    """The first cells of each column."""
    read: Callable[[Sequence[int]], Iterator[Chunk]]
    """The cells of some columns, from the first row to the last. It works once."""
    start: int = 0
    """How many rows come before the data."""
    fixed: dict[str, int | None] = field(default_factory=dict)
    """The columns of the time, clock and content, in a format that fixes them."""
    aliases: dict[str, str] = field(default_factory=dict)
    """Other names by which the user may ask for a column."""
    decimal: str | None = "."
    """The decimal mark, where the cells leave it in doubt."""
    notes: list[str] = field(default_factory=list)
    """Warnings for the user."""

    @cached_property
    def kinds(self) -> list[str]:
        return [column_kind(cells) for cells in self.sample]

    def take(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """Read some columns, and keep no cells: a log may have thousands of files."""
        chunks = self.read(columns)
        self.sample, self.read = [[] for _ in self.kinds], lambda _: iter(())
        return chunks

    def label(self, column: int) -> str:
        return self.header[column] if self.header and self.header[column] else f"{column + 1}"


def transpose(rows: Iterable[Sequence[str]], width: int) -> list[list[str]]:
    """Rows as clean columns, in which a short row has blanks."""
    padded = [[*row, *[""] * (width - len(row))] for row in rows]
    return [[clean(row[column]) for row in padded] for column in range(width)]


def require_room(cells: int) -> None:
    """Refuse a log that could not be sorted in the memory that is left."""
    require_memory(60 * cells, "Read a part of the log, or use a machine with more memory.")

"""The used columns of a whole table, in little memory."""

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from femcache.demand.reading.roles.find import Roles
from femcache.demand.reading.table import Table, require_room
from femcache.demand.reading.values.ids import Ids, as_texts
from femcache.demand.reading.values.times import TEXT
from femcache.errors import InputError

ID_ROLES = ("content", "group", "user", "node")
_REMEMBERED = 500_000


class Column(NamedTuple):
    """The cells are `values[codes]`, so that a text that recurs is mostly parsed once."""

    codes: NDArray[np.int32] | slice
    values: NDArray[Any]
    """Texts, or the numbers or dates that the file stores."""

    def text(self, index: int) -> str:
        return str(self.values[index if isinstance(self.codes, slice) else self.codes[index]])


@dataclass
class Cells:
    """What was taken from one table. The counts of a wide one run row by row."""

    name: str
    table: Table
    roles: Roles
    faults: NDArray[np.int8]
    ids: dict[str, NDArray[np.int32]]
    values: dict[str, Column]


@contextmanager
def _without_collections() -> Iterator[None]:
    """Rows hold no cycles, and each search for them would visit every id read so far."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_without_collections()
def gather(name: str, table: Table, roles: Roles, ids: Mapping[str, Ids]) -> Cells:
    """Read a table to its end. `ids` number the contents, groups, users and nodes of all files."""
    growing = {
        role: _GrowingIds(ids[role]) if role in ID_ROLES else _GrowingColumn()
        for role in [*roles.columns, *["count"] * bool(roles.series)]
    }
    faults, cells, checked = [np.zeros(0, np.int8)], 0, 0
    for chunk in table.take([*roles.columns.values(), *roles.series]):
        for role, column in zip(roles.columns, chunk.columns, strict=False):
            growing[role].extend(column)
        if roles.series:
            growing["count"].extend(_row_by_row(chunk.columns[len(roles.columns) :]))
        faults.append(chunk.faults)
        cells += len(chunk.faults) * max(len(roles.series), 1)
        if cells > checked + 1_000_000:
            require_room(checked := cells)
    finished: dict[str, Any] = {role: column.finish() for role, column in growing.items()}
    named = {role: finished.pop(role) for role in ID_ROLES if role in finished}
    if roles.series:
        titles = np.array(list(map(table.label, roles.series)), object)
        named["content"] = ids["content"].number(titles)
        if (uses := np.bincount(named["content"])).max() > 1:
            twice = ids["content"].names[uses.argmax()]
            raise InputError(f"several columns are named {twice!r}. Give each its own name.")
    return Cells(name, table, roles, np.concatenate(faults), named, finished)


def _row_by_row(columns: list[NDArray[Any]]) -> NDArray[Any]:
    if any(column.dtype.kind not in "iuf" for column in columns):
        columns = list(map(_as_objects, columns))
    return np.stack(columns, axis=1).ravel()


def _as_objects(cells: NDArray[Any]) -> NDArray[Any]:
    return cells if cells.dtype == object else np.array(as_texts(cells), object)


class _Growing:
    """Stored numbers and dates wait as they are, unless text follows them."""

    def __init__(self) -> None:
        self.stored: list[NDArray[Any]] = []
        self.codes: list[NDArray[np.int32]] = []

    def extend(self, cells: NDArray[Any]) -> None:
        self.stored.append(cells)
        if cells.dtype == object or self.codes:
            self.codes += [self.encode(_as_objects(waiting)) for waiting in self.stored]
            self.stored = []

    def encode(self, cells: NDArray[Any]) -> NDArray[np.int32]:
        raise NotImplementedError

    def drain(self) -> NDArray[Any]:
        whole = np.concatenate(self.codes or self.stored or [np.zeros(0, np.int32)])
        self.codes, self.stored = [], []
        return whole


class _GrowingIds(_Growing):
    def __init__(self, ids: Ids) -> None:
        super().__init__()
        self.ids = ids

    def encode(self, cells: NDArray[Any]) -> NDArray[np.int32]:
        return self.ids.number(cells)

    def finish(self) -> NDArray[np.int32]:
        return self.drain() if self.codes else self.ids.number(self.drain())


class _GrowingColumn(_Growing):
    def __init__(self) -> None:
        super().__init__()
        self.texts: list[NDArray[Any]] = []
        self.known: dict[str, int] = {}
        self.size = 0

    def encode(self, cells: NDArray[Any]) -> NDArray[np.int32]:
        import pandas as pd

        local, distinct = pd.factorize(cells)
        codes = np.fromiter(map(self.known.get, distinct, repeat(-1)), np.int32, len(distinct))
        new = codes < 0
        texts = distinct[new]
        codes[new] = self.size + np.arange(len(texts))
        if self.size < _REMEMBERED:  # times hardly recur, and would fill the memory
            self.known.update(zip(texts, codes[new].tolist(), strict=True))
        self.size += len(texts)
        self.texts.append(np.strings.strip(texts.astype(TEXT)))
        return codes[local]

    def finish(self) -> Column:
        if not self.codes:
            return Column(slice(None), self.drain())
        texts, self.texts, self.known = self.texts, [], {}
        return Column(self.drain(), np.concatenate(texts))

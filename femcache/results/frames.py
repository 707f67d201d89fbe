"""A result's tables as pandas data frames."""

from typing import Any

import numpy as np
import pandas as pd

from femcache.results.catalogue import StoredContents
from femcache.results.fields import StoredFields
from femcache.support.errors import InputError, suggest


def solution_frame(solution: StoredFields, table: str) -> pd.DataFrame:
    _require(table, list(_TABLES))
    return _TABLES[table](solution)


def catalogue_frame(catalogue: StoredContents[Any], table: str) -> pd.DataFrame:
    _require(table, ["summary", *_TABLES])
    if table == "summary" or not catalogue:
        rows = [catalogue.summary["by_content"][name] for name in catalogue]
        return pd.DataFrame(rows, index=pd.Index(list(catalogue), name="content"))
    frames = {name: solution_frame(solution, table) for name, solution in catalogue.items()}
    return pd.concat(frames, names=["content"])


def _require(table: str, known: list[str]) -> None:
    if table not in known:
        raise InputError(f"there is no table {table!r}. {suggest(str(table), known)}")


def _aggregates(solution: StoredFields) -> pd.DataFrame:
    return pd.DataFrame(solution.aggregates()).set_index("time")


def _history(solution: StoredFields) -> pd.DataFrame:
    count = len(solution.history)
    return pd.DataFrame(solution.history, index=pd.RangeIndex(1, count + 1, name="iteration"))


def _fields(solution: StoredFields) -> pd.DataFrame:
    times, points = solution.times, solution.points
    columns = dict(zip(solution.axes, np.tile(points.T, len(times)), strict=True))
    columns |= {name: solution.field(name).ravel() for name in solution._fields}
    return pd.DataFrame(columns, index=pd.Index(times.repeat(len(points)), name="time"))


_TABLES = {"aggregates": _aggregates, "history": _history, "fields": _fields}

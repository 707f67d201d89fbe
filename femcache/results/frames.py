"""A result's tables as pandas data frames."""

from typing import Any

import numpy as np
import pandas as pd

from femcache.results.catalogue import StoredContents
from femcache.results.fields import StoredFields
from femcache.support.errors import InputError, suggest

_TABLES = ["aggregates", "history", "fields"]


def solution_frame(solution: StoredFields, table: str) -> pd.DataFrame:
    _require(table, _TABLES)
    if table == "aggregates":
        return pd.DataFrame(solution.aggregates()).set_index("time")
    if table == "history":
        count = len(solution.history)
        return pd.DataFrame(solution.history, index=pd.RangeIndex(1, count + 1, name="iteration"))
    times, points = solution.times, solution.points
    columns = dict(zip(solution.axes, np.tile(points.T, len(times)), strict=True))
    columns |= {name: solution.field(name).ravel() for name in solution._fields}
    return pd.DataFrame(columns, index=pd.Index(times.repeat(len(points)), name="time"))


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

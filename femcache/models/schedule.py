"""A model parameter that varies in time."""

from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from femcache.case.tables import Table, parameter


class Schedule(Table):
    """Values at given times. Before the first time and after the last, the value stays."""

    times: list[float] = parameter("Increasing times.", "time", min_length=1)
    values: list[float] = parameter("The parameter at those times.", "parameter", min_length=1)
    between: Literal["linear", "hold"] = parameter(
        "Between two times: linear, or hold the earlier value.", "", default="linear"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.times) != len(self.values):
            raise ValueError("times and values differ in length. Give one value for each time.")
        if any(earlier >= later for earlier, later in pairwise(self.times)):
            raise ValueError("times must increase. Sort them and remove repeats.")
        return self

    def __call__(self, time: Any) -> Any:
        if self.between == "linear":
            return np.interp(time, self.times, self.values)
        latest = np.searchsorted(self.times, time, side="right") - 1
        return np.asarray(self.values)[np.maximum(latest, 0)]

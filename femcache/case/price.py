"""The `[price]` table: what a node pays for the storage that it holds."""

from itertools import pairwise
from typing import Self

import numpy as np
from pydantic import model_validator

from femcache.case.tables import Table, parameter


class Price(Table):
    """A price that holds from each of some times until the next, and is 0 before the first."""

    values: list[float] = parameter(
        "The price of storage from each of the times on.", "cost/(data·time)", min_length=1
    )
    times: list[float] = parameter("Increasing times.", "time", default=[0.0], min_length=1)
    final: float = parameter(
        "Paid once, for what is held at the horizon.", "cost/data", default=0.0, ge=0, le=1e100
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.times) != len(self.values):
            raise ValueError("times and values differ in length. Give one value for each time.")
        if self.times[0] < 0 or any(earlier >= later for earlier, later in pairwise(self.times)):
            raise ValueError("times must increase, from 0 or later. Sort them and remove repeats.")
        if not 0 <= min(self.values) <= max(self.values) <= 1e100:
            raise ValueError("values must lie between 0 and 1e100.")
        return self

    @property
    def is_constant(self) -> bool:
        return self.times == [0.0] and not self.final

    @property
    def is_free(self) -> bool:
        return not (any(self.values) or self.final)

    def at(self, time: np.ndarray) -> np.ndarray:
        return np.append(0.0, self.values)[np.searchsorted(self.times, time, side="right")]

    def means(self, levels: np.ndarray) -> np.ndarray:
        """The mean from each level to the next, so that no brief peak falls between two steps."""
        ends = np.union1d(levels, np.clip(self.times, levels[0], levels[-1]))
        paid = self.at(ends[:-1]) * np.diff(ends)
        return np.add.reduceat(paid, np.searchsorted(ends, levels[:-1])) / np.diff(levels)

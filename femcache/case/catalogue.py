"""The `[catalogue]` and `[price]` tables: many contents, and what their storage costs."""

from collections import Counter
from itertools import pairwise
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from femcache.case.states import Exogenous, Normal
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


class Content(Table):
    """One content. What it leaves out, it takes from the case."""

    id: str = parameter("The content's name, in quotes.", "", min_length=1)
    popularity: Exogenous | None = parameter("Replaces states.popularity.", "", default=None)
    size: float | None = parameter(
        "The space that a copy takes; sets model.file_size.", "data", default=None, gt=0
    )
    timeliness: float | None = parameter("Sets model.timeliness.", default=None, ge=0)
    initial: Normal | None = parameter("Replaces states.storage.initial.", "", default=None)
    model: dict[str, Any] = parameter("Any other model parameters to set.", "", default={})


class Zipf(Table):
    """Contents "1", "2", … with popularity in proportion to rank^−exponent."""

    contents: int = parameter("Number of contents.", ge=1, le=100_000)
    exponent: float = parameter("The Zipf exponent.", ge=0)


class CatalogueTable(Table):
    contents: list[Content] = parameter(
        "The contents; beside zipf or fit, changes to the contents with these ids.", "", default=[]
    )
    zipf: Zipf | None = parameter("Derives the contents from Zipf's law.", "", default=None)
    fit: str | None = parameter(
        "Derives the contents from the fit.json of femcache demand, relative to the case.",
        "",
        default=None,
    )
    capacity: float | None = parameter(
        "Bound on the contents' total of size times mean storage, kept by a price.",
        "data",
        default=None,
        gt=0,
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.zipf and self.fit:
            raise ValueError("give zipf or fit, not both.")
        if not (self.zipf or self.fit or self.contents):
            raise ValueError("it holds no contents. Give contents, zipf or fit.")
        for name, count in Counter(content.id for content in self.contents).items():
            if count > 1:
                raise ValueError(f"the id {name!r} is listed {count} times. Make each id unique.")
        return self

"""Parameters that vary in time: their schedules, and the base of every model and agent."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from pydantic import PrivateAttr, model_validator

from femcache.case.tables import Table, parameter
from femcache.problem.graph import Array
from femcache.problem.timeline import time_levels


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
        return np.interp(latest, range(len(self.values)), self.values)  # an index is not recorded


class _Notes(dict[Any, Any]):
    """What is known of a user's code. It is not compared, nor pickled, with the parameters."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Notes)

    def __reduce__(self) -> Any:
        return _Notes, ()


class Parameters(Table):
    """The keys of the `[model]` table, as they are at some time."""

    _schedules: dict[str, Schedule] = PrivateAttr(default_factory=dict)
    _notes: _Notes = PrivateAttr(default_factory=_Notes)
    _time: Array = PrivateAttr(0.0)

    if not TYPE_CHECKING:  # a property would hide a parameter that a user has called `time`

        def __getattr__(self, name: str) -> Any:
            if name != "time":
                return super().__getattr__(name)
            self._notes["timed"] = True
            return self._time

    def at(self, time: Array) -> Self:
        """Fix the time.

        Args:
            time: One time, or an array of times.

        Returns:
            The model in which every parameter that varies in time has its value at that time.
        """
        now = self.model_copy(update={key: table(time) for key, table in self._schedules.items()})
        now._time = time
        return now

    def knots(self) -> list[float]:
        """List the knots: the times that the parameters' schedules name.

        Returns:
            The times, in order.
        """
        return sorted({time for table in self._schedules.values() for time in table.times})

    def time_levels(self, horizon: float, steps: int) -> np.ndarray:
        """Choose times to step between. They include the knots, and lie closer on steep ramps.

        Args:
            horizon: The last time.
            steps: No step is longer than horizon / steps.

        Returns:
            Increasing times from 0 to the horizon.
        """
        ramps = (table for table in self._schedules.values() if table.between == "linear")
        return time_levels(horizon, steps, self.knots(), ramps)


def varies(model: Parameters) -> bool:
    """Whether a model has a schedule, or has been seen to read the time."""
    return bool(model._schedules) or "timed" in model._notes

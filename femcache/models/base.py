"""The interface between a cost model and everything that uses one."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import PrivateAttr

from femcache.case.states import States
from femcache.case.tables import Table
from femcache.models.control import ControlCost
from femcache.models.schedule import Schedule
from femcache.timeline import time_levels

type Array = Any
"""A number, or anything that broadcasts and takes NumPy's elementwise functions."""

type Crowd = Mapping[str, Array]
"""The aggregates: the means of control, channel, popularity and storage, and a model's own."""

type Mean = Callable[[Array], Array]
"""The population's mean of a quantity."""

_BLOCK_VALUES = 2**17  # of the drift, evaluated at once


class State(NamedTuple):
    """Where nodes are."""

    channel: Array
    popularity: Array
    storage: Array


class _Notes(dict[Any, Any]):
    """What is known of a user's code. It is not compared, nor pickled, with the parameters."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Notes)

    def __reduce__(self) -> Any:
        return _Notes, ()


class Model(Table):
    """A cost model. Its fields are the keys of the `[model]` table.

    Write formulas with operators and NumPy's elementwise functions: states, aggregates and any
    parameter that varies in time arrive as arrays.
    """

    _schedules: dict[str, Schedule] = PrivateAttr(default_factory=dict)
    _frozen: dict[str, float] = PrivateAttr(default_factory=dict)
    _notes: _Notes = PrivateAttr(default_factory=_Notes)

    @abstractmethod
    def drift(self, state: State) -> tuple[Array, Array]:
        """`(base, gain)`, such that storage drifts at base + gain · control. Gain is positive."""

    @abstractmethod
    def control_cost(self, state: State, crowd: Crowd) -> ControlCost:
        """The part of the running cost that depends on the control."""

    @abstractmethod
    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        """The rest of the running cost, in named parts."""

    def terminal_cost(self, state: State) -> Array:
        """What a node pays at the horizon."""
        return 0.0

    def control_range(self) -> tuple[Array, Array]:
        """The least and the greatest control."""
        return 0.0, 1.0

    def extra_aggregates(
        self, state: State, control: Array, crowd: Crowd, mean: Mean
    ) -> dict[str, Array]:
        """Aggregates beyond the four means, which `crowd` already holds."""
        return {}

    def check_states(self, states: States) -> None:
        """Raise `InputError` for ranges on which the model makes no sense."""

    def at(self, time: Array) -> Self:
        """The model with every parameter that varies in time at its value then."""
        if not self._schedules:
            return self
        return self.model_copy(update={key: table(time) for key, table in self._schedules.items()})

    def knots(self) -> list[float]:
        """The times at which a parameter that varies in time is given."""
        return sorted({time for table in self._schedules.values() for time in table.times})

    def time_levels(self, horizon: float, steps: int) -> np.ndarray:
        """Times at most horizon / steps apart that include the knots, and crowd on steep ramps."""
        ramps = (table for table in self._schedules.values() if table.between == "linear")
        return time_levels(horizon, steps, self.knots(), ramps)

    def top_speed(
        self, states: States, points: State | None = None, times: np.ndarray | None = None
    ) -> float:
        """The fastest that storage can drift.

        Args:
            points: Where to look, as arrays of at most two dimensions; by default, at the corners
                of evenly spaced cells, as many as the axes have.
            times: When to look; by default, at the knots and a sample of the times between.
        """
        knots = [0.0, *self.knots()]
        if times is None or len(knots) == 1:
            times = np.union1d(knots, np.linspace(min(knots), max(knots), 65))
        points = _corners(states) if points is None else points
        speed, first, length = 0.0, 0, 1
        while first < len(times):
            model = self.at(times[first : first + length, None, None])
            base, gain = model.drift(points)
            low, high = (np.abs(base + gain * end) for end in model.control_range())
            speeds = np.maximum(low, high)
            speed, first = max(float(speeds.max()), speed), first + length
            length = max(1, _BLOCK_VALUES // math.prod(speeds.shape[-2:]))
        return speed

    def cost_parts(self, state: State, control: Array, crowd: Crowd) -> dict[str, Array]:
        """The whole running cost, in named parts."""
        return {
            "control": self.control_cost(state, crowd)(control),
            **self.state_costs(state, crowd),
        }

    def aggregates(self, state: State, control: Array, mean: Mean = np.mean) -> dict[str, Array]:
        """The aggregates of a population; by default, of equally weighted nodes."""
        crowd = {"control": mean(control)} | {k: mean(v) for k, v in state._asdict().items()}
        return crowd | self.extra_aggregates(state, control, crowd, mean)


def _corners(states: States) -> State:
    """The corners of each axis's cells, with channel and popularity in a row."""
    cells = {name: min(axis.cells, 4096) for name, axis in states.meshed.items()}
    channel, popularity, storage = (
        np.linspace(*ends, cells.get(name, 0) + 1) for name, ends in states.ranges.items()
    )
    first, second = (x.reshape(1, -1) for x in np.meshgrid(channel, popularity))
    return State(first, second, storage[:, None])

"""The interface between a cost model and everything that uses one."""

import copy
import inspect
import itertools
from abc import abstractmethod
from collections.abc import Callable
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from pydantic import PrivateAttr

from femcache.case.states import Reverting, States, Storage
from femcache.models.control import ControlCost
from femcache.models.schedule import Parameters
from femcache.problem.formulas import Crowd
from femcache.problem.graph import Array
from femcache.problem.population import Mean

NOBODY: Crowd = MappingProxyType({})
"""The crowd to give a formula that reads none."""


class State(NamedTuple):
    """Where nodes are. Each attribute is a number or an array, and they broadcast together.

    Attributes:
        channel: The fading amplitude.
        popularity: The probability that a request is for this content.
        storage: The cached fraction of the content.
    """

    channel: Array
    popularity: Array
    storage: Array


class Model(Parameters):
    """A cost model. Its fields are the keys of the `[model]` table.

    Write formulas with operators and NumPy's elementwise functions: states, aggregates and any
    parameter that varies in time arrive as arrays. So does `self.time`.
    """

    _frozen: dict[str, float] = PrivateAttr(default_factory=dict)

    @abstractmethod
    def drift(self, state: State, crowd: Crowd = NOBODY) -> tuple[Array, Array]:
        """State how storage moves.

        Args:
            state: Where the nodes are.
            crowd: The aggregates. Leave it out of your own method unless that reads them.

        Returns:
            `(base, gain)`, such that storage drifts at base + gain · control.
        """

    @abstractmethod
    def control_cost(self, state: State, crowd: Crowd) -> ControlCost:
        """State the part of the running cost that depends on the control.

        Args:
            state: Where the nodes are.
            crowd: The aggregates.

        Returns:
            A `ControlCost`, such as `Quadratic(linear, curvature)`.
        """

    @abstractmethod
    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        """State the rest of the running cost.

        Args:
            state: Where the nodes are.
            crowd: The aggregates.

        Returns:
            Costs per unit of time, under names of your choice. They are added up.
        """

    def terminal_cost(self, state: State, crowd: Crowd = NOBODY) -> Array:
        """State what a node pays at the horizon.

        Args:
            state, crowd: As for `drift`; `crowd` may be left out here too.

        Returns:
            The cost; by default 0.
        """
        return 0.0

    def channel_motion(self, channel: Array, axis: Reverting) -> tuple[Array, Array]:
        """State how the channel moves, in Itô's sense.

        Args:
            channel: The positions along the axis.
            axis: The case's table for the axis, with its `mean`, `reversion` and `volatility`.

        Returns:
            `(drift, volatility)`; by default, those of reversion to the mean.
        """
        return axis.reversion * (axis.mean - channel), axis.volatility

    def popularity_motion(self, popularity: Array, axis: Reverting) -> tuple[Array, Array]:
        """State how popularity moves.

        Args:
            popularity, axis: As for `channel_motion`.

        Returns:
            `(drift, volatility)`; by default, those of reversion to the mean.

        Example:
            # Log-normal popularity, whose logarithm reverts to that of axis.mean.
            pull = axis.reversion * np.log(axis.mean / popularity) + axis.volatility**2 / 2
            return pull * popularity, axis.volatility * popularity
        """
        return axis.reversion * (axis.mean - popularity), axis.volatility

    def storage_volatility(self, storage: Array, axis: Storage) -> Array:
        """State the strength of the noise along storage.

        Args:
            storage, axis: As for `channel_motion`.

        Returns:
            The volatility; by default, the case's.
        """
        return axis.volatility

    def control_range(self) -> tuple[Array, Array]:
        """State which controls are allowed.

        Returns:
            The least and the greatest control; by default 0 and 1.
        """
        return 0.0, 1.0

    def extra_aggregates(
        self, state: State, control: Array, crowd: Crowd, mean: Mean
    ) -> dict[str, Array]:
        """State aggregates of your own, which the other methods can then read from `crowd`.

        Args:
            state: Where the nodes are.
            control: The control that they take.
            crowd: The means of control, channel, popularity and storage.
            mean: A function that takes the population's mean of a quantity.

        Returns:
            The new aggregates by name; by default none.

        Example:
            return {"hits": mean(state.popularity * state.storage)}
        """
        return {}

    def check_states(self, states: States) -> None:
        """Raise `InputError` for ranges on which the model makes no sense.

        Args:
            states: The case's `[states]` table.
        """

    def top_speed(
        self, states: States, points: State | None = None, times: np.ndarray | None = None
    ) -> float:
        """Estimate the fastest that storage can drift.

        Args:
            states: The case's `[states]` table.
            points: Where to look; by default, on an even grid.
            times: When to look; by default, at 0 and at the times of any schedule.

        Returns:
            The largest size of the drift, over all allowed controls, and against crowds at the ends
            of the ranges.
        """
        times = np.array([0.0, *self.knots()]) if times is None else times
        now, speeds = self.at(np.reshape(times, (-1, 1, 1, 1))), []
        ranges, ends = states.filled.ranges.values(), now.control_range()
        points = points or State(*np.ix_(*(np.linspace(*x, 33) for x in ranges)))
        for *corner, control in itertools.product(*ranges, ends):
            crowd = now.aggregates(State(*corner), control, np.asarray)
            base, gain = with_crowd(now.drift, points, crowd)
            speeds += [np.abs(base + gain * end).max() for end in ends]
        return float(np.nanmax(speeds))

    def cost_parts(self, state: State, control: Array, crowd: Crowd) -> dict[str, Array]:
        """Evaluate the whole running cost.

        Args:
            state: Where the nodes are.
            control: The control that they take.
            crowd: The aggregates.

        Returns:
            The parts that `state_costs` names, and the control's cost under "control".
        """
        own = State(*map(copy.copy, state))  # the first method may change it in place
        parts = {"control": self.control_cost(own, crowd)(control)}
        for name, part in self.state_costs(state, crowd).items():
            parts[name] = parts[name] + part if name in parts else part
        return parts

    def aggregates(self, state: State, control: Array, mean: Mean = np.mean) -> dict[str, Array]:
        """Evaluate the aggregates of a population.

        Args:
            state: Where the nodes are.
            control: The control that they take.
            mean: Takes the population's mean; by default all nodes weigh the same.

        Returns:
            The four means and the model's own aggregates, by name.
        """
        crowd = {"control": mean(control)} | {k: mean(v) for k, v in state._asdict().items()}
        return crowd | self.extra_aggregates(state, control, crowd, mean)


def with_crowd(method: Callable[..., Any], state: State, crowd: Crowd) -> Any:
    """Call a model's method, whether or not that takes the crowd."""
    return method(state, crowd) if takes(method, 2) else method(state)


def takes(method: Callable[..., Any], count: int) -> bool:
    """Whether a method wants so many arguments: the last has no default, or is called crowd."""
    named = inspect.signature(method).parameters.values()
    rest = [each for each in named if each.kind <= each.POSITIONAL_OR_KEYWORD][count - 1 :]
    return bool(rest) and (rest[0].name == "crowd" or rest[0].default is rest[0].empty)

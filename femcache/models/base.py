"""The interface between a cost model and everything that uses one."""

import functools
import inspect
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from pydantic import PrivateAttr

from femcache.case.states import Reverting, States, Storage
from femcache.models.schedule import Parameters, varies
from femcache.problem.agent import Array, Crowd, Mean, Watched
from femcache.problem.control import ControlCost

NOBODY: Crowd = MappingProxyType({})
"""The crowd to give a formula that reads none."""

_BLOCK_VALUES = 2**17  # of the drift, evaluated at once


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
        """State how the channel moves, in Itô's sense. The motion may not vary in time.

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
        """Find the fastest that storage can drift.

        Args:
            states: The case's `[states]` table.
            points: Where to look, as arrays of at most two dimensions; by default, at the corners
                of evenly spaced cells, as many as the axes have.
            times: When to look; by default, at the knots and a sample of the times between.

        Returns:
            The largest size of the drift, over all allowed controls.
        """
        knots = [0.0, *self.knots(), self._notes.get("horizon", 0.0)]
        if not varies(self):
            times = np.zeros(1)
        elif times is None:
            times = np.union1d(knots, np.linspace(min(knots), max(knots), 65))
        points = _corners(states) if points is None else points
        speed, first, length = 0.0, 0, 1
        while first < len(times):
            model = self.at(times[first : first + length, None, None])
            for crowd in _extreme_crowds(model, states):
                base, gain = drift_of(model, points, crowd)
                speeds = np.maximum(*(np.abs(base + gain * end) for end in model.control_range()))
                speed = max(speed, float(speeds.max()))
            first, length = first + length, max(1, _BLOCK_VALUES // math.prod(speeds.shape[-2:]))
        return speed

    def cost_parts(self, state: State, control: Array, crowd: Crowd) -> dict[str, Array]:
        """Evaluate the whole running cost.

        Args:
            state: Where the nodes are.
            control: The control that they take.
            crowd: The aggregates.

        Returns:
            The parts that `state_costs` names, and the control's cost under "control".
        """
        return {
            "control": self.control_cost(state, crowd)(control),
            **self.state_costs(state, crowd),
        }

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


def drift_of(model: Model, state: State, crowd: Crowd) -> tuple[Array, Array]:
    """A model's drift, whether or not its method takes the crowd."""
    return model.drift(state, crowd) if takes_crowd(type(model), "drift") else model.drift(state)


def terminal_of(model: Model, state: State, crowd: Crowd) -> Array:
    """A model's terminal cost, whether or not its method takes the crowd."""
    crowded = takes_crowd(type(model), "terminal_cost")
    return model.terminal_cost(state, crowd) if crowded else model.terminal_cost(state)


@functools.lru_cache(256)
def takes_crowd(kind: type[Model], name: str) -> bool:
    """Whether a method has a parameter after the state that is called crowd, or has no default."""
    if str(getattr(kind, name).__module__).startswith("femcache.models."):
        # These take it only so that a subclass can pass it on.
        return False
    signature = inspect.signature(getattr(kind.model_construct(), name))
    second = next(itertools.islice(signature.parameters.values(), 1, None), None)
    if second is None or second.kind not in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD):
        return False
    return second.name == "crowd" or second.default is second.empty


def _extreme_crowds(model: Model, states: States) -> Iterator[Crowd]:
    """Crowds that each stand at one corner of the ranges; just one, if the drift ignores it."""
    if not takes_crowd(type(model), "drift"):
        yield NOBODY
        return
    for *state, control in itertools.product(*states.filled.ranges.values(), model.control_range()):
        with np.errstate(all="ignore"):
            means = model.aggregates(State(*map(np.float64, state)), control, lambda x: x)
        yield (crowd := Watched({name: np.nan_to_num(mean) for name, mean in means.items()}))
        if not crowd.read:
            return


def _corners(states: States) -> State:
    """The corners of each axis's cells, with channel and popularity in a row."""
    cells = {name: min(axis.cells, 4096) for name, axis in states.meshed.items()}
    channel, popularity, storage = (
        np.linspace(*ends, cells.get(name, 0) + 1) for name, ends in states.filled.ranges.items()
    )
    first, second = (x.reshape(1, -1) for x in np.meshgrid(channel, popularity))
    return State(first, second, storage[:, None])

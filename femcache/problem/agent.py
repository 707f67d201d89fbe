"""What the solver asks of an agent, and what it tells the agent of the population."""

from abc import ABC, abstractmethod
from collections import UserDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from femcache.problem.control import ControlCost
from femcache.problem.timeline import time_levels

type Array = Any
"""A number, or anything that broadcasts and takes NumPy's elementwise functions."""

type Position = Mapping[str, Array]
"""Where agents are: a coordinate for each axis, by name. They broadcast together."""

type Controls = Mapping[str, Array]
"""What agents do: a value for each control, by name."""

type Crowd = Mapping[str, Array]
"""The aggregates: the means of the control and of each axis, and any that the agent adds."""

type Mean = Callable[[Array], Array]
"""The population's mean of a quantity."""


class BaseAgent(ABC):
    """What the layers above the schemes know of an agent."""

    @abstractmethod
    def controls(self) -> dict[str, tuple[Array, Array]]:
        """The least and the greatest value of each control, by name."""

    def terminal_cost(self, state: Position, crowd: Crowd) -> Array:
        """What it pays at the horizon."""
        return 0.0

    @property
    def varies(self) -> bool:
        """Whether any of its formulas depends on the time."""
        return False

    def at(self, time: Array) -> Self:
        """The agent at a time, or at an array of times that broadcasts with the states."""
        return self

    def knots(self) -> list[float]:
        """The times at which its formulas jump or bend."""
        return []

    def time_levels(self, horizon: float, steps: int) -> np.ndarray:
        """Times from 0 to the horizon that include the knots, at most horizon / steps apart."""
        return time_levels(horizon, steps, self.knots())


class GeneralAgent(BaseAgent):
    """An agent whose motion and cost are any elementwise functions of its controls."""

    @abstractmethod
    def drift(self, state: Position, control: Controls, crowd: Crowd) -> dict[str, Array]:
        """The drift along each axis that has any."""

    @abstractmethod
    def costs(self, state: Position, control: Controls, crowd: Crowd) -> dict[str, Array]:
        """The parts of the running cost, by name."""

    def volatility(self, state: Position) -> dict[str, Array]:
        """The volatility along each axis that has any."""
        return {}

    def switches(
        self, state: Position, control: Controls, crowd: Crowd
    ) -> dict[tuple[float, float], Array]:
        """The rates of switching from one value of the discrete axis to another."""
        return {}

    def aggregates(self, state: Position, control: Controls) -> dict[str, Array]:
        """Quantities whose means join those of the controls and the axes in the crowd."""
        return {}


class AffineAgent(BaseAgent):
    """An agent whose one control c moves the last axis at base + gain · c.

    Its cost of the control knows its own minimiser, which is what the kernels rely on.
    """

    @abstractmethod
    def drift(self, state: Position, crowd: Crowd) -> tuple[Array, Array]:
        """The base and the gain."""

    @abstractmethod
    def control_range(self) -> tuple[Array, Array]:
        """The least and the greatest control."""

    @abstractmethod
    def top_speed(self, state: Position, times: np.ndarray | None = None) -> float:
        """A bound on the drift's size there, for any control and crowd; by default at any time."""

    @abstractmethod
    def control_cost(self, state: Position, crowd: Crowd) -> ControlCost:
        """The part of the running cost that depends on the control."""

    @abstractmethod
    def state_costs(self, state: Position, crowd: Crowd) -> dict[str, Array]:
        """The other parts, by name."""

    def controls(self) -> dict[str, tuple[Array, Array]]:
        return {"control": self.control_range()}

    def cost_parts(self, state: Position, control: Array, crowd: Crowd) -> dict[str, Array]:
        """The whole running cost, by name."""
        effort = self.control_cost(state, crowd)(control)
        return {"control": effort, **self.state_costs(state, crowd)}

    def extra_aggregates(
        self, state: Position, control: Array, crowd: Crowd, mean: Mean
    ) -> dict[str, Array]:
        """Aggregates beyond the means of the control and the axes, which `crowd` holds."""
        return {}

    def aggregates(self, state: Position, control: Array) -> dict[str, Array]:
        """All the aggregates of a sample of agents."""
        crowd = {name: np.mean(x) for name, x in {"control": control, **state}.items()}
        return crowd | self.extra_aggregates(state, control, crowd, np.mean)


class Population(NamedTuple):
    """Weighted agents. Arrays may hold several instants, with one mean for each."""

    time: Array
    state: Position
    control: Array
    """For a general agent, a `Policy`."""
    mean: Mean
    signed_mean: Mean
    """A mean that keeps a quantity's sign, even where the density is negative."""
    means: dict[str, Array]
    """The means of the axes, and of an affine agent's control."""
    gradient: Array = 0.0
    """Of the value along the controlled axis, if tolls need it; 0 where a wall stops an agent."""
    surplus: Array = 0.0
    """The mean cost of mixing two controls at a wall, beyond that of `control`."""
    faced: Crowd | None = None
    """The aggregates that the agents answered."""
    penalty: Array = 0.0
    """The mean of `Policy.penalty`, which is in the value and which nobody pays."""


type Measure = Callable[[Population], dict[str, Array]]
"""Takes some moments of a population."""


class Watched(UserDict[str, Array]):
    """Aggregates that note which of them are read."""

    def __init__(self, aggregates: Crowd) -> None:
        super().__init__(aggregates)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return super().__getitem__(name)

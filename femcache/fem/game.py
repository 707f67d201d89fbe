"""What the search for an equilibrium needs from a scheme."""

from abc import ABC, abstractmethod
from collections import UserDict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from femcache.case import Case
from femcache.fem.timeline import interpolate
from femcache.models import Array, Model, State

type Aggregates = dict[str, np.ndarray]
"""Each aggregate at the middle of each time step."""


class Flow(NamedTuple):
    """What a population did under a policy."""

    aggregates: Aggregates
    mass_error: float
    density_min: float


class Response(NamedTuple):
    assumed: Aggregates
    cost: float
    flow: Flow


class MeshPart(NamedTuple):
    """A rank's run of the mesh's nodes and of its cells, in input order. Runs follow by rank."""

    points: np.ndarray
    cells: np.ndarray
    """Node numbers in VTK's order."""
    cell_type: str
    """As meshio names it."""


class Fields(NamedTuple):
    """A response in the form in which it is stored."""

    part: MeshPart
    arrays: dict[str, np.ndarray]
    """Value, control and density, of shape (times, nodes of `part`)."""
    axes: dict[str, np.ndarray]
    """The nodes along each axis of a generated box; empty for any other mesh."""


class DiscreteGame(ABC):
    """One case on one mesh: the map from assumed aggregates to those that the best answer makes.

    Use it in a `with closing(...)` block, which frees its PETSc objects.

    Attributes:
        levels: The times that the steps lie between, from 0 to the horizon.
        nodes: The number of unknowns of a field, on all ranks.
    """

    case: Case
    model: Model
    levels: np.ndarray
    nodes: int

    @property
    def steps(self) -> int:
        return len(self.levels) - 1

    @property
    def midpoints(self) -> np.ndarray:
        return (self.levels[:-1] + self.levels[1:]) / 2

    def coupling(self) -> list[str]:
        """The aggregates that the costs read. The rest are outputs, with nothing to converge."""
        state = State(*(np.float64(low) for low, _ in self.case.states.ranges.values()))
        crowd = _Watched(self.model.aggregates(state, self.model.control_range()[0]))
        self.model.control_cost(state, crowd)
        self.model.state_costs(state, crowd)
        return [name for name in crowd if name in crowd.read] or ["storage"]

    def exploitability(self, realised: Aggregates) -> float:
        """What a node gains by leaving the last response, relative to the size of the best cost."""
        obeying, best = self.costs(realised)
        return (obeying - best) / (abs(best) or 1.0)

    @abstractmethod
    def idle_aggregates(self) -> Aggregates:
        """A first guess: the aggregates when every node takes the control nearest to 0."""

    @abstractmethod
    def respond(self, assumed: Aggregates) -> Response:
        """One backward and one forward sweep."""

    @abstractmethod
    def costs(self, faced: Aggregates) -> tuple[float, float]:
        """The costs of obeying the last response and of the best answer, by the same scheme."""

    @abstractmethod
    def final_storage(self) -> tuple[float, float]:
        """The mean and the standard deviation of storage at the end of the last response."""

    @abstractmethod
    def fields(self, assumed: Aggregates) -> Fields:
        """The last response at the plan's times. This ends the game's use."""

    @abstractmethod
    def close(self) -> None:
        """Free the PETSc objects."""


class _Watched(UserDict[str, Array]):
    """Aggregates that note which of them are read."""

    def __init__(self, aggregates: dict[str, Array]) -> None:
        super().__init__(aggregates)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return super().__getitem__(name)


def resample(
    aggregates: Aggregates, times: np.ndarray, wanted: np.ndarray, knots: Iterable[float] = ()
) -> Aggregates:
    """Aggregates given at some times, at others. They may jump at the `knots` of a model."""
    return {name: interpolate(wanted, times, values, knots) for name, values in aggregates.items()}

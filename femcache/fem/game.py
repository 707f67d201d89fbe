"""What the search for an equilibrium needs from a scheme."""

from abc import ABC, abstractmethod
from collections import UserDict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from femcache.case import Case
from femcache.models import Array, Model, State
from femcache.timeline import interpolate, phases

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
    sound: bool = True
    """False if a solve within it has failed, so that no iteration can make it an equilibrium."""


class MeshPart(NamedTuple):
    """A rank's run of the mesh's nodes and of its cells, in input order. Runs follow by rank."""

    points: np.ndarray
    cells: np.ndarray
    """Node numbers in VTK's order."""
    cell_type: str
    """As meshio names it."""
    elements: np.ndarray | None = None
    """The nodes of each Galerkin element, which `cells` cut into pieces of degree 1."""


class Fields(NamedTuple):
    """A response in the form in which it is stored."""

    part: MeshPart
    arrays: dict[str, np.ndarray]
    """Value, control and density, of shape (times, nodes of `part`)."""
    axes: dict[str, np.ndarray]
    """The nodes along each axis of a generated box; empty for any other mesh."""
    extras: dict[str, np.ndarray]
    """Small arrays to store, which are the same on all ranks."""
    figures: dict[str, float]
    """What the summary says of the stored fields."""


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
        ranges = self.case.states.ranges.values()
        state = State(*(np.linspace(*ends, 17)[None, :] for ends in ranges))
        read: dict[str, bool] = {}
        # A model may leave out a term while its weight is 0, so every phase is asked.
        for time in phases(self.levels, self.model.knots()):
            model = self.model.at(time)
            crowd = _Watched(model.aggregates(state, model.control_range()[0]))
            model.control_cost(state, crowd)
            model.state_costs(state, crowd)
            read |= {name: read.get(name, False) or name in crowd.read for name in crowd}
        return [name for name in read if read[name]] or ["storage"]

    def exploitability(self, realised: Aggregates) -> float:
        """What a node gains by leaving the last response, relative to the size of the best cost.

        A cost too small to tell from 0 counts as a millionth of what the control can change.
        """
        obeying, best = self.costs(realised)
        model, ranges = self.model.at(self.midpoints), self.case.states.ranges.values()
        middle = State(*(np.full(self.steps, (low + high) / 2) for low, high in ranges))
        cost = model.control_cost(middle, realised)
        low, high = model.control_range()
        spread = np.ptp(np.broadcast_arrays(*map(cost, (low, (low + high) / 2, high))), axis=0)
        stakes = float(np.sum(spread * np.diff(self.levels)))
        return (obeying - best) / (max(abs(best), 1e-6 * stakes) or 1.0)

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

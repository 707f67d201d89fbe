"""What the search for an equilibrium needs from a scheme."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from femcache.models import State
from femcache.models.rules.population import Measure, Population
from femcache.models.rules.terms import Rules
from femcache.problem.timeline import interpolate, middles

type Poll = Callable[[int, float], None]
"""Called now and then on every rank, with the game's nodes and the share of an iteration that is
done. It may raise to stop the work."""

type Aggregates = dict[str, np.ndarray]
"""Each aggregate at the middle of each time step."""


class Flow(NamedTuple):
    """What a population did under a policy."""

    aggregates: Aggregates
    mass_error: float
    density_min: float
    unsettled: float = 0.0
    """In a stationary game, the share of the population that is still on the move."""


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
    step_error: float = 0.0
    """The share of the density's mass that long time steps may have misplaced."""


class DiscreteGame(ABC):
    """One case on one mesh: the map from assumed aggregates to those that the best answer makes.

    Use it in a `with closing(...)` block, which frees its PETSc objects.

    Attributes:
        levels: The times that the steps lie between, from 0 to the horizon. A stationary game
            has one step.
        nodes: The number of unknowns of a field, on all ranks.
    """

    levels: np.ndarray
    nodes: int

    def __init__(self, rules: Rules) -> None:
        self.rules, self.case, self.model = rules, rules.case, rules.model

    @property
    def steps(self) -> int:
        return len(self.levels) - 1

    @property
    def midpoints(self) -> np.ndarray:
        return middles(self.levels)

    def weights(self) -> np.ndarray:
        """What the running cost of each step counts for in the whole cost."""
        if self.case.time.stationary:
            return np.ones(1)
        return np.diff(self.levels) * np.exp(-self.case.time.discount * self.midpoints)

    def at_horizon(self, aggregates: Aggregates) -> dict[str, float]:
        """Aggregates extrapolated from the last two steps, and kept to what they can be."""
        times, horizon = self.midpoints[-2:], self.levels[-1]
        ahead = (horizon - times[-1]) / (np.ptp(times) or np.inf)
        bounds = self.case.states.ranges | {"control": self.model.at(horizon).control_range()}
        ends = {name: row[-1] + ahead * (row[-1] - row[-2:][0]) for name, row in aggregates.items()}
        return {
            name: np.clip(end, *bounds.get(name, (-np.inf, np.inf))) for name, end in ends.items()
        }

    def cost_parts(self) -> dict[str, float]:
        """The model's named costs in the last response. They sum to its cost, within its error."""
        running = self.survey(self.rules.itemise)
        parts = {name: float(self.weights() @ row) for name, row in running.items()}
        if not self.case.time.stationary:
            time = self.case.time
            terminal = self.rules.terminal_mean(self.final_population())
            parts["terminal"] = terminal * float(np.exp(-time.discount * time.horizon))
        return parts

    def final_storage(self) -> tuple[float, float]:
        """The mean and the standard deviation of storage at the end of the last response."""
        nodes = self.final_population()
        mean = float(np.squeeze(nodes.means["storage"]))
        variance = float(np.squeeze(nodes.mean((nodes.state.storage - mean) ** 2)))
        return mean, max(variance, 0.0) ** 0.5

    def storage_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        """Times from 0 to the horizon, and the last response's mean storage then.

        This serves a stationary game.
        """
        return self.levels, np.repeat(flow.aggregates["storage"], 2)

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
        stakes = float(np.sum(spread * self.weights()))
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
    def survey(self, measure: Measure) -> Aggregates:
        """Measure the population of the last response in every step."""

    @abstractmethod
    def final_population(self) -> Population:
        """The population at the end of the last response."""

    @abstractmethod
    def reflection(self) -> float:
        """The storage that the walls gave or took in the last response, by reflecting the noise.

        It is the integral over time of σ²/2 times the density at the walls, or if the game is
        stationary, that rate.
        """

    @abstractmethod
    def fields(self, assumed: Aggregates) -> Fields:
        """The last response at the plan's times. This ends the game's use."""

    @abstractmethod
    def close(self) -> None:
        """Free the PETSc objects."""

    def _constant(self, means: dict[str, Any]) -> Aggregates:
        return {name: np.full(self.steps, np.squeeze(mean), float) for name, mean in means.items()}

    def _at_rest(self, nodes: Population) -> Aggregates:
        """The aggregates of a population that never changes."""
        measured = self.rules.measure(nodes) | self.rules.measure_final(nodes)
        return self._constant(nodes.means | measured)


def resample(
    aggregates: Aggregates, times: np.ndarray, wanted: np.ndarray, knots: Iterable[float] = ()
) -> Aggregates:
    """Aggregates given at some times, at others. They may jump at the `knots` of a model."""
    return {name: interpolate(wanted, times, values, knots) for name, values in aggregates.items()}

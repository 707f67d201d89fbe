"""A discrete game: the map from assumed aggregates to those that the best response to them makes.

This is all that the search for an equilibrium knows of a scheme.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.equations import SIZE, SQUARE, Equations
from femcache.problem.formulas import Crowd, Move, Position
from femcache.problem.graph import Array
from femcache.problem.population import Measure, Population
from femcache.problem.structure import structure_of
from femcache.problem.timeline import at_horizon, interpolate, middles
from femcache.solver.recording import Record, Recorder

type Poll = Callable[[MPI.Intracomm, int, float], None]
"""Called now and then on every rank of a game, with those ranks, its unknowns and the share of an
iteration that is done. It may raise to stop the work."""

type Aggregates = dict[str, np.ndarray]
"""Each aggregate at the middle of each time step."""

SETTLING = 3e4
"""The steady density is the initial one after two implicit steps of so many characteristic times.

Where several densities are steady, that finds the one which the initial density settles to. Longer
steps settle rarer events, and are worse conditioned.
"""

_LEAST_DISCOUNT = 1e-6  # of the characteristic rate: an ergodic game's bias against conditioning
_ROUNDING = 1e-9  # of a control's range: a smaller size cannot be told from 0


class Flow(NamedTuple):
    """What a population did under a policy."""

    aggregates: Aggregates
    sizes: dict[str, float]
    """For each aggregate, the mean size of its quantity at the worst time."""
    deviations: Aggregates
    """The standard deviation along each continuous axis."""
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
    tied: bool = False
    """Whether the smoothing has changed any choice."""


class DiscreteGame(ABC):
    """One problem on one mesh. Use it in a `with closing(...)` block, which frees PETSc's objects.

    Args:
        comm: The ranks that share the mesh.
        levels: The times that the steps lie between, from 0 to the horizon.
        unknowns: Those of one field, on all ranks.
        smoothing: As for `Equations`.

    Attributes:
        divisions: The parts that each step has needed so far. A scheme may raise them, and a search
            keeps them so that it resumes on the same game.
    """

    def __init__(
        self,
        problem: Problem,
        comm: MPI.Intracomm,
        levels: np.ndarray,
        unknowns: int,
        smoothing: float,
    ) -> None:
        self.problem, self.comm, self.levels, self.unknowns = problem, comm, levels, unknowns
        self.steps, self.midpoints = len(levels) - 1, middles(levels)
        self.divisions = np.ones(self.steps, "l")
        self.equations = Equations(problem, levels, smoothing)

    @abstractmethod
    def idle_aggregates(self) -> Aggregates:
        """A first guess: the aggregates when every agent takes the control nearest to 0."""

    @abstractmethod
    def respond(self, assumed: Aggregates, recorder: Recorder | None = None) -> Response:
        """Solve the HJB equation, and then the Fokker-Planck equation under its policy.

        Args:
            recorder: Given if this response is likely to be the one to `record`. A scheme that
                would have to repeat both sweeps for that may then record on the way.
        """

    @abstractmethod
    def costs(self, faced: Aggregates) -> tuple[float, float]:
        """The costs of obeying the last response and of the best answer, by the same scheme."""

    @abstractmethod
    def moments(self, measure: Measure) -> Aggregates:
        """Measure the population of the last response in every step."""

    @abstractmethod
    def final_population(self) -> Population:
        """The population at the end of the last response."""

    @abstractmethod
    def mean_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        """Times from 0 to the horizon, and the priced axis's mean then, to second order."""

    @abstractmethod
    def reflection(self, axis: str) -> float:
        """How far the walls of an axis moved an agent in the last response, by reflection.

        It is the integral over time of σ²/2 times the density at the walls, or if the game is
        stationary, that over one characteristic time.
        """

    @abstractmethod
    def record(self, recorder: Recorder) -> Record:
        """Hand over the mesh, and the fields of the last response at the plan's times."""

    @abstractmethod
    def close(self) -> None:
        """Free the PETSc objects."""

    def indicators(self) -> dict[str, np.ndarray]:
        """Where along each axis the last response wants vertices."""
        return {}

    def cost_parts(self) -> dict[str, float]:
        """The named costs in the last response. They sum to its cost, within its error."""
        problem, running = self.problem, self.moments(self.equations.itemise)
        parts = {name: float(self.weights() @ row) for name, row in running.items()}
        if not problem.stationary:
            terminal = self.equations.terminal_mean(self.final_population())
            parts["terminal"] = terminal * float(np.exp(-problem.discount * problem.horizon))
        return parts

    def weights(self) -> np.ndarray:
        """What the running cost of each step counts for in the whole cost."""
        return np.diff(self.levels) * np.exp(-self.problem.discount * self.midpoints)

    def at_horizon(self, aggregates: Aggregates) -> dict[str, float]:
        """Aggregates extrapolated from the last two steps, and kept to what they can be."""
        bounds = self.problem.bounds(self.levels[-1])
        return {
            name: np.clip(at_horizon(self.levels, row), *bounds.get(name, (-np.inf, np.inf)))
            for name, row in aggregates.items()
        }

    def final_spreads(self, names: Iterable[str]) -> dict[str, tuple[float, float]]:
        """The mean and the standard deviation of some coordinates at the end."""
        agents = self.final_population()
        variances = {n: agents.mean((agents.state[n] - agents.means[n]) ** 2) for n in names}
        return {n: (float(agents.means[n]), max(x, 0.0) ** 0.5) for n, x in variances.items()}

    def exploitability(self, realised: Aggregates, settled: bool, least: float = 0.0) -> float:
        """What an agent gains by leaving the last response, relative to the size of the best cost.

        A cost too small to tell from 0 counts as a thousandth of `Equations.cost_size`.

        Args:
            settled: Whether the realised aggregates are the assumed ones, within a millionth.
            least: What it counts as at least, in a game whose every term has faded to 0.
        """
        obeying, best = self.costs(realised)
        size = self.equations.cost_size(self.weights(), self.midpoints, realised)
        return (obeying - best) / (max(abs(best), 1e-3 * size, least) or 1.0)

    def _at_rest(self, agents: Population) -> Aggregates:
        """The aggregates of a population that never changes."""
        return self._flow_of(self._constant(self.equations.measure(agents)), agents).aggregates

    def _flow_of(self, measured: Aggregates, final: Population | None, *figures: float) -> Flow:
        """Given the measured means, the population for any tolls at the horizon, and the rest."""
        means = self.equations.completed(self.midpoints, measured)
        means |= self.equations.measure_final(final) if final and self.problem.social else {}
        rows = {name: row + np.zeros(self.steps) for name, row in means.items()}
        deviations = {
            name: np.sqrt(
                np.maximum(rows.pop(SQUARE + name) - (rows[name] - x.initial.mean) ** 2, 0)
            )
            for name, x in self.problem.axes.items()
        }
        sizes = {
            name: np.abs(rows[name]) + deviations.get(name, 0.0) for name in self.problem.states
        }
        sizes |= {n.removeprefix(SIZE): rows.pop(n) for n in list(rows) if n.startswith(SIZE)}
        largest = {name: float(np.abs(row).max()) for name, row in sizes.items()}
        for name, (low, high) in self.problem.formulas.bounds(self.midpoints).items():
            largest[name] = max(largest[name], _ROUNDING * float(np.max(high - low)))
        return Flow(rows, largest, deviations, *(figures or (0.0, 0.0)))

    def _columns(self, rows: list[dict[str, Any]]) -> Aggregates:
        """Means by step, as aggregates."""
        return {n: np.array([np.squeeze(row[n]) for row in rows], float) for n in rows[0]}

    def _constant(self, means: dict[str, Any]) -> Aggregates:
        return {name: np.full(self.steps, np.squeeze(mean), float) for name, mean in means.items()}


class SteadyState(NamedTuple):
    """Where a policy leads the initial density. The figures are as in `Flow` and `Response`."""

    agents: Population
    mass_error: float
    density_min: float
    unsettled: float
    sound: bool
    tied: bool


class RelativeValue(NamedTuple):
    """The value w + gain / discount. It stays finite as the discount falls to 0."""

    w: np.ndarray
    gain: Array
    """A number, or a field that has one for each population."""
    sound: bool


class StationaryGame(DiscreteGame):
    """A game that never ends, as one with a single step. A scheme adds the two steady solves."""

    @functools.cached_property
    def rate(self) -> float:
        """The characteristic rate. `_slow_to` lowers it."""
        return structure_of(self.problem).rate

    @abstractmethod
    def _optimise(self, crowd: Crowd) -> RelativeValue:
        """Solve the stationary HJB equation, starting from the last solution."""

    @abstractmethod
    def _settle(self, value: RelativeValue) -> SteadyState:
        """Solve the stationary Fokker-Planck equation, under the policy just found."""

    @abstractmethod
    def _steady_mean(self, field: np.ndarray) -> float:
        """A field's mean under the density just found."""

    @property
    def discount(self) -> float:
        """The problem's. An ergodic game gets a slight one, which makes its value unique."""
        return max(self.problem.discount, _LEAST_DISCOUNT * self.rate)

    def respond(self, assumed: Aggregates, recorder: Recorder | None = None) -> Response:
        self._answered = value = self._optimise(crowd := in_step(assumed, 0))
        agents, *figures, sound, tied = self._settle(value)
        self._agents = agents._replace(faced=crowd)
        flow = self._flow_of(self.moments(self.equations.measure), None, *figures)
        return Response(assumed, self._steady_cost(value), flow, value.sound and sound, tied)

    def moments(self, measure: Measure) -> Aggregates:
        return self._constant(measure(self._agents))

    def final_population(self) -> Population:
        return self._agents

    def mean_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        return self.levels, np.repeat(flow.aggregates[self.problem.priced], 2)

    def weights(self) -> np.ndarray:
        return np.ones(1)

    def _steady_cost(self, value: RelativeValue) -> float:
        """The population's mean running cost."""
        return sum(self.cost_parts().values())

    def _slow_to(self, speeds: Mapping[Move, float]) -> bool:
        """Lower the rate, if the ranges of the controls made it far more than a policy's moves."""
        spans = {name: axis.span for name, axis in self.problem.axes.items()}
        crossing = [speed / spans[move] for move, speed in speeds.items() if isinstance(move, str)]
        switching = max((x for move, x in speeds.items() if not isinstance(move, str)), default=0.0)
        slowest = min(filter(None, [*crossing, switching]), default=np.inf)
        if not 1e-12 * self.rate < slowest < self.rate / 64:
            return False
        self.rate = 4.0 ** np.ceil(np.log(slowest) / np.log(4) + 1)  # alike on every mesh
        return True

    def _stored_value(self, state: Position) -> np.ndarray:
        """The last response's value. Without a discount, its mean in each population is 0."""
        (w, gain, _), discount, mean = self._answered, self.problem.discount, self._steady_mean
        if discount:
            return np.asarray(w + gain / discount)
        parts = [part + 0 * w for part in self._populations_at(state)]
        return np.asarray(w - sum(part * mean(part * w) / (mean(part) or 1.0) for part in parts))

    def _populations_at(self, state: Position) -> list[Array]:
        """For each group of modes that no switch leaves or enters, 1 in it and 0 elsewhere."""
        for name, modes in self.problem.modes.items():
            groups = {value: {value} for value in modes.values}
            for start, end in structure_of(self.problem).switches:
                if structure_of(self.problem).speeds[start, end]:
                    groups |= dict.fromkeys(joined := groups[start] | groups[end], joined)
            firsts = (group for value, group in groups.items() if value == min(group))
            return [1.0 * np.isin(state[name], list(group)) for group in firsts]
        return [1.0]


def in_step(aggregates: Aggregates, step: int) -> Crowd:
    """The aggregates in one time step."""
    return {name: values[step] for name, values in aggregates.items()}


def resample(
    aggregates: Aggregates, times: np.ndarray, wanted: np.ndarray, knots: Iterable[float] = ()
) -> Aggregates:
    """Aggregates given at some times, at others. They may jump at the `knots` of an agent."""
    return {name: interpolate(wanted, times, values, knots) for name, values in aggregates.items()}

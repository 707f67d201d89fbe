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
from femcache.problem.equations import Equations
from femcache.problem.formulas import Crowd, Position
from femcache.problem.graph import Array
from femcache.problem.population import Measure, Population, circular
from femcache.problem.structure import structure_of
from femcache.problem.timeline import at_horizon, extrapolate, interpolate, middles
from femcache.problem.variants import CHARGED, FINALLY_CHARGED, MASS, SIZE, SQUARE
from femcache.solver.moments import ranks_of
from femcache.solver.recording import Piece, Record, Recorder

type Poll = Callable[[MPI.Intracomm, int, float], None]
"""Called now and then on every rank of a game, with those ranks, its unknowns and the share of an
iteration that is done. It may raise to stop the work."""

type Aggregates = dict[str, np.ndarray]
"""Each aggregate at the middle of each time step. A field has further array axes."""

_ROUNDING = 1e-9  # of a control's range: a smaller size cannot be told from 0


class Flow(NamedTuple):
    """What a population did under a policy."""

    aggregates: Aggregates
    sizes: dict[str, float]
    """For each aggregate, the mean size of its quantity at the worst time."""
    deviations: Aggregates
    """The standard deviation along each continuous axis, times the root of the remaining mass."""
    charged: float
    """What tolls without a rebate have added to the value's mean."""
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
        smoothing, lines: As for `Equations`.

    Attributes:
        divisions: The parts that each step has needed so far. A scheme may raise them, and a search
            keeps them so that it resumes on the same game.
        departures: By step, the mass that walls absorbed in the last response, and what it paid.
        final_fields: Those that the terminal cost reads. Their last step, which is brief, holds
            them at the horizon. Extrapolating a guess would magnify its errors instead.
    """

    _assumed: Aggregates
    _itemised: Aggregates | None = None
    """The named costs of the last response, if a scheme has measured them on its way."""

    def __init__(
        self,
        problem: Problem,
        comm: MPI.Intracomm,
        levels: np.ndarray,
        unknowns: int,
        smoothing: float,
        lines: Mapping[str, np.ndarray] = {},
    ) -> None:
        self.problem, self.comm, self.levels, self.unknowns = problem, comm, levels, unknowns
        self.steps, self.midpoints = len(levels) - 1, middles(levels)
        self.divisions, self.departures = np.ones(self.steps, "l"), np.zeros((self.steps, 2))
        self.ranks = ranks_of(comm)
        self.equations = Equations(problem, levels, smoothing, lines, self.ranks)
        self.final_fields = sorted(self.equations.grids.keys() & structure_of(problem).in_terminal)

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

    @functools.cached_property
    def starts_at_a_pole(self) -> bool:
        """Whether some formula is singular for the `idle_aggregates`."""
        if not self.equations.game.groups["delicate"]:
            return False
        singular = self.equations.is_singular(self.midpoints, self.idle_aggregates())
        return bool(self.comm.bcast(singular))

    def indicators(self) -> dict[str, np.ndarray]:
        """Where along each axis the last response wants vertices."""
        return {}

    def cost_parts(self) -> dict[str, float]:
        """The named costs in the last response. They sum to its cost, within its error."""
        problem, running = self.problem, self._itemised or self.moments(self.equations.itemise)
        parts = {name: float(self.weights() @ row) for name, row in running.items()}
        if not problem.stationary:
            terminal = self.equations.terminal_mean(self.final_population())
            terminal *= float(np.exp(-problem.discount * problem.horizon))
            parts["terminal"] = parts.get("terminal", 0.0) + terminal
        if problem.absorbs:
            parts["exit"] = parts.get("exit", 0.0) + self._exit_costs()
        return parts

    def weights(self) -> np.ndarray:
        """What the running cost of each step counts for in the whole cost."""
        return np.diff(self.levels) * np.exp(-self.problem.discount * self.midpoints)

    def at_horizon(self, aggregates: Aggregates) -> dict[str, Array]:
        """The crowd that the terminal cost reads."""
        return self._extrapolated(aggregates) | {n: aggregates[n][-1] for n in self.final_fields}

    def _extrapolated(self, aggregates: Aggregates) -> dict[str, Array]:
        """Aggregates at the horizon, from the last two steps, and kept to what they can be."""
        bounds = self.problem.bounds(self.levels[-1])
        for name in (n for n in self.equations.grids if np.min(aggregates.get(n, 0.0)) > 0):
            bounds[name] = aggregates[name][-1] / 2, np.inf
        return {
            name: np.clip(at_horizon(self.levels, row), *bounds.get(name, (-np.inf, np.inf)))
            for name, row in aggregates.items()
        }

    def final_spreads(self, names: Iterable[str]) -> tuple[float, dict[str, tuple[float, float]]]:
        """The mass at the end, and some coordinates' means and standard deviations within it."""
        agents, problem, found = self.final_population(), self.problem, {}
        mass = max(float(agents.mean(1.0)), 0.0) if problem.absorbs else 1.0
        for name in names:
            x, ends = agents.state[name], problem.ranges[name]
            if name in problem.periodic:
                mean, std = circular(lambda y: agents.mean(y) / (mass or 1.0), x, *ends)
            else:
                mean = np.clip(agents.means[name] / (mass or 1.0), *ends)
                std = (max(agents.mean((x - mean) ** 2), 0.0) / (mass or 1.0)) ** 0.5
            found[name] = float(mean), float(std)
        return mass, found

    def exploitability(self, realised: Aggregates, settled: bool, least: float = 0.0) -> float:
        """What an agent gains by leaving the last response, relative to the size of the best cost.

        A cost too small to tell from 0 counts as a thousandth of `Equations.cost_size`.

        Args:
            settled: Whether the realised aggregates are the assumed ones, within a millionth.
            least: What it counts as at least, in a game whose every term has faded to 0.
        """
        # Where a field is too thin to count in the residual, its logarithm need not have settled.
        fields = {name: self._assumed[name] for name in self.equations.grids if settled}
        with np.errstate(invalid="ignore"):  # a failed search may have left any crowd
            obeying, best = self.costs(realised | fields)
        size = self.equations.cost_size(self.weights(), self.midpoints, realised)
        return (obeying - best) / (max(abs(best), 1e-3 * size, least) or 1.0)

    def _at_rest(self, agents: Population) -> Aggregates:
        """The aggregates of a population that never changes."""
        return self._flow_of(self._constant(self.equations.measure(agents)), agents).aggregates

    def _flow_of(self, measured: Aggregates, final: Population | None, *figures: float) -> Flow:
        """Given the measured means, the population for any tolls at the horizon, and the rest."""
        problem, grids = self.problem, self.equations.grids
        means = self.equations.completed(self.midpoints, measured)
        means |= self.equations.measure_final(final) if final and problem.social else {}
        rows = {
            name: row + np.zeros((self.steps, *(grids[name].shape if name in grids else ())))
            for name, row in means.items()
        }
        for name in self.final_fields:
            rows[name][-1] = self._extrapolated({name: rows[name]})[name]
        mass, deviations = np.maximum(rows.get(MASS, 1.0), 1e-300), {}
        for name, axis in problem.axes.items():
            offset = 0.0 if axis.periodic else rows[name] - mass * axis.initial.mean
            deviations[name] = np.sqrt(np.maximum(rows.pop(SQUARE + name) - offset**2 / mass, 0))
        none = np.zeros(self.steps)
        charged = self.weights() @ rows.pop(CHARGED, none)
        charged += np.exp(-problem.discount * problem.horizon) * rows.pop(FINALLY_CHARGED, none)[0]
        sizes = {
            name: np.abs(rows[name]) + deviations.get(name, 0.0) for name in self.problem.states
        }
        sizes |= {n.removeprefix(SIZE): rows.pop(n) for n in list(rows) if n.startswith(SIZE)}
        largest = {name: size_of(row) for name, row in (rows | sizes).items()}
        for name, (low, high) in self.problem.formulas.bounds(self.midpoints).items():
            largest[name] = max(largest[name], _ROUNDING * float(np.max(high - low)))
        return Flow(rows, largest, deviations, float(charged), *(figures or (0.0, 0.0)))

    def _exit_costs(self) -> float:
        """What the `departures` have paid, discounted."""
        return float(np.exp(-self.problem.discount * self.midpoints) @ self.departures[:, 1])

    def _unaccounted(self, mass: float) -> float:
        """The error of the mass that remains after the `departures`. Nobody comes back."""
        return float(abs(mass + self.departures[:, 0].clip(0).sum() - 1))

    def _record_fields(
        self, recorder: Recorder, times: np.ndarray, state: Position, piece: Callable[..., Piece]
    ) -> None:
        """Hand over the fields of the last response, at some times and this rank's points."""
        shape = np.broadcast_shapes(*map(np.shape, state.values()))
        for name in self.problem.formulas.fields:
            least = 0.0 if (assumed := self._assumed[name]).min() >= 0 else -np.inf
            for row, time in enumerate(times):
                (now,) = extrapolate(time[None], self.midpoints, assumed, self.problem.knots)
                given = self.equations.given(time, {name: now.clip(least)})
                (field,) = self.equations.at(f"field {name}", given, state)
                recorder.field(f"crowd.{name}", row, piece(field + np.zeros(shape)))

    def _columns(self, rows: list[dict[str, Any]]) -> Aggregates:
        """Means by step, as aggregates."""
        return {n: np.array([np.squeeze(row[n]) for row in rows], float) for n in rows[0]}

    def _constant(self, means: dict[str, Any]) -> Aggregates:
        return {name: np.repeat([np.squeeze(x) * 1.0], self.steps, 0) for name, x in means.items()}


def size_of(aggregate: np.ndarray) -> float:
    """Its size at the worst time; for a field, the root mean square over its grid."""
    return float(np.sqrt(np.square(aggregate).reshape(len(aggregate), -1).mean(axis=1).max()))


def in_step(aggregates: Aggregates, step: int) -> Crowd:
    """The aggregates in one time step."""
    return {name: values[step] for name, values in aggregates.items()}


def resample(
    aggregates: Aggregates, times: np.ndarray, wanted: np.ndarray, knots: Iterable[float] = ()
) -> Aggregates:
    """Aggregates given at some times, at others. They may jump at the `knots` of an agent."""
    return {name: interpolate(wanted, times, values, knots) for name, values in aggregates.items()}

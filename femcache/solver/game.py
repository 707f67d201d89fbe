"""A discrete game: the map from assumed aggregates to those that the best response to them makes.

This is all that the search for an equilibrium knows of a scheme.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.problem.agent import AffineAgent, Array, Crowd, Measure, Population, Position
from femcache.problem.definition import Problem
from femcache.problem.equations import Equations
from femcache.problem.general import GeneralEquations, Policy
from femcache.problem.structure import scales_of, structure_of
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


class DiscreteGame(ABC):
    """One problem on one mesh. Use it in a `with closing(...)` block, which frees PETSc's objects.

    Args:
        comm: The ranks that share the mesh.
        levels: The times that the steps lie between, from 0 to the horizon.
        unknowns: Those of one field, on all ranks.
        resolution: As for `Equations`.
    """

    def __init__(
        self,
        problem: Problem,
        comm: MPI.Intracomm,
        levels: np.ndarray,
        unknowns: int,
        resolution: int,
    ) -> None:
        self.problem, self.comm, self.levels, self.unknowns = problem, comm, levels, unknowns
        self.steps, self.midpoints = len(levels) - 1, middles(levels)
        kind = Equations if isinstance(problem.agent, AffineAgent) else GeneralEquations
        self.equations: Equations | GeneralEquations = kind(problem, levels, resolution)

    @property
    def coupling(self) -> dict[str, float | None]:
        """The aggregates that the iteration must find, with their sizes where those are known."""
        return self.equations.coupling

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
        stationary, that rate.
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

    def final_spread(self, name: str) -> tuple[float, float]:
        """The mean and the standard deviation of a coordinate at the end."""
        agents = self.final_population()
        mean = float(agents.means[name])
        return mean, max(float(agents.mean((agents.state[name] - mean) ** 2)), 0.0) ** 0.5

    def exploitability(self, realised: Aggregates) -> float:
        """What an agent gains by leaving the last response, relative to the size of the best cost.

        A cost too small to tell from 0 counts as a millionth of what the control can change.
        """
        obeying, best = self.costs(realised)
        scale = self.equations.cost_scale(self.weights(), self.midpoints, realised)
        return (obeying - best) / (max(abs(best), 1e-6 * scale) or 1.0)

    def _at_rest(self, agents: Population) -> Aggregates:
        """The aggregates of a population that never changes."""
        measured = self.equations.measure(agents) | self.equations.measure_final(agents)
        return self._constant(agents.means | measured)

    def _final_tolls(self) -> Aggregates:
        """The tolls at the horizon of the last response, as aggregates."""
        if not self.problem.social:
            return {}
        return self._constant(self.equations.measure_final(self.final_population()))

    def _columns(self, rows: list[dict[str, Any]]) -> Aggregates:
        """Means by step, as aggregates. An agent may leave out a cost while it is 0."""
        names = dict.fromkeys(name for row in rows for name in row)
        return {n: np.array([np.squeeze(row.get(n, 0.0)) for row in rows], float) for n in names}

    def _constant(self, means: dict[str, Any]) -> Aggregates:
        return {name: np.full(self.steps, np.squeeze(mean), float) for name, mean in means.items()}


class SteadyState(NamedTuple):
    """Where a policy leads the initial density. The figures are as in `Flow` and `Response`."""

    agents: Population
    mass_error: float
    density_min: float
    unsettled: float
    sound: bool


class RelativeValue(NamedTuple):
    """The value w + gain / discount. It stays finite as the discount falls to 0."""

    w: np.ndarray
    gain: Array
    """A number, or a field that has one for each population."""
    sound: bool


class StationaryGame(DiscreteGame):
    """A game that never ends, as one with a single step. A scheme adds the two steady solves."""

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
        return max(self.problem.discount, _LEAST_DISCOUNT * scales_of(self.problem).rate)

    def respond(self, assumed: Aggregates, recorder: Recorder | None = None) -> Response:
        self._answered = value = self._optimise(crowd := in_step(assumed, 0))
        agents, *figures, sound = self._settle(value)
        self._agents = agents._replace(faced=crowd)
        flow = Flow(self._at_rest(self._agents), *figures)
        return Response(assumed, sum(self.cost_parts().values()), flow, value.sound and sound)

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        # Under its own steady density, a policy's mean value is its mean cost over the discount.
        obeying = self.equations.running_mean(self._agents, crowd := in_step(faced, 0))
        w, gain, _ = self._optimise(crowd)
        return obeying, self._steady_mean(gain + self.discount * w)

    def moments(self, measure: Measure) -> Aggregates:
        return self._constant(measure(self._agents))

    def final_population(self) -> Population:
        return self._agents

    def mean_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        return self.levels, np.repeat(flow.aggregates[self.problem.priced], 2)

    def weights(self) -> np.ndarray:
        return np.ones(1)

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


def control_fields(control: Array) -> dict[str, np.ndarray]:
    """An affine agent's control, or the mean of each in a `Policy`, by their stored names."""
    if not isinstance(control, Policy):
        return {"control": control}
    return {f"control.{name}": mean for name, mean in control.mean_controls().items()}


def in_step(aggregates: Aggregates, step: int) -> Crowd:
    """The aggregates in one time step."""
    return {name: values[step] for name, values in aggregates.items()}


def resample(
    aggregates: Aggregates, times: np.ndarray, wanted: np.ndarray, knots: Iterable[float] = ()
) -> Aggregates:
    """Aggregates given at some times, at others. They may jump at the `knots` of an agent."""
    return {name: interpolate(wanted, times, values, knots) for name, values in aggregates.items()}

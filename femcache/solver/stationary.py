"""A discrete game without a horizon: what the schemes' steady solves share."""

import bisect
import functools
from abc import abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.formulas import Crowd, Move, Position
from femcache.problem.graph import Array
from femcache.problem.population import Measure, Population
from femcache.problem.structure import structure_of
from femcache.solver.game import Aggregates, DiscreteGame, Flow, Response, in_step
from femcache.solver.method import Method
from femcache.solver.recording import Recorder

_SETTLING = 3e4  # characteristic times in a long step: rarer events against conditioning
_MOVING = 1e-3  # of the population, beyond which a longer step is tried: rarer events against time

RARE = 1e4
"""Noise along every axis leaves one steady density. Its steps are so many times longer."""

_LEAST_DISCOUNT = 1e-6  # of the characteristic rate: an ergodic game's bias against conditioning
_HEADROOM = 100  # of that rate over the slowest jump that matters: settling against rounding
_UNFELT = 1e-13  # of the fastest switch: a slower one is lost in rounding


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
        return min(structure_of(self.problem).rate, _HEADROOM * _bottleneck(self.problem))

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
    def long_step(self) -> float:
        """The steady density is the initial one after implicit steps of this length.

        Where several densities are steady, that finds the one which the initial density settles to.
        A finite length smooths the tie between resting and creeping away. So unless noise is
        everywhere, it grows as other ties narrow, and the error estimate tries a longer wait.
        """
        narrowing = self.equations.smoothing * Method.sharpness
        return _SETTLING / self.rate / (1 if structure_of(self.problem).noisy else narrowing)

    @property
    def rarity(self) -> float:
        """`RARE` if noise leads everywhere, less what a bottleneck has added already; or else 1."""
        structure = structure_of(self.problem)
        left = min(_HEADROOM * _bottleneck(self.problem) / structure.rate, 1.0)
        return max(RARE * left * structure.noisy, 1.0)

    @property
    def discount(self) -> float:
        """The problem's. An ergodic game gets a slight one, which makes its value unique."""
        return max(self.problem.discount, _LEAST_DISCOUNT * self.rate)

    def respond(self, assumed: Aggregates, recorder: Recorder | None = None) -> Response:
        self._assumed = assumed
        self._answered = value = self._optimise(crowd := in_step(assumed, 0))
        agents, *figures, sound, tied = self._settle(value)
        self._agents = agents._replace(faced=crowd)
        flow = self._flow_of(self.moments(self.equations.measure), None, *figures)
        tied = tied or flow.unsettled > _MOVING
        return Response(assumed, self._steady_cost(value, flow), flow, value.sound and sound, tied)

    def moments(self, measure: Measure) -> Aggregates:
        return self._constant(measure(self._agents))

    def final_population(self) -> Population:
        return self._agents

    def mean_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        return self.levels, np.repeat(flow.aggregates[self.problem.priced], 2)

    def weights(self) -> np.ndarray:
        return np.ones(1)

    def _steady_cost(self, value: RelativeValue, flow: Flow) -> float:
        """The population's mean running cost."""
        return sum(self.cost_parts().values())

    def _slow_to(self, speeds: Mapping[Move, float]) -> bool:
        """Lower the rate, if the ranges of the controls made it far more than a policy's moves."""
        spans = {name: axis.span for name, axis in self.problem.axes.items()}
        crossing = [speed / spans[move] for move, speed in speeds.items() if isinstance(move, str)]
        switching = max((x for move, x in speeds.items() if not isinstance(move, str)), default=0.0)
        slowest = min(
            filter(None, [*crossing, switching / self.problem.mode_steps]), default=np.inf
        )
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
        """For each group of modes that no jump leaves or enters, 1 in it and 0 elsewhere."""
        for name, modes in self.problem.modes.items():
            groups = _components(structure_of(self.problem).links > 0, "weak")
            own = groups[np.searchsorted(modes.values, state[name])]
            return [1.0 * (own == group) for group in np.unique(groups)]
        return [1.0]


@functools.lru_cache(8)
def _bottleneck(problem: Problem) -> float:
    """The slowest rate between two modes that agents need to reach those where they end."""
    rates = structure_of(problem).links

    def traps(least: float) -> int:
        """The sets of modes that no jump of at least that rate leaves."""
        sets = _components(links := rates >= least, "strong")
        return len({*sets} - {*sets[(links & (sets[:, None] != sets)).any(axis=1)]})

    felt = np.unique(rates[rates > _UNFELT * rates.max()])
    if not len(felt):
        return np.inf
    return float(felt[bisect.bisect_right(felt, traps(felt[0]), key=traps) - 1])


def _components(links: np.ndarray, connection: str) -> np.ndarray:
    """For each vertex of a directed graph, the number of its connected component."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    return np.asarray(connected_components(links, connection=connection)[1])

"""A game in Galerkin's scheme."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from femcache.fem.galerkin.census import Census
from femcache.fem.galerkin.equation import Equation
from femcache.fem.galerkin.geometry.domain import Domain
from femcache.fem.galerkin.geometry.points import state_at
from femcache.fem.galerkin.recording import record
from femcache.fem.galerkin.sizing import step_levels
from femcache.fem.galerkin.stepping import Step, step_back, step_forward
from femcache.fem.game import Aggregates, DiscreteGame, Fields, Flow, Poll, Response, resample
from femcache.fem.plan import Plan
from femcache.models import Crowd
from femcache.models.rules.population import Measure, Population
from femcache.models.rules.terms import Rules

type Sweep = list[list[Step]]
"""The parts of each time step."""


class ElementGame(DiscreteGame):
    """What the games with and without a horizon share.

    Args:
        indicators: For each adaptively graded axis, where vertices are wanted.
    """

    def __init__(
        self,
        rules: Rules,
        plan: Plan,
        comm: MPI.Intracomm,
        poll: Poll,
        indicators: dict[str, np.ndarray],
    ) -> None:
        super().__init__(rules)
        self._times, self._poll = plan.times, poll
        self._domain = domain = Domain(self.case, comm, indicators)
        self.nodes, self.levels = domain.nodes, step_levels(rules, plan.steps)
        self._equation = Equation(rules, domain)
        self._census = Census(self._equation, rules)
        self._densities = [self._equation.density(domain.initial)]

    def close(self) -> None:
        self._equation.destroy()

    def idle_aggregates(self) -> Aggregates:
        """Those of the initial density, at all times."""
        return self._at_rest(self._census.idle(0.0, self._densities[0]))

    def final_population(self) -> Population:
        return self._census.idle(self.levels[-1], self._densities[-1])

    def reflection(self) -> float:
        walls = self._equation.walls
        diffusion = self.rules.motions["storage"](walls.state.storage)[1] ** 2 / 2
        weights = np.abs(walls.normals) * diffusion
        rates = [self._domain.total(weights * (walls.values @ m)) for m in self._densities]
        return rates[-1] if self.case.time.stationary else float(np.trapezoid(rates, self.levels))

    def _arrive(self, density: np.ndarray, masses: np.ndarray) -> float:
        """Keep a density, and give the error of its mass."""
        # The masses hold what the linear solves left over, and the density does not.
        mass = self._domain.total(masses)
        own = self._domain.total(self._equation.volumes * density[: len(masses)])
        self._densities.append(density * (mass / (own or 1.0)))
        return abs(mass - 1)


class GalerkinGame(ElementGame):
    """The value of every stage is kept, and the forward sweep finds the policy again from it.

    A step discounts half before it and half after, which leaves its adjoint to move the density.
    """

    _sweep: Sweep | None = None

    def respond(self, assumed: Aggregates) -> Response:
        self._assumed, self._equation.failed = assumed, False
        self._sweep = self._sweep or [[] for _ in range(self.steps)]
        cost = self._answer(assumed, self._sweep)
        del self._densities[1:]
        rows, mass_error = [], 0.0
        for nodes, density, masses in self._populations():
            rows.append(nodes.means | self.rules.measure(nodes))
            mass_error = max(mass_error, self._arrive(density, masses))
        aggregates = _columns(rows)
        if self.rules.tolls:
            aggregates |= self._constant(self.rules.measure_final(self.final_population()))
        return Response(
            assumed, cost, Flow(aggregates, mass_error, np.nan), not self._equation.failed
        )

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        running, masses = [], self._domain.initial
        for n, (nodes, _, latest) in enumerate(self._populations()):
            running.append(self._census.cost(nodes, _crowd(faced, n)))
            masses = latest
        terminal = self._domain.total(masses * self._terminal(faced)[: len(masses)])
        obeying = float(self.weights() @ running) + self._worth(self.levels[-1]) * terminal
        return obeying, self._answer(faced, list(self._sweep or ()))

    def survey(self, measure: Measure) -> Aggregates:
        return _columns([measure(nodes) for nodes, _, _ in self._populations()])

    def storage_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        crowds = map(self._census.idle, self.levels, self._densities)
        ends = np.hstack([np.squeeze(nodes.means["storage"]) for nodes in crowds])
        within = np.arange(1, len(ends))  # storage can peak within a step
        times = np.insert(self.levels, within, self.midpoints)
        return times, np.insert(ends, within, flow.aggregates["storage"])

    def fields(self, assumed: Aggregates) -> Fields:
        crowds = resample(assumed, self.midpoints, self._times, self.model.knots())
        steps = zip(self._sweep or (), np.diff(self.levels), strict=True)
        values = [self._worth(length / 2) * parts[-1].earlier for parts, length in steps]
        history = (self.levels, [*values, self._terminal(assumed)], self._densities)
        return record(self._equation, self.rules, self._times, crowds, *history)

    def _answer(self, crowds: Aggregates, sweep: Sweep) -> float:
        """Sweep backward, replacing the steps of an earlier sweep, and give the best cost."""
        value = self._terminal(crowds)
        trend = np.zeros_like(value)
        for n in reversed(range(self.steps)):
            self._enter(n, crowds, self.steps - 1 - n)
            length = self.levels[n + 1] - self.levels[n]
            later = self._worth(length / 2) * value
            sweep[n] = step_back(self._equation, later, length, sweep[n], trend)
            earlier = sweep[n][-1].earlier
            value, trend = self._worth(length / 2) * earlier, (earlier - later) / length
        return self._domain.total(value[: self._domain.owned] * self._domain.initial)

    def _populations(self) -> Iterator[tuple[Population, np.ndarray, np.ndarray]]:
        """Sweep forward: the population in each step, and its density and masses at the end."""
        masses = self._domain.initial
        for n, parts in enumerate(self._sweep or ()):
            time, stages = self._enter(n, self._assumed, self.steps + n), []
            for part in reversed(parts):
                density, masses, latest = step_forward(self._equation, masses, part)
                stages += latest
            length = sum(part.length for part in parts)
            nodes = self._census.count(time, stages, length)
            yield nodes._replace(faced=_crowd(self._assumed, n)), density, masses

    def _enter(self, step: int, crowds: Aggregates, passed: int) -> float:
        self._poll(self.nodes, passed / (2 * self.steps))
        time = (self.levels[step] + self.levels[step + 1]) / 2
        self._equation.face(time, _crowd(crowds, step))
        return float(time)

    def _terminal(self, crowds: Aggregates) -> np.ndarray:
        state = state_at(self._domain.local.points, self.case.states)
        return np.asarray(self.rules.terminal(state, self.at_horizon(crowds)) + 0 * state.storage)

    def _worth(self, delay: float) -> float:
        return math.exp(-self.case.time.discount * delay)


def _crowd(aggregates: Aggregates, step: int) -> Crowd:
    return {name: values[step] for name, values in aggregates.items()}


def _columns(rows: list[dict[str, float]]) -> Aggregates:
    return {name: np.array([np.squeeze(row[name]) for row in rows], float) for name in rows[0]}

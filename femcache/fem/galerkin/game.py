"""A game in Galerkin's scheme, over a horizon or stationary.

The Fokker-Planck equation is never discretised: the density moves by the transpose of the HJB
equation's linearisation. So no mass is lost, and the value's mean is exactly the population's cost.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial

from mpi4py import MPI

import numpy as np

from femcache.fem.galerkin.domain import Domain
from femcache.fem.galerkin.equation import Equation
from femcache.fem.galerkin.options import Group
from femcache.fem.galerkin.recording import record
from femcache.fem.galerkin.stepping import Stage, Step, step_back, step_forward, step_levels
from femcache.fem.game import (
    SETTLING,
    Aggregates,
    DiscreteGame,
    Fields,
    Flow,
    Poll,
    RelativeValue,
    Response,
    StationaryGame,
    SteadyState,
    in_step,
    resample,
)
from femcache.fem.method import Plan
from femcache.fem.moments import population
from femcache.problem.agent import Array, Crowd, Measure, Population, Position
from femcache.problem.general import GeneralEquations, Policy
from femcache.problem.structure import scales_of

type Sweep = list[list[Step]]
"""The parts of each time step."""

# Pseudo-time steps, in characteristic times. Longer ones arrive sooner, and fail more often.
_FIRST, _LONGEST, _GROWTH = 0.25, 1e3, 4.0
_MOST_STEPS = 400  # more rescue a slow solve, and delay the report of a hopeless one
_PATIENCE = 3  # steps without progress; then the viscosity is renewed half as fast, which is slower
_MARGIN = 1e-2  # of the value's last change below the equilibrium's tolerance: noise against steps


class _ElementGame(DiscreteGame):
    """What the games with and without a horizon share."""

    def __init__(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> None:
        problem, method = plan.problem, plan.method
        self._domain = domain = Domain(plan, comm)
        levels = step_levels(problem, plan.steps, method.times)
        super().__init__(problem, levels, domain.unknowns, method.resolution(problem))
        self._times, self._poll, self._tolerance = plan.times, poll, method.tolerance
        self._equation = equation = Equation(self.equations, method, domain)
        self._densities = [equation.density(domain.initial)]

    def close(self) -> None:
        self._equation.destroy()

    def idle_aggregates(self) -> Aggregates:
        """Those of the initial density, at all times."""
        return self._at_rest(self._idle(0.0, self._densities[0]))

    def _reflection_rate(self, axis: str, time: float, density: np.ndarray) -> float:
        if not (walls := self._equation.walls.get(axis)):
            return self._domain.total(0.0)
        diffusion = self.equations.diffusion(time, walls.state, axis)
        return self._domain.total(np.abs(walls.normals) * diffusion * walls.values(density))

    def _idle(self, time: float, density: np.ndarray) -> Population:
        """A density whose agents all take the control nearest to 0."""
        cells, idle = self._equation.cells, self.equations.idle(time)
        masses = cells.weights * cells.values(density)
        return population(self.problem, self._domain.comm, time, cells.state, idle, masses, True)

    def _population(self, time: float, stages: list[Stage], length: float) -> Population:
        """The agents in the stages of a step, by the form's own quadrature. A row is a stage."""
        rows, penalty = list[list[tuple[Position, Group]]](), 0.0
        for decisions, presence in stages:
            rows.append([])
            for points, sign, choice in decisions:
                masses = sign * points.weights * points.values(presence) / length
                penalty += np.sum(masses * choice.penalty)
                rows[-1] += [
                    (points.state, x._replace(share=masses * x.share)) for x in choice.groups()
                ]
        problem, (_, first) = self.problem, rows[0][0]

        def joined(parts: Iterable[Iterable[np.ndarray]]) -> np.ndarray:
            return np.array([np.concatenate(list(row)) for row in parts])

        moving = (*problem.modes, *problem.axes)
        state = problem.position({n: np.concatenate([at[n] for at, _ in rows[0]]) for n in moving})
        control = {n: joined((x.control[n] for _, x in row) for row in rows) for n in first.control}
        worths = {n: joined((x.worths[n] for _, x in row) for row in rows) for n in first.worths}
        located = partial(population, problem, self._domain.comm, time, state)
        masses, penalty = (
            joined((x.share for _, x in row) for row in rows),
            self._domain.total(penalty),
        )
        if isinstance(self.equations, GeneralEquations):
            return located(Policy(control, worths), masses, True)._replace(penalty=penalty)
        agents = located(control["control"], masses, True)
        return agents._replace(gradient=worths.get(problem.controlled, 0.0), surplus=penalty)

    def _arrive(self, density: np.ndarray, masses: np.ndarray) -> float:
        """Keep a density, and give the error of its mass."""
        # The masses hold what the linear solves left over, and the density does not.
        mass = self._domain.total(masses)
        own = self._domain.total(self._equation.volumes * density[: len(masses)])
        self._densities.append(density * (mass / (own or 1.0)))
        return abs(mass - 1)


class GalerkinGame(_ElementGame):
    """The value of every stage is kept, and the forward sweep finds the policy again from it.

    A step discounts half before it and half after, which leaves its adjoint to move the density.
    """

    _sweep: Sweep | None = None

    def respond(self, assumed: Aggregates) -> Response:
        self._assumed, self._equation.failed = assumed, False
        self._sweep = self._sweep or [[] for _ in range(self.steps)]
        cost = self._answer(assumed, self._sweep)
        del self._densities[1:]
        rows, penalties, mass_error = [], [], 0.0
        for agents, density, masses in self._populations():
            rows.append(agents.means | self.equations.measure(agents))
            penalties.append(agents.penalty)
            mass_error = max(mass_error, self._arrive(density, masses))
        flow = Flow(self._columns(rows) | self._final_tolls(), mass_error, np.nan)
        return Response(
            assumed, cost - float(self.weights() @ penalties), flow, not self._equation.failed
        )

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        running, masses = [], self._domain.initial
        for n, (agents, _, latest) in enumerate(self._populations()):
            running.append(self.equations.running_mean(agents, in_step(faced, n)))
            masses = latest
        terminal = self._domain.total(masses * self._terminal(faced)[: len(masses)])
        obeying = float(self.weights() @ running) + self._worth(self.levels[-1]) * terminal
        return obeying, self._answer(faced, list(self._sweep or ()))

    def moments(self, measure: Measure) -> Aggregates:
        return self._columns([measure(agents) for agents, _, _ in self._populations()])

    def final_population(self) -> Population:
        agents = self._idle(self.levels[-1], self._densities[-1])
        return agents._replace(faced=self.at_horizon(self._assumed))

    def reflection(self, axis: str) -> float:
        rates = map(partial(self._reflection_rate, axis), self.levels, self._densities)
        return float(np.trapezoid(list(rates), self.levels))

    def mean_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        name, crowds = self.problem.priced, map(self._idle, self.levels, self._densities)
        ends = np.hstack([agents.means[name] for agents in crowds])
        within = np.arange(1, len(ends))  # it can peak within a step
        times = np.insert(self.levels, within, self.midpoints)
        return times, np.insert(ends, within, flow.aggregates[name])

    def fields(self, assumed: Aggregates) -> Fields:
        crowds = resample(assumed, self.midpoints, self._times, self.problem.agent.knots())
        steps = zip(self._sweep or (), np.diff(self.levels), strict=True)
        values = [self._worth(length / 2) * parts[-1].earlier for parts, length in steps]
        history = (self.levels, [*values, self._terminal(assumed)], self._densities)
        return record(self._equation, self.problem, self._times, crowds, *history)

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
            agents = self._population(time, stages, length)
            yield agents._replace(faced=in_step(self._assumed, n)), density, masses

    def _enter(self, step: int, crowds: Aggregates, passed: int) -> float:
        self._poll(self.unknowns, passed / (2 * self.steps))
        time = (self.levels[step] + self.levels[step + 1]) / 2
        self._equation.face(time, in_step(crowds, step))
        return float(time)

    def _terminal(self, crowds: Aggregates) -> np.ndarray:
        cost = self.equations.terminal(self._domain.state, self.at_horizon(crowds))
        return np.asarray(cost + np.zeros(len(self._domain.local.points)))

    def _worth(self, delay: float) -> float:
        return math.exp(-self.problem.discount * delay)


class StationaryGalerkin(StationaryGame, _ElementGame):
    """The value by pseudo-transient continuation: ever longer implicit steps, until it rests.

    Each step renews the viscosity.
    """

    _value: np.ndarray | None = None
    _gain: Array = 0.0
    _length = _FIRST

    def reflection(self, axis: str) -> float:
        return self._reflection_rate(axis, 0.0, self._densities[-1])

    def fields(self, assumed: Aggregates) -> Fields:
        history = (
            self.levels,
            [self._stored_value(self._domain.state)] * 2,
            [self._densities[-1]] * 2,
        )
        return record(self._equation, self.problem, self._times, assumed, *history)

    def _optimise(self, crowd: Crowd) -> RelativeValue:
        equation, domain, sample = self._equation, self._domain, scales_of(self.problem)
        equation.face(0.0, crowd)
        value = np.zeros(len(domain.local.points)) if self._value is None else self._value
        wanted = _MARGIN * min(self._tolerance, 1e-6) * (sample.cost_scale or 1.0)
        renewal, longest, least, stalled = 1.0, _LONGEST, np.inf, 0
        for step in range(_MOST_STEPS):
            self._poll(self.unknowns, step / (step + 10) * 0.8)
            inertia, equation.failed = sample.rate / self._length, False
            rate = inertia + self.discount
            equation.begin(value, 1 / rate, renewal)
            change = equation.solve((inertia * value - self._gain) / rate, value) - value
            if equation.failed:
                self._length, longest = self._length / _GROWTH**2, self._length / _GROWTH
                continue
            level = self._level(change)
            self._value = value = value + change - level
            self._gain = self._gain + rate * level
            size = max(domain.comm.allgather(np.abs(change - level).max()))
            size *= max(inertia, sample.rate) / renewal
            if size <= wanted:
                return RelativeValue(value, self._gain, True)
            # The viscosity lags a step behind the value, and the two can chase each other.
            least, stalled = (size, 0) if size < 0.95 * least else (least, stalled + 1)
            if stalled >= _PATIENCE / renewal**0.5:
                renewal, least, stalled = renewal / 2, np.inf, 0
            longest = min(1.2 * longest, _LONGEST)
            self._length = min(_GROWTH * self._length, longest)
        return RelativeValue(value, self._gain, False)

    def _settle(self, value: RelativeValue) -> SteadyState:
        equation, domain = self._equation, self._domain
        equation.begin(value.w, SETTLING / scales_of(self.problem).rate)
        decisions = equation.steer(value.w)
        first = equation.adjoint(domain.initial, slack=1e3)[1]
        density, masses = equation.adjoint(first, slack=1e3)
        del self._densities[1:]
        mass_error = self._arrive(density, masses)
        agents = self._population(0.0, [Stage(decisions, self._densities[-1])], 1.0)
        moving = domain.total(np.abs(masses - first)) / 2
        return SteadyState(agents, mass_error, np.nan, moving, not equation.failed)

    def _level(self, field: np.ndarray) -> Array:
        """A field's mean under the initial density, in each population."""
        domain, level = self._domain, 0.0
        weights = domain.initial + 1e-30 * self._equation.volumes  # as a population may be empty
        for part in self._populations_at(domain.state):
            own = (part + 0 * field)[: domain.owned] * weights
            level = level + part * domain.total(own * field[: domain.owned]) / domain.total(own)
        return level

    def _steady_mean(self, field: np.ndarray) -> float:
        masses = self._equation.masses(self._densities[-1])
        return self._domain.total(masses * field[: len(masses)])

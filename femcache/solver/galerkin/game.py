"""A game in Galerkin's scheme, over a horizon or stationary.

The Fokker-Planck equation is never discretised: the density moves by the transpose of the HJB
equation's linearisation. So no mass is lost, and the value's mean is exactly the population's cost.
"""

import math
from collections.abc import Iterator
from functools import partial

from mpi4py import MPI

import numpy as np

from femcache.problem.formulas import Crowd
from femcache.problem.graph import Array
from femcache.problem.population import Measure, Policy, Population
from femcache.solver.galerkin.domain import Domain
from femcache.solver.galerkin.equation import Damping, Equation
from femcache.solver.galerkin.points import Points
from femcache.solver.galerkin.recording import Recording
from femcache.solver.galerkin.stepping import Stage, Step, step_back, step_forward, step_levels
from femcache.solver.game import Aggregates, DiscreteGame, Flow, Poll, Response, in_step, resample
from femcache.solver.history import History
from femcache.solver.method import Plan
from femcache.solver.moments import population
from femcache.solver.recording import Record, Recorder
from femcache.solver.stationary import RelativeValue, StationaryGame, SteadyState

type ValueAndTrend = tuple[np.ndarray, np.ndarray]
"""A value, and its recent change per unit of time."""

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
        super().__init__(problem, comm, levels, domain.unknowns, 1 / method.sharpness, plan.lines)
        self._times, self._poll, self._tolerance = plan.times, poll, method.tolerance
        self._equation = equation = Equation(self.equations, plan, domain)
        self._initial = self._final = equation.density(domain.initial)
        for grid in self.equations.grids.values():
            if grid.lines.keys() >= problem.axes.keys():  # the mesh need not fill its box
                copies = 1 if grid.lines.keys() >= problem.modes.keys() else problem.mode_count
                grid.volumes = grid.deposit(equation.cells.state, equation.cells.weights) / copies

    def close(self) -> None:
        self._equation.destroy()

    def idle_aggregates(self) -> Aggregates:
        """The aggregates of the initial density, at all times."""
        return self._at_rest(self._idle(0.0, self._initial))

    def _reflection_rate(self, axis: str, time: float, density: np.ndarray) -> float:
        if not (walls := self._equation.walls.get(axis)):
            return self._domain.total(0.0)
        diffusion = self.equations.diffusion(time, walls.state, axis)
        areas = np.abs(self.problem.axes[axis].facing(walls.normals, "constrain"))
        return self._domain.total(areas * diffusion * walls.values(density))

    def _idle(self, time: float, density: np.ndarray) -> Population:
        """A density whose agents all take the control nearest to 0."""
        cells, idle = self._equation.cells, self.equations.idle(time)
        masses = cells.weights * cells.values(density)
        return population(self.problem, self._domain.comm, time, cells.state, idle, masses, True)

    def _population(self, time: float, stages: list[Stage], length: float) -> Population:
        """The agents in the stages of a step, by the form's own quadrature."""
        masses = np.concatenate([self._presence(stage) for stage in stages]) / length
        penalties = np.concatenate([stage.decision.penalty for stage in stages])
        policy = Policy.joined([stage.decision.policy for stage in stages])
        problem, once = self.problem, self._equation.points.state
        state = {name: np.tile(once[name], len(stages)) for name in (*problem.modes, *problem.axes)}
        agents = population(problem, self.comm, time, problem.position(state), policy, masses, True)
        return agents._replace(penalty=self._domain.total(masses @ penalties))

    def _presence(self, stage: Stage) -> np.ndarray:
        """The mass at each point, times the time that a stage stands for."""
        points = self._equation.points
        return np.asarray(points.weights * points.joined(Points.values, stage.presence))

    def _arrive(self, density: np.ndarray, masses: np.ndarray) -> float:
        """Make a density the `_final` one, and give the error of its mass."""
        # The masses hold what the linear solves left over, and the density does not.
        mass = self._domain.total(masses)
        own = self._domain.total(self._equation.volumes @ density[: len(masses)])
        self._final, self._masses = density * (mass / (own or 1.0)), masses
        return self._unaccounted(mass)

    def _begin_recording(self, recorder: Recorder) -> Recording:
        problem, times = self.problem, self._times
        crowds = resample(self._assumed, self.midpoints, times, problem.knots)
        self._record_fields(recorder, times, self._domain.state, self._domain.piece)
        return Recording(recorder, self._equation, problem, times, crowds, self.levels)


class GalerkinGame(_ElementGame):
    """The history holds the value of every stage, from which the forward sweep finds the policy.

    A step discounts half before it and half after, which leaves its adjoint to move the density.
    """

    def __init__(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> None:
        super().__init__(plan, comm, poll)
        self._history = History[ValueAndTrend, list[Step]](self.steps, plan.segments)
        self._whole, self._counts = not plan.segments.depth, [1] * self.steps

    def respond(self, assumed: Aggregates, recorder: Recorder | None = None) -> Response:
        self._assumed, self._equation.failed = assumed, False
        value, _ = self._history.sweep(
            self._at_horizon(assumed), partial(self._backward_step, assumed)
        )
        self._equation.take_tied()
        flow, penalty = self._flow(None)
        cost, sound = self._mean_cost(value) - penalty - flow.charged, not self._equation.failed
        return Response(assumed, cost, flow, sound, self._equation.take_tied())

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        if (running := self._paid) is None or any(
            not np.array_equal(row, faced.get(name, ())) for name, row in self._realised.items()
        ):
            paid = self.equations.running_mean
            populations = enumerate(agents for agents, _, _ in self._populations())
            running = [paid(x, in_step(faced, n)) + x.penalty for n, x in populations]
        best, counts = self._at_horizon(faced), self._counts.copy()
        terminal = self._domain.total(self._masses * best[0][: self._domain.owned])
        obeying = float(self.weights() @ running) + self._discounted(self.levels[-1]) * terminal
        obeying += self._exit_costs()
        with self.equations.optimising():
            for n in reversed(range(self.steps)):
                similar = self._history[n] if self._whole else None
                best, _ = self._backward_step(faced, n, best, similar)
        self._counts = counts  # so that the last response is recomputed as it was
        return obeying, self._mean_cost(best[0])

    def moments(self, measure: Measure) -> Aggregates:
        return self._columns([measure(agents) for agents, _, _ in self._populations()])

    def final_population(self) -> Population:
        agents = self._idle(self.levels[-1], self._final)
        return agents._replace(faced=self.at_horizon(self._assumed))

    def reflection(self, axis: str) -> float:
        return float(np.trapezoid(self._reflections[axis], self.levels))

    def mean_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        name, within = self.problem.priced, np.arange(1, self.steps + 1)  # it can peak in a step
        ends = np.clip(self._means, *self.problem.ranges[name])
        times = np.insert(self.levels, within, self.midpoints)
        return times, np.insert(ends, within, flow.aggregates[name])

    def record(self, recorder: Recorder) -> Record:
        self._flow(recording := self._begin_recording(recorder))
        return recording.finish()

    def _backward_step(
        self, crowds: Aggregates, n: int, state: ValueAndTrend, spare: list[Step] | None
    ) -> tuple[ValueAndTrend, list[Step]]:
        """A step of the `History`. If that holds all steps, the spare one is the same step."""
        self._enter(n, crowds, self.steps - 1 - n)
        length, similar = self.levels[n + 1] - self.levels[n], (self._whole and spare) or []
        later = self._discounted(length / 2) * state[0]
        parts = step_back(self._equation, later, length, self._counts[n], similar, state[1])
        self._counts[n], earlier = len(parts), parts[-1].earlier
        return (self._discounted(length / 2) * earlier, (earlier - later) / length), parts

    def _flow(self, recording: Recording | None) -> tuple[Flow, float]:
        """Sweep forward. The second result is what the regularisation has added to the cost."""
        problem, domain, rows, parts, penalties = self.problem, self._domain, [], [], []
        # The exploitability follows a record, and this spares it a sweep.
        self._paid = list[float]() if recording else None
        self._reflections = {
            n: list[float]() for n, x in problem.axes.items() if "constrain" in x.walls
        }
        self._final, self._means, mass_error = self._initial, list[float](), 0.0
        moments = self._equation.masses(domain.state[problem.priced])

        def note(level: int) -> None:
            self._means.append(domain.total(moments @ self._final[: domain.owned]))
            for axis, rates in self._reflections.items():
                rates.append(self._reflection_rate(axis, self.levels[level], self._final))
            if recording:
                recording.add(level, self._value(level), self._final)

        note(0)
        for n, (agents, density, masses) in enumerate(self._populations()):
            rows.append(self.equations.measure(agents))
            penalties.append(agents.penalty)
            if self._paid is not None:
                crowd = self.equations.completed(agents.time, rows[-1])
                self._paid.append(self.equations.running_mean(agents, crowd) + agents.penalty)
                parts.append(self.equations.itemise(agents))
            mass_error = max(mass_error, self._arrive(density, masses))
            note(n + 1)
        final = self.final_population() if problem.social else None
        flow = self._flow_of(self._columns(rows), final, mass_error, np.nan)
        self._realised, self._itemised = flow.aggregates, self._columns(parts) if parts else None
        return flow, float(self.weights() @ penalties)

    def _value(self, level: int) -> np.ndarray:
        if level == self.steps:
            return self._at_horizon(self._assumed)[0]
        length = self.levels[level + 1] - self.levels[level]
        return self._discounted(length / 2) * self._history[level][-1].earlier

    def _mean_cost(self, value: np.ndarray) -> float:
        return self._domain.total(value[: self._domain.owned] * self._domain.initial)

    def _populations(self) -> Iterator[tuple[Population, np.ndarray, np.ndarray]]:
        """Sweep forward: the population in each step, and its density and masses at the end."""
        density, masses, self.departures[:] = self._initial, self._domain.initial, 0.0
        for n in range(self.steps):
            parts = self._history[n]  # which may have to enter other steps
            time, stages = self._enter(n, self._assumed, self.steps + n), []
            for part in reversed(parts):
                density, masses, latest = step_forward(self._equation, density, masses, part)
                stages += latest
            length = sum(part.length for part in parts)
            self.departures[n] = self._departures(stages) if self.problem.absorbs else 0.0
            agents = self._population(time, stages, length)
            yield agents._replace(faced=in_step(self._assumed, n)), density, masses

    def _departures(self, stages: list[Stage]) -> np.ndarray:
        found = np.zeros(2)
        for stage in stages:
            masses = self._presence(stage) * stage.decision.leaving
            found += masses.sum(), np.sum(masses * stage.decision.exit_cost)
        return self.ranks.summed(found)

    def _enter(self, step: int, crowds: Aggregates, passed: int) -> float:
        self._poll(self.comm, self.unknowns, passed / (2 * self.steps))
        time = (self.levels[step] + self.levels[step + 1]) / 2
        self._equation.face(time, in_step(crowds, step))
        return float(time)

    def _at_horizon(self, crowds: Aggregates) -> ValueAndTrend:
        zero = np.zeros(len(self._domain.local.points))
        return zero + self.equations.terminal(self._domain.state, self.at_horizon(crowds)), zero

    def _discounted(self, delay: float) -> float:
        return math.exp(-self.problem.discount * delay)


class StationaryGalerkin(StationaryGame, _ElementGame):
    """The value by pseudo-transient continuation: ever longer implicit steps, until it rests.

    Each step renews the viscosity.
    """

    _value: np.ndarray | None = None
    _gain: Array = 0.0
    _length = _FIRST
    _damping: Damping | None = None

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        # Under its own steady density, a policy's mean value is its mean cost over the discount.
        obeying = self.equations.running_mean(self._agents, crowd := in_step(faced, 0))
        with self.equations.optimising():
            w, gain, _ = self._optimise(crowd)
        return obeying + self._agents.penalty, self._steady_mean(gain + self.discount * w)

    def reflection(self, axis: str) -> float:
        return self._reflection_rate(axis, 0.0, self._final) / self.rate

    def record(self, recorder: Recorder) -> Record:
        recording = self._begin_recording(recorder)
        recording.add(0, self._stored_value(self._domain.state), self._final)
        return recording.finish()

    def _optimise(self, crowd: Crowd) -> RelativeValue:
        equation, domain = self._equation, self._domain
        equation.face(0.0, crowd)
        value = np.zeros(len(domain.local.points)) if self._value is None else self._value
        renewal, longest, least, stalled = 1.0, _LONGEST, np.inf, 0
        for step in range(_MOST_STEPS):
            self._poll(self.comm, self.unknowns, step / (step + 10) * 0.8)
            inertia, equation.failed = self.rate / self._length, False
            rate = inertia + self.discount
            equation.begin(damping := self._renewed(equation.damping(value), renewal), 1 / rate)
            change = equation.solve((inertia * value - self._gain) / rate, value) - value
            if equation.failed:
                self._length, longest = self._length / _GROWTH**2, self._length / _GROWTH
                if self._length < 1e-12 * _FIRST:  # no step is short enough
                    self._length = _FIRST
                    break
                continue
            level = self._level(change)
            self._value = value = value + change - level
            self._gain = self._gain + rate * level
            size = domain.comm.allreduce(np.abs(change - level).max(), MPI.MAX)
            size *= max(inertia, self.rate) / renewal
            if step > _PATIENCE and self._slow_to(equation.speeds):
                continue
            if size <= _MARGIN * min(self._tolerance, 1e-6) * damping.cost:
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
        equation.begin(equation.damping(value.w), self.long_step)
        equation.take_tied()
        decision = equation.decide(value.w)
        masses, moves = domain.initial, list[float]()
        while len(moves) < 2 or (self.rarity > 1 and moves[-1] > 1e-7 and len(moves) < 32):
            before = masses
            density, masses = equation.adjoint(before, 0 * self._initial, slack=1e3)
            moves.append(domain.total(np.abs(masses - before)) / 2)
        # So long a step magnifies rounding. As on the lattice, the mass is held at 1, and its error
        # is what one characteristic time loses.
        mass = domain.total(masses) or 1.0
        mass_error = abs(mass - 1) / (len(moves) * self.long_step * self.rate)
        mass_error += self._arrive(density, masses / mass)
        agents = self._population(0.0, [Stage(decision, self._final)], 1.0)
        # Longer steps would drown in rounding, so a slow leak is summed as a geometric series.
        moving = moves[-1] / max(1 - moves[-1] / (moves[-2] or 1.0), 1 / self.rarity)
        return SteadyState(
            agents, mass_error, np.nan, moving, not equation.failed, equation.take_tied()
        )

    def _renewed(self, wanted: Damping, share: float) -> Damping:
        """The damping that lies a share of the way from the last to one that is wanted."""
        last = self._damping or wanted

        def blended(
            old: dict[str, np.ndarray], new: dict[str, np.ndarray]
        ) -> dict[str, np.ndarray]:
            return {name: x + share * (new[name] - x) for name, x in old.items()}

        self._damping = wanted._replace(
            viscosities=blended(last.viscosities, wanted.viscosities),
            spreads=blended(last.spreads, wanted.spreads),
            speeds=last.speeds + share * (wanted.speeds - last.speeds),
        )
        return self._damping

    def _level(self, field: np.ndarray) -> Array:
        """A field's mean under the initial density, in each population."""
        domain, level = self._domain, 0.0
        weights = domain.initial + 1e-30 * self._equation.volumes  # as a population may be empty
        for part in self._populations_at(domain.state):
            own = (part + 0 * field)[: domain.owned] * weights
            level = level + part * domain.total(own * field[: domain.owned]) / domain.total(own)
        return level

    def _steady_mean(self, field: np.ndarray) -> float:
        masses = self._equation.masses(self._final)
        return self._domain.total(masses * field[: len(masses)])

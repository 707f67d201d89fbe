"""A general agent on the lattice: one policy for each time step, and splitting by axis.

The policy is the best for the value in the middle of the step, which is extrapolated from the later
steps. Its error enters the value squared, so the scheme is of second order where the game is
smooth. Under that policy both equations are linear. They are split as Strang's, into the lattice's
limited transport, the switching, and the implicit step. Each explicit part takes the substeps that
keep masses non-negative, so the length of a step is free.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.fem.game import (
    Aggregates,
    DiscreteGame,
    Flow,
    Poll,
    Response,
    control_fields,
    in_step,
    resample,
)
from femcache.fem.history import History
from femcache.fem.lattice.generators import drift_dominates
from femcache.fem.lattice.implicit import Implicit
from femcache.fem.lattice.lines import Advance, Lines, heun_steps
from femcache.fem.lattice.scheme import LatticeScheme
from femcache.fem.lattice.splitting import Stepper
from femcache.fem.method import Plan, require_memory
from femcache.fem.moments import total
from femcache.fem.policy import motion, opposed_drifts, require_rates
from femcache.fem.recording import Record, Recorder, Snapshots
from femcache.problem.agent import Array, Crowd, Measure, Population
from femcache.problem.general import Acting, Facing, GeneralEquations, Policy
from femcache.problem.structure import Move, structure_of
from femcache.problem.timeline import middles
from femcache.support.errors import InputError

_MOST_SUBSTEPS = 1e5  # in one step: beyond them a solve would seem to hang
_KINK = 0.15  # of the fastest drift: a smaller jump heeds weaker kinks, and slows coarse meshes

type Part = Callable[[np.ndarray, float, bool], None]
"""Advances values backward in time or, if the last argument is true, masses forward, in place."""

type Trending = tuple[np.ndarray, Array]
"""A value, and the change that the next step back is expected to make, if that is known."""


class _Turn(NamedTuple):
    """A policy in force."""

    policy: Policy
    facing: Facing
    moves: dict[Move, Array]


class GeneralLattice(DiscreteGame):
    """The history holds the policies within each time step, earliest first."""

    equations: GeneralEquations

    def __init__(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> None:
        problem, structure = plan.problem, structure_of(plan.problem)
        # The implicit step takes what depends on an axis alone, but for drifts that outweigh noise.
        own = structure.own_axes(structure.own_drifts)
        mild = [n for n in structure.own_drifts if not drift_dominates(own[n], problem.horizon)]
        implicit = replace(problem, states={**problem.states, **structure.own_axes(mild)})
        axes = plan.method.grid.vertices(problem.axes, plan.indicators)
        self.scheme = scheme = LatticeScheme(implicit, axes, comm)
        levels = problem.agent.time_levels(problem.horizon, plan.steps)
        super().__init__(problem, comm, levels, scheme.unknowns, plan.method.resolution(problem))
        halves = np.insert(levels, np.arange(1, len(levels)), middles(levels))
        self._plan, self._total = plan, partial(total, comm)
        self._stepper = Stepper(scheme, halves, plan, poll)
        self._lines = Lines(scheme, self.equations)
        self._moved = [name for name in axes if name not in mild]
        self._noisy = [name for name in axes if name not in structure.own_volatilities]
        self._noise, self._noise_time = list[Implicit](), np.nan
        self._lengths, self._counts = np.diff(levels), [1] * self.steps
        self._initial, self._weights = scheme.initial_mass(), scheme.cost_weights()
        self._initial /= self._total(self._initial)
        self._weights /= self._total(self._weights)
        self._policies = History[Trending, list[Policy]](self.steps, plan.segments)

    def close(self) -> None:
        self._forget_noise()
        self._stepper.destroy()
        self.scheme.destroy()

    def idle_aggregates(self) -> Aggregates:
        """Those of the initial density, at all times."""
        return self._at_rest(self._population(0.0, self.equations.idle(0.0), self._initial))

    def respond(self, assumed: Aggregates, recorder: Recorder | None = None) -> Response:
        self._assumed, self._recorded = assumed, recorder is not None
        values, masses = self._snapshots(recorder) if recorder else (None, None)
        first, again = (partial(self._retreat, assumed, each) for each in (values, None))
        value, _ = self._policies.sweep((self._terminal(assumed, values), None), first, again)
        cost = self._total(value * self._weights)
        means = self.moments(lambda agents: agents.means | self.equations.measure(agents), masses)
        least = self.comm.allreduce(self._least, MPI.MIN)
        flow = Flow(means | self._final_tolls(), abs(self._total(self._final) - 1), float(least))
        return Response(assumed, cost, flow)

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        obeying = self._terminal(faced)
        for n in reversed(range(self.steps)):
            policies = self._policies[n][::-1]
            self._take(n, obeying, False, len(policies), self._turns(n, faced, policies))
        # A search for the best answer must not change how the last response is recomputed.
        best, counts = (self._terminal(faced), None), self._counts.copy()
        for n in reversed(range(self.steps)):
            best, _ = self._retreat(faced, None, n, best, None)
        self._counts = counts
        return self._total(obeying * self._initial), self._total(best[0] * self._initial)

    def moments(self, measure: Measure, snapshots: Snapshots | None = None) -> Aggregates:
        masses, rows, self._least = self._initial.copy(), [], np.inf
        for n in range(self.steps):
            if snapshots:
                snapshots.add(n, masses)
            rows.append(self._measure(n, masses, measure))
            self._least = min(self._least, self.scheme.density(masses).min())
        if snapshots:
            snapshots.add(self.steps, masses)
        self._final = masses
        return self._columns(rows)

    def final_population(self) -> Population:
        horizon, faced = self.levels[-1], self.at_horizon(self._assumed)
        return self._population(horizon, self.equations.idle(horizon), self._final, faced)

    def mean_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        name = self.problem.priced
        first, last = (
            self._total(m * self.scheme.state[name]) for m in (self._initial, self._final)
        )
        times = np.hstack([0.0, self.midpoints, self.levels[-1]])
        return times, np.hstack([first, flow.aggregates[name], last])

    def reflection(self, axis: str) -> float:
        rates = partial(self.scheme.reflection_rates, self.equations, axis=axis)
        found = self.moments(lambda agents: {axis: agents.mean(rates(agents.time))})
        return float(self._lengths @ found[axis])

    def record(self, recorder: Recorder) -> Record:
        if not self._recorded:
            self.respond(self._assumed, recorder)
        figures = {"negative_mass": 0.0, "limited_mass": 0.0}
        return Record(self.scheme.record_mesh(recorder), self.scheme.axes, figures)

    def indicators(self) -> dict[str, np.ndarray]:
        return self.scheme.indicators(self.record)

    def _snapshots(self, recorder: Recorder) -> tuple[Snapshots, Snapshots]:
        """Those of the value, with its policy, and those of the masses."""
        scheme, times, lines = self.scheme, self._plan.times, self._lines
        crowds = resample(self._assumed, self.midpoints, times, self.problem.agent.knots())

        def take_value(row: int, value: np.ndarray) -> None:
            policy = lines.policy(lines.hamiltonian(times[row], in_step(crowds, row)), value)
            for name, field in {"value": value, **control_fields(policy, scheme.state)}.items():
                recorder.field(name, row, scheme.piece(field))

        def take_masses(row: int, masses: np.ndarray) -> None:
            recorder.field("density", row, scheme.piece(scheme.density(masses)))

        return Snapshots(times, self.levels, take_value), Snapshots(times, self.levels, take_masses)

    def _population(
        self, time: float, policy: Policy, masses: np.ndarray, faced: Crowd | None = None
    ) -> Population:
        return self.scheme.population(self.problem, time, masses, policy)._replace(faced=faced)

    def _terminal(self, crowds: Aggregates, snapshots: Snapshots | None = None) -> np.ndarray:
        value = np.zeros(self.scheme.shape)
        value += self.equations.terminal(self.scheme.state, self.at_horizon(crowds))
        if snapshots:
            snapshots.add(self.steps, value)
        return value

    def _retreat(
        self, crowds: Aggregates, snapshots: Snapshots | None, n: int, state: Trending, _: object
    ) -> tuple[Trending, list[Policy]]:
        """A step of a `History`."""
        (value, trend), later = state, state[0].copy()
        policies = self._optimise(n, in_step(crowds, n), value, trend)[::-1]
        if snapshots:
            snapshots.add(n, value)
        trend = (value - later) * (self._lengths[n - 1] / self._lengths[n])
        return (value, None if self.levels[n] in self.problem.agent.knots() else trend), policies

    def _optimise(self, n: int, crowd: Crowd, value: np.ndarray, trend: Array) -> list[Policy]:
        """Take a value through a step, given its expected change, and give the policies.

        Under one policy a kink of the value can move by only one cell, so a faster one needs more.
        Their number never falls from one response to the next, which would make the game jump.
        """
        hamiltonian, chosen = self._lines.hamiltonian(self.midpoints[n], crowd), list[Policy]()

        def best(value: np.ndarray) -> _Turn:
            return self._turn(self._lines.policy(hamiltonian, value), hamiltonian.facing)

        def renewed() -> Iterator[_Turn]:
            before = value - trend / count
            for _ in range(count):
                turn = middle if count == 1 else best(value + (value - before) / 2)
                chosen.append(turn.policy._replace(penalty=0.0))
                before = value.copy()
                yield turn

        if trend is None:  # so a trial step finds it
            self._take(n, trial := value.copy(), False, 1, iter([best(value)]))
            trend = trial - value
        cells = self._kink_speed(middle := best(value + trend / 2)) * self._lengths[n]
        count = math.ceil(min(cells, _MOST_SUBSTEPS)) if cells > 1 else 1
        if count > self._counts[n]:
            self._counts[n], plan = count, self._plan
            held = plan.segments.lengths(self.steps)[-1]
            further = sum(sorted(self._counts)[-held:]) - held
            each = 8 * self.unknowns * (len(middle.policy.control) + len(middle.policy.worths))
            needed = plan.memory + each * further
            require_memory(self.problem, needed, plan.available, plan.method.grid)
        self._take(n, value, False, count := self._counts[n], renewed())
        return chosen

    def _kink_speed(self, turn: _Turn) -> float:
        """In cells, the fastest drift where it jumps from one vertex to the next."""
        speed, comm = 0.0, self.scheme.comm
        for name, line in self._lines.steered.items():
            drift = np.broadcast_to(turn.moves[name], self.scheme.shape)
            fastest = comm.allreduce(max(drift.max(), -drift.min()), MPI.MAX)
            speed = max(speed, line.jump_speed(drift, _KINK * fastest) / line.cfl / 2)
        return float(comm.allreduce(speed, MPI.MAX))

    def _measure(self, n: int, masses: np.ndarray, measure: Measure) -> dict[str, Array]:
        """Take masses through a step, and give some means over it."""
        policies, faced, rows = self._policies[n], in_step(self._assumed, n), []

        def measured() -> Iterator[_Turn]:
            for turn in self._turns(n, self._assumed, policies):
                between = masses / 2
                yield turn
                between += masses / 2
                rows.append(
                    measure(self._population(self.midpoints[n], turn.policy, between, faced))
                )

        self._take(n, masses, True, len(policies), measured())
        return {name: row.mean() for name, row in self._columns(rows).items()}

    def _turns(self, n: int, crowds: Aggregates, policies: list[Policy]) -> Iterator[_Turn]:
        facing = self.equations.facing(self.midpoints[n], in_step(crowds, n))
        return (self._turn(policy, facing) for policy in policies)

    def _turn(self, policy: Policy, facing: Facing) -> _Turn:
        outward = {name: self._lines.outward[name] for name in self._moved}
        return _Turn(policy, facing, motion(policy, facing, self.scheme.state, outward))

    def _take(
        self, n: int, field: np.ndarray, adjoint: bool, count: int, turns: Iterator[_Turn]
    ) -> None:
        """Take a value backward, or masses forward, under some policies in turn."""
        for turn in turns:
            parts = list(self._parts(turn, self.midpoints[n], adjoint))
            for part in parts:
                part(field, self._lengths[n] / count / 2, adjoint)
            self._stepper.arrive(2 * n + 1, field, adjoint, None, 1 / count)
            for part in reversed(parts):
                part(field, self._lengths[n] / count / 2, adjoint)
        self._stepper.arrive(2 * n + 2 * adjoint, field, adjoint, None)

    def _parts(self, turn: _Turn, time: float, adjoint: bool) -> Iterator[Part]:
        lines = self._lines
        if adjoint:
            yield from (self._substepped(*lines[n].transport(turn.moves[n])) for n in self._moved)
        else:
            yield self._substepped(*self._carrying(turn))
        yield from (propagator.advance for propagator in self._noise_at(time))
        if rates := {move: x for move, x in turn.moves.items() if not isinstance(move, str)}:
            yield self._substepped(*self._switching(rates))

    def _noise_at(self, time: float) -> list[Implicit]:
        """Implicit steps for the noise that depends on more than its own axis."""
        time = time if self.problem.agent.varies else 0.0
        if time != self._noise_time:
            self._forget_noise()
            lengths, options = {0.0, self._lengths.max() / 2}, self._plan.method.options
            for name in self._noisy:
                diffusion = self.equations.diffusion(time, self.scheme.state, name)
                self._noise.append(self._lines[name].noise(diffusion, lengths, options))
            self._noise_time = time
        return self._noise

    def _forget_noise(self) -> None:
        while self._noise:
            self._noise.pop().destroy()

    def _carrying(self, turn: _Turn) -> tuple[float, Advance]:
        """The value's transport and its cost. Split, they would amplify a policy's errors."""
        (policy, facing, moves), lines, zero = turn, self._lines, np.zeros(self.scheme.shape)

        def paid(agents: Acting) -> dict[object, Array]:
            return {None: sum(facing.costs(agents))}

        cost = policy.expected(paid, self.scheme.state)[None] + zero
        # At a kink some agents go up and some down, and each way has its own gradient.
        opposed = opposed_drifts(policy, facing, self.scheme.state, lines.outward)
        drifts, rates = [], zero
        for name in self._moved:
            drift = np.empty((1 + (name in opposed), *zero.shape))
            drift[0], drift[1:] = moves[name], opposed.get(name, 0.0)
            drifts.append((lines[name], drift))
            rates += (np.abs(drift[0]) + 2 * opposed.get(name, 0.0)) / lines[name].cfl

        def change(value: np.ndarray, _: bool) -> np.ndarray:
            rate = cost.copy()
            for line, drift in drifts:
                line.add_carried(value, drift, rate)
            return np.asarray(rate)

        return rates.max(), partial(heun_steps, change)

    def _switching(self, rates: dict[tuple[float, float], Array]) -> tuple[float, Advance]:
        values, shape = self.problem.mode_values, self.scheme.shape
        leaving, jumps = np.zeros(shape).reshape(-1, len(values)), []
        for switch, rate in rates.items():
            i, j = map(values.index, switch)
            jumps.append((i, j, np.broadcast_to(rate, shape).reshape(leaving.shape)[:, i]))
            leaving[:, i] += jumps[-1][2]
        require_rates(self.problem, self.scheme.comm, rates)

        def change(field: np.ndarray, adjoint: bool) -> np.ndarray:
            modes = field.reshape(leaving.shape)
            found = -leaving * modes
            for i, j, rate in jumps:
                found[:, j if adjoint else i] += rate * modes[:, i if adjoint else j]
            return np.asarray(found.reshape(shape))

        # Substeps of 1 / rate would keep the masses non-negative, but not the accuracy.
        return 8 * leaving.max(), partial(heun_steps, change)

    def _substepped(self, rate: float, advance: Advance) -> Part:
        """Substeps of 1 / rate and one for the rest, which is continuous in the rate."""
        rate = self.scheme.comm.allreduce(float(rate) if rate == rate else np.inf, MPI.MAX)

        def part(field: np.ndarray, dt: float, adjoint: bool) -> None:
            if not rate * dt < _MOST_SUBSTEPS:
                raise InputError(
                    f"{self.problem.name}: a drift, a volatility or a rate is NaN during the "
                    "solve, or far too large for the cells. Check the formulas and their units."
                )
            steps = [1 / rate] * math.floor(rate * dt) if rate else []
            advance(field, [*steps, max(dt - sum(steps), 0.0)], adjoint)

        return part

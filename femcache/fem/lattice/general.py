"""A general agent on the lattice: one policy for each time step, and splitting by axis.

The policy is the best for the value in the middle of the step, which is extrapolated from the later
steps. Its error enters the value squared, so the scheme is of second order where the game is
smooth. Under that policy both equations are linear. They are split as Strang's, into the lattice's
limited transport, the switching, and the implicit step. Each explicit part takes the substeps that
keep masses non-negative, so the length of a step is free.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.fem.explicit.scheme import Field
from femcache.fem.explicit.splitting import Snapshots, Stepper
from femcache.fem.game import (
    Aggregates,
    DiscreteGame,
    Fields,
    Flow,
    MeshPart,
    Poll,
    Response,
    in_step,
    resample,
)
from femcache.fem.lattice.generators import drift_dominates
from femcache.fem.lattice.lines import Advance, Line, heun_steps
from femcache.fem.lattice.scheme import LatticeScheme
from femcache.fem.method import Plan
from femcache.fem.moments import population, total
from femcache.fem.policy import Formula, Hamiltonian, Policy, Upwinding, best_policy
from femcache.problem.agent import (
    Array,
    Controls,
    Crowd,
    GeneralAgent,
    Population,
    Position,
)
from femcache.problem.definition import Axis
from femcache.problem.structure import Structure
from femcache.problem.timeline import middles
from femcache.support.errors import InputError

_MOST_SUBSTEPS = 1e5  # in one step: beyond them a solve would seem to hang
_KINK = 0.15  # of the fastest drift: a smaller jump heeds weaker kinks, and slows coarse meshes

type Part = Callable[[np.ndarray, float, bool], None]
"""Advances values backward in time or, if the last argument is true, masses forward, in place."""


type Sweep = list[list[Policy]]
"""The policies within each time step, earliest first."""


class _Step(NamedTuple):
    number: int
    agent: GeneralAgent
    """As it is in the middle of the step."""
    crowd: Crowd


class GeneralLattice(DiscreteGame):
    """The policy of every step is kept, for the forward sweep."""

    _policies: Sweep

    def __init__(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> None:
        problem = plan.problem
        self._structure = structure = Structure(problem)
        assert isinstance(problem.agent, GeneralAgent)
        self._agent, self._times, self._total = problem.agent, plan.times, partial(total, comm)
        # The implicit step takes what depends on an axis alone, but for drifts that outweigh noise.
        drifts = {
            name: drift
            for name, drift in structure.own_drifts.items()
            if not drift_dominates(self._own(problem.axes[name], name, drift), problem.horizon)
        }
        axes = {
            name: self._own(axis, name, drifts.get(name)) for name, axis in problem.axes.items()
        }
        *others, last = plan.method.grid.vertices(axes, plan.indicators).items()
        modes = {name: np.array(each.values) for name, each in problem.modes.items()}
        implicit = replace(problem, states={**problem.states, **axes})
        self.scheme = scheme = LatticeScheme(implicit, dict([*others, *modes.items(), last]), comm)
        levels = problem.agent.time_levels(problem.horizon, plan.steps)
        super().__init__(problem, levels, scheme.unknowns)
        halves = np.insert(levels, np.arange(1, len(levels)), middles(levels))
        self._stepper = Stepper(scheme, halves, plan, poll)
        self._moved = {name: Line(scheme, name) for name in axes if name not in drifts}
        self._noisy = {n: Line(scheme, n) for n in axes if n not in structure.own_volatilities}
        self._field, self._lengths, self._counts = scheme.field(), np.diff(levels), [1] * self.steps
        self._initial, self._weights = scheme.initial_mass(), scheme.cost_weights()
        self._initial /= self._total(self._initial)
        self._weights /= self._total(self._weights)
        self._values, self._masses = (Snapshots(plan.times, levels, scheme.shape) for _ in range(2))

    @property
    def coupling(self) -> dict[str, float | None]:
        return dict.fromkeys(self._structure.coupling)

    def close(self) -> None:
        self._stepper.destroy()
        self.scheme.destroy()

    def idle_aggregates(self) -> Aggregates:
        """Those of the initial density, at all times."""
        now = self._agent.at(0.0)
        idle = {name: np.clip(0.0, *ends) for name, ends in now.controls().items()}
        found = self._quantities(now, self.scheme.state, idle)
        return self._constant({name: self._total(self._initial * x) for name, x in found.items()})

    def respond(self, assumed: Aggregates) -> Response:
        self._assumed, self._policies = assumed, []
        self._values.reset()
        value, self._policies = self._backward(assumed, None, self._values)
        cost = self._total(value * self._weights)
        means, mass_error, least = self._forward(lambda now, _: partial(self._quantities, now))
        return Response(assumed, cost, Flow(means, mass_error, least))

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        obeying = self._total(self._backward(faced, self._policies)[0] * self._initial)
        return obeying, self._total(self._backward(faced)[0] * self._initial)

    def cost_parts(self) -> dict[str, float]:
        running = self._forward(lambda now, crowd: partial(now.costs, crowd=crowd))[0]
        worth = math.exp(-self.problem.discount * self.problem.horizon)
        terminal = worth * self._total(self._final * self._terminal(self._assumed))
        return {k: float(self.weights() @ x) for k, x in running.items()} | {"terminal": terminal}

    def final_population(self) -> Population:
        scheme = self.scheme
        return population(
            self.problem, scheme.comm, self.levels[-1], scheme.state, 0.0, self._final
        )

    def mean_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        return self.midpoints, flow.aggregates[self.problem.controlled]

    def reflection(self) -> float:
        return 0.0

    def cost_scale(self, realised: Aggregates) -> float:
        return self._structure.cost_scale * float(self.weights().sum())

    def fields(self, assumed: Aggregates) -> Fields:
        scheme, values = self.scheme, self._values.fields
        del self._policies
        crowds = resample(assumed, self.midpoints, self._times, self._agent.knots())
        controls = {name: np.empty_like(values) for name in self._agent.controls()}
        for row, time in enumerate(self._times):
            policy = self._best(self._agent.at(time), in_step(crowds, row), values[row])
            for name, x in policy.expected(lambda _, control: control, scheme.state).items():
                controls[name][row] = x
        arrays = {"value": values, "density": self._masses.fields / np.multiply(*scheme.weights)}
        arrays |= {f"control.{name}": x for name, x in controls.items()}
        arrays = {name: scheme.in_input_order(x) for name, x in arrays.items()}
        part = MeshPart(scheme.slab.points(), np.empty((0, 1), int), "vertex")
        return Fields(part, arrays, scheme.axes, {}, {"negative_mass": 0.0, "limited_mass": 0.0})

    def _own(self, axis: Axis, name: str, drift: Callable[[np.ndarray], Array] | None) -> Axis:
        noise = self._structure.own_volatilities.get(name)
        return axis._replace(
            coefficients=lambda x: (drift(x) if drift else 0, noise(x) if noise else 0)
        )

    def _terminal(self, crowds: Aggregates) -> np.ndarray:
        last = self._agent.at(self.problem.horizon)
        cost = last.terminal_cost(self.scheme.state, self.at_horizon(crowds))
        return np.asarray(cost + np.zeros(self.scheme.shape))

    def _backward(
        self, crowds: Aggregates, obeyed: Sweep | None = None, stored: Snapshots | None = None
    ) -> tuple[np.ndarray, Sweep]:
        """The value at time 0, and the policies: the best ones, unless some are to be obeyed."""
        value, sweep = self._terminal(crowds), []
        trend: Array = None
        for n in reversed(range(self.steps)):
            if stored:
                stored.add(n + 1, value)
            step = _Step(n, self._agent.at(self.midpoints[n]), in_step(crowds, n))
            later = value.copy()
            if obeyed:
                self._take(step, value, False, len(obeyed[n]), reversed(obeyed[n]))
                continue
            if trend is None:  # so a trial step finds it
                self._take(step, value, False, 1, iter([self._best(*step[1:], value)]))
                trend, value[:] = value - later, later
            sweep.append(self._optimise(step, value, trend)[::-1])
            trend = (value - later) * (self._lengths[n - 1] / self._lengths[n])
            trend = None if self.levels[n] in self._agent.knots() else trend
        if stored:
            stored.add(0, value)
        return value, obeyed or sweep[::-1]

    def _optimise(self, step: _Step, value: np.ndarray, trend: np.ndarray) -> list[Policy]:
        """Take a value through a step, given its expected change, and give the policies.

        Under one policy a kink of the value can move by only one cell, so a faster one needs more.
        Their number never falls from one response to the next, which would make the game jump.
        """
        middle = self._best(*step[1:], value + trend / 2)
        cells = self._kink_speed(step, middle) * self._lengths[step.number]
        self._counts[step.number] = count = max(
            self._counts[step.number], 2 * math.ceil(cells / 2) if cells > 1 else 1
        )
        chosen = [middle] if count == 1 else []

        def renewed() -> Iterator[Policy]:
            before = value - trend / count
            for _ in range(count):
                chosen.append(self._best(*step[1:], value + (value - before) / 2))
                before = value.copy()
                yield chosen[-1]

        self._take(step, value, False, count, iter(chosen) if count == 1 else renewed())
        return chosen

    def _kink_speed(self, step: _Step, policy: Policy) -> float:
        """In cells, the fastest drift where it jumps from one vertex to the next."""
        drifts, speed = step.agent.drift(self.scheme.state, policy.control, step.crowd), 0.0
        for name in self._structure.steered:
            line, comm = self._moved[name], self.scheme.comm
            here, ahead = line.neighbours(drifts.get(name, 0.0))
            faster = np.maximum(np.abs(here), np.abs(ahead))
            jumps = np.abs(here - ahead) > _KINK * comm.allreduce(faster.max(initial=0), MPI.MAX)
            speed = max(speed, comm.allreduce(faster[jumps].max(initial=0), MPI.MAX) / line.cfl / 2)
        return min(speed, _MOST_SUBSTEPS / self._lengths[step.number])

    def _forward(
        self, formula: Callable[[GeneralAgent, Crowd], Formula]
    ) -> tuple[Aggregates, float, float]:
        """The means of some quantities in each step, the mass's error and the least density."""
        masses, rows, comm = self._initial.copy(), [], self.scheme.comm
        weights, least = np.multiply(*self.scheme.weights), np.inf
        self._masses.reset()
        self._masses.add(0, masses)
        for n, policies in enumerate(self._policies):
            step = _Step(n, self._agent.at(self.midpoints[n]), in_step(self._assumed, n))
            rows.append(self._measure(step, masses, policies, formula(*step[1:])))
            self._masses.add(n + 1, masses)
            least = min(least, (masses / weights).min())
        self._final, names = masses, dict.fromkeys(name for row in rows for name in row)
        means = comm.allreduce(np.array([[row.get(name, 0.0) for row in rows] for name in names]))
        error = abs(self._total(masses) - 1)
        return dict(zip(names, means, strict=True)), error, float(comm.allreduce(least, MPI.MIN))

    def _measure(
        self, step: _Step, masses: np.ndarray, policies: list[Policy], formula: Formula
    ) -> dict[str, float]:
        """Take masses through a step, and give this rank's part of some means over it."""
        sums: dict[str, float] = defaultdict(float)

        def measured() -> Iterator[Policy]:
            for policy in policies:
                before = masses.copy()
                yield policy
                between = (before + masses) / (2 * len(policies))
                for name, x in policy.expected(formula, self.scheme.state).items():
                    sums[name] += np.sum(between * x)

        self._take(step, masses, True, len(policies), turns := measured())
        next(turns, None)  # which measures the last
        return sums

    def _quantities(
        self, now: GeneralAgent, state: Position, control: Controls
    ) -> dict[str, Array]:
        return {**control, **state, **now.aggregates(state, control)}

    def _best(self, now: GeneralAgent, crowd: Crowd, value: np.ndarray) -> Policy:
        gradients, outward, state = {}, {}, self.scheme.state
        for name in self._structure.steered:
            above, below = self._moved[name].gradients(self._holding(value))
            outward[name] = sign = self._outward(name, state)
            width = self._structure.speeds[name] / len(self.scheme.axes[name]) + 1e-100
            both = (above + below) * (1 + np.abs(sign)) / 2, (above - below) * (sign == 0) / 2
            gradients[name] = Upwinding(*both, width)
        gains = {}
        for name, modes in self.problem.modes.items():
            by_mode = value.reshape(len(value), len(modes.values), -1)
            for start, end in now.switches(state, self._least(now), crowd):
                there = np.tile(by_mode[:, modes.values.index(end)], len(modes.values))
                gains[start, end] = (there - value) * (state[name] == start)
        return best_policy(Hamiltonian(now, crowd, state, gradients, gains), outward)

    def _least(self, now: GeneralAgent) -> Controls:
        return {name: np.float64(low) for name, (low, _) in now.controls().items()}

    def _holding(self, value: np.ndarray) -> Field:
        self._field.owned[:] = value
        self._field.update_ghosts()
        return self._field

    def _outward(self, name: str, state: Position) -> np.ndarray:
        low, high = self.scheme.axes[name][[0, -1]]
        return np.asarray(1.0 * (state[name] == high) - (state[name] == low))

    def _take(
        self, step: _Step, field: np.ndarray, adjoint: bool, count: int, policies: Iterator[Policy]
    ) -> None:
        """Take a value backward, or masses forward, under one policy or an even number in turn."""
        n, legs = step.number, max(count, 2)
        for leg in range(legs):
            if leg < count:
                parts = list(self._parts(step.agent, step.crowd, next(policies), adjoint))
            if 2 * leg == legs:
                self._stepper.arrive(2 * n + 1, field, adjoint, None)
            for part in parts if 2 * leg < legs else reversed(parts):
                part(field, self._lengths[n] / legs, adjoint)
        self._stepper.arrive(2 * n + 2 * adjoint, field, adjoint, None)

    def _parts(
        self, now: GeneralAgent, crowd: Crowd, policy: Policy, adjoint: bool
    ) -> Iterator[Part]:
        def stopped(state: Position, control: Controls) -> dict[str, Array]:
            drifts = now.drift(state, control, crowd)
            pairs = ((name, drifts.get(name, 0.0)) for name in self._moved)
            return {name: b * (b * self._outward(name, state) <= 0) for name, b in pairs}

        state = self.scheme.state
        drifts = policy.expected(stopped, state)
        if adjoint:
            yield from (
                self._substepped(*self._moved[name].transport(b)) for name, b in drifts.items()
            )
        else:
            costs = policy.expected(lambda x, u: {0: sum(now.costs(x, u, crowd).values())}, state)
            yield self._substepped(*self._carrying(drifts, costs[0]))
        volatilities = now.volatility(state) if self._noisy else {}
        for name, line in self._noisy.items():
            yield self._substepped(*line.diffusion(volatilities.get(name, 0.0) ** 2 / 2))
        if self.problem.modes and (
            rates := policy.expected(partial(now.switches, crowd=crowd), state)
        ):
            yield self._substepped(*self._switching(rates))

    def _carrying(self, drifts: dict[str, Array], cost: Array) -> tuple[float, Advance]:
        """The value's transport and its cost. Split, they would amplify a policy's errors."""
        zero = np.zeros(self.scheme.shape)
        lines = [(self._moved[name], drift + zero) for name, drift in drifts.items()]

        def change(value: np.ndarray, _: bool) -> np.ndarray:
            field, rate = self._holding(value), cost + zero
            for line, drift in lines:
                line.add_carried(field, drift, rate)
            return np.asarray(rate)

        rates = sum((np.abs(drift) / line.cfl for line, drift in lines), zero)
        return rates.max(), partial(heun_steps, change)

    def _switching(self, rates: dict[tuple[float, float], Array]) -> tuple[float, Advance]:
        (values, _), shape = next(iter(self.problem.modes.values())), self.scheme.shape
        by_mode, jumps = (shape[0], len(values), -1), []
        leaving = np.zeros(shape).reshape(by_mode)
        for switch, rate in rates.items():
            i, j = map(values.index, switch)
            jumps.append((i, j, np.broadcast_to(rate, shape).reshape(by_mode)[:, i]))
            leaving[:, i] += jumps[-1][2]
        if self.scheme.comm.allreduce(min(rate.min() for *_, rate in jumps), MPI.MIN) < 0:
            raise InputError(
                f"{self.problem.name}: a rate of switches is negative during the solve. Keep it at "
                "0 or above for every crowd, with np.maximum if need be."
            )

        def change(field: np.ndarray, adjoint: bool) -> np.ndarray:
            modes = field.reshape(by_mode)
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

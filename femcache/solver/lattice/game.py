"""A game over a horizon, on the lattice, whose transport along the controlled axis is explicit."""

import math
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from femcache.problem.agent import Measure, Population
from femcache.problem.definition import Problem
from femcache.problem.equations import Equations
from femcache.problem.timeline import middles
from femcache.solver.control.hamiltonian import BASE, GAIN, HIGH, LOW
from femcache.solver.game import Aggregates, DiscreteGame, Flow, Poll, Response, resample
from femcache.solver.lattice.coefficients import Coefficients
from femcache.solver.lattice.recording import Recording
from femcache.solver.lattice.scheme import LatticeScheme
from femcache.solver.lattice.splitting import Stepper
from femcache.solver.lattice.sweeps import Action, ControlHistory, FokkerPlanck, Hjb
from femcache.solver.method import Method, Plan
from femcache.solver.moments import total
from femcache.solver.recording import Record, Recorder, Snapshots
from femcache.support.errors import InputError

type Actions = Callable[[int], Action]
"""Gives the action of each time step."""


class ExplicitGame(DiscreteGame):
    """The lattice's sweeps for an affine agent."""

    equations: Equations
    _recording: Recording | None = None

    def __init__(self, plan: Plan, scheme: LatticeScheme, poll: Poll) -> None:
        problem, method = plan.problem, plan.method
        levels = _stable_levels(problem, method, scheme)
        super().__init__(problem, scheme.comm, levels, scheme.unknowns, method.resolution(problem))
        self.scheme, self._times, equations = scheme, plan.times, self.equations
        self._total = partial(total, scheme.comm)
        self.stepper = Stepper(scheme, self.levels, plan, poll)
        self.history = ControlHistory(self.stepper, equations, plan.itemsize, plan.segments)
        self._fpk = FokkerPlanck(self.stepper, equations)
        self._weights = scheme.cost_weights()
        self._weights /= self._total(self._weights)

    def close(self) -> None:
        self.stepper.destroy()
        self.scheme.destroy()

    def follow(
        self, actions: Actions, assumed: Aggregates, snapshots: Snapshots | None = None
    ) -> Flow:
        """Move the population under any policy, against a crowd that the drift may read."""
        flow = self._fpk.sweep(actions, assumed, snapshots)
        flow.aggregates.update(self._final_tolls())
        return flow

    def idle_aggregates(self) -> Aggregates:
        idle = self.equations.idle(self.midpoints) * np.ones(self.steps)
        action, crowd = self.history.blank(), {}
        if self.problem.sample.in_drift:
            crowd = self._at_rest(
                self.scheme.population(self.problem, 0.0, self._fpk.initial, idle[0])
            )

        def idling(step: int) -> Action:
            action.control[:] = idle[step]
            return action

        return self.follow(idling, crowd).aggregates

    def respond(self, assumed: Aggregates, recorder: Recorder | None = None) -> Response:
        self._assumed, self._recording = assumed, None
        self._require_stable(assumed)
        actions: Actions = self.history
        values = masses = None
        if recorder:
            self._recording = recording = self._begin_recording(recorder)
            values, masses = recording.values, recording.masses
            actions = recording.watching(actions, self._fpk.drifts(assumed))
        value = self.history.optimise(assumed, self.at_horizon(assumed), values)
        cost = self._total(value * self._weights)
        return Response(assumed, cost, self.follow(actions, assumed, masses))

    def costs(self, faced: Aggregates, obeyed: Actions | None = None) -> tuple[float, float]:
        hjb = Hjb(self.stepper, self.equations)
        scratch = Action(hjb.scratch(self.history.dtype))

        def cost(actions: Actions, follow: bool) -> float:
            hjb.start(faced, self.at_horizon(faced))
            for step in reversed(range(self.steps)):
                hjb.step(step, Action(actions(step).control), follow)
            return self._total(hjb.value * self._fpk.initial)

        return cost(obeyed or self.history, True), cost(lambda _: scratch, False)

    def moments(self, measure: Measure) -> Aggregates:
        self._fpk.sweep(self.history, self._assumed, None, measure)
        return self._fpk.moments.measured()

    def final_population(self) -> Population:
        horizon = self.levels[-1]
        idle = self.equations.idle(horizon)
        return self.scheme.population(self.problem, horizon, self._fpk.mass, idle)

    def reflection(self, axis: str) -> float:
        rates = self._fpk.moments.layer_masses @ self.scheme.reflection_rates(
            self.equations, 0.0, axis
        )
        return self._total(np.diff(self.levels) @ rates)

    def mean_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        name = self.problem.controlled
        first = self._total(self._fpk.initial * self.scheme.state[name])
        # Noise acts between the two steps of a pair, so only their mean is of second order.
        pairs = flow.aggregates[name].reshape(-1, 2).mean(axis=1)
        times = np.hstack([0.0, self.levels[1::2], self.levels[-1]])
        return times, np.hstack([first, pairs, self.final_spread(name)[0]])

    def record(self, recorder: Recorder) -> Record:
        if not self._recording:
            self.respond(self._assumed, recorder)
        recording, self._recording = self._recording, None
        assert recording
        return recording.finish()

    def indicators(self) -> dict[str, np.ndarray]:
        return self.scheme.indicators(self.record)

    def _begin_recording(self, recorder: Recorder) -> Recording:
        problem, scheme, times = self.problem, self.scheme, self._times
        faced = resample(self._assumed, self.midpoints, times, problem.agent.knots())
        terms = Coefficients(self.equations, scheme.state, times, faced)
        mixes = not problem.controlled_axis.constrained
        return Recording(recorder, self.stepper, self.history.hjb, times, terms, mixes)

    def _require_stable(self, assumed: Aggregates) -> None:
        """The steps allow for the crowds at the corners of the ranges, and others may be faster."""
        if not self.problem.sample.in_drift:
            return
        tables = map(self._fpk.drifts(assumed).table, range(self.steps))
        speeds = [np.abs(t[BASE] + t[GAIN] * t[[LOW, HIGH]]).max() for t in tables]
        excess = np.max(np.multiply(speeds, self.stepper.lengths)) / self.scheme.cfl
        if (excess := self.scheme.comm.allreduce(excess, MPI.MAX)) > 1.001:
            raise InputError(
                f"{self.problem.name}: against this crowd, {self.problem.controlled} drifts too "
                f"fast for the time steps. Raise time.steps to {2 * excess * self.steps:.0f}, or "
                'set solver.method = "galerkin".'
            )


def stable_steps(problem: Problem, method: Method, cfl: float, speed: float | None = None) -> int:
    """The even number of equal steps that keeps to a CFL bound, and grows with the cells.

    Args:
        speed: The fastest drift; by default, an estimate that needs no mesh.
    """
    grid = method.grid
    speed = problem.top_speed(grid.cells) if speed is None else speed
    cells = grid.cells[problem.controlled]
    stable = min(speed * problem.horizon / cfl * (1 - 1e-9), 1e18)
    discounted = min(max(cells, 32) * problem.discount * problem.horizon / 2, 1e18)
    return 2 * math.ceil(max(stable, discounted, method.steps, cells) / 2)


def _stable_levels(problem: Problem, method: Method, scheme: LatticeScheme) -> np.ndarray:
    """Pairs of steps, each short enough for the drift at every vertex and in every step."""
    pairs, speed = 0, 0.0
    # Shorter steps have other middles, at which the drift may be faster still.
    while (needed := stable_steps(problem, method, scheme.cfl, speed) // 2) > pairs:
        pairs, ends = needed, problem.agent.time_levels(problem.horizon, needed)
        levels = np.insert(ends, np.arange(1, len(ends)), middles(ends))
        own = problem.affine.top_speed(scheme.state, np.union1d(levels, middles(levels)))
        speed = scheme.comm.allreduce(own, MPI.MAX)
    return levels

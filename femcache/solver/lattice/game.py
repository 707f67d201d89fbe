"""A game over a horizon on the lattice: one policy for each time step, and splitting by axis.

The policy is the best for the value in the middle of the step, which is extrapolated from the later
steps. Its error enters the value squared, so the scheme is of second order where the game is
smooth. Under that policy both equations are linear. They are split as Strang's (SIAM J. Numer.
Anal. 5, 1968), with the motion that no policy has a bearing on in the middle. Each explicit part
takes as many of Heun's substeps as keep masses non-negative, so the length of a step is free.
"""

import functools
import math
from collections.abc import Iterator
from functools import partial

from mpi4py import MPI

import numpy as np

from femcache.problem.formulas import NOTHING, Crowd
from femcache.problem.graph import ZERO, Array
from femcache.problem.population import Measure, Policy, Population
from femcache.problem.structure import structure_of
from femcache.problem.timeline import middles
from femcache.solver.control.kernels import Tables
from femcache.solver.footprint import POLICIES
from femcache.solver.game import (
    Aggregates,
    DiscreteGame,
    Flow,
    Poll,
    Response,
    in_step,
    resample,
)
from femcache.solver.history import History
from femcache.solver.lattice.scheme import LatticeScheme
from femcache.solver.lattice.sweeps import Observer, Sweeps
from femcache.solver.method import Plan, require_memory
from femcache.solver.moments import total
from femcache.solver.recording import Policies, Record, Recorder, Snapshots
from femcache.support.errors import InputError

# The steps of a run, and a rank's unknowns times those. A longer run returns to Python less often,
# has larger tables, and is slower to stop at a signal.
_RUN_STEPS, _RUN_WORK = 64, 2**18
_CLOSING = np.array([1 / 8, 1 / 4, 1 / 2, 1])  # further levels, in steps before the horizon


class LatticeGame(DiscreteGame):
    """The compiled sweeps hold the policies, and take the steps in runs that a `History` orders."""

    _followed: tuple[Policy, np.ndarray] | None
    """While recording, the sweep's latest policy, and where the smoothing has changed it."""

    def __init__(self, plan: Plan, scheme: LatticeScheme, poll: Poll) -> None:
        problem, comm, self.scheme = plan.problem, scheme.comm, scheme
        closing = _CLOSING * problem.ends_in_a_corner
        levels = structure_of(problem).levels(
            plan.steps, problem.horizon * (1 - closing / plan.steps)
        )
        smoothing = 1 / plan.method.sharpness
        super().__init__(problem, comm, levels, scheme.unknowns, smoothing, scheme.axes)
        self._plan, self._poll, self._total = plan, poll, partial(total, comm)
        self._initial, self._weights = scheme.initial_mass(), scheme.cost_weights()
        self._initial /= self._total(self._initial)
        self._weights /= self._total(self._weights)

        length = min(math.ceil(_RUN_WORK * comm.size / scheme.unknowns), _RUN_STEPS)
        length = 1 if plan.segments.depth else length  # as the plan counts the memory by steps
        self._runs = [range(self.steps)[n : n + length] for n in range(0, self.steps, length)]
        self._history = History[np.ndarray, None](len(self._runs), plan.segments)
        self._slots = plan.segments.lengths(self.steps)[-1]
        try:
            self._sweeps = Sweeps(
                scheme,
                self.equations,
                plan,
                levels,
                self.divisions,
                self._slots,
                self._require_room,
            )
        except InputError:  # of PETSc's options, or of the compiler
            scheme.destroy()
            raise

    def close(self) -> None:
        self._sweeps.close()
        self.scheme.destroy()

    def idle_aggregates(self) -> Aggregates:
        """The aggregates of the initial density, at all times."""
        return self._at_rest(self._population(0.0, self.equations.idle(0.0), self._initial))

    def respond(self, assumed: Aggregates, recorder: Recorder | None = None) -> Response:
        self._assumed, self._recorded = assumed, recorder is not None
        kernels = self._sweeps.kernels
        kernels.take_tied()
        kernels.keep_penalties(self._recorded)
        values, masses = self._snapshots(recorder) if recorder else (None, None)
        first, again = (partial(self._backward, assumed, each, True) for each in (values, None))
        value, _ = self._history.sweep(self._terminal(assumed, values), first, again)
        cost, self._paid = self._total(value * self._weights), self._total(value * self._initial)
        self._followed = None
        del value, _  # to make room for the forward sweep
        means = self._means(masses)
        least = float(self.comm.allreduce(self._least, MPI.MIN))
        final = self.final_population() if self.problem.social else None
        flow = self._flow_of(means, final, self._unaccounted(self._total(self._final)), least)
        tied = self.comm.allreduce(kernels.take_tied(), MPI.LOR)
        return Response(assumed, cost - flow.charged, flow, tied=tied)

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        answered = all(faced.get(name) is row for name, row in self._assumed.items())
        paid = self._paid if answered else self._obeying(faced)
        # A search for the best answer must not change how the last response is recomputed.
        best, divisions = self._terminal(faced), self.divisions.copy()
        with self.equations.optimising():
            for number in reversed(range(len(self._runs))):
                self._backward(faced, None, False, number, best, None)
        self.divisions[:] = divisions
        return paid, self._total(best[0] * self._initial)

    def _obeying(self, faced: Aggregates) -> float:
        """The cost of the last response's policies against another crowd."""
        value = self._terminal(faced)[0].copy()
        for number, run in reversed(list(enumerate(self._runs))):
            self._history.hold(number)
            self._sweeps.obey(self._tabulate(run, faced, False), run, run.start, value)
        return self._total(value * self._initial)

    def exploitability(self, realised: Aggregates, settled: bool, least: float = 0.0) -> float:
        # The gain is of second order in the residual, so the assumed crowd serves and saves work.
        faced = realised | self._assumed if settled else realised
        return super().exploitability(faced, settled, least)

    def moments(self, measure: Measure, snapshots: Snapshots | None = None) -> Aggregates:
        rows: list[list[dict[str, Array]]] = [[] for _ in range(self.steps)]

        def observe(step: int, policy: Policy, masses: np.ndarray) -> None:
            faced = in_step(self._assumed, step)
            rows[step].append(
                measure(self._population(self.midpoints[step], policy, masses, faced))
            )

        self._forward(observe, snapshots)
        means = [{n: x.mean(axis=0) for n, x in self._columns(each).items()} for each in rows]
        return self._columns(means)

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
        if self.problem.formulas.volatilities[axis] is ZERO:
            return 0.0
        rates = partial(self.scheme.reflection_rates, self.equations, axis=axis)
        found = self.moments(lambda agents: {axis: agents.mean(rates(agents.time))})
        return float(np.diff(self.levels) @ found[axis])

    def record(self, recorder: Recorder) -> Record:
        if not self._recorded:
            self.respond(self._assumed, recorder)
        self._record_fields(recorder, self._plan.times, self.scheme.state, self.scheme.piece)
        figures = {"negative_mass": 0.0, "limited_mass": 0.0}
        leaps = self._policies.finish(self.comm, self._leaps)
        return Record(self.scheme.record_mesh(recorder), self.scheme.axes, figures, leaps)

    def indicators(self) -> dict[str, np.ndarray]:
        return self.scheme.indicators(self.record)

    def _snapshots(self, recorder: Recorder) -> tuple[Snapshots, Snapshots]:
        """The snapshots of the value with its policy, and those of the masses."""
        scheme, times, length = self.scheme, self._plan.times, len(self._runs[0])
        crowds = resample(self._assumed, self.midpoints, times, self.problem.knots)

        kernels, self._followed = self._sweeps.kernels, None
        self._policies = Policies(recorder, scheme.block.stored_numbers())
        # Agents may leave a wall in every other step, which the stored times alone could miss.
        self._nearest = np.searchsorted(middles(times), self.midpoints)
        lengths = np.diff(self.levels)
        self._portions = lengths / np.bincount(self._nearest, lengths)[self._nearest]
        self._leaps = [0.0 for _ in kernels.take_leaps()]

        @functools.lru_cache(1)
        def tables(first: int) -> Tables:
            rows = slice(first, first + length)
            faced = {name: means[rows] for name, means in crowds.items()}
            return self._sweeps.kernels.tabulate(times[rows], faced)

        def take_value(row: int, value: np.ndarray) -> None:
            policy = self._sweeps.policy(tables(row - row % length), row % length, value)
            if self._followed:  # near a tie, only that is what the population does
                policy = policy.overridden(*self._followed)
            recorder.field("value", row, scheme.piece(value))
            self._policies.add(row, policy, scheme.piece)
            self._leaps = np.maximum(self._leaps, kernels.take_leaps()).tolist()

        def take_masses(row: int, masses: np.ndarray) -> None:
            recorder.field("density", row, scheme.piece(scheme.density(masses)))

        return Snapshots(times, self.levels, take_value), Snapshots(times, self.levels, take_masses)

    def _population(
        self, time: float, policy: Policy, masses: np.ndarray, faced: Crowd = NOTHING
    ) -> Population:
        return self.scheme.population(time, masses, policy)._replace(faced=faced)

    def _terminal(self, crowds: Aggregates, snapshots: Snapshots | None = None) -> np.ndarray:
        """The value at the horizon, and room for its trend."""
        state = np.zeros((2, *self.scheme.shape))
        state[0] = self.equations.terminal(self.scheme.state, self.at_horizon(crowds))
        if snapshots:
            snapshots.add(self.steps, state[0])
        return state

    def _tabulate(
        self, run: range, crowds: Aggregates, forward: bool, smoothed: bool = True
    ) -> Tables:
        """The tables for a run of steps. This is also when the job may be stopped."""
        passed = self.steps + run.start if forward else self.steps - run.stop
        self._poll(self.comm, self.unknowns, passed / (2 * self.steps))
        steps = slice(run.start, run.stop)
        faced = {name: row[steps] for name, row in crowds.items()}
        return self._sweeps.kernels.tabulate(self.midpoints[steps], faced, smoothed)

    def _backward(
        self,
        crowds: Aggregates,
        snapshots: Snapshots | None,
        keeping: bool,
        number: int,
        state: np.ndarray,
        _: None,
    ) -> tuple[np.ndarray, None]:
        """Take a value and its trend back through one run, as a `History` asks.

        Policies that are not to be kept are the very best, without smoothing.
        """
        tables = self._tabulate(run := self._runs[number], crowds, False, keeping)
        for steps in reversed(list(_parts(run, snapshots))):
            self._sweeps.backward(tables, steps, run.start, state, keeping)
            if snapshots and snapshots.wants(steps.start):
                kernels = self._sweeps.kernels
                self._followed = kernels.read(), kernels.penalties != 0
                snapshots.add(steps.start, state[0])
        for step in run if snapshots else ():
            for few in self._sweeps.wall_minorities(step):
                self._policies.add_mean(self._nearest[step], self._portions[step], few)
        return state, None

    def _forward(self, means: np.ndarray | Observer, snapshots: Snapshots | None) -> None:
        """Move the population under the last response, and measure it as `Sweeps.forward` does."""
        self._final, self._least, self._sweeps.departures[:] = self._initial.copy(), np.inf, 0.0
        if snapshots:
            snapshots.add(0, self._final)
        for number, run in enumerate(self._runs):
            self._history.hold(number)
            tables = self._tabulate(run, self._assumed, True)
            for steps in _parts(run, snapshots):
                least = self._sweeps.forward(
                    tables, steps, run.start, self._final, means, self._recorded
                )
                self._least = min(self._least, least)
                if snapshots:
                    snapshots.add(steps.stop, self._final)
        self.departures = self.ranks.summed(self._sweeps.departures)

    def _means(self, snapshots: Snapshots | None) -> Aggregates:
        """The measured means under the last response."""
        if not self._sweeps.kernels.has_measure:
            return self.moments(self.equations.measure, snapshots)
        self._forward(sums := np.zeros((self.steps, self._sweeps.sums)), snapshots)
        means, costs = self._sweeps.kernels.named(self.ranks.summed(sums))
        self._itemised = costs if self._recorded else None
        return means | (self._relative(means) if self.equations.game.relative else {})

    def _relative(self, measured: Aggregates) -> Aggregates:
        """The means of `Game.relative`, given the others."""
        equations, last = self.equations, self.problem.last
        crowd = equations.realised(self._assumed, measured)
        given = equations.given(self.midpoints[:, None], {n: x[:, None] for n, x in crowd.items()})
        found = equations.at("relative", given, {last: self.scheme.state[last].T})
        sums = np.array([(x * self._sweeps.marginals).sum(axis=1) for x in found])
        return dict(zip(equations.game.relative, self.ranks.summed(sums), strict=True))

    def _require_room(self) -> None:
        """Refuse more policies in the steps than the memory can hold."""
        plan = self._plan
        further = np.sort(self.divisions)[-self._slots :].sum() / POLICIES - self._slots
        needed = plan.memory + plan.segments.step * self.unknowns * further
        require_memory(self.problem, needed, plan.available, plan.method.grid)


def _parts(run: range, snapshots: Snapshots | None) -> Iterator[range]:
    """A run, cut at the time levels that are wanted."""
    cuts = [level for level in run[1:] if snapshots and snapshots.wants(level)]
    return map(range, [run.start, *cuts], [*cuts, run.stop])

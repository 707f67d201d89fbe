"""A game over a horizon, in a scheme whose transport along the controlled axis is explicit."""

import math
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np

from femcache.fem.explicit.scheme import Coefficients, Scheme
from femcache.fem.explicit.splitting import Snapshots, Stepper
from femcache.fem.explicit.sweeps import ControlHistory, FokkerPlanck, Hjb
from femcache.fem.game import Aggregates, DiscreteGame, Fields, Flow, Poll, Response, resample
from femcache.fem.hamiltonian import BASE, GAIN, HIGH, LOW
from femcache.fem.method import Method, Plan
from femcache.fem.moments import total
from femcache.problem.agent import Measure, Population
from femcache.problem.definition import Problem
from femcache.problem.equations import Equations
from femcache.problem.timeline import middles
from femcache.support.errors import InputError

type Controls = Callable[[int], np.ndarray]
"""The control in each time step."""

_NOTICEABLE = 1e-3  # of the population, and of a drift: less stores mixtures that change no play


class ExplicitGame(DiscreteGame):
    """The sweeps of the lattice and the upwind schemes."""

    equations: Equations

    def __init__(self, plan: Plan, scheme: Scheme, poll: Poll) -> None:
        problem, method = plan.problem, plan.method
        levels = _stable_levels(problem, method, scheme)
        super().__init__(problem, levels, scheme.unknowns, method.resolution(problem))
        self.scheme, self._times, equations = scheme, plan.times, self.equations
        self._total = partial(total, scheme.comm)
        self.stepper = Stepper(scheme, self.levels, plan, poll)
        self.history = ControlHistory(self.stepper, equations, plan.itemsize, plan.recompute)
        self._fpk = FokkerPlanck(self.stepper, equations)
        self._weights = scheme.cost_weights()
        self._weights /= self._total(self._weights)
        layout = (plan.times, self.levels, scheme.shape)
        self._values, self._masses = Snapshots(*layout), Snapshots(*layout)

    def close(self) -> None:
        self.stepper.destroy()
        self.scheme.destroy()

    def follow(self, controls: Controls, assumed: Aggregates) -> Flow:
        """Move the population under any policy, against a crowd that the drift may read."""
        self._masses.reset()
        flow = self._fpk.sweep(controls, assumed, self._masses, self.history.hjb.gradients)
        flow.aggregates.update(self._final_tolls())
        return flow

    def idle_aggregates(self) -> Aggregates:
        idle = self.equations.idle(self.midpoints) * np.ones(self.steps)
        shape, dtype, crowd = self.scheme.shape, self.history.dtype, {}
        if self.problem.sample.in_drift:
            crowd = self._at_rest(
                self.scheme.population(self.problem, 0.0, self._fpk.initial, idle[0])
            )
        return self.follow(lambda step: np.full(shape, idle[step], dtype), crowd).aggregates

    def respond(self, assumed: Aggregates) -> Response:
        self._assumed = assumed
        self._require_stable(assumed)
        self._values.reset()
        value = self.history.optimise(assumed, self.at_horizon(assumed), self._values)
        cost = self._total(value * self._weights)
        return Response(assumed, cost, self.follow(self.history, assumed))

    def costs(self, faced: Aggregates, obeyed: Controls | None = None) -> tuple[float, float]:
        hjb = Hjb(self.stepper, self.equations)
        # Without the walls' rows, the kernel heeds no constraint.
        constrained = self.problem.controlled_axis.constrained
        rows = self.scheme.shape[0] + self.scheme.policy_rows * constrained
        scratch = np.zeros((rows, self.scheme.shape[1]), self.history.dtype)

        def cost(controls: Controls, follow: bool) -> float:
            hjb.start(faced, self.at_horizon(faced))
            hjb.sweep(reversed(range(self.steps)), controls, follow)
            return self._total(hjb.value * self._fpk.initial)

        return cost(obeyed or self.history, True), cost(lambda _: scratch, False)

    def moments(self, measure: Measure) -> Aggregates:
        self._fpk.sweep(self.history, self._assumed, None, None, measure)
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

    def fields(self, assumed: Aggregates) -> Fields:
        scheme = self.scheme
        negative = max(self._total(np.maximum(-masses, 0.0)) for masses in self._masses.fields)
        mixes = scheme.policy_rows and not self.problem.controlled_axis.constrained
        extras = self._wall_mixture(assumed) if mixes else {}
        arrays = {k: scheme.in_input_order(v) for k, v in self._owned_fields(assumed).items()}
        figures = {"negative_mass": negative, "limited_mass": 0.0}
        return Fields(scheme.part(), arrays, scheme.axes, extras, figures)

    def indicators(self, assumed: Aggregates) -> dict[str, np.ndarray]:
        return self.scheme.indicators(self._owned_fields(assumed))

    def _owned_fields(self, assumed: Aggregates) -> dict[str, np.ndarray]:
        """As `fields`, in the scheme's shape.

        The history makes room, and the masses become densities in place.
        """
        hjb = self.history.hjb
        del self.history
        values, densities = self._values.fields, self._masses.fields
        densities /= np.multiply(*self.scheme.weights)
        faced = resample(assumed, self.midpoints, self._times, self.problem.agent.knots())
        controls = hjb.controls(self._times, values, faced)
        return {"value": values, "control": controls, "density": densities}

    def _wall_mixture(self, assumed: Aggregates) -> dict[str, np.ndarray]:
        times, flat = self._times, np.zeros((1, *self.scheme.shape))
        faced = resample(assumed, self.midpoints, times, self.problem.agent.knots())

        def cheapest(index: int) -> np.ndarray:
            crowd = {name: row[index, None] for name, row in faced.items()}
            return np.asarray(self.history.hjb.controls(times[index, None], flat, crowd)[0])

        masses = self._masses.fields
        drifts = self._fpk.drifts(assumed)
        mixture = _leaving_rates(self.stepper, drifts, self.history, times, masses, cheapest)
        return {} if mixture is None else {"walls": mixture}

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
    cells = 0 if grid.file else grid.cells[problem.controlled]
    stable = min(speed * problem.horizon / cfl * (1 - 1e-9), 1e18)
    discounted = min(max(cells, 32) * problem.discount * problem.horizon / 2, 1e18)
    return 2 * math.ceil(max(stable, discounted, method.steps, cells) / 2)


def _stable_levels(problem: Problem, method: Method, scheme: Scheme) -> np.ndarray:
    """Pairs of steps, each short enough for the drift at every vertex and in every step."""
    pairs, speed = 0, 0.0
    # Shorter steps have other middles, at which the drift may be faster still.
    while (needed := stable_steps(problem, method, scheme.cfl, speed) // 2) > pairs:
        pairs, ends = needed, problem.agent.time_levels(problem.horizon, needed)
        levels = np.insert(ends, np.arange(1, len(ends)), middles(ends))
        own = problem.affine.top_speed(scheme.state, np.union1d(levels, middles(levels)))
        speed = scheme.comm.allreduce(own, MPI.MAX)
    return levels


def _leaving_rates(
    stepper: Stepper,
    drifts: Coefficients,
    controls: Callable[[int], np.ndarray],
    times: np.ndarray,
    masses: np.ndarray,
    cheapest: Callable[[int], np.ndarray],
) -> np.ndarray | None:
    """How agents leave each wall, on every rank; nothing if hardly any of them mix.

    A crowd that leaves bit by bit has no one control. Each agent waits, and leaves at a rate.

    Args:
        controls: Those of each step, with the walls' rows.
        masses: At each of the `times`.
        cheapest: The control that costs least, given the index of a time.

    Returns:
        By time, wall, quantity and vertex of the wall: the integral so far of the rate of leaving,
        and the control while waiting.
    """
    scheme, comm = stepper.scheme, stepper.scheme.comm
    layers, plane = scheme.shape
    # The layer, the row of its drift, the inward direction, and whether this rank owns it.
    ends = ((0, layers, 1, comm.rank == 0), (-1, layers + 2, -1, comm.rank == comm.size - 1))
    walls = {side: end[:3] for side, end in enumerate(ends) if end[3]}
    held = np.zeros((len(times), 2, plane))
    for side, (layer, _, _) in walls.items():
        held[:, side] = masses[:, layer]
    held = comm.allreduce(held)
    if len(times) < 2 or held.sum(axis=2).max() < _NOTICEABLE:
        return None

    found, mixed = np.zeros((len(times), 2, 2, plane)), np.zeros_like(held)
    for step in range(stepper.steps):
        control, table = controls(step), drifts.table(step)
        # The part of the step that lies in the interval up to each time.
        spans = np.diff(times.clip(*stepper.levels[step : step + 2]), prepend=stepper.levels[step])
        into = np.flatnonzero(spans)
        for side, (layer, row, inward) in walls.items():
            speed = np.maximum(inward * control[row], 0.0)
            pure = inward * (table[BASE, layer] + table[GAIN, layer] * control[layer])
            left = spans[into, None] * speed / scheme.weights[0][layer]
            found[into, side, 0] += left
            mixed[into, side] += left * (pure < (1 - _NOTICEABLE) * speed)
    present = np.maximum(held[:-1], held[1:])
    if np.sum(present * -np.expm1(-comm.allreduce(mixed)[1:])) < _NOTICEABLE:
        return None
    found = found.cumsum(axis=0)
    for index in range(len(times)):
        control = cheapest(index)
        for side, (layer, _, _) in walls.items():
            found[index, side, 1] = control[layer]
    return np.asarray(comm.allreduce(found))

"""The two sweeps: the HJB equation backward in time, and the Fokker-Planck equation forward.

    −∂v/∂t = min over c of [cost + (base + gain · c) ∂v/∂x] + L v − discount · v
     ∂m/∂t = −∂((base + gain · c) m)/∂x + L* m

Here x is the controlled axis, and L generates the motion that no control affects. Transport takes
Heun's two-stage step, which is of second order and preserves strong stability (Shu and Osher,
J. Comput. Phys. 77, 1988). The unknowns of m are masses, so that every mean is a plain sum.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.problem.agent import Array, Measure
from femcache.problem.equations import Equations
from femcache.problem.timeline import phases
from femcache.solver.control.hamiltonian import BASE
from femcache.solver.game import Aggregates, Flow
from femcache.solver.history import History, Segments
from femcache.solver.lattice.coefficients import Coefficients
from femcache.solver.lattice.splitting import Stepper
from femcache.solver.lattice.stencils import WALL_ROWS
from femcache.solver.recording import Snapshots
from femcache.solver.separable import separable_state
from femcache.support.jit import compile_kernel

_BLOCK_STEPS, _BLOCK_VALUES = 256, 2**16  # measured at once: memory against NumPy's calls


class Action(NamedTuple):
    """What the forward sweep needs of a step."""

    control: np.ndarray
    gradient: np.ndarray | None = None
    """The value's, in the middle of the step, if the tolls need it."""


class Hjb:
    """The HJB solver."""

    def __init__(self, stepper: Stepper, equations: Equations) -> None:
        self._stepper, self._scheme, self._equations = stepper, stepper.scheme, equations
        self._value, self._stage = self._scheme.field(), self._scheme.field()
        self._cost = np.zeros(self._scheme.shape)
        self.value = self._value.owned

    def start(
        self, aggregates: Aggregates, final: Mapping[str, float], snapshots: Snapshots | None = None
    ) -> None:
        """Go to the horizon, to face these aggregates, and the `final` ones there."""
        stepper, state = self._stepper, self._scheme.state
        self._coefficients = Coefficients(self._equations, state, stepper.midpoints, aggregates)
        self._family = self._coefficients.family
        self.value[:] = self._equations.terminal(state, final)
        stepper.arrive(stepper.steps, self.value, False, snapshots)

    def step(
        self, step: int, action: Action, follow: bool = False, snapshots: Snapshots | None = None
    ) -> None:
        """Take a step back in time. The action receives the best control, or is followed."""
        stepper, stage, value, (control, gradient) = self._stepper, self._stage, self._value, action
        table = self._coefficients.table(step)
        value.send()
        self._coefficients.state_cost(step, self._cost)
        terms = (control, self._family, table, self._cost, stepper.lengths[step])
        self._scheme.value_stage(value, stage.owned, *terms, 0.0, follow)
        if gradient is not None:
            gradient[:] = (value.owned + stage.owned) / 2
        self._scheme.value_stage(stage, value.owned, *terms, 0.5, follow)
        if gradient is not None:
            gradient[:] = self._gradient(gradient, control, table)
        stepper.arrive(step, value.owned, False, snapshots)

    def scratch(self, dtype: Any = float) -> np.ndarray:
        """Room for a control that is not a mixture.

        Without the walls' rows a kernel gives one of the controls that they mix, but heeds no
        constraint.
        """
        scheme, constrained = self._scheme, self._equations.problem.controlled_axis.constrained
        layers, plane = scheme.shape
        return np.zeros((layers + WALL_ROWS * constrained, plane), dtype)

    def control(self, terms: Coefficients, index: int, value: np.ndarray) -> np.ndarray:
        """The best one for a value, under one of some terms. It may be called between steps."""
        self._stage.owned[:], control, spare = value, self.scratch(), self._cost
        given = (control, terms.family, terms.table(index), spare, 0.0)
        self._scheme.value_stage(self._stage, spare, *given, 0.0, False)
        return control[: len(value)]

    def _gradient(self, value: np.ndarray, control: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The scheme's own gradient under a control: how its Hamiltonian follows the drift."""
        self._stage.owned[:] = value
        rates, control = np.zeros((2, *value.shape)), control[: len(value)]
        nudge = 1e-4 * self._scheme.cfl / max(self._stepper.lengths)
        for rate, sign in zip(rates, (-1, 1), strict=True):
            nudged = table.copy()
            nudged[BASE] += sign * nudge
            terms = (control, self._family, nudged, self._cost, 1.0)
            self._scheme.value_stage(self._stage, rate, *terms, 0.0, True)
        return np.asarray((rates[1] - rates[0]) / (2 * nudge))


class ControlHistory:
    """The best `Action` of every step, which is most of a solve's memory.

    Those that are recomputed come out to the same bits.
    """

    def __init__(
        self, stepper: Stepper, equations: Equations, itemsize: int, segments: Segments
    ) -> None:
        self.hjb, self.dtype = Hjb(stepper, equations), np.dtype(f"f{itemsize}")
        self._scheme, self._gradients = stepper.scheme, equations.needs_gradients
        self._actions = History[np.ndarray, Action](stepper.steps, segments)
        # One large array gets huge pages, which spares a fault for every 4 kB of the history.
        (layers, plane), held = self._scheme.shape, segments.lengths(stepper.steps)[-1]
        self._controls = np.zeros((held, layers + WALL_ROWS, plane), self.dtype)

    def optimise(
        self, aggregates: Aggregates, final: Mapping[str, float], snapshots: Snapshots | None
    ) -> np.ndarray:
        """Answer the aggregates, and give the value at time 0, until the next call of any kind."""
        self.hjb.start(aggregates, final, snapshots)
        first = functools.partial(self._backward_step, snapshots=snapshots)
        return self._actions.sweep(self.hjb.value, first, self._backward_step)

    def __call__(self, step: int) -> Action:
        return self._actions[step]

    def blank(self, control: np.ndarray | None = None) -> Action:
        """One of zeros, unless it is given the room for its control."""
        shape = self._scheme.shape
        gradient = np.zeros(shape) if self._gradients else None
        return Action(np.zeros(shape, self.dtype) if control is None else control, gradient)

    def _backward_step(
        self, step: int, value: np.ndarray, spare: Action | None, snapshots: Snapshots | None = None
    ) -> tuple[np.ndarray, Action]:
        if value is not self.hjb.value:
            self.hjb.value[:] = value
        action = spare or self.blank(self._controls[step % len(self._controls)])
        self.hjb.step(step, action, snapshots=snapshots)
        return self.hjb.value, action


class FokkerPlanck:
    """The Fokker-Planck solver."""

    def __init__(self, stepper: Stepper, equations: Equations) -> None:
        self._stepper, self._scheme, self._equations = stepper, stepper.scheme, equations
        self._mass, self._stage = self._scheme.field(), self._scheme.field()
        self._drift: Coefficients | None = None
        self.moments = Moments(stepper, equations)
        self.mass = self._mass.owned
        self.initial = self._scheme.initial_mass()
        self.initial /= self._scheme.comm.allreduce(self.initial.sum())

    def drifts(self, assumed: Aggregates) -> Coefficients:
        """The drift in every step."""
        if self._drift is None or self._equations.problem.sample.in_drift:
            where = (self._scheme.state, self._stepper.midpoints)
            self._drift = Coefficients(self._equations, *where, assumed, costs=False)
        return self._drift

    def sweep(
        self,
        actions: Callable[[int], Action],
        assumed: Aggregates,
        snapshots: Snapshots | None = None,
        measure: Measure | None = None,
    ) -> Flow:
        """Move the population. `measure` is as for `Moments.begin`."""
        stepper, scheme, mass, stage = self._stepper, self._scheme, self._mass, self._stage
        mass.owned[:], drifts = self.initial, self.drifts(assumed)
        self.moments.begin(assumed, measure)
        stepper.arrive(0, mass.owned, True, snapshots)
        for step in range(stepper.steps):
            action, table, dt = actions(step), drifts.table(step), stepper.lengths[step]
            mass.send()
            scheme.steer(table, action.control)
            scheme.mass_stage(mass, stage.owned, dt, 0.0)
            self.moments.measure(step, mass.owned, stage.owned, action)
            stage.send()
            self.moments.count(step, mass.owned, stage.owned, action.control)
            scheme.mass_stage(stage, mass.owned, dt, 0.5)
            stepper.arrive(step + 1, mass.owned, True, snapshots)
        return Flow(*self.moments.finish(mass.owned))


class Moments:
    """The aggregates of each step, and the worst mass error and density.

    One compiled pass sums each layer. An agent's own aggregates follow from those sums after the
    sweep if they depend on the controlled axis alone, as they usually do. Anything else is measured
    on the masses of a few steps at a time.

    Attributes:
        layer_masses: The mass of each of this rank's layers, in each step.
    """

    def __init__(self, stepper: Stepper, equations: Equations) -> None:
        scheme, self._problem = stepper.scheme, equations.problem
        self._scheme, self._equations = scheme, equations
        self._comm, self._times, agent = scheme.comm, stepper.midpoints, equations.problem.affine
        self._state = separable_state(scheme.state)
        layers, plane = scheme.shape
        # Each coordinate is a line plus a plane, one of them 0.
        self._lines, self._planes = (np.zeros((len(scheme.state), n)) for n in scheme.shape)
        for index, axis in enumerate(scheme.state.values()):
            (self._planes if axis.shape[1] > 1 else self._lines)[index] = axis.ravel()
        self._per_weight = [1 / factor.ravel() for factor in scheme.weights]
        self.layer_masses, self._across = np.zeros((stepper.steps, layers)), np.zeros(plane)
        self._sums = np.zeros((stepper.steps + 1, 3 + len(scheme.state)))
        joint = any(map(self._needs_joint, phases(stepper.levels, agent.varies)))
        self._joint = self._comm.allreduce(joint or bool(equations.tolls), MPI.LOR)
        self._block = max(1, _BLOCK_VALUES * scheme.comm.size // scheme.unknowns)

    def begin(self, faced: Aggregates, measure: Measure | None) -> None:
        """Start a sweep, of a population that answers the aggregates `faced`.

        Args:
            measure: What to measure in place of the game's own aggregates. It gets no gradient.
        """
        self._measure = measure or (self._equations.measure if self._joint else None)
        self._faced, self._priced = faced, self._equations.needs_gradients and not measure
        self._held: list[list[Any]] = []
        self._extras: list[dict[str, Array]] = []

    def count(self, step: int, start: np.ndarray, end: np.ndarray, control: np.ndarray) -> None:
        """Sum up a step, from the masses at its start and those predicted for its end."""
        self._tally(start, end, control, self.layer_masses[step], self._sums[step])

    def measure(self, step: int, start: np.ndarray, end: np.ndarray, action: Action) -> None:
        """Take a step's means that the sums of `count` do not give."""
        if self._measure is None:
            return
        self._held.append([(start + end) / 2, action.control.astype(float)])
        self._held[-1] += [np.array(action.gradient)] if self._priced else []
        if len(self._held) == self._block or step == len(self._times) - 1:
            steps = slice(step + 1 - len(self._held), step + 1)
            masses, controls, *gradients = map(np.array, zip(*self._held, strict=True))
            self._held.clear()
            times = self._times[steps, None, None]
            agents = self._scheme.population(self._problem, times, masses, controls)
            if gradients:
                faced = {name: row[steps, None, None] for name, row in self._faced.items()}
                agents = agents._replace(gradient=gradients[0], faced=faced)
            self._extras.append({k: x + 0 * times for k, x in self._measure(agents).items()})

    def finish(self, final: np.ndarray) -> tuple[Aggregates, float, float]:
        """The aggregates, the mass error and the least density of the sweep."""
        self._tally(final, final, final, np.zeros(len(final)), self._sums[-1])
        least = self._comm.allreduce(self._sums[:, 0].min(), MPI.MIN)
        mass, *means = self._total(self._sums[:, 1:]).T
        names = list(self._state)
        aggregates = {n: mean[:-1] for n, mean in zip(["control", *names], means, strict=True)}
        for name in names[:-1]:
            # These move only between the two steps of a pair, and are right at even time levels.
            levels = np.append(aggregates[name][::2], aggregates[name][-1])
            steps = np.arange(len(self._times))
            aggregates[name] = np.interp(steps + 0.5, 2 * np.arange(len(levels)), levels)
        blocks = (slice(n, n + _BLOCK_STEPS) for n in range(0, len(self._times), _BLOCK_STEPS))
        self._extras = self._extras or [self._from_layers(aggregates, block) for block in blocks]
        return aggregates | self.measured(), float(np.abs(mass - 1).max()), float(least)

    def measured(self) -> Aggregates:
        """What the finished sweep measured beside the means of the control and the axes."""
        blocks = self._extras
        return {name: np.concatenate([np.ravel(b[name]) for b in blocks]) for name in blocks[0]}

    def _tally(self, start: Any, end: Any, control: Any, layer_masses: Any, sums: Any) -> None:
        geometry = (self._lines, self._planes, *self._per_weight, self._across)
        _tally_kernel(control.itemsize)(start, end, control, *geometry, layer_masses, sums)

    def _from_layers(self, aggregates: Aggregates, steps: slice) -> dict[str, Array]:
        def mean(line: Array) -> np.ndarray:
            weighted = self.layer_masses[steps, :, None] * np.asarray(line)
            return self._total(weighted.sum(axis=1, keepdims=True))

        crowd = {name: values[steps, None, None] for name, values in aggregates.items()}
        times = self._times[steps, None, None]
        extras = self._problem.affine.at(times).extra_aggregates(self._state, np.nan, crowd, mean)
        return {name: values * np.ones_like(times) for name, values in extras.items()}

    def _needs_joint(self, time: float) -> bool:
        """Whether any mean that the agent takes varies within a layer, or with the control."""
        agent, widths = self._problem.affine.at(time), [1]

        def probe(quantity: Array) -> float:
            widths.append(np.atleast_1d(np.asarray(quantity)).shape[-1])
            return 1.0

        low, high = agent.control_range()
        control = np.full((1, max(2, self._planes.shape[1])), (low + high) / 2)
        crowd = {name: np.mean(x) for name, x in {"control": control, **self._scheme.state}.items()}
        agent.extra_aggregates(self._state, control, crowd, probe)
        return max(widths) > 1

    def _total(self, local: Array) -> np.ndarray:
        total = np.array(local, dtype=float)
        self._comm.Allreduce(MPI.IN_PLACE, total)
        return total


@functools.cache
def _tally_kernel(itemsize: int) -> Any:
    """Gives the least density, the mass, and the means of the control and of each coordinate."""

    def tally(
        start: Any, end: Any, control: Any, lines: Any, planes: Any,
        per_line: Any, per_plane: Any, across: Any, layer_masses: Any, sums: Any,
    ) -> None:  # fmt: skip
        sums[:], across[:] = 0.0, 0.0
        sums[0] = 1e300
        for j in range(start.shape[0]):
            least, total, effort = 1e300, 0.0, 0.0
            for i in range(start.shape[1]):
                mass = 0.5 * (start[j, i] + end[j, i])
                total += mass
                effort += mass * control[j, i]
                across[i] += mass
            for i in range(start.shape[1]):
                least = min(least, start[j, i] * per_plane[i])
            layer_masses[j] = total
            sums[0] = min(sums[0], least * per_line[j])
            sums[1] += total
            sums[2] += effort
        for k in range(len(lines)):
            mean = 0.0
            for j in range(len(layer_masses)):
                mean += layer_masses[j] * lines[k, j]
            for i in range(len(across)):
                mean += across[i] * planes[k, i]
            sums[3 + k] = mean

    field, vector = "f8[:, ::1]", "f8[::1]"
    arguments = [field, field, f"f{itemsize}[:, ::1]", field, field, *[vector] * 5]
    return compile_kernel(tally, f"void({', '.join(arguments)})")

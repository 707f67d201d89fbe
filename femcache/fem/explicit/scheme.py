"""What the sweeps need from a mesh, and the problem's terms in the form that kernels read."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from femcache.fem.hamiltonian import BASE, GAIN
from femcache.fem.moments import population
from femcache.fem.recording import Piece, Recorder
from femcache.fem.separable import separable_state, terms_of
from femcache.problem.agent import Array, Population, Position
from femcache.problem.definition import Problem
from femcache.problem.equations import Equations
from femcache.problem.general import GeneralEquations, Policy
from femcache.support.jit import compile_kernel

type Family = Any
"""A subclass of `ControlCost`, for which kernels are compiled."""


_BLOCK_VALUES = 2**17  # NumPy's temporaries stay in cache; fewer would pay more for its calls


class Field:
    """Values at a rank's vertices. `ghosted` adds those of other ranks that the kernels read."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.owned = self.ghosted = np.zeros(shape)

    def send(self) -> None:
        """Begin `update_ghosts`. Until that is called, `owned` must stay as it is."""

    def update_ghosts(self) -> None:
        """Fetch the other ranks' values."""


class Implicit(Protocol):
    """A part of the motion that no control affects, as implicit steps."""

    def advance(self, field: np.ndarray, dt: float, adjoint: bool) -> None:
        """Advance values backward in time or, if `adjoint`, masses forward, in place."""

    def destroy(self) -> None:
        """Free the PETSc objects."""


class Scheme(ABC):
    """A mesh with its operators.

    Attributes:
        shape: (layers, plane) of the vertices that this rank owns.
        state: Their coordinates, as arrays of shape (layers, 1), (1, plane) or (1, 1).
        weights: The lumped mass matrix, as the product of a line and a plane.
        unknowns: The number of vertices on all ranks.
        cfl: The CFL bound: the furthest drift along the controlled axis in one stable step.
        axes: The vertices along each axis of a generated mesh; empty for an unstructured one.
        transports: The explicit parts of the motion that no control affects, as `Implicit.advance`.
        policy_rows: Rows that a control array may have beyond `shape`, for the scheme's own use.
        walls: Those of the controlled axis that have such rows on this rank: 0 below, 1 above.
    """

    comm: MPI.Intracomm
    shape: tuple[int, int]
    state: Position
    weights: tuple[np.ndarray, np.ndarray]
    unknowns: int
    cfl: float
    axes: dict[str, np.ndarray]
    transports: Sequence[Callable[[np.ndarray, float, bool], None]] = ()
    policy_rows = 0
    walls = range(0)

    @abstractmethod
    def field(self) -> Field:
        """A new field of zeros."""

    @abstractmethod
    def implicit_steps(self, lengths: Collection[float], options: str) -> list[Implicit]:
        """Those to take in turn, for steps of these lengths and with the user's PETSc options."""

    @abstractmethod
    def initial_mass(self) -> np.ndarray:
        """The initial density times the weights, up to a constant factor."""

    def cost_weights(self) -> np.ndarray:
        """Weights that take a value's mean over the initial density, up to a constant factor."""
        return self.initial_mass()

    @abstractmethod
    def value_stage(
        self,
        source: Field,
        target: np.ndarray,
        control: np.ndarray,
        family: Family,
        table: np.ndarray,
        cost: np.ndarray,
        dt: float,
        keep: float,
        follow: bool,
    ) -> None:
        """target ← keep · target + (1 − keep) · (source + dt · (Hamiltonian + cost)).

        The best control is blended into `control` alike; with `follow`, `control` is obeyed.
        """

    @abstractmethod
    def steer(self, table: np.ndarray, control: np.ndarray) -> None:
        """Set the drift that `mass_stage` moves with."""

    @abstractmethod
    def mass_stage(self, source: Field, target: np.ndarray, dt: float, keep: float) -> None:
        """target ← keep · target + (1 − keep) · (source, moved by that drift for dt)."""

    @abstractmethod
    def piece(self, field: np.ndarray) -> Piece:
        """A field as it is stored."""

    def wall_piece(self, array: np.ndarray) -> Piece:
        """Likewise an array by time, by each of `walls`, by quantity and by vertex of a layer."""
        raise NotImplementedError

    @abstractmethod
    def record_mesh(self, recorder: Recorder) -> str:
        """Hand over the points and the cells, and give the cells' type."""

    def indicators(self, record: Callable[[Recorder], object]) -> dict[str, np.ndarray]:
        """As `DiscreteGame.indicators`, given its `record`."""
        return {}

    def density(self, masses: np.ndarray) -> np.ndarray:
        return np.asarray(masses / np.multiply(*self.weights))

    def reflection_rates(
        self, equations: Equations | GeneralEquations, time: float, axis: str
    ) -> np.ndarray:
        """For a unit mass at each vertex of a box, the rate of `DiscreteGame.reflection`."""
        x, vertices = self.state[axis], self.axes[axis]
        per_dual = (x == vertices[0]) / np.ptp(vertices[:2]) + (x == vertices[-1]) / np.ptp(
            vertices[-2:]
        )
        return np.asarray(2 * per_dual * equations.diffusion(time, self.state, axis))

    def population(
        self, problem: Problem, time: Array, masses: np.ndarray, control: Array
    ) -> Population:
        """Masses as agents. An array of controls is like them, with any `policy_rows`."""
        if isinstance(control, Policy):
            return population(problem, self.comm, time, self.state, control, masses)
        layers = self.shape[0]
        surplus: Array = 0.0
        if np.ndim(control) and control.shape[-2] > layers:
            surplus = np.zeros(masses.shape)  # the rows are 0 on a rank without that wall
            surplus[..., 0, :] += control[..., layers + 1, :]
            surplus[..., -1, :] += control[..., layers + 3, :]
            control = control[..., :layers, :]
        agents = population(problem, self.comm, time, separable_state(self.state), control, masses)
        return agents._replace(surplus=agents.mean(surplus)) if np.ndim(surplus) else agents

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects and the communicators."""


class Coefficients:
    """Evaluates the terms for a block of steps at a time, which keeps NumPy out of the step.

    Args:
        times: The time of each step.
        aggregates: The aggregates then.
        costs: If false, only the drift and the control's range are evaluated.

    Attributes:
        family: The class of the control's cost.
    """

    _tables: np.ndarray
    _cost: list[np.ndarray]
    """Either the cost at every vertex, or its lines and its planes."""

    def __init__(
        self,
        equations: Equations,
        state: Position,
        times: np.ndarray,
        aggregates: Mapping[str, np.ndarray],
        costs: bool = True,
    ) -> None:
        self._equations, self._state = equations, separable_state(state)
        self._times, self._aggregates, self._with_costs = times, aggregates, costs
        self._length = 1
        self._evaluate(0)
        largest = max(self._tables[0, 0].size, *(factor[0].size for factor in self._cost))
        self._length = max(1, _BLOCK_VALUES // largest)
        self._steps = range(0)

    def table(self, step: int) -> np.ndarray:
        """Drift, control range and control cost, of shape (rows, 1 or layers, plane)."""
        index = self._seek(step)
        return self._tables[index if len(self._tables) > 1 else 0]

    def state_cost(self, step: int, out: np.ndarray) -> None:
        """Write the running cost that does not depend on the control."""
        index = self._seek(step)
        if len(self._cost) == 1:
            np.copyto(out, self._cost[0][index])
        else:
            np.dot(self._cost[0][index], self._cost[1][index], out=out)

    def _seek(self, step: int) -> int:
        if step not in self._steps:
            self._evaluate(step - step % self._length)
        return step - self._steps.start

    def _evaluate(self, first: int) -> None:
        self._steps = range(first, min(first + self._length, len(self._times)))
        block = (slice(first, self._steps.stop), None, None)
        state, times = self._state, self._times[block]
        crowd = {name: values[block] for name, values in self._aggregates.items()}
        cost: Array = 0.0
        if self._with_costs:
            *rows, effort, toll, cost = self._equations.terms(times, state, crowd)
            rows += [toll, *effort.coefficients]
            self.family = type(effort)
        else:
            rows = list(self._equations.drift(times, state, crowd))

        layers, plane = np.broadcast_shapes(*(np.asarray(axis).shape for axis in state.values()))
        rows = [np.asarray(row) for row in rows]
        steps, *shape = np.broadcast_shapes((1, 1, plane), *(row.shape for row in rows))
        self._tables = np.empty((steps, len(rows), *shape))
        for index, row in enumerate(rows):
            self._tables[:, index] = row

        steps, terms = len(self._steps), terms_of(cost)
        if (len(terms) == 1 and 1 in (layers, plane)) or not terms:
            self._cost = [np.broadcast_to(np.asarray(cost), (steps, layers, plane))]
        else:
            lines = [np.broadcast_to(line, (steps, layers, 1)) for line, _ in terms]
            planes = [np.broadcast_to(part, (steps, 1, plane)) for _, part in terms]
            self._cost = [np.concatenate(lines, axis=2), np.concatenate(planes, axis=1)]


@functools.cache
def drift_kernel(itemsize: int) -> Any:
    """The drift along the controlled axis under a control."""

    def controlled_drift(table: Any, control: Any, drift: Any) -> None:
        for j in range(drift.shape[0]):
            layer = j if table.shape[1] > 1 else 0
            for i in range(drift.shape[1]):
                drift[j, i] = table[BASE, layer, i] + table[GAIN, layer, i] * control[j, i]

    return compile_kernel(controlled_drift, f"void(f8[:, :, ::1], f{itemsize}[:, ::1], f8[:, ::1])")

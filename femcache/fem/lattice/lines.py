"""The lattice's axes for a general agent: its differences, its policy and its explicit motion."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from femcache.fem.explicit.scheme import Field, Generator
from femcache.fem.lattice import stencils
from femcache.fem.lattice.generators import chain_matrix
from femcache.fem.lattice.scheme import LatticeScheme
from femcache.fem.policy import Corner, Hamiltonian, best_policy, switch_worth
from femcache.mesh.grid import dual_lengths
from femcache.problem.agent import Array, Crowd
from femcache.problem.general import GeneralEquations, Policy
from femcache.problem.structure import Move

_ROUNDING = 0.25  # less is nearer to Godunov's Hamiltonian, and harder on Newton's method

type Advance = Callable[[np.ndarray, list[float], bool], None]
"""Takes values backward through some substeps or, if the last argument is true, masses forward."""


def heun_steps(
    change: Callable[[np.ndarray, bool], np.ndarray],
    field: np.ndarray,
    steps: list[float],
    adjoint: bool,
) -> None:
    """An `Advance` by Heun's steps, given the rate of change."""
    for dt in steps:
        stage = field + dt * change(field, adjoint)
        field += stage + dt * change(stage, adjoint)
        field /= 2


class Line:
    """One axis of the lattice. Masses are turned so that it comes first, as their kernel wants.

    Attributes:
        outward: At each vertex, the direction of the axis's wall, or else 0.
        per_edge: One over the edges above and below each vertex; 0 beyond a wall.
    """

    def __init__(self, scheme: LatticeScheme, name: str) -> None:
        vertices, slab = scheme.axes[name], scheme.slab
        self._scheme, self._name = scheme, name
        self._shape, self.cfl = scheme.shape, np.diff(vertices).min() / 2
        self._shared = name == list(scheme.axes)[-1]
        if self._shared:
            self._view, self._mesh = (1, *scheme.shape), (scheme.rows, scheme.geometry)
            new_field: Callable[[], Any] = scheme.field
        else:
            count, stride = len(vertices), slab.strides[list(scheme.axes).index(name)]
            self._view = (math.prod(scheme.shape) // (count * stride), count, stride)
            rows = np.arange(-2, count + 2).clip(0, count - 1).astype(np.uint64)
            self._mesh = rows, stencils.geometry_of(vertices, range(count))
            new_field = functools.partial(_Unshared, count, self._view[0] * stride)
        self._work = tuple(np.zeros((2, 3, self._view[0] * self._view[2])))
        self._fields = functools.cache(lambda: [new_field() for _ in range(3)])  # only if it moves
        index = np.searchsorted(vertices, scheme.state[name])
        self.outward = 1.0 * (index == len(vertices) - 1) - (index == 0)
        per_edge = 1 / np.diff(vertices, prepend=-np.inf, append=np.inf)
        self.per_edge = per_edge[index + 1], per_edge[index]
        self._vertices, self._per_dual = vertices, 1 / dual_lengths(vertices)

    def per_dual(self, x: np.ndarray) -> np.ndarray:
        """One over the length that the vertices at these places stand for."""
        return np.asarray(self._per_dual[np.searchsorted(self._vertices, x)])

    def gradients(self, value: Field) -> tuple[np.ndarray, np.ndarray]:
        """The one-sided ones, from above and from below."""
        above, below = found = np.empty((2, *self._shape))
        stencils.gradient_kernels()[0](
            self._seen(value), *found.reshape(2, *self._view), *self._mesh
        )
        return above, below

    def differences(self, value: Field) -> tuple[np.ndarray, np.ndarray]:
        """As `gradients`, of first order."""
        seen, rows = self._seen(value), self._mesh[0]
        below, here, above = (seen[:, rows[k : k - 4]].reshape(self._shape) for k in (1, 2, 3))
        return (above - here) * self.per_edge[0], (here - below) * self.per_edge[1]

    def add_carried(self, value: Field, drifts: np.ndarray, rate: np.ndarray) -> None:
        """Add a drift times the upwind gradient to a rate. Any second drift goes both ways."""
        turned = self._seen(value), drifts.reshape(-1, *self._view), rate.reshape(self._view)
        stencils.gradient_kernels()[1](*turned, *self._mesh, np.empty((2, self._view[2])))

    def jump_speed(self, drift: Field, least: float) -> float:
        """The fastest drift at the ends of the edges, off the walls, along which it jumps."""
        return float(stencils.jump_kernel()(self._seen(drift), *self._mesh, least))

    def _seen(self, field: Field) -> np.ndarray:
        return field.ghosted[None] if self._shared else field.owned.reshape(self._view)

    def transport(self, drift: Array) -> tuple[float, Advance]:
        """The rate that bounds a substep, and the `Advance` for masses."""
        source, stage, speed = self._fields()
        self._load(drift, speed)

        def advance(field: np.ndarray, steps: list[float], adjoint: bool) -> None:
            kernel = stencils.mass_kernel()
            self._load(field, source)
            for dt in steps:
                for start, end, keep in ((source, stage, 0.0), (stage, source, 0.5)):
                    kernel(
                        start.ghosted, end.owned, speed.ghosted, *self._work, *self._mesh, dt, keep
                    )
                    end.update_ghosts()
            field[:] = self._unload(source.owned)

        return np.abs(speed.owned).max() / self.cfl, advance

    def generator(self, diffusion: Array) -> Generator:
        """That of noise with this σ²/2."""
        slab, count = self._scheme.slab, len(self._vertices)
        each = diffusion * self.per_dual(self._scheme.state[self._name])
        up, down = (np.broadcast_to(each * x, self._shape).ravel() for x in self.per_edge)
        matrix = chain_matrix(slab.comm, slab.owned, self._view[2], count, down, up)
        return Generator(matrix, True, self._shared * count)

    def _load(self, array: Array, field: Any) -> None:
        turned = np.broadcast_to(array, self._shape).reshape(self._view).transpose(1, 0, 2)
        np.copyto(field.owned.reshape(turned.shape), turned)
        field.update_ghosts()

    def _unload(self, array: np.ndarray) -> np.ndarray:
        outer, count, stride = self._view
        turned = array.reshape(count, outer, stride).transpose(1, 0, 2)
        return np.array(turned, order="C").reshape(self._shape)


class Lines(dict[str, Line]):
    """All the continuous axes, by name.

    Attributes:
        moves: Those that need a worth: the ones that a control steers or, for the tolls, all that
            the crowd may have a bearing on.
    """

    def __init__(self, scheme: LatticeScheme, equations: GeneralEquations) -> None:
        super().__init__({name: Line(scheme, name) for name in equations.problem.axes})
        self._scheme, self._equations, self._field = scheme, equations, scheme.field()
        structure = equations.structure
        wanted = structure.speeds.keys() - structure.own_drifts.keys()
        wanted = wanted if equations.needs_gradients else set(structure.reaches)
        self.moves = [move for move in structure.speeds if move in wanted]
        self.steered = {name: line for name, line in self.items() if name in self.moves}
        self.outward = {name: line.outward for name, line in self.items()}

    def holding(self, array: Array) -> Field:
        """An array as a field with ghosts, until the next call."""
        self._field.owned[:] = array
        self._field.update_ghosts()
        return self._field

    def hamiltonian(self, time: float, crowd: Crowd) -> Hamiltonian:
        return Hamiltonian(self._equations, time, crowd, self._scheme.state, self.moves)

    def corner(self, name: str, gap: Array, floor: Array = 0.0) -> Corner:
        """One that is rounded over about the change of the drift across a cell."""
        cells, structure = len(self._scheme.axes[name]) - 1, self._equations.structure
        rounding = _ROUNDING * structure.speeds[name] / cells + 1e-100
        return Corner(gap, np.maximum(floor, rounding), rounding)

    def policy(
        self, hamiltonian: Hamiltonian, value: np.ndarray, floors: Mapping[str, Array] | None = None
    ) -> Policy:
        """The best one for a value: to second order, or with `floors` that of a Markov chain."""
        worths: dict[Move, Array] = {}
        corners: dict[Move, Corner] = {}
        field = self.holding(value)
        for name, line in self.steered.items():
            above, below = line.gradients(field) if floors is None else line.differences(field)
            wall = np.abs(line.outward)
            worths[name] = (above + below) * ((1 + wall) / 2)
            gap = np.subtract(above, below, out=above)
            gap *= (1 - wall) / 2
            corners[name] = self.corner(name, gap, floors[name] if floors else 0.0)
        for switch in (move for move in self.moves if not isinstance(move, str)):
            worths[switch] = switch_worth(value, self._equations.problem.mode_values, switch)
        outward = {name: line.outward for name, line in self.steered.items()}
        return best_policy(hamiltonian.at(worths, corners), outward)


class _Unshared:
    """A `Field` that has no ghosts."""

    def __init__(self, layers: int, plane: int) -> None:
        self.owned = self.ghosted = np.zeros((layers, plane))

    def update_ghosts(self) -> None:
        """No other rank has any of it."""

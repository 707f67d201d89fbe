"""The lattice's axes for a general agent: its differences, its policy and its explicit motion."""

import functools
from collections.abc import Callable, Collection, Mapping

import numpy as np

from femcache.fem.lattice import stencils
from femcache.fem.lattice.block import Ghosted
from femcache.fem.lattice.generators import Transport
from femcache.fem.lattice.implicit import Implicit, implicit_step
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
    """One axis of the lattice.

    Attributes:
        outward: At each vertex, the direction of the axis's wall, or else 0.
        per_edge: One over the edges above and below each vertex; 0 beyond a wall.
    """

    def __init__(self, scheme: LatticeScheme, name: str) -> None:
        self._scheme, self._name, self._span = scheme, name, scheme.block.spans[name]
        vertices, self._view, self._mesh = self._span.vertices, self._span.view, self._span.mesh
        self._shape, self.cfl = scheme.shape, np.diff(vertices).min() / 2
        self._work = np.zeros((2, self._view[2]))
        index = np.searchsorted(vertices, scheme.state[name])
        self.outward = 1.0 * (index == len(vertices) - 1) - (index == 0)
        per_edge = 1 / np.diff(vertices, prepend=-np.inf, append=np.inf)
        self.per_edge = per_edge[index + 1], per_edge[index]
        self._vertices, self._per_dual = vertices, 1 / dual_lengths(vertices)

    def per_dual(self, x: np.ndarray) -> np.ndarray:
        """One over the length that the vertices at these places stand for."""
        return np.asarray(self._per_dual[np.searchsorted(self._vertices, x)])

    def gradients(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The one-sided ones, from above and from below."""
        above, below = found = np.empty((2, *self._shape))
        stencils.gradient_kernels()[0](
            self._seen(value), *found.reshape(2, *self._view), *self._mesh
        )
        return above, below

    def differences(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `gradients`, of first order."""
        below, above = (x.reshape(self._shape) for x in self._span.neighbours(self._lines(value)))
        return (above - value) * self.per_edge[0], (value - below) * self.per_edge[1]

    def add_carried(self, value: np.ndarray, drifts: np.ndarray, rate: np.ndarray) -> None:
        """Add a drift times the upwind gradient to a rate. Any second drift goes both ways."""
        turned = self._seen(value), drifts.reshape(-1, *self._view), rate.reshape(self._view)
        stencils.gradient_kernels()[1](*turned, *self._mesh, self._work)

    def jump_speed(self, drift: np.ndarray, least: float) -> float:
        """The fastest drift at the ends of the edges, off the walls, along which it jumps."""
        return float(stencils.jump_kernel()(self._seen(drift), *self._mesh, least))

    def transport(self, drift: Array) -> tuple[float, Advance]:
        """The rate that bounds a substep, and the `Advance` for masses."""
        return self._transport.steer(drift), self._transport.advance

    def noise(self, diffusion: Array, lengths: Collection[float], options: str) -> Implicit:
        """The implicit step of noise with this σ²/2."""
        each = diffusion * self.per_dual(self._scheme.state[self._name])
        rates = np.array([np.broadcast_to(each * x, self._shape) for x in self.per_edge[::-1]])
        rates = rates.reshape(2, *self._view)
        return implicit_step(self._scheme.block, self._name, rates, lengths, options)

    @functools.cached_property
    def _transport(self) -> Transport:
        return Transport(self._span, self._shape)

    @functools.cached_property
    def _ghosted(self) -> Ghosted:
        return Ghosted(self._span, self._view)

    def _lines(self, field: np.ndarray) -> np.ndarray:
        return np.require(field, float, ["C", "W"]).reshape(self._view)

    def _seen(self, field: np.ndarray) -> np.ndarray:
        """A field with its ghosts along this axis, until the next call."""
        if not self._span.cut:
            return self._lines(field)
        self._ghosted.owned[:] = field.reshape(self._view)
        self._ghosted.update_ghosts()
        return self._ghosted.ghosted


class Lines(dict[str, Line]):
    """All the continuous axes, by name.

    Attributes:
        moves: Those that need a worth: the ones that a control steers or, for the tolls, all that
            the crowd may have a bearing on.
    """

    def __init__(self, scheme: LatticeScheme, equations: GeneralEquations) -> None:
        super().__init__({name: Line(scheme, name) for name in equations.problem.axes})
        self._scheme, self._equations = scheme, equations
        structure = equations.structure
        wanted = structure.speeds.keys() - structure.own_drifts.keys()
        wanted = wanted if equations.needs_gradients else set(structure.reaches)
        self.moves = [move for move in structure.speeds if move in wanted]
        self.steered = {name: line for name, line in self.items() if name in self.moves}
        self.outward = {name: line.outward for name, line in self.items()}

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
        for name, line in self.steered.items():
            above, below = line.gradients(value) if floors is None else line.differences(value)
            wall = np.abs(line.outward)
            worths[name] = (above + below) * ((1 + wall) / 2)
            gap = np.subtract(above, below, out=above)
            gap *= (1 - wall) / 2
            corners[name] = self.corner(name, gap, floors[name] if floors else 0.0)
        for switch in (move for move in self.moves if not isinstance(move, str)):
            worths[switch] = switch_worth(value, self._equations.problem.mode_values, switch)
        outward = {name: line.outward for name, line in self.steered.items()}
        return best_policy(hamiltonian.at(worths, corners), outward)

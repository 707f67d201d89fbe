"""The lattice's axes: their walls, their edges, and the motion that is implicit along them."""

from collections.abc import Collection, Mapping

import numpy as np

from femcache.problem.definition import Axis, Problem
from femcache.problem.equations import Equations
from femcache.problem.graph import Array
from femcache.solver.control.kernels import Kernels
from femcache.solver.lattice.implicit import Implicit, implicit_step
from femcache.solver.lattice.scheme import LatticeScheme

_USUAL_CELLS = 32  # across which an axis's drift is weighed against its noise
_STIFFEST = 16  # rate times horizon: a narrow density against substeps, which grow in proportion


def drift_dominates(axis: Axis, problem: Problem, name: str) -> bool:
    """Whether the lattice moves an axis's own drift by limited transport.

    The cells do not decide it, so that every mesh of a problem converges by the same rule.
    """
    if not 0 < axis.rates()[0] * problem.horizon <= _STIFFEST * (1 + 1e-9):
        return False
    mean, std = problem.start[name]
    drift, volatility = axis.motion(mean + std * np.array([-1, 0, 1]))
    return bool(np.abs(drift).max() * axis.span / _USUAL_CELLS > volatility[1] ** 2)


class Line:
    """One axis of the lattice.

    Attributes:
        outward: At each vertex, the direction of a wall that keeps agents in, or else 0.
        exits: Likewise, of one that absorbs them.
        per_edge: One over the edges above and below each vertex; 0 beyond a wall.
        per_dual: One over the length that each vertex stands for.
    """

    def __init__(self, scheme: LatticeScheme, name: str, axis: Axis) -> None:
        self._scheme, self._name, self.span = scheme, name, scheme.block.spans[name]
        numbers, (below, above) = np.arange(len(self.span.vertices)), self.span.per_edges
        sides = 1.0 * (numbers == numbers[-1]) - (numbers == 0)
        index = np.searchsorted(self.span.vertices, scheme.state[name])
        self._absorbed = axis.facing(sides, "absorb")
        self.outward = axis.facing(sides, "reflect", "constrain")[index]
        self.exits = self._absorbed[index]
        self.per_edge, self.per_dual = (above[index], below[index]), 1 / self.span.duals[index]

    def neighbours(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A field at the vertex below and at the one above. A wall repeats."""
        below, above = self.span.neighbours(field.reshape(self.span.view))
        return below.reshape(field.shape), above.reshape(field.shape)

    def limited(self, field: np.ndarray) -> np.ndarray:
        """A field where it is smooth, and 0 where a neighbour's sign differs."""
        near = field, *(2 * each for each in self.neighbours(field))
        return np.asarray(np.min(near, axis=0).clip(min=0) + np.max(near, axis=0).clip(max=0))

    def differences(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The one-sided gradients of first order, from above and from below."""
        below, above = self.neighbours(value)
        return (above - value) * self.per_edge[0], (value - below) * self.per_edge[1]

    def motion(
        self, drift: np.ndarray, diffusion: np.ndarray, lengths: Collection[float], options: str
    ) -> Implicit:
        """The implicit step of a drift and a σ²/2 that are given along the whole axis.

        The rates are those of degree-1 elements with a lumped mass matrix, and with the least
        further diffusion that leaves none negative.
        """
        per_edges = self.span.per_edges
        transport = np.array([-drift, drift]) / 2 * (per_edges > 0)
        lacking = np.divide(-transport, per_edges, out=0 * transport, where=per_edges > 0)
        rates = transport + np.maximum(diffusion, lacking.max(axis=0)) * per_edges
        rates = rates.clip(0) / self.span.duals * (self._absorbed == 0)
        return implicit_step(self._scheme.block, self._name, rates, lengths, options, True)

    def noise(self, diffusion: Array, lengths: Collection[float], options: str) -> Implicit:
        """The implicit step of noise with this σ²/2."""
        each, shape = diffusion * self.per_dual * (self.exits == 0), self._scheme.shape
        rates = np.array([np.broadcast_to(each * x, shape) for x in self.per_edge[::-1]])
        rates = rates.reshape(2, *self.span.view)
        return implicit_step(self._scheme.block, self._name, rates, lengths, options)


class Lines(dict[str, Line]):
    """All the continuous axes, by name.

    Attributes:
        weighed: The moves that need a costate: those that a control steers or, for the tolls, all
            that the crowd may have a bearing on.
    """

    def __init__(self, scheme: LatticeScheme, equations: Equations) -> None:
        super().__init__({n: Line(scheme, n, axis) for n, axis in equations.problem.axes.items()})
        self._scheme, self._equations = scheme, equations
        structure = equations.structure
        wanted = structure.speeds.keys() - structure.own_drifts.keys()
        wanted = wanted if equations.game.needs_gradients else set(structure.steered)
        self.weighed = [move for move in structure.speeds if move in wanted]

    def kernels(self, walled: Collection[str], floors: Mapping[str, Array] = {}) -> Kernels:
        """The game's, at the vertices. The walls of some axes stop the drift."""
        outward = {name: self[name].outward for name in walled}
        return Kernels(self._equations, self._scheme.state, self.weighed, outward, floors)

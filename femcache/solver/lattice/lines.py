"""The lattice's axes: their walls, their edges and their noise."""

from collections.abc import Collection, Mapping

import numpy as np

from femcache.mesh.grid import dual_lengths
from femcache.problem.equations import Equations
from femcache.problem.graph import Array
from femcache.solver.control.kernels import Kernels
from femcache.solver.lattice.implicit import Implicit, implicit_step
from femcache.solver.lattice.scheme import LatticeScheme


class Line:
    """One axis of the lattice.

    Attributes:
        outward: At each vertex, the direction of the axis's wall, or else 0.
        per_edge: One over the edges above and below each vertex; 0 beyond a wall.
        per_dual: One over the length that each vertex stands for.
    """

    def __init__(self, scheme: LatticeScheme, name: str) -> None:
        self._scheme, self._name, self.span = scheme, name, scheme.block.spans[name]
        vertices = self.span.vertices
        index = np.searchsorted(vertices, scheme.state[name])
        self.outward = 1.0 * (index == len(vertices) - 1) - (index == 0)
        per_edge = 1 / np.diff(vertices, prepend=-np.inf, append=np.inf)
        self.per_edge = per_edge[index + 1], per_edge[index]
        self.per_dual = 1 / dual_lengths(vertices)[index]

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

    def noise(self, diffusion: Array, lengths: Collection[float], options: str) -> Implicit:
        """The implicit step of noise with this σ²/2."""
        each, shape = diffusion * self.per_dual, self._scheme.shape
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
        super().__init__({name: Line(scheme, name) for name in equations.problem.axes})
        self._scheme, self._equations = scheme, equations
        structure = equations.structure
        wanted = structure.speeds.keys() - structure.own_drifts.keys()
        wanted = wanted if equations.game.needs_gradients else set(structure.steered)
        self.weighed = [move for move in structure.speeds if move in wanted]

    def kernels(self, walled: Collection[str], floors: Mapping[str, Array] = {}) -> Kernels:
        """The game's, at the vertices. The walls of some axes stop the drift."""
        outward = {name: self[name].outward for name in walled}
        return Kernels(self._equations, self._scheme.state, self.weighed, outward, floors)

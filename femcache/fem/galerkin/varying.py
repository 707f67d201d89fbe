"""The terms of the weak form that change with the policy and the time, as one sparse matrix.

    Σ ∫ (cost + Σ move · worth) w  −  Σₖ ∫ ∂ₖv ∂ₖ((νₖ + Dₖ) w) dx  +  Σₖ ∫ νₖ ∂ₖv w nₖ ds

The first sum is over the cells and the walls. νₖ is the artificial viscosity, and Dₖ = σₖ²/2 any
noise that depends on more than its axis. Both multiply ∂ₖ²v: in divergence form they would act as a
drift where they vary. Only the noise reflects, so only the viscosity keeps its boundary term.

A product of two dense tables gives the matrices of all cells at once, which is many times as fast
as assembling a compiled form whose coefficients have changed.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femcache.fem.galerkin.domain import Domain
from femcache.fem.galerkin.points import Interior, Points, Walls
from femcache.problem.agent import Array
from femcache.problem.structure import Move


class Steering(NamedTuple):
    """A policy's part of the Hamiltonian at some points."""

    points: Points
    cost: Array
    moves: Mapping[Move, Array]
    worths: Mapping[Move, np.ndarray]


class VaryingTerms:
    """Rows and columns are those of this rank's nodes, ghosts too.

    Args:
        modes, switches: Those of the discrete axis.

    Attributes:
        steerings: The policy, which the caller sets.
        derivative, transposed: By the value, with that policy held fixed, after `linearise`.
        links: Whether each mode can be left for each other. The diagonal is true.
    """

    def __init__(
        self,
        domain: Domain,
        cells: Interior,
        walls: Mapping[str, Walls],
        modes: Sequence[float],
        switches: Sequence[tuple[float, float]],
    ) -> None:
        self._cells, self._walls, self._count = cells, walls, len(modes) or 1
        self._switches = {each: (modes.index(each[0]), modes.index(each[1])) for each in switches}
        self.links, size = np.eye(self._count, dtype=bool), len(domain.local.points)
        entries = [size * cells.nodes.astype(np.int64)[:, :, None] + cells.nodes[:, None]]
        for start, end in self._switches.values():
            self.links[start, end] = True
            entries.append(entries[0][start :: self._count] + (end - start))
        keys, places = np.unique(np.concatenate(entries).ravel(), return_inverse=True)
        ends = np.cumsum([len(each) for each in entries])
        # For each entry of each cell's matrix, its place in the whole.
        self._places, *twins = np.split(places.reshape(ends[-1], -1), ends[:-1])
        self._twins = dict(zip(switches, twins, strict=True))
        self.derivative = sparse.csr_array((np.ones(len(keys)), divmod(keys, size)), (size, size))
        self.transposed, self._viscous = self.derivative.T, self.derivative.copy()
        self.steerings: list[Steering] = []

    def diffuse(self, viscosities: Mapping[str, np.ndarray], noises: Mapping[str, Array]) -> None:
        """Take the fields ν and D, by axis."""
        cells = self._cells
        matrices = np.zeros(self._places.shape)
        for axis, viscosity in viscosities.items():
            if np.any(both := viscosity + noises.get(axis, 0.0)):
                matrices -= cells.matrices(cells.weights * cells.values(both), axis, axis)
                matrices -= cells.matrices(cells.weights * cells.values(both, axis), None, axis)
            if walls := self._walls.get(axis):
                matrices[walls.cells] += walls.matrices(
                    walls.normals * walls.values(viscosity), None, axis
                )
        self._viscous.data[:] = self._summed(self._places, matrices)

    def loads(self, value: np.ndarray) -> np.ndarray:
        """The terms themselves, for the value that the policy is that of."""
        loads = self._viscous @ value
        for points, cost, moves, worths in self.steerings:
            loads += points.load(cost + sum(moves[move] * worths[move] for move in worths))
        return np.asarray(loads)

    def linearise(self) -> None:
        entries, matrices = self._viscous.data.copy(), np.zeros(self._places.shape)
        for points, _, moves, worths in self.steerings:
            cells = slice(None) if points is self._cells else points.cells
            for move in worths:
                along = move if isinstance(move, str) else None
                part = points.matrices(points.weights * moves[move], None, along)
                if isinstance(move, str):
                    matrices[cells] += part
                    continue
                matrices[cells] -= part
                own = points.cells % self._count == self._switches[move][0]
                entries += self._summed(
                    self._twins[move][points.cells[own] // self._count], part[own]
                )
        self.derivative.data[:] = entries + self._summed(self._places, matrices)

    def _summed(self, places: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        return np.bincount(places.ravel(), matrices.ravel(), self._viscous.nnz)

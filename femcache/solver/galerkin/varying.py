"""The terms of the weak form that change with the policy and the time.

    Σ ∫ (cost + Σ move · costate + rate · (g − v)) w
        −  Σₖ ∫ ∂ₖv ∂ₖ((νₖ + Dₖ) w) dx  +  Σₖ ∫ νₖ ∂ₖv w nₖ ds

The first sum is over the cells and the walls. Agents leave an absorbing wall at some rate, and pay
the exit cost g. νₖ is the artificial viscosity, and Dₖ = σₖ²/2 any noise that depends on more than
its axis. Both multiply ∂ₖ²v: in divergence form they would act as a drift where they vary. Only the
noise reflects, so only the viscosity keeps its boundary term.

A product of two dense tables gives the matrices of all cells at once, which is many times as fast
as assembling a compiled form whose coefficients have changed.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from femcache.problem.formulas import Move
from femcache.problem.graph import Array
from femcache.solver.galerkin.points import Interior, Points, Walls


class Steering(NamedTuple):
    """A policy's part of the Hamiltonian at some points."""

    points: Points
    cost: Array
    moves: Mapping[Move, Array]
    costates: Mapping[Move, np.ndarray]
    leaving: np.ndarray | None = None
    """The rate of leaving. What that changes the value by is in `cost`."""


class VaryingTerms:
    """Loads are those of this rank's nodes, ghosts too, and entries those of a matrix over them.

    Args:
        pattern: That matrix.
        switches: As in `Structure`.

    Attributes:
        steerings: The policy, which the caller sets.
    """

    def __init__(
        self,
        pattern: sparse.csr_array,
        cells: Interior,
        walls: Mapping[str, Walls],
        switches: Mapping[Any, np.ndarray],
    ) -> None:
        self._cells, self._walls, self.steerings = cells, walls, list[Steering]()
        keys = entry_keys(pattern)

        def places(nodes: np.ndarray, shifts: Array) -> np.ndarray:
            found = np.empty((len(nodes), nodes.shape[1], nodes.shape[1]), np.int32)
            for k, rows in enumerate(nodes.T.astype(np.int64)):
                found[:, k] = np.searchsorted(
                    keys, pattern.shape[1] * rows[:, None] + nodes + shifts
                )
            return found.reshape(len(nodes), -1)

        # For each entry of each cell's matrix, its place in the whole. A switch also has entries
        # in the columns of the mode that it leads to.
        self._places: dict[tuple[Points, Move | None], np.ndarray] = {}
        for points in (cells, *walls.values()):
            self._places[points, None] = places(points.nodes, 0)
            for switch, ends in switches.items():
                modes = points.cells[:, None] % len(ends)
                self._places[points, switch] = places(points.nodes, ends[modes] - modes)

    def subtract_diffusion(
        self,
        entries: np.ndarray,
        viscosities: Mapping[str, np.ndarray],
        noises: Mapping[str, Array],
    ) -> None:
        """Subtract the terms of the fields ν and D, by axis, from a matrix."""
        cells, inner = self._cells, self._places[self._cells, None]
        for axis, viscosity in viscosities.items():
            if not np.any(both := viscosity + noises.get(axis, 0.0)):
                continue
            cells.add_matrices(entries, inner, cells.weights * cells.values(both), axis, axis)
            cells.add_matrices(entries, inner, cells.weights * cells.values(both, axis), None, axis)
            if walls := self._walls.get(axis):
                weights = -walls.normals * walls.values(viscosity)
                walls.add_matrices(entries, self._places[walls, None], weights, None, axis)

    def subtract_hamiltonian(self, loads: np.ndarray) -> None:
        """Subtract the first term, for the value that the policy is that of."""
        for points, cost, moves, costates, _ in self.steerings:
            points.add_loads(
                loads, sum((-moves[move] * costates[move] for move in costates), -cost)
            )

    def subtract_derivative(self, entries: np.ndarray) -> None:
        """Subtract that term's derivative by the value, with the policy held fixed."""
        for points, _, moves, costates, leaving in self.steerings:
            if leaving is not None:
                weights = points.weights * leaving
                points.add_matrices(entries, self._places[points, None], weights, None, None)
            for move in costates:
                places, weights = self._places[points, None], points.weights * moves[move]
                if isinstance(move, str):
                    points.add_matrices(entries, places, -weights, None, move)
                else:
                    points.add_matrices(entries, places, weights, None, None)
                    points.add_matrices(entries, self._places[points, move], -weights, None, None)


def entry_keys(matrix: sparse.csr_array) -> np.ndarray:
    """A number for each entry. They rise if the matrix's indices are sorted."""
    firsts = matrix.shape[1] * np.arange(matrix.shape[0], dtype=np.int64)
    return np.asarray(firsts.repeat(np.diff(matrix.indptr)) + matrix.indices)

"""The quadrature points at which the agent is evaluated: inside the cells, and on the walls."""

import itertools
import math
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import mesh

from femcache.fem.galerkin.domain import Domain, state_at
from femcache.fem.policy import switch_worth
from femcache.mesh.elements import Lagrange
from femcache.problem.agent import Array
from femcache.problem.definition import Problem
from femcache.problem.structure import Move

type Factors = list[tuple[np.ndarray, Array]]
"""A basis or its derivative at the points, as a sum: tables by place and node, each times a factor
by cell and place."""


class Points:
    """Some of the points of one rule. Arrays of numbers at the points are flat.

    Args:
        places, weights: The rule on the reference cell.
        cells: The cells that have any of the points.
        shares: For each of these cells and each place, the factor of its weight; 0 leaves it out.

    Attributes:
        nodes: Those of each of `cells`.
        state: The points' coordinates.
        weights: Their weights.
    """

    def __init__(
        self,
        domain: Domain,
        problem: Problem,
        places: np.ndarray,
        weights: np.ndarray,
        cells: np.ndarray,
        shares: np.ndarray,
    ) -> None:
        local, used = domain.local, shares != 0
        self.cells, self.nodes, self._size = cells, local.elements[cells], len(local.points)
        self._used, self._shape = None if used.all() else used, used.shape
        jacobians = local.jacobians(places, cells)
        self.weights = (np.abs(np.linalg.det(jacobians)) * weights * shares)[used]
        self.state = state_at(
            problem, local.positions(places, cells)[used], cells[used.nonzero()[0]]
        )
        self._modes = problem.mode_values

        slopes, inverses = local.element.gradients(places), np.linalg.inv(jacobians)
        self._factors: dict[str | None, Factors] = {None: [(local.element.basis(places), 1.0)]}
        for name, rows in zip(problem.axes, np.moveaxis(inverses, (3, 2), (0, 1)), strict=True):
            # On a box, a derivative takes only one of the reference cell's.
            needed = (np.abs(rows) > 1e-13 * np.abs(rows).max(axis=0)).any(axis=(1, 2))
            self._factors[name] = [
                (slopes[..., k].copy(), rows[k].copy()) for k in needed.nonzero()[0]
            ]

    def values(self, field: np.ndarray, axis: str | None = None) -> np.ndarray:
        """A field at the points or, given an axis, its derivative along that."""
        by_node = field[self.nodes]
        found = sum(by_node @ table.T * factor for table, factor in self._factors[axis])
        found = np.broadcast_to(found, self._shape)
        return found.ravel() if self._used is None else found[self._used]

    def worth(self, value: np.ndarray, move: Move) -> np.ndarray:
        """What a unit of a move changes a value by."""
        if isinstance(move, str):
            return self.values(value, move)
        return self.values(switch_worth(value, self._modes, move))

    def load(self, quantity: Array) -> np.ndarray:
        """For each node, ghosts too, the sum over the points of a quantity times its function."""
        by_node = self._by_place(self.weights * quantity) @ self._factors[None][0][0]
        return np.bincount(self.nodes.ravel(), by_node.ravel(), self._size)

    def matrices(self, weights: np.ndarray, test: str | None, trial: str | None) -> np.ndarray:
        """Each cell's matrix, flat: the weighted sum of two basis functions or derivatives."""
        pairs = list(itertools.product(self._factors[test], self._factors[trial]))
        by_place = self._by_place(weights)
        factors = np.hstack([by_place * (left * right) for (_, left), (_, right) in pairs])
        tables = np.vstack([left[:, :, None] * right[:, None] for (left, _), (right, _) in pairs])
        return np.asarray(factors @ tables.reshape(len(tables), -1))

    def _by_place(self, numbers: np.ndarray) -> np.ndarray:
        if self._used is None:
            return numbers.reshape(self._shape)
        spread = np.zeros(self._shape)
        spread[self._used] = numbers
        return spread


class Interior(Points):
    """Gauss's points, or their like, in the cells that this rank owns."""

    def __init__(self, domain: Domain, problem: Problem) -> None:
        places, weights = cell_rule(domain.space.mesh.basix_cell(), domain.local.element.degree)
        every = np.ones((domain.cells, len(places)))
        super().__init__(domain, problem, places, weights, np.arange(domain.cells), every)


class Walls(Points):
    """Points on the facets that stop the drift along one axis. They stand for a thin layer.

    Attributes:
        normals: The area that each point stands for, times the outward normal along that axis.
    """

    def __init__(self, domain: Domain, problem: Problem, axis: str) -> None:
        local, grid, k = domain.local, domain.space.mesh, list(problem.axes).index(axis)
        element, cell, topology = local.element, grid.basix_cell(), grid.topology
        places, weights, facets = _facet_rule(cell, element.degree)
        of_cells = topology.connectivity(topology.dim, topology.dim - 1).array
        outer = np.isin(of_cells, mesh.exterior_facet_indices(topology))
        outer = outer.reshape(len(domain.plain.elements), -1).repeat(problem.mode_count, axis=0)
        outer = outer[: domain.cells, facets]
        cells = np.flatnonzero(outer.any(axis=1))

        # One over the cell's height above the facet along that axis, with the sign of the normal.
        normals = basix.cell.facet_outward_normals(cell)
        normals = (normals / np.abs(normals).max(axis=1, keepdims=True))[facets]
        steepness = (normals * np.linalg.inv(local.jacobians(places, cells))[..., k]).sum(axis=2)
        # That is ±1 on the lid and the floor of a box, 0 on a side, and between on a slant.
        facing = (steepness * local.widths()[cells, k, None]).clip(-1, 1)
        shares = wall_share(element) * facing**2 * (outer[cells] & (np.abs(facing) > 1e-9))
        walled = shares.any(axis=1)
        cells, shares, steepness = cells[walled], shares[walled], steepness[walled]

        super().__init__(domain, problem, places, weights, cells, shares)
        cone = element.dimension if element.simplex else 1
        self.normals = cone * steepness[shares != 0] * self.weights / shares[shares != 0]


def wall_share(element: Lagrange) -> float:
    """The share of a cell that its wall stands for.

    On a line, a unit mass at a wall has the density (p + 1) √(p (p + 2)) / h there. A layer that
    holds just that mass stops it exactly at the wall. A thinner one would let it through.
    """
    degree, cone = element.degree, element.dimension if element.simplex else 1
    return 1.1 * cone / ((degree + 1) * math.sqrt(degree * (degree + 2)))


def cell_rule(cell: Any, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The places and the weights of the rule for elements of a degree."""
    # The default rules for tetrahedra have negative weights.
    simplex = cell in (basix.CellType.triangle, basix.CellType.tetrahedron)
    kind = basix.QuadratureType.xiao_gimbutas if simplex else basix.QuadratureType.default
    return basix.make_quadrature(cell, 2 * degree + 1, kind)


def _facet_rule(cell: Any, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places on every facet, their weights and their facets. A facet weighs as much as the cell."""
    vertices, facets = basix.geometry(cell), basix.topology(cell)[-2]
    dimension = vertices.shape[1]
    flat, weights = np.empty((1, 0)), np.ones(1)
    if dimension > 1:
        flat, weights = cell_rule(basix.cell.subentity_types(cell)[-2][0], degree)
    spans = (vertices[facet[:dimension]] for facet in facets)
    places = np.vstack([span[0] + flat @ (span[1:] - span[0]) for span in spans])
    weights = np.tile(weights / weights.sum() * basix.cell.volume(cell), len(facets))
    return places, weights, np.arange(len(facets)).repeat(len(flat))

"""The quadrature points at which the agent is evaluated: inside the cells, and on the walls."""

import math
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse

from femcache.fem import compat
from femcache.fem.galerkin.domain import Domain
from femcache.mesh.elements import Lagrange
from femcache.problem.agent import Position
from femcache.problem.definition import Problem


class Points:
    """Some of the points of one rule, with a cost and a controlled drift at each for the form.

    Args:
        places, weights: The rule on the reference cell.
        cells: The cells that have any of the points, in rising order.
        shares: For each of these cells and each place, the factor of its weight; 0 leaves it out.

    Attributes:
        dx: The measure that sums over the points.
        cost, drift: The form's coefficients. `drifts` is the latter as an array.
        state: The points' coordinates.
        weights: Their weights.
        values, gradients: Matrices from a function's nodal values to its values at the points, and
            to its derivatives there along the controlled axis.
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
        local, grid = domain.local, domain.space.mesh
        element = basix.ufl.quadrature_element(grid.basix_cell(), points=places, weights=weights)
        space = fem.functionspace(grid, element)
        self.cost, self.drift = fem.Function(space), fem.Function(space)
        self.dx = ufl.Measure("dx", grid, metadata=compat.custom_rule(places, weights))

        used = shares != 0
        row, place = np.nonzero(used)
        self._slots, self._shares = space.dofmap.list[cells[row], place], shares[used]
        jacobians = local.jacobians(places, cells)
        self.weights = (np.abs(np.linalg.det(jacobians)) * weights * shares)[used]
        self.state = state_at(local.positions(places, cells)[used], problem)

        gradients = (local.element.gradients(places) @ np.linalg.inv(jacobians)[..., -1:])[..., 0]
        nodes = local.elements[cells[row]]
        starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32)
        self.values, self.gradients = (
            sparse.csr_array((rows.ravel(), nodes.ravel(), starts), (len(nodes), len(local.points)))
            for rows in (local.element.basis(places)[place], gradients[used])
        )

    def assign(self, cost: np.ndarray, drift: np.ndarray) -> None:
        """Give the form its cost and its drift at the points."""
        self.drifts = drift
        self.cost.x.array[self._slots] = self._shares * cost
        self.drift.x.array[self._slots] = self._shares * drift


class Interior(Points):
    """Gauss's points, or their like, in the cells that this rank owns."""

    def __init__(self, domain: Domain, problem: Problem) -> None:
        places, weights = _rule(domain.space.mesh.basix_cell(), domain.local.element.degree)
        every = np.ones((domain.cells, len(places)))
        super().__init__(domain, problem, places, weights, np.arange(domain.cells), every)


class Walls(Points):
    """Points on the facets that stop the controlled drift. They stand for a thin layer.

    Attributes:
        normals: The area that each point stands for, times the outward normal along that axis.
    """

    def __init__(self, domain: Domain, problem: Problem) -> None:
        local, grid = domain.local, domain.space.mesh
        element, cell, topology = local.element, grid.basix_cell(), grid.topology
        places, weights, facets = _facet_rule(cell, element.degree)
        of_cells = topology.connectivity(topology.dim, topology.dim - 1).array
        outer = np.isin(of_cells, mesh.exterior_facet_indices(topology))
        outer = outer.reshape(len(local.elements), -1)[: domain.cells, facets]
        cells = np.flatnonzero(outer.any(axis=1))

        # One over the cell's height above the facet along that axis, with the sign of the normal.
        normals = basix.cell.facet_outward_normals(cell)
        normals = (normals / np.abs(normals).max(axis=1, keepdims=True))[facets]
        steepness = (normals * np.linalg.inv(local.jacobians(places, cells))[..., -1]).sum(axis=2)
        # That is ±1 on the lid and the floor of a box, 0 on a side, and between on a slant.
        facing = (steepness * local.widths()[cells, -1:]).clip(-1, 1)
        shares = wall_share(element) * facing**2 * (outer[cells] & (np.abs(facing) > 1e-9))
        walled = shares.any(axis=1)
        cells, shares, steepness = cells[walled], shares[walled], steepness[walled]

        super().__init__(domain, problem, places, weights, cells, shares)
        tags = mesh.meshtags(grid, topology.dim, cells.astype(np.int32), 1)
        self.dx = self.dx(1, subdomain_data=tags)
        cone = element.dimension if element.simplex else 1
        self.normals = cone * steepness[shares != 0] * self.weights / shares[shares != 0]


def state_at(points: np.ndarray, problem: Problem) -> Position:
    """Points of the mesh as an agent takes them."""
    return problem.position(dict(zip(problem.axes, points.T.copy(), strict=True)))


def wall_share(element: Lagrange) -> float:
    """The share of a cell that its wall stands for.

    On a line, a unit mass at a wall has the density (p + 1) √(p (p + 2)) / h there. A layer that
    holds just that mass stops it exactly at the wall. A thinner one would let it through.
    """
    degree, cone = element.degree, element.dimension if element.simplex else 1
    return 1.1 * cone / ((degree + 1) * math.sqrt(degree * (degree + 2)))


def _rule(cell: Any, degree: int) -> tuple[np.ndarray, np.ndarray]:
    # The default equations for tetrahedra have negative weights.
    simplex = cell in (basix.CellType.triangle, basix.CellType.tetrahedron)
    kind = basix.QuadratureType.xiao_gimbutas if simplex else basix.QuadratureType.default
    return basix.make_quadrature(cell, 2 * degree + 1, kind)


def _facet_rule(cell: Any, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places on every facet, their weights and their facets. A facet weighs as much as the cell."""
    vertices, facets = basix.geometry(cell), basix.topology(cell)[-2]
    dimension = vertices.shape[1]
    flat, weights = np.empty((1, 0)), np.ones(1)
    if dimension > 1:
        flat, weights = _rule(basix.cell.subentity_types(cell)[-2][0], degree)
    spans = (vertices[facet[:dimension]] for facet in facets)
    places = np.vstack([span[0] + flat @ (span[1:] - span[0]) for span in spans])
    weights = np.tile(weights / weights.sum() * basix.cell.volume(cell), len(facets))
    return places, weights, np.arange(len(facets)).repeat(len(flat))

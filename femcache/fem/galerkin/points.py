"""The quadrature points at which the model is evaluated: inside the cells, and on the walls."""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse

from femcache.case.states import AXES, States
from femcache.fem.galerkin.domain import Domain
from femcache.models import State


class Points:
    """Some of the points of one rule, with a cost and a storage drift at each for the form.

    Args:
        places, weights: The rule on the reference cell.
        cells: The cells that have any of the points, in rising order.
        shares: For each of these cells and each place, the factor of its weight; 0 leaves it out.

    Attributes:
        dx: The measure that sums over the points.
        state: Their coordinates.
        weights: Their weights.
        values, slopes: Matrices from a function's nodal values to its values and its storage
            derivatives at the points.
    """

    def __init__(
        self,
        domain: Domain,
        states: States,
        places: np.ndarray,
        weights: np.ndarray,
        cells: np.ndarray,
        shares: np.ndarray,
    ) -> None:
        local, grid = domain.local, domain.space.mesh
        element = basix.ufl.quadrature_element(grid.basix_cell(), points=places, weights=weights)
        space = fem.functionspace(grid, element)
        self.cost, self.drift = fem.Function(space), fem.Function(space)
        rule = {
            "quadrature_rule": "custom",
            "quadrature_points": places,
            "quadrature_weights": weights,
        }
        self.dx = ufl.Measure("dx", grid, metadata=rule)

        used = shares != 0
        row, place = np.nonzero(used)
        self.cells = cells[row]
        self._slots, self._shares = space.dofmap.list[self.cells, place], shares[used]
        jacobians = local.jacobians(places, cells)
        self.weights = (np.abs(np.linalg.det(jacobians)) * weights * shares)[used]
        self.state = state_at(local.positions(places, cells)[used], states)

        along = np.linalg.inv(jacobians)[..., -1:]
        slopes = (local.element.gradients(places) @ along)[..., 0]
        nodes = local.elements[self.cells]
        layout = (nodes.ravel(), np.arange(0, nodes.size + 1, nodes.shape[1], dtype=nodes.dtype))
        shape = (len(nodes), len(local.points))
        self.values = sparse.csr_array((local.element.basis(places)[place].ravel(), *layout), shape)
        self.slopes = sparse.csr_array((slopes[used].ravel(), *layout), shape)

    def assign(self, cost: np.ndarray, drift: np.ndarray) -> None:
        """Give the form its cost and its drift at the points."""
        self.cost.x.array[self._slots] = self._shares * cost
        self.drift.x.array[self._slots] = self._shares * drift


def state_at(points: np.ndarray, states: States) -> State:
    """Points of the mesh as a model takes them."""
    coordinates = dict(zip(states.meshed, points.T.copy(), strict=True))
    coordinates |= {name: np.full(1, value) for name, value in states.frozen.items()}
    return State(*(coordinates[name] for name in AXES))


def cell_points(domain: Domain, states: States) -> Points:
    """Gauss's points, or their like, in the cells that this rank owns."""
    places, weights = _rule(domain.space.mesh.basix_cell(), domain.local.element.degree)
    cells = np.arange(domain.cells)
    return Points(domain, states, places, weights, cells, np.ones((len(cells), len(places))))


def wall_points(domain: Domain, states: States) -> tuple[Points, np.ndarray]:
    """Points on the facets that stop storage, and for each whether it stops a rise or a fall (±1).

    They stand for a thin layer of their cells, so they are points of a rule over cells.
    """
    local, grid = domain.local, domain.space.mesh
    element, cell = local.element, grid.basix_cell()
    dimension, topology = element.dimension, grid.topology
    places, weights, facets = _facet_rule(cell, element.degree)

    outer = np.isin(
        topology.connectivity(dimension, dimension - 1).array, mesh.exterior_facet_indices(topology)
    )
    outer = outer.reshape(len(local.elements), -1)[:, facets]
    cells = np.flatnonzero(outer[: domain.cells].any(axis=1))

    # How squarely a facet faces along storage: ±1 on the lid and the floor of a box, 0 on a side.
    normals = basix.cell.facet_outward_normals(cell)
    normals = (normals / np.abs(normals).max(axis=1, keepdims=True))[facets]
    along = np.linalg.inv(local.jacobians(places, cells))[..., -1]
    facing = ((normals * along).sum(axis=2) * local.widths()[cells, -1:]).clip(-1, 1)
    facing *= outer[cells] & (np.abs(facing) > 1e-6)
    walled = facing.any(axis=1)
    cells, facing = cells[walled], facing[walled]
    shares = wall_share(element) * facing**2
    walls = Points(domain, states, places, weights, cells, shares)
    walls.dx = walls.dx(1, subdomain_data=mesh.meshtags(grid, dimension, cells.astype(np.int32), 1))
    return walls, np.sign(facing[facing != 0])


def wall_share(element: Any) -> float:
    """The share of a cell that its wall stands for."""
    p, d = element.degree, element.dimension if element.simplex else 1
    return d / (p * (p + d))


def _rule(cell: Any, degree: int) -> tuple[np.ndarray, np.ndarray]:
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
        flat, weights = _rule(basix.cell.subentity_types(cell)[-2][0], degree)
    spans = (vertices[facet[:dimension]] for facet in facets)
    places = np.vstack([span[0] + flat @ (span[1:] - span[0]) for span in spans])
    weights = np.tile(weights / weights.sum() * basix.cell.volume(cell), len(facets))
    return places, weights, np.arange(len(facets)).repeat(len(flat))

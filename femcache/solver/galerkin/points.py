"""The quadrature points at which the agent is evaluated: inside the cells, and on the walls."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx import mesh

from femcache.mesh.elements import Lagrange
from femcache.problem.definition import Problem
from femcache.problem.formulas import Move
from femcache.problem.graph import Array
from femcache.problem.structure import structure_of
from femcache.solver.control.moves import switch_costate
from femcache.solver.galerkin.domain import Domain, state_at
from femcache.solver.galerkin.kernels import add_at

_CHUNK = 2**15  # entries of cells' matrices at a time, which stay in the processor's cache


class _Table(NamedTuple):
    """The basis or its derivative at the points, as a sum of terms that are products."""

    shapes: np.ndarray
    """By term, place and node. If it is the same at every place, that is given once."""
    factors: np.ndarray
    """By term, place and cell; likewise."""


class Points:
    """Some of the points of one rule. Arrays of numbers at the points are flat, place by place.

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
        local, used = domain.local, shares.T != 0
        self.cells, self.nodes = cells, domain.nodes[cells]
        self._by_node = np.ascontiguousarray(self.nodes.T, np.intp)
        self._used, self._shape = None if used.all() else np.flatnonzero(used), used.shape
        jacobians = local.jacobians(places, cells)
        self.weights = (np.abs(np.linalg.det(jacobians)) * weights * shares).T[used]
        positions = local.positions(places, cells).swapaxes(0, 1)[used]
        self.state = state_at(problem, positions, cells[used.nonzero()[1]])
        self._switches, self._basis = structure_of(problem).switches, local.element.basis(places)

        slopes = local.element.gradients(places).transpose(2, 0, 1)
        slopes = slopes[:, :1] if local.element.simplex and local.element.degree == 1 else slopes
        self._tables: dict[str | None, _Table] = {}
        for name, rows in zip(problem.axes, np.linalg.inv(jacobians).T, strict=True):
            # On a box, a derivative takes only one of the reference cell's, alike at all places.
            rounding = 1e-13 * np.abs(rows).max(axis=(0, 1))
            needed = (np.abs(rows) > rounding).any(axis=(1, 2)) | (not len(cells))
            rows = rows[:, :1] if np.all(np.abs(rows - rows[:, :1]) <= rounding) else rows
            self._tables[name] = _Table(*(np.ascontiguousarray(x[needed]) for x in (slopes, rows)))
        self._tables[None] = _Table(self._basis[None], np.ones((1, 1, len(cells))))
        self._products: dict[tuple[str | None, str | None], np.ndarray] = {}

    def values(self, field: np.ndarray, axis: str | None = None) -> np.ndarray:
        """A field at the points or, given an axis, its derivative along that."""
        shapes, factors = self._tables[axis]
        terms = shapes @ field.take(self._by_node)
        found = terms[0] if axis is None else np.einsum("kpc,kpc->pc", terms, factors)
        found = (found if len(found) > 1 else found.repeat(self._shape[0], axis=0)).ravel()
        return found if self._used is None else found[self._used]

    def from_cells(self, numbers: np.ndarray) -> np.ndarray:
        """At each point, the number of its cell."""
        found = np.tile(numbers[self.cells], self._shape[0])
        return found if self._used is None else found[self._used]

    def costate(self, value: np.ndarray, move: Move) -> np.ndarray:
        """What a unit of a move changes a value by."""
        if isinstance(move, str):
            return self.values(value, move)
        return self.values(switch_costate(value, self._switches[move]))

    def by_place(self, numbers: Array) -> np.ndarray:
        """Numbers at the points, with a row for each place and a column for each cell."""
        if self._used is None and np.shape(numbers) == self.weights.shape:
            return np.asarray(numbers).reshape(self._shape)
        spread = np.zeros(self._shape)
        spread.ravel()[slice(None) if self._used is None else self._used] = numbers
        return spread

    def add_loads(self, loads: np.ndarray, quantity: Array) -> None:
        """Add, for each node, the integral of a quantity times its basis function."""
        add_at(loads, self.nodes, self.by_place(self.weights * quantity).T @ self._basis)

    def add_matrices(
        self,
        entries: np.ndarray,
        places: np.ndarray,
        weights: np.ndarray,
        test: str | None,
        trial: str | None,
    ) -> None:
        """Add each cell's matrix: the weighted sum of two basis functions or their derivatives.

        Args:
            places: For each of `cells`, those of its matrix's entries among `entries`.
        """
        left, right, by_place = self._tables[test], self._tables[trial], self.by_place(weights)
        if (test, trial) not in self._products:
            products = left.shapes[:, None, :, :, None] * right.shapes[:, :, None]
            products = products + np.zeros((len(by_place), 1, 1))
            self._products[test, trial] = products.reshape(-1, places.shape[1])
        products, step = self._products[test, trial], max(_CHUNK // places.shape[1], 64)
        # A viscosity is 0 in most cells.
        (some,) = by_place.any(axis=0).nonzero()
        for first in range(0, len(some), step):
            chunk = slice(first, first + step)
            cells = chunk if len(some) == len(self.cells) else some[chunk]
            factors = left.factors[:, None, :, cells] * right.factors[:, :, cells]
            factors = (factors * by_place[:, cells]).reshape(len(products), -1)
            add_at(entries, places[cells], factors.T @ products)


class Interior(Points):
    """Gauss's points, or their like, in the cells that this rank owns."""

    def __init__(self, domain: Domain, problem: Problem) -> None:
        places, weights = cell_rule(domain.space.mesh.basix_cell(), domain.local.element.degree)
        every = np.ones((domain.cells, len(places)))
        super().__init__(domain, problem, places, weights, np.arange(domain.cells), every)


class Walls(Points):
    """Points on the facets that face along one axis. They stand for a thin layer.

    Attributes:
        normals: The area that each point stands for, times the outward normal along that axis.
        exits: Where the wall absorbs, that normal over the layer's thickness; elsewhere 0.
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
        self.normals = cone * steepness.T[shares.T != 0] * self.weights / shares.T[shares.T != 0]
        self.exits = problem.axes[axis].facing(self.normals / self.weights, "absorb")


class Quadrature:
    """All the points as one set: those inside the cells, and then those on each axis's walls twice.

    A wall's layer takes back what its cell does there, and puts its own choice in the place of it.

    Attributes:
        inside: The part of the set that is inside the cells.
        free, walled: By axis, the parts that do as the cell does, and that heed the wall.
        state: The points' coordinates.
        weights: Theirs, which are negative in the free parts.
    """

    def __init__(self, problem: Problem, cells: Interior, walls: Mapping[str, Walls]) -> None:
        self._sets = [cells, *walls.values()]
        self.inside, self.free, self.walled = slice(end := len(cells.weights)), {}, {}
        for name, points in walls.items():
            start, middle, end = (end + k * len(points.weights) for k in range(3))
            self.free[name], self.walled[name] = slice(start, middle), slice(middle, end)
        names = (*problem.modes, *problem.axes)
        self.state = problem.position({n: self.joined(lambda at, n=n: at.state[n]) for n in names})
        self.weights = self.joined(lambda at: at.weights)
        for part in self.free.values():
            self.weights[part] *= -1

    def joined(self, read: Callable[..., np.ndarray], *given: Any) -> np.ndarray:
        """What a function of `Points`, and of some further arguments, gives at all points."""
        inside, *others = (read(points, *given) for points in self._sets)
        return np.concatenate([inside, *(each for each in others for _ in range(2))])

    def on_wall(self, axis: str, numbers: Array) -> np.ndarray:
        """Some numbers in an axis's walled part, and 0 elsewhere."""
        found = np.zeros(len(self.weights))
        found[self.walled[axis]] = numbers
        return found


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

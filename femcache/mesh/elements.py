"""Lagrange elements of degree 1 to 3 in NumPy, so that their results are read without DOLFINx."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from femcache.mesh import distributed
from femcache.mesh.distributed import ALONE
from femcache.mesh.geometry import PRODUCT_TYPES, SIMPLEX_TYPES, oriented, product_mesh, split

_CHUNK = 2**15  # quadrature points at a time, which bounds the temporaries


@dataclass(frozen=True)
class Lagrange:
    """Evenly spaced nodes on the unit simplex or the unit box, with the first axis fastest."""

    simplex: bool
    dimension: int
    degree: int

    @classmethod
    def of(cls, vertices: np.ndarray, cells: np.ndarray, degree: int = 1) -> "Lagrange":
        """The element for cells that are given by their corners."""
        return cls(cells.shape[1] == vertices.shape[1] + 1, vertices.shape[1], degree)

    @property
    def cell_type(self) -> str:
        """As meshio names it."""
        return (SIMPLEX_TYPES if self.simplex else PRODUCT_TYPES)[self.dimension]

    @functools.cached_property
    def indices(self) -> np.ndarray:
        """The nodes' coordinates times the degree, which are also the monomials' powers."""
        every = itertools.product(range(self.degree + 1), repeat=self.dimension)
        return np.array([i[::-1] for i in every if not self.simplex or sum(i) <= self.degree])

    @property
    def nodes(self) -> np.ndarray:
        return self.indices / self.degree

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """Which nodes are the cell's vertices. They come in DOLFINx's order."""
        return np.flatnonzero((self.indices % self.degree == 0).all(axis=1))

    @functools.cached_property
    def linear(self) -> "Lagrange":
        """The element of degree 1, which maps the reference cell onto a cell of a mesh."""
        return Lagrange(self.simplex, self.dimension, 1)

    def basis(self, places: np.ndarray) -> np.ndarray:
        """Each basis function at some places, of shape (places, nodes)."""
        return _monomials(places, self.indices) @ self._coefficients

    def gradients(self, places: np.ndarray) -> np.ndarray:
        """Their derivatives, of shape (places, nodes, axes)."""
        lowered = (np.maximum(self.indices - step, 0) for step in np.eye(self.dimension, dtype=int))
        slopes = (_monomials(places, low) * self.indices[:, k] for k, low in enumerate(lowered))
        return np.stack([slope @ self._coefficients for slope in slopes], axis=-1)

    def quadrature(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Places and positive weights, with `count` of them along each axis (Gauss's rule)."""
        from scipy.special import roots_sh_jacobi  # slow to import

        places, weights = np.empty((1, 0)), np.ones(1)
        for k in range(self.dimension):
            # A simplex is a box whose sections shrink, which Jacobi's weight accounts for.
            x, w = roots_sh_jacobi(count, 1 + k * self.simplex, 1)
            sections = [places * (1 - at * self.simplex) for at in x]
            places = np.column_stack([np.vstack(sections), x.repeat(len(weights))])
            weights = np.kron(w, weights)
        return places, weights

    @functools.cached_property
    def pieces(self) -> np.ndarray:
        """Cells of degree 1 that join all the nodes and fill the element, in VTK's order."""
        grid, cells = product_mesh([np.arange(self.degree + 1)] * self.dimension)
        if self.simplex:
            # In these coordinates the simplex is a union of the boxes' own simplices.
            grid = -np.diff(grid, axis=1, append=0)
            cells = split(PRODUCT_TYPES[self.dimension], cells)
            cells = cells[(grid[cells] >= 0).all(axis=(1, 2))]
            cells = oriented(grid, cells) if self.dimension > 1 else cells
        numbers = {tuple(index): number for number, index in enumerate(self.indices)}
        return np.array([[numbers[tuple(index)] for index in grid[cell]] for cell in cells])

    @functools.cached_property
    def bernstein(self) -> np.ndarray:
        """Bernstein's polynomials at the nodes, of shape (nodes, polynomials).

        None is negative and they sum to 1, so a function lies within the range of its
        coefficients in this basis.
        """
        x, powers, degree = self.nodes[:, None], self.indices, self.degree
        if self.simplex:
            x, powers = x.sum(axis=2, keepdims=True), powers.sum(axis=1, keepdims=True)
        factorial = np.vectorize(math.factorial)
        rest = (1 - x) ** (degree - powers) * factorial(degree) / factorial(degree - powers)
        own = _monomials(self.nodes, self.indices) / factorial(self.indices).prod(axis=1)
        return own * rest.prod(axis=2)

    @functools.cached_property
    def _coefficients(self) -> np.ndarray:
        return np.linalg.inv(_monomials(self.nodes, self.indices))


def _monomials(places: np.ndarray, powers: np.ndarray) -> np.ndarray:
    along = (np.vander(x, powers.max() + 1, increasing=True) for x in places.T)
    return functools.reduce(np.multiply, (x[:, k] for x, k in zip(along, powers.T, strict=True)))


class Sample(NamedTuple):
    """Quadrature points in some elements. A row is an element and a column a point."""

    elements: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    basis: np.ndarray
    """Of shape (points, an element's nodes)."""


class ElementMesh:
    """Cells with straight edges, and their nodes. Made with a `comm`, both arrays are distributed.

    Attributes:
        points: The coordinates of every node.
        elements: The node numbers of each cell, in the order of `element`.
    """

    def __init__(self, points: np.ndarray, elements: np.ndarray, element: Lagrange) -> None:
        self.points, self.elements, self.element = points, elements, element

    @classmethod
    def from_cells(
        cls, vertices: np.ndarray, cells: np.ndarray, degree: int, comm: Any = ALONE
    ) -> "ElementMesh":
        """Add nodes to cells whose corners are in DOLFINx's order.

        The vertices come first, and then the other nodes in the order in which the cells meet them.
        """
        element, dimension = Lagrange.of(vertices, cells, degree), vertices.shape[1]
        if degree == 1:
            return cls(vertices, cells, element)
        # A node is known by the vertices that it is a mean of, with their shares, from whichever
        # cell it is seen. Random tags of 128 bits turn that into two numbers.
        shares = np.rint(element.linear.basis(element.nodes) * degree**dimension)
        tags = (shares.astype(np.uint64) @ _tags(cells)).reshape(-1, 2)
        count, before = distributed.length(comm, vertices), comm.allgather(len(tags))[: comm.rank]
        turns = count + sum(before) + np.arange(len(tags)).reshape(len(cells), len(shares))
        turns[:, element.corners] = cells
        first = distributed.least(comm, tags, turns.ravel()).reshape(turns.shape)
        nodes, elements = distributed.unique(comm, first)
        places = (shares / degree**dimension) @ distributed.take(comm, vertices, cells)
        rows = distributed.Rows(comm, elements[first == turns], distributed.length(comm, nodes))
        return cls(rows.collect(places[first == turns]), elements, element)

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """The node numbers of each cell's vertices."""
        return self.elements[:, self.element.corners]

    def widths(self) -> np.ndarray:
        """The width of each cell along each axis."""
        return np.ptp(self.points[self.corners.T], axis=0)

    def pieces(self) -> np.ndarray:
        """Cells of degree 1 that join all the nodes, in VTK's order."""
        return self.elements[:, self.element.pieces].reshape(-1, self.element.pieces.shape[1])

    def copies(self, count: int) -> "ElementMesh":
        """So many meshes that do not touch. The copies of a node or a cell are neighbours."""
        elements = count * self.elements[:, None] + np.arange(count)[:, None]
        elements = elements.reshape(-1, self.elements.shape[1])
        return ElementMesh(self.points.repeat(count, axis=0), elements, self.element)

    def positions(self, places: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
        """Where places of the reference cell lie in some cells: (cells, places, axes)."""
        return self.element.linear.basis(places) @ self.points[self.corners[cells]]

    def jacobians(self, places: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
        """The derivatives of `positions`. A simplex has the same at every place, given once."""
        slopes = self.element.linear.gradients(places[:1] if self.element.simplex else places)
        return self.points[self.corners[cells]].swapaxes(1, 2)[:, None] @ slopes

    def samples(self, count: int, cells: np.ndarray | None = None) -> Iterator[Sample]:
        """Gauss's points in all or some cells, with `count` along each axis, a part at a time."""
        places, weights = self.element.quadrature(count)
        cells = np.arange(len(self.elements)) if cells is None else cells
        for part in np.array_split(cells, len(cells) * len(weights) // _CHUNK + 1):
            volumes = np.abs(np.linalg.det(self.jacobians(places, part)))
            where = self.positions(places, part)
            yield Sample(self.elements[part], where, volumes * weights, self.element.basis(places))


def _tags(numbers: np.ndarray) -> np.ndarray:
    """Two random words for each number, by SplitMix (Steele, Lea and Flood, OOPSLA 2014)."""
    words = (2 * numbers[..., None] + [1, 2]).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    return words


def subdivided(vertices: np.ndarray, degree: int) -> np.ndarray:
    """The nodes along an axis with these vertices."""
    count = len(vertices)
    return np.interp(np.arange((count - 1) * degree + 1) / degree, np.arange(count), vertices)

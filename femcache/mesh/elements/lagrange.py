"""The Lagrange element on a reference cell."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import factorial, roots_sh_jacobi

from femcache.mesh.geometry import SIMPLEX_TYPES, oriented
from femcache.mesh.splitting import PRODUCT_TYPES, product_mesh, split


@dataclass(frozen=True)
class Lagrange:
    """Evenly spaced nodes on the unit simplex or the unit box, with the first axis fastest."""

    simplex: bool
    dimension: int
    degree: int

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
        rest = (1 - x) ** (degree - powers) * math.factorial(degree) / factorial(degree - powers)
        own = _monomials(self.nodes, self.indices) / factorial(self.indices).prod(axis=1)
        return own * rest.prod(axis=2)

    @functools.cached_property
    def _coefficients(self) -> np.ndarray:
        return np.linalg.inv(_monomials(self.nodes, self.indices))


def _monomials(places: np.ndarray, powers: np.ndarray) -> np.ndarray:
    along = (np.vander(x, powers.max() + 1, increasing=True) for x in places.T)
    return functools.reduce(np.multiply, (x[:, k] for x, k in zip(along, powers.T, strict=True)))

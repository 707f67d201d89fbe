"""Interpolation and integration on a stored mesh."""

import functools

import numpy as np

from femcache.mesh.elements import Lagrange
from femcache.mesh.grid import dual_lengths

type Stencil = list[tuple[np.ndarray, np.ndarray]]
"""Node numbers and their weights, one pair for each node of the cells that hold some points."""


class Grid:
    """A mesh with its basis functions. This base has one node, and no axis."""

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The integral of each basis function. That of a field is its dot product with them."""
        return np.ones(1)

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        """A positive share of the domain for each node; at degree 1, the `weights`."""
        return self.weights

    def holds(self, coordinates: list[np.ndarray]) -> np.ndarray:
        """Which points of the mesh's bounding box lie in the mesh."""
        return np.ones(1, bool)

    def locate(self, coordinates: list[np.ndarray], clamp: bool) -> Stencil:
        """The stencil of points in the mesh's bounding box, given as one flat array an axis."""
        return [(np.zeros(1, int), np.ones(1))]

    def marginal(self, density: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Points along an axis and the marginal density there. Nodes are `density`'s last axis."""
        raise NotImplementedError

    def lengths(self, nodes: np.ndarray) -> np.ndarray:
        """The length that each point of a marginal stands for. Its mass is that times its value."""
        return dual_lengths(nodes)


class ProductGrid(Grid):
    """A copy of a grid at each node of one more axis, which is the first and the fastest.

    Args:
        degree: That of the elements along this axis. 0 makes it discrete, so that a density is
            summed along it rather than integrated.
    """

    def __init__(self, nodes: np.ndarray, degree: int, rest: Grid) -> None:
        self._nodes, self._degree, self._rest = nodes, degree, rest
        self._element = Lagrange(True, 1, degree)
        self._weights = self.lengths(nodes) if degree else np.ones(len(nodes))

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return np.kron(self._rest.weights, self._weights)

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        own = dual_lengths(self._nodes) if self._degree else self._weights
        return np.kron(self._rest.volumes, own)

    def holds(self, coordinates: list[np.ndarray]) -> np.ndarray:
        return np.broadcast_to(self._rest.holds(coordinates[1:]), len(coordinates[0]))

    def locate(self, coordinates: list[np.ndarray], clamp: bool) -> Stencil:
        own, count = self._stencil(coordinates[0]), len(self._nodes)
        rest = [(count * node, share) for node, share in self._rest.locate(coordinates[1:], clamp)]
        return [(node + start, share * weight) for node, share in own for start, weight in rest]

    def marginal(self, density: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        by_node = density.reshape(*density.shape[:-1], -1, len(self._nodes))
        if axis:
            return self._rest.marginal(by_node @ self._weights, axis - 1)
        return self._nodes, self._rest.weights @ by_node

    def lengths(self, nodes: np.ndarray) -> np.ndarray:
        if self._degree <= 1:  # a discrete axis has no lengths, and passes the question on
            return self._rest.lengths(nodes)
        places, weights = self._element.quadrature(self._degree)
        lengths, integrals = np.diff(nodes[:: self._degree]), np.zeros(len(nodes))
        for k, share in enumerate(weights @ self._element.basis(places)):
            integrals[k :: self._degree][: len(lengths)] += share * lengths
        return integrals

    def _stencil(self, x: np.ndarray) -> Stencil:
        if self._degree == 0:
            return [(np.searchsorted(self._nodes, x), np.ones(1))]
        if self._degree == 1:
            return bracket(self._nodes, x)
        (cell, _), (_, place) = bracket(self._nodes[:: self._degree], x)
        basis = self._element.basis(place[:, None])
        return [(self._degree * cell + k, shares) for k, shares in enumerate(basis.T)]


def box_grid(axes: list[np.ndarray], degree: int = 1) -> Grid:
    """A generated mesh, given the nodes along each axis. The first axis runs fastest."""
    return ProductGrid(axes[0], degree, box_grid(axes[1:], degree)) if axes else Grid()


def bracket(nodes: np.ndarray, x: np.ndarray) -> Stencil:
    """The stencil of linear interpolation between increasing nodes."""
    if len(nodes) == 1:
        return [(np.zeros(np.shape(x), int), np.ones(np.shape(x)))]
    cell = np.clip(np.searchsorted(nodes, x, side="right") - 1, 0, len(nodes) - 2)
    share = (x - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
    return [(cell, 1 - share), (cell + 1, share)]

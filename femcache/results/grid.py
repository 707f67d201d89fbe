"""Interpolation and integration on a stored mesh."""

import functools
import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from femcache.mesh.grid import dual_lengths

if TYPE_CHECKING:
    from femcache.mesh.elements import Lagrange


type Stencil = list[tuple[np.ndarray, np.ndarray]]
"""Node numbers and their weights, one pair for each node of the cells that hold some points."""


class Grid(ABC):
    """A mesh with its basis functions."""

    @property
    @abstractmethod
    def weights(self) -> np.ndarray:
        """The integral of each basis function. That of a field is its dot product with them."""

    @property
    @abstractmethod
    def volumes(self) -> np.ndarray:
        """A positive share of the domain for each node; at degree 1, the `weights`."""

    def holds(self, coordinates: list[np.ndarray]) -> np.ndarray:
        """Which points of the mesh's bounding box lie in the mesh."""
        return np.ones(len(coordinates[0]), bool)

    @abstractmethod
    def locate(self, coordinates: list[np.ndarray], clamp: bool) -> Stencil:
        """The stencil of points in the mesh's bounding box, given as one flat array an axis."""

    @abstractmethod
    def marginal(self, density: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Points along an axis and the marginal density there. Nodes are `density`'s last axis."""

    def lengths(self, nodes: np.ndarray) -> np.ndarray:
        """The length that each point of a marginal stands for. Its mass is that times its value."""
        return dual_lengths(nodes)


class ProductGrid(Grid):
    """A generated mesh, whose nodes are numbered with the first axis fastest."""

    def __init__(self, axes: list[np.ndarray], degree: int = 1) -> None:
        self._axes, self._degree = axes, degree

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return functools.reduce(np.kron, map(self.lengths, self._axes[::-1]), np.ones(1))

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        return functools.reduce(np.kron, map(dual_lengths, self._axes[::-1]), np.ones(1))

    def locate(self, coordinates: list[np.ndarray], clamp: bool) -> Stencil:
        stencil: Stencil = [(np.zeros(1, int), np.ones(1))]
        for k, (nodes, x) in enumerate(zip(self._axes, coordinates, strict=True)):
            stride = math.prod(map(len, self._axes[:k]))
            ends = [(stride * node, share) for node, share in self._stencil(nodes, x)]
            stencil = [(a + node, w * share) for a, w in stencil for node, share in ends]
        return stencil

    def marginal(self, density: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, faster = self._axes[axis], math.prod(map(len, self._axes[:axis]))
        masses = (density * self.weights).reshape(*density.shape[:-1], -1, len(nodes), faster)
        return nodes, masses.sum(axis=(-3, -1)) / self.lengths(nodes)

    def _stencil(self, nodes: np.ndarray, x: np.ndarray) -> Stencil:
        if self._degree == 1:
            return bracket(nodes, x)
        (cell, _), (_, place) = bracket(nodes[:: self._degree], x)
        basis = self._line.basis(place[:, None])
        return [(self._degree * cell + k, shares) for k, shares in enumerate(basis.T)]

    def lengths(self, nodes: np.ndarray) -> np.ndarray:
        if self._degree == 1:
            return dual_lengths(nodes)
        places, weights = self._line.quadrature(self._degree)
        lengths, integrals = np.diff(nodes[:: self._degree]), np.zeros(len(nodes))
        for k, share in enumerate(weights @ self._line.basis(places)):
            integrals[k :: self._degree][: len(lengths)] += share * lengths
        return integrals

    @functools.cached_property
    def _line(self) -> "Lagrange":
        from femcache.mesh.elements import Lagrange  # slow to import

        return Lagrange(True, 1, self._degree)


class ModalGrid(Grid):
    """A copy of a grid for each value of a discrete axis, which is the first and the fastest.

    Along that axis a density is summed rather than integrated.
    """

    def __init__(self, plain: Grid, values: list[float]) -> None:
        self._plain, self._values = plain, np.array(values)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return self._plain.weights.repeat(len(self._values))

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        return self._plain.volumes.repeat(len(self._values))

    def holds(self, coordinates: list[np.ndarray]) -> np.ndarray:
        return self._plain.holds(coordinates[1:] or coordinates)

    def locate(self, coordinates: list[np.ndarray], clamp: bool) -> Stencil:
        mode, count = np.searchsorted(self._values, coordinates[0]), len(self._values)
        return [(count * node + mode, x) for node, x in self._plain.locate(coordinates[1:], clamp)]

    def marginal(self, density: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        by_mode = density.reshape(*density.shape[:-1], -1, len(self._values))
        if axis:
            return self._plain.marginal(by_mode.sum(axis=-1), axis - 1)
        return self._values, self._plain.weights @ by_mode

    def lengths(self, nodes: np.ndarray) -> np.ndarray:
        return self._plain.lengths(nodes)


def bracket(nodes: np.ndarray, x: np.ndarray) -> Stencil:
    """The stencil of linear interpolation between increasing nodes."""
    if len(nodes) == 1:
        return [(np.zeros(np.shape(x), int), np.ones(np.shape(x)))]
    cell = np.clip(np.searchsorted(nodes, x, side="right") - 1, 0, len(nodes) - 2)
    share = (x - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
    return [(cell, 1 - share), (cell + 1, share)]

"""Interpolation and integration on a stored mesh."""

import functools
import math
from abc import ABC, abstractmethod

import numpy as np

from femcache.mesh.spacing import dual_lengths

type Stencil = list[tuple[np.ndarray, np.ndarray]]
"""Node numbers and their weights, one pair for each corner of the cells that hold some points."""


class Grid(ABC):
    """A mesh of degree-1 elements."""

    @property
    @abstractmethod
    def weights(self) -> np.ndarray:
        """The lumped mass of each node: the integral of a field is its dot product with them."""

    @abstractmethod
    def locate(self, coordinates: list[np.ndarray], clamp: bool) -> Stencil:
        """The stencil of points in the mesh's bounding box, given as one flat array an axis."""

    @abstractmethod
    def marginal(self, density: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Points along an axis and the marginal density there. Nodes are `density`'s last axis."""


class ProductGrid(Grid):
    """A generated mesh, whose nodes are numbered with the first axis fastest."""

    def __init__(self, axes: list[np.ndarray]) -> None:
        self._axes = axes

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return functools.reduce(np.kron, map(dual_lengths, self._axes[::-1]))

    def locate(self, coordinates: list[np.ndarray], clamp: bool) -> Stencil:
        stencil: Stencil = [(np.zeros(1, int), np.ones(1))]
        for k, (nodes, x) in enumerate(zip(self._axes, coordinates, strict=True)):
            stride = math.prod(map(len, self._axes[:k]))
            ends = [(stride * node, share) for node, share in bracket(nodes, x)]
            stencil = [(a + node, w * share) for a, w in stencil for node, share in ends]
        return stencil

    def marginal(self, density: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, faster = self._axes[axis], math.prod(map(len, self._axes[:axis]))
        masses = (density * self.weights).reshape(*density.shape[:-1], -1, len(nodes), faster)
        return nodes, masses.sum(axis=(-3, -1)) / dual_lengths(nodes)


def bracket(nodes: np.ndarray, x: np.ndarray) -> Stencil:
    """The stencil of linear interpolation between increasing nodes."""
    if len(nodes) == 1:
        return [(np.zeros(np.shape(x), int), np.ones(np.shape(x)))]
    cell = np.clip(np.searchsorted(nodes, x, side="right") - 1, 0, len(nodes) - 2)
    share = (x - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
    return [(cell, 1 - share), (cell + 1, share)]

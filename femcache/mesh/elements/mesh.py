"""A mesh of Lagrange elements."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from femcache.mesh.elements.lagrange import Lagrange
from femcache.mesh.geometry import extents
from femcache.mesh.splitting import product_mesh

_CHUNK = 2**18  # quadrature points at a time, which bounds the temporaries


class Sample(NamedTuple):
    """Quadrature points in some elements. A row is an element and a column a point."""

    elements: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    basis: np.ndarray
    """Of shape (points, an element's nodes)."""


class ElementMesh:
    """Cells with straight edges, and their nodes.

    Attributes:
        points: The coordinates of every node.
        elements: The node numbers of each cell, in the order of `element`.
    """

    def __init__(self, points: np.ndarray, elements: np.ndarray, element: Lagrange) -> None:
        self.points, self.elements, self.element = points, elements, element

    @classmethod
    def from_cells(cls, vertices: np.ndarray, cells: np.ndarray, degree: int) -> "ElementMesh":
        """Add nodes to cells whose corners are in DOLFINx's order. The vertices come first."""
        dimension = vertices.shape[1]
        element = Lagrange(cells.shape[1] == dimension + 1, dimension, degree)
        shares = element.linear.basis(element.nodes)
        # A node is known by the vertices that it is a mean of, with their shares, from whichever
        # cell it is seen. Random 64-bit tags turn that into one number.
        tags = np.random.default_rng(0).integers(2**64, size=len(vertices), dtype=np.uint64)
        whole = np.rint(shares * degree**dimension).astype(np.uint64)
        keys = np.append(tags * np.uint64(degree**dimension), tags[cells] @ whole.T)
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        elements = first.argsort().argsort()[inverse[len(vertices) :]].reshape(len(cells), -1)
        points = np.empty((len(first), dimension))
        points[elements] = shares @ vertices[cells]
        points[: len(vertices)] = vertices
        return cls(points, elements, element)

    @classmethod
    def from_axes(cls, axes: list[np.ndarray], degree: int) -> "ElementMesh":
        """The product of some axes' vertices. Nodes are numbered with the first axis fastest."""
        element = Lagrange(len(axes) == 1, len(axes), degree)
        nodes = [subdivided(vertices, degree) for vertices in axes]
        sizes = list(map(len, nodes))
        numbers = np.arange(math.prod(sizes)).reshape(sizes, order="F")
        lowest = numbers[(slice(0, -1, degree),) * len(axes)].ravel(order="F")
        offsets = numbers[tuple(element.indices.T)]
        return cls(product_mesh(nodes)[0], lowest[:, None] + offsets, element)

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """The node numbers of each cell's vertices."""
        return self.elements[:, self.element.corners]

    def widths(self) -> np.ndarray:
        """The width of each cell along each axis."""
        return extents(self.points, self.corners)

    def typical_widths(self) -> np.ndarray:
        """The widths of a cell at a random place, on average. A few small cells hardly count."""
        widths = self.widths()
        return np.average(widths, axis=0, weights=widths.prod(axis=1))

    def pieces(self) -> np.ndarray:
        """Cells of degree 1 that join all the nodes, in VTK's order."""
        return self.elements[:, self.element.pieces].reshape(-1, self.element.pieces.shape[1])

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


def subdivided(vertices: np.ndarray, degree: int) -> np.ndarray:
    """The nodes along an axis with these vertices."""
    count = len(vertices)
    return np.interp(np.arange((count - 1) * degree + 1) / degree, np.arange(count), vertices)

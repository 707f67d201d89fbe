"""Finding the cells that hold points, by walking from cell to cell."""

import functools

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from femcache.mesh.geometry import basis_gradients, match_facets, unit_box

_TOLERANCE = 1e-9  # of a barycentric coordinate
_MAX_STEPS = 50  # a walk can go round in circles


class Locator:
    """A table of boxes gives each point a cell nearby, from which it walks to its own.

    If a hole or a notch is in the way, every cell that reaches into the point's box is tried.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self._low, self._span = points.min(axis=0), np.ptp(points, axis=0)
        self._unit, self._cells, dimension = unit_box(points), cells, points.shape[1]
        centres, gradients = self._unit[cells].mean(axis=1), basis_gradients(self._unit, cells)
        offsets = 1 / (dimension + 1) - np.einsum("cka,ca->ck", gradients, centres)
        self._affine = np.ascontiguousarray(np.dstack([gradients, offsets]))
        self._neighbours = match_facets(self._unit, cells).neighbours
        self._tree = KDTree(centres)

        self._side = round(min(4 * len(cells), 2**18) ** (1 / dimension))
        self._strides = self._side ** np.arange(dimension)[::-1]
        boxes = np.indices((self._side,) * dimension).reshape(dimension, -1).T
        self._starts = self._tree.query((boxes + 0.5) / self._side)[1]

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cell of each point, its barycentric coordinates there, and whether it is inside.

        A point outside the mesh is moved onto a cell nearby.
        """
        unit = (points - self._low) / self._span
        places, boxes = np.column_stack([unit, np.ones(len(unit))]), self._box(unit) @ self._strides
        cells, inside = self._walk(places, self._starts[boxes])
        if len(lost := np.flatnonzero(~inside)):
            cells[lost] = self._tree.query(unit[lost])[1]
            rows, tried = self._reaching[boxes[lost]].nonzero()
            found = self._shares(places[lost[rows]], tried).min(axis=1) > -_TOLERANCE
            cells[lost[rows[found]]], inside[lost[rows[found]]] = tried[found], True
        shares = np.maximum(self._shares(places, cells), 0.0)
        return cells, shares / np.einsum("pk->p", shares)[:, None], inside

    def _walk(self, places: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cross the facet that each point lies furthest beyond, until there is none or a wall."""
        walking, here, inside = np.arange(len(cells)), cells.copy(), np.zeros(len(cells), bool)
        for _ in range(_MAX_STEPS):
            shares = self._shares(places.take(walking, 0), here)
            worst = shares.argmin(axis=1)
            arrived = shares[np.arange(len(shares)), worst] > -_TOLERANCE
            cells[walking], inside[walking] = here, arrived
            here = self._neighbours[here, worst]
            onward = np.flatnonzero(~arrived & (here >= 0))
            if not len(onward):
                break
            walking, here = walking[onward], here[onward]
        return cells, inside

    def _shares(self, places: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.einsum("pka,pa->pk", self._affine.take(cells, 0), places)

    def _box(self, unit: np.ndarray) -> np.ndarray:
        return (unit * self._side).astype(int).clip(0, self._side - 1)

    @functools.cached_property
    def _reaching(self) -> sparse.csr_array:
        """For each box, the cells whose bounding boxes meet it."""
        corners = self._unit[self._cells.T]
        first = self._box(corners.min(axis=0) - _TOLERANCE)
        widths = self._box(corners.max(axis=0) + _TOLERANCE) - first + 1
        cells, boxes = np.arange(len(first)), first @ self._strides
        for axis, stride in enumerate(self._strides):
            counts = widths[cells, axis]
            steps = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
            cells, boxes = cells.repeat(counts), boxes.repeat(counts) + stride * steps
        shape = (len(self._starts), len(first))
        return sparse.csr_array((np.ones(len(cells), bool), (boxes, cells)), shape=shape)

"""Finding the cells or the elements that hold points, by walking from cell to cell."""

import functools

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from femcache.mesh.elements import ElementMesh
from femcache.mesh.geometry import match_facets, split, unit_box

_MAX_STEPS = 50  # a walk can go round in circles

_TOLERANCE = 1e-9  # of a coordinate in the reference cell
_NEWTON_STEPS = 12


class Locator:
    """A table of boxes gives each point a cell nearby, from which it walks to its own.

    If a hole or a notch is in the way, every cell that reaches into the point's box is tried.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self._low, self._span = points.min(axis=0), np.ptp(points, axis=0)
        self._unit, self._cells, dimension = unit_box(points), cells, points.shape[1]
        # Barycentric coordinates are linear in a place with a 1 appended.
        corners = np.column_stack([self._unit, np.ones(len(points))])[cells]
        self._affine = np.linalg.inv(corners.swapaxes(1, 2))
        self._neighbours, _ = match_facets(self._unit, cells)
        self._tree = KDTree(corners[..., :-1].mean(axis=1))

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


class ElementLocator:
    """Quadrilaterals and hexahedra are found through simplices that they are cut into."""

    def __init__(self, mesh: ElementMesh) -> None:
        self._mesh, element = mesh, mesh.element
        self._cut = mesh.corners
        if not element.simplex:
            self._cut = split(element.cell_type, mesh.corners[:, element.linear.pieces[0]])
        self._locator = Locator(mesh.points, self._cut)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: its element, its place in the reference cell, and whether it is inside.

        A point outside the mesh is moved onto a cell nearby.
        """
        cells, shares, inside = self._locator(points)
        if self._mesh.element.simplex:
            return cells, shares[:, 1:], inside
        moved = np.einsum("pk,pka->pa", shares, self._mesh.points[self._cut[cells]])
        pieces = len(self._cut) // len(self._mesh.elements)
        return *self._in_boxes(moved, cells // pieces), inside

    def _in_boxes(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = self._pull_back(points, cells)
        # A hexahedron's face may be bent, and so differ from the triangles that it is cut into.
        astray = np.flatnonzero(_overshoot(places) > _TOLERANCE)
        if len(astray):
            rows, tried = (self._incidence[cells[astray]] @ self._incidence.T).nonzero()
            found = self._pull_back(points[astray[rows]], tried)
            holds = _overshoot(found) <= _TOLERANCE
            cells[astray[rows[holds]]], places[astray[rows[holds]]] = tried[holds], found[holds]
        return cells, places.clip(0, 1)

    def _pull_back(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Invert the cells' multilinear maps, by Newton's method."""
        linear, corners = self._mesh.element.linear, self._mesh.points[self._mesh.corners[cells]]
        places = np.full(points.shape, 0.5)
        for _ in range(_NEWTON_STEPS):
            missing = points - np.einsum("pk,pka->pa", linear.basis(places), corners)
            step = np.linalg.solve(
                corners.swapaxes(1, 2) @ linear.gradients(places), missing[..., None]
            )
            # Far outside its cell a map may fold over.
            before, places = places, (places + step[..., 0]).clip(-0.1, 1.1)
            if np.abs(places - before).max(initial=0) < 1e-7:
                break
        return places

    @functools.cached_property
    def _incidence(self) -> sparse.csr_array:
        """Which vertices each cell has."""
        corners = self._mesh.corners
        starts = np.arange(0, corners.size + 1, corners.shape[1])
        return sparse.csr_array((np.ones(corners.size), corners.ravel(), starts))


def _overshoot(places: np.ndarray) -> np.ndarray:
    return np.abs(places - 0.5).max(axis=1) - 0.5

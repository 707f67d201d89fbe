"""Finding the cells that hold points, by walking from cell to cell."""

import numpy as np
from scipy.spatial import KDTree

from femcache.mesh.geometry import basis_gradients, match_facets, unit_box

_TOLERANCE = 1e-9  # of a barycentric coordinate
_MAX_STEPS = 200  # a walk can go round in circles
_RESTARTS = (4, 32)


class Locator:
    """A table of boxes gives each point a cell nearby, from which it walks to its own."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self._low, self._span = points.min(axis=0), np.ptp(points, axis=0)
        unit, dimension = unit_box(points), points.shape[1]
        centres, gradients = unit[cells].mean(axis=1), basis_gradients(unit, cells)
        offsets = 1 / (dimension + 1) - np.einsum("cka,ca->ck", gradients, centres)
        self._affine = np.concatenate([gradients, offsets[:, :, None]], axis=2)
        self._neighbours = match_facets(unit, cells).neighbours
        self._tree = KDTree(centres)

        side = max(1, round(min(4 * len(cells), 2**18) ** (1 / dimension)))
        boxes = (np.indices((side,) * dimension).reshape(dimension, -1).T + 0.5) / side
        self._starts = self._tree.query(boxes)[1].reshape((side,) * dimension)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cell of each point, its barycentric coordinates there, and whether it is inside.

        A point outside the mesh is moved onto a cell nearby.
        """
        unit, side = (points - self._low) / self._span, len(self._starts)
        boxes = (unit * side).astype(int).clip(0, side - 1)
        cells, shares, inside = self._walk(unit, self._starts[tuple(boxes.T)])
        # A hole or a notch may lie in the way, so start again from several cells round the point.
        for count in _RESTARTS:
            if inside.all():
                break
            lost, count = np.flatnonzero(~inside), min(count, len(self._affine))
            starts = self._tree.query(unit[lost], count)[1].ravel()
            found = self._walk(unit[lost].repeat(count, axis=0), starts)
            best = found[1].min(axis=1).reshape(-1, count).argmax(axis=1)
            best += count * np.arange(len(lost))
            cells[lost], shares[lost], inside[lost] = (array[best] for array in found)
        np.maximum(shares, 0.0, out=shares)
        return cells, shares / (shares @ np.ones(shares.shape[1]))[:, None], inside

    def _walk(self, unit: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """Cross the facet that each point lies furthest beyond, until there is none or a wall."""
        places = np.column_stack([unit, np.ones(len(unit))])
        shares, inside = np.empty_like(places), np.zeros(len(unit), bool)
        walking, here = np.arange(len(unit)), cells.copy()
        for _ in range(_MAX_STEPS):
            now = np.einsum("pka,pa->pk", self._affine.take(here, 0), places.take(walking, 0))
            worst = now.argmin(axis=1)
            arrived = now[np.arange(len(now)), worst] > -_TOLERANCE
            cells[walking], shares[walking], inside[walking] = here, now, arrived
            here = self._neighbours[here, worst]
            onward = np.flatnonzero(~arrived & (here >= 0))
            if not len(onward):
                break
            walking, here = walking[onward], here[onward]
        return cells, shares, inside

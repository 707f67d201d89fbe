"""The elements that hold points, and their basis functions there."""

import functools

import numpy as np
from scipy import sparse

from femcache.mesh.elements.mesh import ElementMesh
from femcache.mesh.locate import Locator
from femcache.mesh.splitting import split

_TOLERANCE = 1e-9  # of a coordinate in the reference cell
_NEWTON_STEPS = 12


class ElementLocator:
    """Quadrilaterals and hexahedra are found through simplices that they are cut into."""

    def __init__(self, mesh: ElementMesh) -> None:
        self._mesh, element = mesh, mesh.element
        self._cut = mesh.corners
        if not element.simplex:
            self._cut = split(element.cell_type, mesh.corners[:, element.linear.pieces[0]])
        self._locator = Locator(mesh.points, self._cut)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: its element's nodes, their basis functions, and whether it is inside.

        A point outside the mesh is moved onto a cell nearby.
        """
        mesh = self._mesh
        cells, shares, inside = self._locator(points)
        if mesh.element.simplex:
            places = shares[:, 1:]
        else:
            moved = np.einsum("pk,pka->pa", shares, mesh.points[self._cut[cells]])
            cells, places = self._in_boxes(moved, cells // (len(self._cut) // len(mesh.elements)))
        return mesh.elements[cells], mesh.element.basis(places), inside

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

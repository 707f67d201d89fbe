"""Interpolation and integration on a stored mesh that is no generated box."""

import functools

import numpy as np
from scipy import sparse

from femcache.mesh.elements import ElementMesh
from femcache.mesh.grid import dual_lengths
from femcache.mesh.locate import ElementLocator
from femcache.results.grid import Grid, Stencil, bracket
from femcache.support.errors import InputError


class ElementGrid(Grid):
    """Elements of any shape and degree, which need not fill their bounding box."""

    def __init__(self, mesh: ElementMesh) -> None:
        self._mesh = mesh

    @functools.cached_property
    def weights(self) -> np.ndarray:
        weights = np.zeros(len(self._mesh.points))
        for part in self._mesh.samples(self._mesh.element.degree + 1):
            np.add.at(weights, part.elements, part.weights @ part.basis)
        return weights

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        linear = self._mesh.element.linear
        pieces = self._mesh.pieces()[:, linear.pieces[0].argsort()]
        return ElementGrid(ElementMesh(self._mesh.points, pieces, linear)).weights

    def locate(self, coordinates: list[np.ndarray], clamp: bool) -> Stencil:
        points = np.stack(coordinates, axis=1)
        cells, places, inside = self._locator(points)
        if not (clamp or inside.all()):
            raise InputError(
                f"the state ({', '.join(f'{x:g}' for x in points[inside.argmin()])}) lies outside "
                "the mesh, which does not fill its bounding box. Stay inside, or pass clamp=True."
            )
        nodes, basis = self._mesh.elements[cells], self._mesh.element.basis(places)
        return list(zip(nodes.T, basis.T, strict=True))

    def holds(self, coordinates: list[np.ndarray]) -> np.ndarray:
        return self._locator(np.stack(coordinates, axis=1))[2]

    def marginal(self, density: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Mass goes to the two nearest points, which keeps the total and the mean."""
        x = self._mesh.points[:, axis]
        ends = x[self._mesh.pieces()]
        levels = _levels(ends.min(axis=1), ends.max(axis=1))
        masses = density.reshape(-1, len(x)) @ self._spread(levels, axis)
        return levels, masses.reshape(*density.shape[:-1], len(levels)) / dual_lengths(levels)

    def _spread(self, levels: np.ndarray, axis: int) -> sparse.csr_array:
        """The mass that each basis function gives each level."""
        mesh = self._mesh
        if mesh.element.degree == 1:
            return _shared(levels, mesh.points[:, axis], self.weights)
        spread = sparse.csr_array((len(mesh.points), len(levels)))
        for part in mesh.samples(2 * mesh.element.degree + 4 - mesh.element.dimension):
            count = len(part.basis)
            nodes = part.elements.repeat(count, axis=0)
            entries = (np.tile(part.basis.ravel(), len(part.elements)), nodes.ravel())
            starts = np.arange(0, nodes.size + 1, nodes.shape[1])
            values = sparse.csr_array((*entries, starts), (len(nodes), len(mesh.points)))
            spread += values.T @ _shared(
                levels, part.points[..., axis].ravel(), part.weights.ravel()
            )
        return spread

    @functools.cached_property
    def _locator(self) -> ElementLocator:
        return ElementLocator(self._mesh)


def _shared(levels: np.ndarray, x: np.ndarray, masses: np.ndarray) -> sparse.csr_array:
    """Masses at some places, each shared between the two nearest levels."""
    columns, shares = map(np.concatenate, zip(*bracket(levels, x), strict=True))
    rows = np.tile(np.arange(len(x)), 2)
    return sparse.csr_array((shares * masses[rows], (rows, columns)), (len(x), len(levels)))


def _levels(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """Points along an axis, each as far from the last as the cells there are typically wide.

    Closer ones would beat against the nodes. Where those lie in layers, these are the layers.
    """
    start, end = lows.min(), highs.max()
    levels, slack = [start], 1e-6 * (end - start)
    while (ahead := highs > levels[-1] + slack).any():
        here = ahead & (lows <= max(levels[-1] + slack, lows[ahead].min()))
        levels.append(levels[-1] + np.median(highs[here] - lows[here]))
    return np.interp(levels, (start, levels[-1]), (start, end))

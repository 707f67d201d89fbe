"""Interpolation and integration on a stored triangle or tetrahedron mesh."""

import functools

import numpy as np
from scipy import sparse

from femcache.errors import InputError
from femcache.mesh.geometry import lumped_masses
from femcache.mesh.locate import Locator
from femcache.mesh.spacing import dual_lengths
from femcache.results.grid import Grid, Stencil, bracket


class SimplexGrid(Grid):
    """A mesh of simplices, which need not fill its bounding box."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self._points, self._cells = points, cells

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return lumped_masses(self._points, self._cells)

    def locate(self, coordinates: list[np.ndarray], clamp: bool) -> Stencil:
        points = np.stack(coordinates, axis=1)
        cells, shares, inside = self._locator(points)
        if not (clamp or inside.all()):
            raise InputError(
                f"the state ({', '.join(f'{x:g}' for x in points[inside.argmin()])}) lies outside "
                "the mesh, which does not fill its bounding box. Stay inside, or pass clamp=True."
            )
        return list(zip(self._cells[cells].T, shares.T, strict=True))

    def marginal(self, density: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Each node's mass goes to the two nearest points, which keeps the total and the mean."""
        x = self._points[:, axis]
        nodes = _levels(x[self._cells].min(axis=1), x[self._cells].max(axis=1))
        columns, shares = map(np.concatenate, zip(*bracket(nodes, x), strict=True))
        rows = np.tile(np.arange(len(x)), 2)
        spread = sparse.csr_array((shares * self.weights[rows], (rows, columns)))
        masses = density.reshape(-1, len(x)) @ spread
        return nodes, masses.reshape(*density.shape[:-1], len(nodes)) / dual_lengths(nodes)

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self._points, self._cells)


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

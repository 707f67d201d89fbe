"""Interval, quadrilateral and hexahedral meshes, cut into slabs across storage.

Nodes are numbered with the first axis fastest and storage slowest, so a slab is a run of them.
"""

import itertools
import math

from mpi4py import MPI

import numpy as np
from dolfinx import common

from femcache.fem import compat

_GHOST_LAYERS = 2  # what a limited slope reaches


class Slab:
    """The storage layers that one rank owns, with the cells above them."""

    def __init__(self, axes: list[np.ndarray], comm: MPI.Intracomm) -> None:
        self.axes, self.comm = axes, comm
        self.sizes = [len(nodes) for nodes in axes]
        self.strides = [math.prod(self.sizes[:k]) for k in range(len(axes))]
        self.plane = self.strides[-1]
        # The top layer has no cells above it and joins the last rank.
        self._starts = np.arange(comm.size + 1) * (self.sizes[-1] - 1) // comm.size
        self._starts[-1] += 1
        self.layers = range(*self._starts[comm.rank : comm.rank + 2])

    def points(self) -> np.ndarray:
        """The coordinates of the owned nodes."""
        owned = [*self.axes[:-1], self.axes[-1][self.layers]]
        return np.stack(np.meshgrid(*owned[::-1], indexing="ij")[::-1], axis=-1).reshape(
            -1, len(owned)
        )

    def cells(self) -> np.ndarray:
        """The node numbers of this rank's cells, in DOLFINx's tensor-product order."""
        lowest = [np.arange(size - 1) for size in self.sizes]
        lowest[-1] = lowest[-1][self.layers.start : self.layers.stop]
        first = sum(
            np.ix_(*(k * step for k, step in zip(lowest[::-1], self.strides[::-1], strict=True)))
        )
        corners = (
            np.array(list(itertools.product((0, 1), repeat=len(self.axes)))) @ self.strides[::-1]
        )
        return np.reshape(first, (-1, 1)) + corners

    def halo(self) -> tuple[common.IndexMap, np.ndarray]:
        """The layers as an index map, and the local row of each layer that the stencil reaches.

        Beyond a wall the wall's layer repeats.
        """
        start, stop = self.layers.start, self.layers.stop
        reached = np.arange(start - _GHOST_LAYERS, stop + _GHOST_LAYERS).clip(0, self.sizes[-1] - 1)
        owned = (start <= reached) & (reached < stop)
        ghosts = np.unique(reached[~owned])
        owners = np.searchsorted(self._starts, ghosts, side="right") - 1
        index_map = compat.index_map(self.comm, stop - start, ghosts, owners)
        rows = np.where(owned, reached - start, stop - start + np.searchsorted(ghosts, reached))
        return index_map, rows.astype(np.uint64)

"""Limited second-order transport along an axis whose reversion outweighs its noise.

A linear rule that keeps masses non-negative must upwind such an axis, which spreads the population
as noise would. So its drift moves as that of storage does, and only its noise is implicit.
"""

import math

import numpy as np

from femcache.fem.lattice import stencils


class Reversion:
    """The drift along one axis of a layer, which no other rank shares.

    Args:
        drift: At each of the axis's `nodes`.
        stride: The distance in a field from one of them to the next.
        size: The number of values in a field.
    """

    def __init__(self, nodes: np.ndarray, drift: np.ndarray, stride: int, size: int) -> None:
        count = len(nodes)
        self._shape = (size // (count * stride), count, stride)
        # A wall stops the drift into it.
        drift = np.concatenate([drift[:1].clip(min=0), drift[1:-1], drift[-1:].clip(max=0)])
        self._rate = np.abs(drift).max() / (np.diff(nodes).min() / 2)
        self._drift = np.repeat(drift[:, None], size // count, axis=1)
        self._field, self._stage = np.zeros((2, *self._drift.shape))
        self._work = tuple(np.zeros((2, 3, size // count)))
        rows = np.arange(-2, count + 2).clip(0, count - 1).astype(np.uint64)
        self._mesh = (rows, stencils.geometry_of(nodes, range(count)))

    def advance(self, field: np.ndarray, dt: float, adjoint: bool) -> None:
        """Advance values backward in time or, if `adjoint`, masses forward, in place."""
        kernel = stencils.mass_kernel() if adjoint else stencils.carry_kernel()
        # The kernels move along the first axis.
        turned = field.reshape(self._shape).transpose(1, 0, 2)
        own = self._field.reshape(turned.shape)
        np.copyto(own, turned)
        substeps = math.ceil(self._rate * dt * (1 - 1e-9))
        for _ in range(substeps):
            terms = (self._drift, *self._work, *self._mesh, dt / substeps)
            kernel(self._field, self._stage, *terms, 0.0)
            kernel(self._stage, self._field, *terms, 0.5)
        np.copyto(turned, own)

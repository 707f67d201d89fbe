"""A Markov chain on the lattice, and the linear systems of its value and its steady masses.

The matrix is shift − L + 1 uᵀ, with L the chain's generator and u a multiple of the initial masses.
The last term moves the eigenvalue of the constants away from 0, so a small shift does no harm.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from femcache.fem.lattice.slabs import Slab

_DIRECT_NODES = {1: np.inf, 2: 200_000, 3: 1_000}  # up to these, exact factors beat incomplete ones


class Chain:
    """The context of a PETSc matrix.

    Args:
        rates: Downward and upward, at the nodes of each axis but storage.
        border: u, at this rank's nodes.

    Attributes:
        matrix: The whole matrix.
        sparse: Its sparse part with a larger shift, to precondition with.
    """

    def __init__(self, slab: Slab, rates: list[np.ndarray], border: np.ndarray) -> None:
        self._comm, self._border, size = slab.comm, border.ravel(), border.size
        rows = slab.layers.start * slab.plane + np.arange(size)
        offsets = np.array([*(-stride for stride in slab.strides[::-1]), 0, *slab.strides])
        middle = len(slab.axes)
        self._present = np.ones((size, len(offsets)), bool)
        self._entries = np.zeros(self._present.shape)
        for k, (count, stride) in enumerate(zip(slab.sizes, slab.strides, strict=True)):
            position, sides = rows // stride % count, [middle - 1 - k, middle + 1 + k]
            self._present[:, sides] = np.stack([position > 0, position < count - 1], axis=1)
            if k < len(rates):
                self._entries[:, sides] = -rates[k][:, position].T
        self._layout = tuple(
            array.astype(PETSc.IntType)
            for array in (
                np.append(0, self._present.sum(axis=1).cumsum()),
                (rows[:, None] + offsets)[self._present],
            )
        )
        csr = (*self._layout, self._entries[self._present])
        self.sparse = PETSc.Mat().createAIJ([(size, None)] * 2, csr=csr, comm=slab.comm)
        self.matrix = PETSc.Mat().createPython(self.sparse.sizes, self, slab.comm)
        self.direct = self.sparse.size[0] <= _DIRECT_NODES[len(slab.axes)]

    def assemble(self, down: np.ndarray, up: np.ndarray, shift: float, least: float) -> None:
        """Take the rates along storage. The preconditioner's shift is at least `least`."""
        entries, middle = self._entries, self._entries.shape[1] // 2
        entries[:, 0], entries[:, -1], entries[:, middle] = -down.ravel(), -up.ravel(), 0.0
        entries[:, middle] = max(shift, least) - entries.sum(axis=1)
        self._shift, self._excess = shift, max(shift, least) - shift
        self.sparse.setValuesCSR(*self._layout, entries[self._present])
        self.sparse.assemble()

    def reshift(self, shift: float, least: float) -> None:
        """As `assemble`, with the rates that it last took."""
        self.sparse.shift(max(shift, least) - self._shift - self._excess)
        self._shift, self._excess = shift, max(shift, least) - shift

    def mult(self, _: Any, vector: Any, out: Any) -> None:
        self.sparse.mult(vector, out)
        out.axpy(-self._excess, vector)
        out.shift(self._total(self._border @ vector.array_r))

    def multTranspose(self, _: Any, vector: Any, out: Any) -> None:
        self.sparse.multTranspose(vector, out)
        out.axpy(-self._excess, vector)
        out.array[:] += self._border * vector.sum()

    def free(self) -> None:
        self.matrix.destroy()
        self.sparse.destroy()

    def _total(self, local: float) -> float:
        return float(self._comm.allreduce(local, MPI.SUM))

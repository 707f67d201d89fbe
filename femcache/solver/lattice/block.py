"""A rank's block of the lattice, in MPI's Cartesian topology, and its exchanges with others.

A block's vertices are numbered with the first axis fastest, as those of the whole box are stored.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.mesh.blocks import GHOST_LAYERS, Blocks
from femcache.mesh.geometry import PRODUCT_TYPES
from femcache.mesh.grid import dual_lengths
from femcache.solver.recording import Piece, Recorder

_VTK_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]  # of a cube's corners; a square and a line take the first
_SLICES = 8  # that the mesh is written in, as its cells take eight times the memory of a field


class Span:
    """One axis, as far as a block reaches along it.

    Args:
        comm: The ranks whose blocks are in line with this one along the axis, in that order.
        starts: Where each of their parts begins, and where the last ends.
        outer, stride: The block's vertices along all later axes, and along all earlier ones.

    Attributes:
        vertices: Those of the whole axis.
        owned: The numbers of the block's.
        view: The shape of a field whose middle index runs along the axis.
        ghosts: The number of ghost layers below the block, and above it.
    """

    def __init__(
        self, vertices: np.ndarray, comm: Any, starts: np.ndarray, outer: int, stride: int
    ) -> None:
        self.vertices, self.comm, self.starts, self.cut = vertices, comm, starts, comm.size > 1
        self.owned = owned = range(*starts[comm.rank : comm.rank + 2])
        self.view = (outer, len(owned), stride)
        self.ghosts = GHOST_LAYERS * (comm.rank > 0), GHOST_LAYERS * (comm.rank < comm.size - 1)

    def geometry(self) -> np.ndarray:
        """The rows that `sweeps.h` lists for a line, for the block's layers and their ghosts."""
        vertices, rows = self.vertices, np.zeros((4, len(self.vertices) + 2 * GHOST_LAYERS))
        edge, per_edge, per_dual, per_inner_dual = rows[:, GHOST_LAYERS:-GHOST_LAYERS]
        edge[:-1], per_dual[:] = np.diff(vertices), 1 / dual_lengths(vertices)
        per_edge[:-1], per_inner_dual[1:-1] = 1 / edge[:-1], per_dual[1:-1]
        return rows[:, self.owned.start : self.owned.stop + 2 * GHOST_LAYERS]

    def rank(self, step: int) -> int:
        """The rank of the block so many further along the axis, or MPI's for none."""
        rank: int = self.comm.rank + step
        return rank if 0 <= rank < self.comm.size else MPI.PROC_NULL

    def pass_on(self, sent: np.ndarray, step: int, received: np.ndarray) -> np.ndarray:
        """Send so many blocks along, and receive from as many back, if there is a block there."""
        if self.cut:
            sent = np.ascontiguousarray(sent)
            self.comm.Sendrecv(sent, self.rank(step), 0, received, self.rank(-step), 0)
        return received

    def neighbours(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An array in the shape of `view`, one vertex below and one above. A wall repeats."""
        first, last = lines[:, :1], lines[:, -1:]
        below, above = self.pass_on(last, 1, first.copy()), self.pass_on(first, -1, last.copy())
        return np.hstack([below, lines[:, :-1]]), np.hstack([lines[:, 1:], above])


class Block:
    """The vertices that one rank owns, with the cells above them. `free` it after use.

    Args:
        axes: The vertices along each axis of the whole box.

    Attributes:
        spans: By the name of the axis.
        shape: The shape of a field, with the last axis first.
    """

    def __init__(self, axes: Mapping[str, np.ndarray], blocks: Blocks, comm: MPI.Intracomm) -> None:
        self.comm, self._whole, count = comm, blocks.sizes[::-1], len(axes)
        topology = comm.Create_cart(blocks.parts[::-1], reorder=False)
        lines = [topology.Sub([k == n for k in reversed(range(count))]) for n in range(count)]
        topology.Free()
        sizes = [int(np.diff(blocks.starts(k))[line.rank]) for k, line in enumerate(lines)]
        self.shape = tuple(sizes[::-1])
        self.spans = {
            name: Span(x, line, blocks.starts(k), math.prod(sizes[k + 1 :]), math.prod(sizes[:k]))
            for k, ((name, x), line) in enumerate(zip(axes.items(), lines, strict=True))
        }
        self._ranges = [span.owned for span in self.spans.values()][::-1]

    def free(self) -> None:
        for span in self.spans.values():
            span.comm.Free()

    def numbers(self) -> np.ndarray:
        """Each vertex's row in a PETSc matrix, in which the blocks follow one another."""
        size = math.prod(self.shape)
        return (self.comm.exscan(size) or 0) + np.arange(size)

    def stored_numbers(self) -> np.ndarray:
        """Each vertex's number in a stored field."""
        return np.ravel_multi_index(np.ix_(*self._ranges), self._whole).ravel()

    def piece(self, field: np.ndarray) -> Piece:
        start = tuple(each.start for each in self._ranges)
        return Piece(field.reshape(self.shape), start, self._whole, (math.prod(self._whole),))

    def record_mesh(self, recorder: Recorder, dimension: int) -> str:
        """Hand over the points, and the cells along the last few axes. Give the cells' type."""
        axes = [span.vertices for span in self.spans.values()][::-1]
        strides = [math.prod(self._whole[k + 1 :]) for k in range(len(axes))]
        corners = np.array(list(itertools.product((0, 1), repeat=dimension))) @ strides[:dimension]
        cells = tuple(size - (k < dimension) for k, size in enumerate(self._whole))

        def record(name: str, box: list[range], rows: np.ndarray, whole: tuple[int, ...]) -> None:
            start, width = (*(each.start for each in box), 0), rows.shape[-1]
            recorder.array(name, Piece(rows, start, (*whole, width), (math.prod(whole), width)))

        layers, *across = self._ranges
        slices = min(_SLICES, math.ceil(math.prod(self._whole) / self.comm.size / 2**14))
        for low, high in itertools.pairwise(np.arange(slices + 1) * len(layers) // slices):
            box = [layers[low:high], *across]
            places = np.meshgrid(*map(np.take, axes, map(_indices, box)), indexing="ij", copy=False)
            record("points", box, np.stack(places[::-1], axis=-1), self._whole)
            box = [range(r.start, min(r.stop, end)) for r, end in zip(box, cells, strict=True)]
            lowest = sum(np.ix_(*(_indices(r) * k for r, k in zip(box, strides, strict=True))))
            record("cells", box, np.add.outer(lowest, corners[_VTK_ORDER[: len(corners)]]), cells)
        return PRODUCT_TYPES[dimension]


def _indices(run: range) -> np.ndarray:
    return np.arange(run.start, run.stop, dtype=np.int64)

"""A rank's block of the lattice, in MPI's Cartesian topology, and its exchanges with others.

A block's vertices are numbered with the first axis fastest, as those of the whole box are stored.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.mesh.blocks import GHOST_LAYERS, Blocks
from femcache.mesh.geometry import PRODUCT_TYPES
from femcache.solver.lattice import stencils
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

    @functools.cached_property
    def mesh(self) -> tuple[np.ndarray, np.ndarray]:
        """The `rows` and the `geometry` that the kernels take, for a field with ghosts."""
        owned = self.owned
        # Beyond a wall the wall's layer repeats.
        reached = np.arange(owned.start - GHOST_LAYERS, owned.stop + GHOST_LAYERS)
        rows = reached.clip(0, len(self.vertices) - 1) - owned.start + self.ghosts[0]
        return rows.astype(np.uint64), stencils.geometry_of(self.vertices, owned)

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


class Ghosted:
    """A field whose last index but one runs along a span, with the layers of its neighbours.

    Attributes:
        owned: The values at this rank's vertices.
        ghosted: Those, with the other ranks' that the kernels read.
    """

    def __init__(self, span: Span, shape: tuple[int, ...]) -> None:
        (below, above), (*outer, count, inner) = span.ghosts, shape
        self.ghosted = np.zeros((*outer, below + count + above, inner))
        self.owned = self.ghosted[..., below : below + count, :]
        sides = (
            (span.rank(-1), self.owned[..., :below, :], self.ghosted[..., :below, :]),
            (span.rank(1), self.owned[..., count - above :, :], self.ghosted[..., -above:, :]),
        )
        self._comm, self._sides = span.comm, [side for side in sides if side[1].size]
        self._requests: list[MPI.Request] = []

    def send(self) -> None:
        """Begin `update_ghosts`. Until that is called, `owned` must stay as it is."""
        if not self._sides:
            return
        # Along the last axis the layers are contiguous, and need no copy.
        self._arriving = [np.ascontiguousarray(ghosts) for _, _, ghosts in self._sides]
        for (rank, edge, _), arriving in zip(self._sides, self._arriving, strict=True):
            leaving = np.ascontiguousarray(edge)
            self._requests += [self._comm.Irecv(arriving, rank), self._comm.Isend(leaving, rank)]

    def update_ghosts(self) -> None:
        """Fetch the other ranks' values."""
        if not self._sides:
            return
        if not self._requests:
            self.send()
        MPI.Request.Waitall(self._requests)
        self._requests.clear()
        for (_, _, ghosts), arriving in zip(self._sides, self._arriving, strict=True):
            if arriving is not ghosts:
                ghosts[:] = arriving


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

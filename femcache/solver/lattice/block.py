"""A rank's block of the lattice, in MPI's Cartesian topology, and its exchanges with others.

A block's vertices are numbered with the first axis fastest, as those of the whole box are stored.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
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
        points: Those of the whole axis. The last of a periodic one is its first again.
        comm: The ranks whose blocks are in line with this one along the axis, in that order.
        starts: Where each of their parts begins, and where the last ends.
        outer, stride: The block's vertices along all later axes, and along all earlier ones.

    Attributes:
        vertices, duals: The distinct ones among the points, and the length that each stands for.
        per_edges: One over the edges below and above each; 0 beyond a wall.
        owned: The numbers of the block's.
        view: The shape of a field whose middle index runs along the axis.
        ghosts: The number of ghost layers below the block, and above it.
    """

    def __init__(
        self, points: np.ndarray, comm: Any, starts: np.ndarray, outer: int, stride: int
    ) -> None:
        self.comm, self.starts, self.cut = comm, starts, comm.size > 1
        self.vertices, self.periodic = points[: starts[-1]], bool(len(points) > starts[-1])
        self.duals = self.folded(dual_lengths(points))
        self._edges = np.append(np.diff(points), 0.0)[: starts[-1]]
        above = 1 / np.where(self._edges, self._edges, np.inf)
        self.per_edges = np.array([np.roll(above, 1), above])
        self.owned = owned = range(*starts[comm.rank : comm.rank + 2])
        self.view = (outer, len(owned), stride)
        neighbours = (self.cut and self.rank(step) != MPI.PROC_NULL for step in (-1, 1))
        self.ghosts = tuple(GHOST_LAYERS * present for present in neighbours)

    def folded(self, amounts: np.ndarray) -> np.ndarray:
        """Amounts at the points as those at the vertices, along the first array axis."""
        if not self.periodic:
            return amounts
        return np.concatenate([amounts[:1] + amounts[-1:], amounts[1:-1]])

    def geometry(self) -> np.ndarray:
        """The rows that `sweeps.h` lists for a line, for the block's layers and their ghosts."""
        inner = self.per_edges.all(axis=0)
        rows = np.array([self._edges, self.per_edges[1], 1 / self.duals, inner / self.duals])
        rows = np.pad(rows, ((0, 0), (GHOST_LAYERS,) * 2), "wrap" if self.periodic else "constant")
        return rows[:, self.owned.start : self.owned.stop + 2 * GHOST_LAYERS]

    def rank(self, step: int) -> int:
        """The rank of the block so many further along the axis, or MPI's for none."""
        rank: int = self.comm.rank + step
        rank = rank % self.comm.size if self.periodic else rank
        return rank if 0 <= rank < self.comm.size else MPI.PROC_NULL

    def pass_on(self, sent: np.ndarray, step: int, received: np.ndarray) -> np.ndarray:
        """Send so many blocks along, and receive from as many back, if there is a block there."""
        if self.cut:
            sent = np.ascontiguousarray(sent)
            self.comm.Sendrecv(sent, self.rank(step), 0, received, self.rank(-step), 0)
        elif self.periodic:
            received[:] = sent
        return received

    def neighbours(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An array in the shape of `view`, one vertex below and one above. A wall repeats."""
        first, last = lines[:, :1], lines[:, -1:]
        below, above = self.pass_on(last, 1, first.copy()), self.pass_on(first, -1, last.copy())
        return np.hstack([below, lines[:, :-1]]), np.hstack([lines[:, 1:], above])


class Block:
    """The vertices that one rank owns, with the cells above them. `free` it after use.

    Args:
        axes: The points along each axis of the whole box. A periodic one has a vertex less.

    Attributes:
        spans: By the name of the axis.
        shape: The shape of a field, with the last axis first.
    """

    def __init__(self, axes: Mapping[str, np.ndarray], blocks: Blocks, comm: MPI.Intracomm) -> None:
        self.comm, self._axes, count = comm, axes, len(axes)
        topology = comm.Create_cart(blocks.parts[::-1], reorder=False)
        lines = [topology.Sub([k == n for k in reversed(range(count))]) for n in range(count)]
        topology.Free()
        sizes = [int(np.diff(blocks.starts(k))[line.rank]) for k, line in enumerate(lines)]
        self.shape = tuple(sizes[::-1])
        self.spans = {
            name: Span(x, line, blocks.starts(k), math.prod(sizes[k + 1 :]), math.prod(sizes[:k]))
            for k, ((name, x), line) in enumerate(zip(axes.items(), lines, strict=True))
        }
        # As it is stored, a periodic axis is closed: the last block has the first layer again.
        self._whole = tuple(map(len, axes.values()))[::-1]
        self._ranges = [
            range(x.owned.start, x.owned.stop + (x.periodic and x.owned.stop == len(x.vertices)))
            for x in reversed(self.spans.values())
        ]

    def free(self) -> None:
        for span in self.spans.values():
            span.comm.Free()

    def numbers(self) -> np.ndarray:
        """Each vertex's row in a PETSc matrix, in which the blocks follow one another."""
        size = math.prod(self.shape)
        return (self.comm.exscan(size) or 0) + np.arange(size)

    def numbers_at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Those of any vertices, given the indices of their points along each axis."""
        local, rank, stride, ranks, sizes = np.zeros(1, int), 0, 1, 1, np.ones(1, int)
        for span, index in zip(self.spans.values(), indices, strict=True):
            part = np.searchsorted(span.starts, index := index % len(span.vertices), "right") - 1
            local, rank = local + stride * (index - span.starts[part]), rank + ranks * part
            stride, ranks = stride * np.diff(span.starts)[part], ranks * span.comm.size
            sizes = np.kron(np.diff(span.starts), sizes)
        return np.asarray((sizes.cumsum() - sizes)[rank] + local)

    def stored_numbers(self) -> np.ndarray:
        """Each vertex's number in a stored field."""
        owned = (span.owned for span in reversed(self.spans.values()))
        return np.ravel_multi_index(np.ix_(*owned), self._whole).ravel()

    def piece(self, field: np.ndarray) -> Piece:
        field = field.reshape(self.shape)
        for axis, span in enumerate(reversed(self.spans.values())):
            if span.periodic:
                first = field.take([0], axis)
                field = np.concatenate([field, span.pass_on(first, -1, first.copy())], axis)
                field = field.take(range(len(self._ranges[axis])), axis)
        start = tuple(each.start for each in self._ranges)
        return Piece(field, start, self._whole, (math.prod(self._whole),))

    def record_mesh(self, recorder: Recorder, dimension: int) -> str:
        """Hand over the points, and the cells along the last few axes. Give the cells' type."""
        axes = list(self._axes.values())[::-1]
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

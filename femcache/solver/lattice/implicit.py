"""The implicit step along one axis: a tridiagonal system for each line of vertices.

The lines are solved side by side, by Thomas's algorithm. Its two passes are linear recurrences, so
a block needs only one number from its neighbour for each pass and line. Each block first finds what
it would pass on by itself, and then adds what reaches it, as in the partition method (Wang, ACM
Trans. Math. Softw. 7, 1981). So all blocks work at once, and the answer is that of one rank.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.linalg import expm
from scipy.linalg.lapack import dpttrf

from femcache.solver import compat
from femcache.solver.control.kernels import interface, pointer, sweeps_library
from femcache.solver.lattice.block import Block, Span
from femcache.solver.lattice.propagator import Propagator, most_substeps, theta_rule
from femcache.solver.solvers import has_solver_options

_NEGLIGIBLE = 1e-18  # the influence of a vertex that rounding hides
_DENSE_VERTICES = 100  # along a longer axis, a product with the exponential is too slow
_TILE, _TURNED_TILE = 256, 32  # lines at a time: long loops against the processor's caches
_VECTOR = 8  # a shorter stride is not worth a loop

type Implicit = LineStep | Propagator
"""Either advances values backward in time or, if `adjoint`, masses forward, in place."""


def implicit_step(
    block: Block,
    name: str,
    rates: np.ndarray,
    lengths: Collection[float],
    options: str,
    exact: bool = False,
) -> Implicit:
    """The step for jumps along an axis. PETSc takes it round a periodic one, or by a user's solver.

    Args:
        rates: Downward and upward: for the whole axis, or else each in the shape of the `view`.
        lengths: Those of the steps that will be taken.
        exact: Whether a stiff step may be exact, where the axis is short enough.
    """
    span = block.spans[name]
    own = rates[:, None, span.owned, None] if rates.ndim == 2 else rates
    if span.periodic or has_solver_options(options):
        matrix = _generator(block, span, *np.broadcast_to(own, (2, *span.view)))
        return Propagator(matrix, lengths, options, span.cut * len(span.vertices), span.periodic)
    exact = exact and len(span.vertices) <= _DENSE_VERTICES
    return LineStep(span, own, block.comm, rates if exact else None)


def _generator(block: Block, span: Span, down: np.ndarray, up: np.ndarray) -> Any:
    rows = block.numbers().reshape(span.view)
    below, above = span.neighbours(rows)
    columns = np.hstack([below.ravel(), rows.ravel(), above.ravel()])
    matrix = compat.coo_matrix(block.comm, rows.size, np.tile(rows.ravel(), 3), columns)
    compat.set_entries(matrix, np.ravel([down, -down - up, up]))
    return matrix


class _Pass(NamedTuple):
    """How one of Thomas's passes crosses the blocks."""

    layers: int
    """The layers at the end of a block that have a bearing on what it passes on."""
    gain: np.ndarray
    """What a block passes on of what reaches it."""
    blocks: int
    """The most that any influence crosses."""


class _Factors(NamedTuple):
    table: Any
    """A pointer to one over the pivots, and the multipliers of the forward and backward passes."""
    passes: tuple[_Pass, ...] = ()
    echo: np.ndarray | float = 0.0
    """What the backward pass sends back of what the forward one has brought."""


class LineStep:
    """Advances values or masses by `theta_rule`.

    Args:
        rates: Downward and upward, each in the shape of the span's `view` or of (1, vertices, 1).
        whole: Those of the whole axis, if a stiff step is to be the exact exponential.
    """

    def __init__(
        self, span: Span, rates: np.ndarray, comm: MPI.Intracomm, whole: np.ndarray | None
    ) -> None:
        self._span, self._rates, self._whole = span, rates, whole
        self._fastest = comm.allreduce(rates.sum(axis=0).max(), MPI.MAX)
        outer, count, stride = span.view
        # The kernel's inner loop runs across the lines, so it should be long.
        self._turned, varies = stride < min(outer, _VECTOR), rates[0].size > count
        shape, steps = (outer, count, stride), (count * stride, stride, 1)
        shape, steps = (shape[::-1], steps[::-1]) if self._turned else (shape, steps)
        tile = min(_TURNED_TILE if self._turned else _TILE, shape[2])
        self._work, self._faces = pointer(np.zeros(count * tile)), np.zeros((2, *shape[::2]))
        described = [*shape, *steps, tile, varies, not span.cut, self._work]
        self._systems, self._thomas = (
            interface().new("Systems *", described),
            sweeps_library().thomas,
        )
        self._own_faces = [pointer(face) for face in self._faces]
        self._most = most_substeps(comm.allreduce(math.prod(shape)))
        self._factors: dict[tuple[float, bool], _Factors] = {}
        self._exponentials: dict[float, np.ndarray] = {}
        self._room = 2 if varies else 16  # the lengths of steps whose factors are kept

    def advance(self, field: np.ndarray, dt: float, adjoint: bool) -> None:
        substeps, theta = theta_rule(dt * self._fastest, self._most)
        if substeps > 1 and self._whole is not None:
            matrix = self._exponential(dt)
            self._multiply(field.reshape(self._span.view), matrix.T if adjoint else matrix)
            return
        if (key := (theta * dt / substeps, adjoint)) not in self._factors:
            if len(self._factors) >= self._room:
                self._factors.clear()
            self._factors[key] = self._factorised(*key)
        factors, count = self._factors[key], self._systems.layers
        given = self._systems, pointer(field), factors.table, *self._own_faces
        if not self._span.cut:
            self._thomas(*given, 0, count, 1 / theta, substeps)
            return
        for _ in range(substeps):  # blocks talk between two of them
            self._receive_faces(given, factors)
            self._thomas(*given, 0, count, 1 / theta, 1)

    def destroy(self) -> None:
        """There is nothing of PETSc's to free."""

    def _receive_faces(self, given: tuple[Any, ...], factors: _Factors) -> None:
        """Fill the faces with what the two passes bring in from other blocks."""
        (forward, backward), count, faces = factors.passes, self._systems.layers, self._faces

        def passed_on(face: int, first: int, last: int) -> np.ndarray:
            faces[:] = 0.0
            if self._span.ghosts[1 - face]:
                self._thomas(*given, first, last, 0.0, 1)
            return np.array(faces[face])

        below, above = passed_on(0, count - forward.layers, count), passed_on(1, 0, backward.layers)
        faces[0] = self._reaching(below, forward, 1)
        faces[1] = self._reaching(above + factors.echo * faces[0], backward, -1)

    def _reaching(self, own: np.ndarray, crossing: _Pass, step: int) -> np.ndarray:
        """What a pass brings into this block, given what each would pass on by itself."""
        found = np.zeros_like(own)
        for _ in range(crossing.blocks):
            self._span.pass_on(own + crossing.gain * found, step, found)
        return found

    def _factorised(self, dt: float, adjoint: bool) -> _Factors:
        """The factors of 1 − dt · generator, or of its transpose, which has the same pivots."""
        span, (down, up) = self._span, dt * self._rates
        rising, sinking = span.neighbours(up)[0], span.neighbours(down)[1]
        diagonal, links, before = 1 + down + up, down * rising, np.ones_like(down[:, 0])
        span.comm.Recv(before, span.rank(-1))
        diagonal[:, 0] -= links[:, 0] / before
        links[:, 0] = 0.0
        # Pivots depend only on the products of opposite entries, so a symmetric matrix has them.
        diagonal, links = (np.moveaxis(each, 1, 2) for each in (diagonal, links))
        pivots = dpttrf(diagonal.ravel(), np.sqrt(links.ravel()[1:]))[0]
        pivots = np.moveaxis(pivots.reshape(diagonal.shape), 2, 1)
        span.comm.Send(pivots[:, -1].copy(), span.rank(1))

        lower, upper = (rising, sinking) if adjoint else (down, up)
        table = np.array([1 / pivots, lower / pivots, upper / pivots])
        table = np.ascontiguousarray(table.swapaxes(1, 3) if self._turned else table)
        if not span.cut:
            return _Factors(pointer(table))
        inward, outward = np.cumprod(table[1:], axis=2)
        echo = inward[:, 0] + (inward[:, 1:] * outward[:, :-1]).sum(axis=1)
        passes = self._crossing(table[1, :, ::-1]), self._crossing(table[2])
        return _Factors(pointer(table), passes, echo)

    def _crossing(self, multipliers: np.ndarray) -> _Pass:
        """Given those of a pass, from the end at which it leaves the block."""
        influence, comm = np.cumprod(multipliers, axis=1), self._span.comm
        layers = 2 + np.flatnonzero(influence.max(axis=(0, 2)) > _NEGLIGIBLE).max(initial=-1)
        gain = min(max(comm.allreduce(influence[:, -1].max(), MPI.MAX), _NEGLIGIBLE), 0.999)
        blocks = min(math.ceil(math.log(_NEGLIGIBLE) / math.log(gain)), comm.size - 1)
        return _Pass(min(int(layers), influence.shape[1]), influence[:, -1].copy(), blocks)

    def _exponential(self, dt: float) -> np.ndarray:
        if dt not in self._exponentials:
            if len(self._exponentials) >= self._room:
                self._exponentials.clear()
            assert self._whole is not None
            down, up = self._whole
            matrix = expm(dt * (np.diag(down[1:], -1) + np.diag(up[:-1], 1) - np.diag(down + up)))
            matrix[matrix < 1e-30] = 0.0  # smaller entries would make slow subnormal products
            self._exponentials[dt] = matrix / matrix.sum(axis=1, keepdims=True)
        return self._exponentials[dt]

    def _multiply(self, lines: np.ndarray, matrix: np.ndarray) -> None:
        """Apply a dense matrix. Each block sends the others its part of their sums."""
        span, starts = self._span, self._span.starts

        def part_for(rank: int) -> np.ndarray:
            rows = matrix[starts[rank] : starts[rank + 1], span.owned.start : span.owned.stop]
            return np.asarray(lines[..., 0] @ rows.T if lines.shape[2] == 1 else rows @ lines)

        found = part_for(span.comm.rank)
        for step in (sign * far for far in range(1, span.comm.size) for sign in (1, -1)):
            sent = np.empty(0) if span.rank(step) == MPI.PROC_NULL else part_for(span.rank(step))
            found += span.pass_on(sent, step, np.zeros_like(found))
        lines[:] = found.reshape(lines.shape)

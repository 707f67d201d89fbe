"""The integral of a kernel against the masses on a grid.

A mass stands for its point's share of the grid, so the kernel is averaged over that. One that jumps
or has a pole then converges as a smooth one does. Where the graph shows that it reads only the
differences of the coordinates, and the grid is even, the sum is a convolution, taken by the fast
Fourier transform. Any other kernel is a matrix, whose rows the ranks share.
"""

import itertools
import math
from collections.abc import Collection, Mapping

import numpy as np

from femcache.problem.graph import Array, Node, Program, ordered, symbol
from femcache.problem.population import Ranks
from femcache.support.errors import InputError

_SAMPLES = 2**22  # of a kernel, as far as its grid leaves a choice: its jumps against time
_MOST_PARTS = 64  # of a point's share along an axis
_BLOCK = 2**16  # entries of a matrix at a time, which stay in the processor's cache


def is_convolution(kernel: Node, lines: Mapping[str, np.ndarray], axes: Collection[str]) -> bool:
    """Whether a kernel reads only differences along its continuous axes, whose points are even."""
    pairs = [{symbol("state", name), symbol("there", name)} for name in axes]
    leaves = ordered([kernel], lambda x: x.operation is np.subtract and {*x.arguments} in pairs)
    even = all(np.ptp(np.diff(lines[name])) < 1e-12 * np.ptp(lines[name]) for name in axes)
    return bool(axes) and even and set().union(*pairs).isdisjoint(leaves)


class Convolution:
    """Applies a kernel to masses, whose last array axes are the grid's. Every rank calls it.

    Args:
        lines: The points along each axis. Any discrete one comes first.
        borders: For each continuous axis, those of the points' shares.
    """

    def __init__(
        self,
        kernel: Node,
        lines: Mapping[str, np.ndarray],
        borders: Mapping[str, np.ndarray],
        ranks: Ranks,
    ) -> None:
        self._program, self._lines, self._ranks = Program([kernel]), lines, ranks
        self._shape, self._fast = tuple(map(len, lines.values())), False
        if is_convolution(kernel, lines, borders):
            self._fast, self._counts = True, [len(lines[name]) for name in borders]
            # Room for all differences, in a length that has only small factors.
            units = (1 << max(count.bit_length() - 2, 0) for count in self._counts)
            self._padded = [-(-2 * n // k) * k for n, k in zip(self._counts, units, strict=True)]
            self._table = self._spectrum(borders)
            return
        size = math.prod(self._shape)
        self._rows = range(size * ranks.rank // ranks.size, size * (ranks.rank + 1) // ranks.size)
        self._table = self._matrix(borders)

    def __call__(self, masses: np.ndarray) -> np.ndarray:
        if not self._fast:
            found = np.zeros_like(flat := masses.reshape(-1, math.prod(self._shape)))
            found[:, self._rows] = flat @ self._table.T
            return self._ranks.summed(found).reshape(masses.shape)
        counts, axes = self._counts, range(-len(self._counts), 0)
        by_mode = masses.reshape(-1, len(self._table), *counts)
        found = np.empty_like(by_mode)
        for row, each in zip(found, by_mode, strict=True):
            spectrum = (self._table * np.fft.rfftn(each, self._padded, axes)).sum(axis=1)
            row[:] = np.fft.irfftn(spectrum, self._padded, axes)[
                :, *(slice(n - 1, 2 * n - 1) for n in counts)
            ]
        return found.reshape(masses.shape)

    def _spectrum(self, borders: Mapping[str, np.ndarray]) -> np.ndarray:
        """The transform of the kernel by the mode here, the mode there, and the differences."""
        modes = next((x for name, x in self._lines.items() if name not in borders), np.zeros(1))
        spacings = [np.ptp(x) / (len(x) - 2) for x in borders.values()]
        differences = (h * np.arange(1 - n, n) for h, n in zip(spacings, self._counts, strict=True))
        own, other, *apart = np.ix_(modes, modes, *differences)
        here = dict.fromkeys(self._lines, own) | dict(zip(borders, apart, strict=True))
        ends = {name: (-h / 2, h / 2) for name, h in zip(borders, spacings, strict=True)}
        shape = np.broadcast_shapes(*map(np.shape, (own, other, *apart)))
        table = self._averaged(here, dict.fromkeys(self._lines, other), ends, math.prod(shape))
        return np.asarray(
            np.fft.rfftn(np.broadcast_to(table, shape), self._padded, range(2, len(shape)))
        )

    def _matrix(self, borders: Mapping[str, np.ndarray]) -> np.ndarray:
        """This rank's rows."""
        lines, size = self._lines, math.prod(self._shape)
        index = dict(zip(lines, np.unravel_index(np.arange(size), self._shape), strict=True))
        there = {name: x[index[name]] for name, x in lines.items()}
        ends = {name: (x[index[name]], x[index[name] + 1]) for name, x in borders.items()}
        matrix, count = np.empty((len(self._rows), size)), max(_BLOCK // size, 1)
        for first in range(0, len(matrix), count):
            here = {name: x[self._rows[first : first + count], None] for name, x in there.items()}
            matrix[first : first + count] = self._averaged(here, there, ends, size**2)
        return matrix

    def _averaged(
        self,
        here: Mapping[str, Array],
        there: Mapping[str, Array],
        ends: Mapping[str, tuple[Array, Array]],
        entries: int,
    ) -> Array:
        """The kernel's mean over `there` between some ends, for a table of so many entries."""
        parts = min(2 * int((_SAMPLES / entries) ** (1 / (len(ends) or 1)) / 2), _MOST_PARTS) or 1
        given = {symbol("state", name): x for name, x in here.items()}
        given |= {symbol("there", name): x for name, x in there.items()}
        found = 0.0
        for shares in itertools.product((np.arange(parts) + 0.5) / parts, repeat=len(ends)):
            for share, (name, (low, high)) in zip(shares, ends.items(), strict=True):
                given[symbol("there", name)] = low + share * (high - low)
            found = found + self._program(given)[0]
        if not np.isfinite(found).all():
            raise InputError(
                "the kernel of a Nonlocal overflows or is NaN between two places. Keep it finite, "
                "also where here and there are the same."
            )
        return found / parts ** len(ends)

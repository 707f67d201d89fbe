"""The integral of a kernel against the masses on a grid.

A mass stands for its point's share of the grid, so the kernel is averaged over that. One that jumps
or has a pole then converges as a smooth one does. Where the graph shows that it reads only the
differences of the coordinates, and the grid is even, the sum is a convolution, taken by the fast
Fourier transform. Any other kernel is a matrix, whose rows the ranks share.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from femcache.problem.graph import Node, Program, ordered, symbol
from femcache.problem.population import Ranks
from femcache.problem.quadrature import cell_means
from femcache.support.errors import InputError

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
            self._table = self._by_differences(borders)
            self._spectrum = np.fft.rfftn(self._table, self._padded, range(2, self._table.ndim))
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
            spectrum = (self._spectrum * np.fft.rfftn(each, self._padded, axes)).sum(axis=1)
            row[:] = np.fft.irfftn(spectrum, self._padded, axes)[
                :, *(slice(n - 1, 2 * n - 1) for n in counts)
            ]
        return found.reshape(masses.shape)

    def between(self, here: Sequence[np.ndarray], there: Sequence[np.ndarray]) -> np.ndarray:
        """What a unit mass at some points adds at others, given their indices. For one rank."""
        if not self._fast:
            return np.asarray(self._table.reshape(self._shape * 2)[*here, *there])
        pairs, count = list(zip(here, there, strict=True)), len(self._counts)
        differences = (
            i - j + n - 1 for (i, j), n in zip(pairs[-count:], self._counts, strict=True)
        )
        return np.asarray(self._table[*(pairs[0] if len(pairs) > count else (0, 0)), *differences])

    def _by_differences(self, borders: Mapping[str, np.ndarray]) -> np.ndarray:
        """The kernel by the mode here, the mode there, and the differences."""
        modes = next((x for name, x in self._lines.items() if name not in borders), np.zeros(1))
        own, other = np.repeat(modes, len(modes)), np.tile(modes, len(modes))
        rows = {symbol("state", name): own for name in self._lines if name not in borders}
        rows |= {symbol("there", n): other * (n not in borders) for n in self._lines}
        differences = {
            symbol("state", name): np.ptp(x) / (n - 1) * (np.arange(1 - n, n + 1) - 0.5)
            for (name, x), n in zip(borders.items(), self._counts, strict=True)
        }
        table = self._means(rows, differences, len(own))
        return table.reshape(len(modes), len(modes), *table.shape[1:])

    def _matrix(self, borders: Mapping[str, np.ndarray]) -> np.ndarray:
        """This rank's rows."""
        lines, size = self._lines, math.prod(self._shape)
        modes = next((x for name, x in lines.items() if name not in borders), np.zeros(1))
        cells = {symbol("there", name): x for name, x in borders.items()}
        matrix, count = np.empty((len(self._rows), size)), max(_BLOCK // size, 1)
        for first in range(0, len(matrix), count):
            block = self._rows[first : first + count]
            places = zip(lines.items(), np.unravel_index(block, self._shape), strict=True)
            rows = {symbol("state", name): x[k].repeat(len(modes)) for (name, x), k in places}
            rows |= {symbol("there", n): np.tile(modes, len(block)) for n in lines.keys() - borders}
            found = self._means(rows, cells, size * len(modes))
            matrix[first : first + count] = found.reshape(len(block), size)
        return matrix

    def _means(
        self, rows: Mapping[Node, np.ndarray], borders: Mapping[Node, np.ndarray], count: int
    ) -> np.ndarray:
        """The kernel's `cell_means`, for a table of so many rows."""
        counts = count, math.prod(len(x) - 1 for x in borders.values())
        found = cell_means(lambda given: self._program(given)[0], rows, borders, counts)
        if not np.isfinite(found).all():
            raise InputError(
                "the kernel of a Nonlocal overflows or is NaN between two places, or has a pole "
                "with no finite integral. Bound it, as np.maximum(distance, 1) ** -4 does."
            )
        return found

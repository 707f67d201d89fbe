"""Handing a response's fields over as a sweep makes them, so that no rank holds their times."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np


class Piece(NamedTuple):
    """A rank's box of an array that the ranks hold together. It may be empty."""

    values: np.ndarray
    start: tuple[int, ...]
    whole: tuple[int, ...]
    shape: tuple[int, ...]
    """The shape in which the whole is stored."""

    @classmethod
    def run(cls, comm: MPI.Intracomm, rows: np.ndarray) -> "Piece":
        """Rows that follow those of the lower ranks."""
        whole = (comm.allreduce(len(rows)), *rows.shape[1:])
        return cls(rows, (comm.exscan(len(rows)) or 0, *[0] * (rows.ndim - 1)), whole, whole)


class Recorder:
    """Where the fields of a solve go. This one drops them. All ranks of a game call each method."""

    def begin(self, comm: MPI.Intracomm, times: np.ndarray) -> None:
        """Start on the fields of a game on these ranks, in place of any earlier game's."""

    def field(self, name: str, row: int, piece: Piece) -> None:
        """Take the value, the density or a control, at the time with this index."""

    def array(self, name: str, piece: Piece) -> None:
        """Take some of the mesh's points, cells or elements, or of a scheme's own array."""


class Record(NamedTuple):
    """What is stored beside the arrays that a `Recorder` has taken. All ranks have the same."""

    cell_type: str
    """As meshio names it."""
    axes: dict[str, np.ndarray]
    """The points along each axis of a generated box; empty for any other mesh."""
    figures: dict[str, float]
    """What the summary says of the stored fields."""
    step_error: float = 0.0
    """The share of the density's mass that long time steps may have misplaced."""


class Snapshots:
    """A field at chosen times, interpolated between the two nearest levels as a sweep passes.

    Args:
        take: Called with the index of each time and the field then, which it must not change.
    """

    def __init__(
        self, times: np.ndarray, levels: np.ndarray, take: Callable[[int, np.ndarray], None]
    ) -> None:
        self._take, self._weight = take, 0.0
        self._wanted: dict[int, list[tuple[int, float]]] = {}
        self._held: dict[int, np.ndarray] = {}
        places = np.interp(times, levels, np.arange(len(levels))).round(9)
        for row, place in enumerate(places.tolist()):
            for level in {math.floor(place), math.ceil(place)}:
                self._wanted.setdefault(level, []).append((row, place))

    def wants(self, level: int) -> bool:
        return level in self._wanted

    def add(self, level: int, field: np.ndarray, weight: float = 1.0) -> None:
        """Give the field at a level, or one of several whose weights sum to 1."""
        if level not in self._wanted:
            return
        held = self._held = {n: x for n, x in self._held.items() if abs(n - level) <= 1}
        held[level] = weight * field + held.get(level, 0.0)
        self._weight = (self._weight + weight) % 1
        for row, place in () if self._weight else self._wanted[level]:
            low, high = math.floor(place), math.ceil(place)
            if low == high:
                self._take(row, held[low])
            elif low in held and high in held:
                self._take(row, held[low] + (place - low) * (held[high] - held[low]))

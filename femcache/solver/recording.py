"""Handing a response's fields over as a sweep makes them, so that no rank holds their times."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.mesh import distributed
from femcache.problem.formulas import field_name
from femcache.problem.population import Minority, Policy

_LEAST_SHARE = 1e-6  # of a point's agents: a smaller minority is rounding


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
    leaps: dict[str, float]
    """For each control, how far apart its rival wells lie; 0 if it has none."""
    step_error: float = 0.0
    """The share of the density's mass that long time steps may have misplaced."""


class Policies:
    """Stores a policy at each time: what most agents do as fields, and the minorities as a table.

    That table, "mixtures", has a row for each time and point at which agents mix. It holds the
    numbers of the two, the minority's share, and its controls.

    Args:
        numbers: The stored number of each of this rank's points, or −1 for another rank's.
    """

    def __init__(self, recorder: Recorder, numbers: np.ndarray) -> None:
        self._recorder, self._numbers, self._rows = recorder, numbers, list[np.ndarray]()
        self._sums: dict[tuple[int, int], np.ndarray] = {}

    def add(self, row: int, policy: Policy, piece: Callable[[np.ndarray], Piece]) -> None:
        """Take the policy at the time with this index."""
        self._controls = list(policy.control)
        for name, field in policy.control.items():
            self._recorder.field(field_name(policy.control, name), row, piece(field))
        if few := policy.minority:
            points = self._numbers[few.places]
            table = np.column_stack([row + 0 * points, points, few.share, *few.control.values()])
            self._rows.append(table[(points >= 0) & (few.share > _LEAST_SHARE)])

    def add_mean(self, row: int, portion: float, few: Minority) -> None:
        """Take a minority for a portion of the span round a time. It replaces that of `add`."""
        amounts = portion * few.share * np.array([1 + 0 * few.share, *few.control.values()])
        for k in np.flatnonzero((self._numbers[few.places] >= 0) & (few.share > _LEAST_SHARE)):
            key = row, self._numbers[few.places[k]]
            self._sums[key] = self._sums.get(key, 0.0) + amounts[:, k]

    def finish(self, comm: MPI.Intracomm, leaps: list[float]) -> dict[str, float]:
        """Hand over the table, and give the largest of the ranks' leaps by control."""
        means = [(*key, x[0], *x[1:] / x[0]) for key, x in self._sums.items()]
        rows = np.vstack([np.reshape(means, (-1, 3 + len(self._controls))), *self._rows])
        if distributed.length(comm, rows):
            # By time and then by point, so that the table is the same on any number of ranks.
            times, points = rows[:, :2].T.astype(np.int64)
            keys, firsts = np.unique((times << 40) + points, return_index=True)
            keys, numbers = distributed.unique(comm, keys)
            shared = distributed.Rows(comm, numbers, distributed.length(comm, keys))
            rows = shared.collect(rows[firsts])
            self._recorder.array("mixtures", Piece.run(comm, rows))
        return dict(
            zip(self._controls, np.max(comm.allgather(leaps), axis=0).tolist(), strict=True)
        )


class Snapshots:
    """A field at chosen times, interpolated between the two nearest levels as a sweep passes.

    Args:
        take: Called with the index of each time and the field then, to neither change nor keep.
    """

    def __init__(
        self, times: np.ndarray, levels: np.ndarray, take: Callable[[int, np.ndarray], None]
    ) -> None:
        self._take = take
        self._wanted: dict[int, list[tuple[int, float]]] = {}
        self._held: dict[int, np.ndarray] = {}  # by the rows that wait for their second level
        places = np.interp(times, levels, np.arange(len(levels))).round(9)
        for row, place in enumerate(places.tolist()):
            for level in {math.floor(place), math.ceil(place)}:
                self._wanted.setdefault(level, []).append((row, place))

    def wants(self, level: int) -> bool:
        return level in self._wanted

    def add(self, level: int, field: np.ndarray) -> None:
        """Give the field at a level."""
        waiting = []
        for row, place in self._wanted.get(level, ()):
            if place == level:
                self._take(row, field)
            elif row in self._held:
                self._take(row, field + abs(place - level) * (self._held.pop(row) - field))
            else:
                waiting.append(row)
        self._held = dict.fromkeys(waiting, field.copy()) if waiting else {}

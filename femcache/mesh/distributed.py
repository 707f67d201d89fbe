"""Indexing and sorting of arrays that are *distributed*: each rank holds a run of their rows.

The runs are even, and follow one another by rank. So a mesh that is made with these functions has
the same numbers on any ranks. `comm` is an mpi4py communicator, or `ALONE`, which starts no MPI.
"""

import math
from typing import Any

import numpy as np

_SAMPLES = 64  # of a rank's keys, from which the ranks' shares are judged


class _Alone:
    rank, size = 0, 1

    def allgather[T](self, item: T) -> list[T]:
        return [item]

    def bcast[T](self, item: T) -> T:
        return item


ALONE: Any = _Alone()


def own_rows(comm: Any, count: int) -> np.ndarray:
    """The numbers of this rank's run, of so many rows."""
    return np.arange(*_starts(comm, count)[comm.rank : comm.rank + 2])


def length(comm: Any, run: np.ndarray) -> int:
    """The rows of all ranks."""
    return int(sum(comm.allgather(len(run))))


def evened(comm: Any, rows: np.ndarray) -> np.ndarray:
    """Rows of which each rank has any number, as a distributed array."""
    lengths = comm.allgather(len(rows))
    numbers = sum(lengths[: comm.rank]) + np.arange(len(rows))
    return _Route(comm, _holders(comm, numbers, sum(lengths))).send(rows)


class Rows:
    """Some rows, by their numbers, of distributed arrays that have `count` in all.

    Attributes:
        distinct: The numbers, sorted and each once.
        places: Where each number is among those, in the numbers' shape.
    """

    def __init__(self, comm: Any, numbers: np.ndarray, count: int) -> None:
        self.distinct, self._first, places = np.unique(numbers, True, True)
        self.places, starts = places.reshape(numbers.shape), _starts(comm, count)
        self._route = _Route(comm, _holders(comm, self.distinct, count))
        self._asked = self._route.send(self.distinct) - starts[comm.rank]
        self._length = np.diff(starts)[comm.rank]

    def fetch(self, run: np.ndarray) -> np.ndarray:
        """The `distinct` rows of a distributed array."""
        return self._route.answer(run[self._asked])

    def collect(self, rows: np.ndarray) -> np.ndarray:
        """The distributed array that has these rows. The ranks must have named every row."""
        run = np.empty((self._length, *rows.shape[1:]), rows.dtype)
        run[self._asked] = self._route.send(rows[self._first])
        return run


def take(comm: Any, run: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """`array[numbers]`, for a distributed array."""
    rows = Rows(comm, numbers, length(comm, run))
    return rows.fetch(run)[rows.places]


def unique(comm: Any, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys of all ranks as a sorted distributed array, and each key's row in it.

    This is a sort by regular sampling (Shi and Schaeffer, J. Parallel Distrib. Comput. 14, 1992).
    """
    own, places = np.unique(keys, return_inverse=True)
    sample = own[np.arange(_SAMPLES * bool(len(own))) * len(own) // _SAMPLES]
    samples = np.sort(np.concatenate(comm.allgather(sample)))
    splitters = samples[np.arange(1, comm.size) * len(samples) // comm.size]
    route = _Route(comm, np.searchsorted(splitters, own))
    distinct, numbers = np.unique(route.send(own), return_inverse=True)
    numbers += sum(comm.allgather(len(distinct))[: comm.rank])
    return evened(comm, distinct), route.answer(numbers)[places].reshape(keys.shape)


def least(comm: Any, tags: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row of random tags, the least value that any rank has with the same row."""
    route = _Route(comm, (tags[:, 0] >> np.uint64(32)).astype(np.int64) % comm.size)
    tags, values = route.send(tags), route.send(values)
    order = np.lexsort((values, *tags.T))
    new = np.ones(len(order), bool)
    new[1:] = (tags[order[1:]] != tags[order[:-1]]).any(axis=1)
    found = np.empty_like(values)
    found[order] = values[order[new]][new.cumsum() - 1]
    return route.answer(found)


class _Route:
    """Takes each of some rows to a rank, and an answer back."""

    def __init__(self, comm: Any, ranks: np.ndarray) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._leaving = np.bincount(ranks, minlength=comm.size)
        self._arriving = self._swap(self._leaving, *np.ones((2, comm.size), int))

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that arrive, by the rank that they come from."""
        return self._swap(rows[self._order], self._leaving, self._arriving)

    def answer(self, rows: np.ndarray) -> np.ndarray:
        """Given a row for each that arrived, one for each that was sent."""
        answers = np.empty((len(self._order), *rows.shape[1:]), rows.dtype)
        answers[self._order] = self._swap(rows, self._arriving, self._leaving)
        return answers

    def _swap(self, rows: np.ndarray, leaving: np.ndarray, arriving: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        arrived = np.empty((arriving.sum(), *rows.shape[1:]), rows.dtype)
        width = math.prod(rows.shape[1:])
        sent = np.ascontiguousarray(rows)
        self._comm.Alltoallv([sent, width * leaving], [arrived, width * arriving])
        return arrived


def _starts(comm: Any, count: int) -> np.ndarray:
    return np.arange(comm.size + 1) * count // comm.size


def _holders(comm: Any, numbers: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(_starts(comm, count), numbers, side="right") - 1

"""What both schemes do with the jumps between modes."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.graph import Array
from femcache.solver.moments import total
from femcache.support.errors import negative_rate


def switch_costate(value: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The value in the mode that a switch leads to, less its own. Modes are the fastest index."""
    by_mode = value.reshape(-1, len(ends))
    return np.asarray(by_mode[:, ends] - by_mode).reshape(value.shape)


def require_rates(problem: Problem, comm: MPI.Intracomm, moves: Mapping[Any, Array]) -> None:
    """Refuse a negative rate of a jump. Every rank calls this."""
    rates = [np.min(x, initial=0.0) for move, x in moves.items() if not isinstance(move, str)]
    if rates and total(comm, min(rates) < 0):
        raise negative_rate(problem.name)

"""What both schemes do with the switches between modes."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.graph import Array
from femcache.support.errors import negative_rate


def switch_costate(
    value: np.ndarray, modes: Sequence[float], switch: tuple[float, float]
) -> np.ndarray:
    """The value where a switch leads, less a field's own. The modes are the fastest index."""
    by_mode = value.reshape(-1, len(modes))
    return np.asarray(by_mode[:, modes.index(switch[1]), None] - by_mode).reshape(value.shape)


def require_rates(problem: Problem, comm: MPI.Intracomm, moves: Mapping[Any, Array]) -> None:
    """Refuse a negative rate of switching. Every rank calls this."""
    rates = [np.min(x, initial=0.0) for move, x in moves.items() if not isinstance(move, str)]
    if problem.modes and comm.allreduce(min(rates, default=0.0), MPI.MIN) < 0:
        raise negative_rate(problem.name)

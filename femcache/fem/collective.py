"""Work that one rank does for all."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from femcache.support.errors import InputError


def on_root[T](comm: MPI.Intracomm, action: Callable[[], T]) -> T:
    """Act on rank 0, and give every rank the result or the `InputError`."""
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = action()
        except InputError as error:
            outcome = error
    outcome = comm.bcast(outcome)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome

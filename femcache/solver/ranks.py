"""Work on some of the ranks, and failing together."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from femcache.support.errors import InputError, Stopped

_PATIENCE = 10.0  # seconds that a failed rank waits for the others to fail too


def on_first[T](comm: MPI.Intracomm, count: int, action: Callable[[MPI.Intracomm], T]) -> T:
    """Act on so many ranks while the others wait, and give all the first rank's result or error."""
    if count >= comm.size:
        return action(comm)
    group: Any = comm.Split(comm.rank < count)
    outcome: Any = None
    try:
        if comm.rank < count:
            with failing_together(group):
                outcome = action(group)
    except (InputError, Stopped) as error:
        outcome = error
    finally:
        group.Free()
    outcome = comm.bcast(outcome)
    if isinstance(outcome, InputError | Stopped):
        raise outcome
    return outcome


@contextmanager
def failing_together(comm: MPI.Intracomm) -> Iterator[None]:
    """Let an exception through if every rank raises one. If not, the rest would hang, so abort."""
    witness = comm.Dup()
    try:
        yield
    except BaseException as error:
        everyone, deadline = witness.Ibarrier(), time.monotonic() + _PATIENCE
        while not everyone.Test():
            if time.monotonic() > deadline:
                _abort(error)
            time.sleep(0.005)
        raise
    finally:
        witness.Free()


def _abort(error: BaseException) -> None:
    known = isinstance(error, InputError)
    report = str(error) if known else "".join(traceback.format_exception(error))
    print(f"error on rank {MPI.COMM_WORLD.rank}: {report}", file=sys.__stderr__, flush=True)
    time.sleep(0.2)  # the launcher drops output that is still on its way
    MPI.COMM_WORLD.Abort(2 if known else 1)

"""What keeps the ranks of a job together: shared failure, a shared stop, and shared memory."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from femcache.errors import InputError, Stopped
from femcache.fem.collective import on_root
from femcache.memory import available_memory
from femcache.runs.ranks.stopping import noting_sigterm

_PATIENCE = 10.0  # seconds that a failed rank waits for the others to fail too


class Job(NamedTuple):
    comm: MPI.Intracomm
    memory: float
    """Bytes available to each rank."""
    stopping: Callable[[], bool]
    """Whether SIGTERM has come."""

    def poll(self) -> None:
        """Stop on every rank if any has been told to."""
        if self.comm.allreduce(self.stopping(), MPI.LOR):
            raise Stopped

    def on_root[T](self, action: Callable[[], T]) -> T:
        """Act on rank 0, and give every rank the result or the `InputError`."""
        return on_root(self.comm, action)


@contextmanager
def start_job(comm: MPI.Intracomm) -> Iterator[Job]:
    """Run collective work with one thread a rank, failing together and noting SIGTERM."""
    with failing_together(comm), threadpool_limits(1), noting_sigterm() as stopping:
        yield Job(comm, _memory_per_rank(comm), stopping)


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


def _memory_per_rank(comm: MPI.Intracomm) -> float:
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = available_memory(host.size)
    host.Free()
    return comm.allreduce(share, MPI.MIN)

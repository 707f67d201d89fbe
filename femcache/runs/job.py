"""The ranks of a job: failing and stopping together, sharing memory, and working in groups."""

import ctypes
import functools
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

from threadpoolctl import ThreadpoolController

from femcache.solver.ranks import failing_together
from femcache.support.errors import InputError, Stopped
from femcache.support.launcher import on_root
from femcache.support.memory import available_memory


class Job(NamedTuple):
    comm: MPI.Intracomm
    memory: float
    """Bytes available to each rank."""
    stopping: Callable[[], bool]
    """Whether SIGTERM has come."""

    def poll(self, comm: MPI.Intracomm | None = None, *_: object) -> None:
        """Stop on every rank, or on all of a part of them, if any has been told to."""
        if (comm or self.comm).allreduce(self.stopping(), MPI.LOR):
            raise Stopped

    def on_root[T](self, action: Callable[[], T]) -> T:
        """Act on rank 0, and give every rank the result or the `InputError`."""
        return on_root(self.comm, action)


@contextmanager
def start_job(comm: MPI.Intracomm) -> Iterator[Job]:
    """Run collective work with one thread a rank, noting SIGTERM. All ranks leave together."""
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm = {comm!r}: give an mpi4py communicator that has this rank.")
    pools = _thread_pools(len(sys.modules))
    with failing_together(comm), pools.limit(limits=1), noting_sigterm() as stopping:
        host = comm.Split_type(MPI.COMM_TYPE_SHARED)
        job = Job(comm, comm.allreduce(available_memory(host.size), MPI.MIN), stopping)
        host.Free()
        yield job
        job.poll()  # or a late signal would be lost, and a loop of solves would go on


@functools.lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding them takes a tenth of a small solve, and only an import can add one."""
    return ThreadpoolController()


@contextmanager
def noting_sigterm() -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether SIGTERM has come. The process then has 15 s to leave."""
    noted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield noted.is_set
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: noted.set())
    ours = signal.getsignal(signal.SIGALRM) == signal.SIG_DFL and not _is_ringing()
    try:
        if ours:
            # No Python runs while a rank is stuck in MPI or PETSc, so the handler is C's alarm.
            # It takes the signal's number, 15, for seconds; SIGALRM then ends the process.
            libc = ctypes.CDLL(None)
            libc.signal(signal.SIGTERM, libc.alarm)
        yield lambda: noted.is_set() or (ours and _is_ringing())
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
        if ours:
            signal.alarm(0)


def _is_ringing() -> bool:
    return signal.getitimer(signal.ITIMER_REAL)[0] > 0


def group_count(ranks: int, tasks: int, ranks_per_solve: int | None) -> int:
    """How many solves run at once: by default as many as can, since they need no messages."""
    if ranks_per_solve is not None and not 1 <= ranks_per_solve <= ranks:
        raise InputError(
            f"--ranks-per-solve {ranks_per_solve}: give 1 to {ranks}, the job's ranks."
        )
    return max(1, min(ranks // (ranks_per_solve or 1), tasks))


def farm[Task, T](
    job: Job, groups: int, tasks: Sequence[Task], work: Callable[[Job, Task], T]
) -> list[T]:
    """Deal some tasks to groups of ranks in turn, and give every rank the results in order."""
    index = job.comm.rank * groups // job.comm.size
    comm: Any = job.comm.Split(index)
    outcome: Any
    try:
        with failing_together(comm):
            outcome = [work(job._replace(comm=comm), task) for task in tasks[index::groups]]
    except (InputError, Stopped) as error:
        outcome = error  # the other groups finish and keep their work
    finally:
        leads = comm.rank == 0
        comm.Free()
    outcomes = [item for part in job.comm.allgather([outcome] if leads else []) for item in part]
    for item in outcomes:
        if isinstance(item, InputError | Stopped):
            raise item
    return [outcomes[k % groups][k // groups] for k in range(len(tasks))]

"""Trying MPI's transport with real messages. One that is broken hangs, so there is a time limit."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from femcache.support import launcher
from femcache.support.errors import InputError

FIX = (
    "With MPICH, set MPIR_CVAR_CH4_NETMOD=ofi and give srun --mpi=pmi2; with Open MPI, give srun "
    "--mpi=pmix. Or use the site's DOLFINx, whose MPI knows the network."
)
_LIMIT = 30.0  # seconds
_SIZES = (1, 2**10, 2**17)  # numbers in a message: transports send short and long ones differently
_NEIGHBOURS, _ROUNDS = 8, 50

_WATCHDOG = """
import os, select, sys
if not select.select([0], [], [], float(sys.argv[1]))[0]:
    print(sys.argv[2], end="", file=sys.stderr, flush=True)
    os.kill(os.getppid(), 9)
"""


def exchange() -> int:
    """Start MPI, pass messages as a solve does, and give the number of ranks."""
    with _time_limit():
        comm = launcher.world()
        from mpi4py import MPI

        own = comm.Dup()
        # Near and far ranks, so that messages go within a host and between hosts.
        shifts = sorted({*range(1, min(own.size, _NEIGHBOURS)), own.size // 2})
        arrived = [_shift(own, shift, size) for shift in shifts for size in _SIZES]
        arrived.append(own.alltoall([own.rank] * own.size) == list(range(own.size)))
        arrived += [_from_anyone(own, size) for size in _SIZES[:2] * _ROUNDS]
        own.Split_type(MPI.COMM_TYPE_SHARED).Free()
        intact = own.allreduce(all(arrived), MPI.LAND)
        own.Free()
    if not intact:
        raise InputError(f"messages between the ranks arrive damaged. {FIX}")
    return int(comm.size)


def _shift(comm: Any, shift: int, size: int) -> bool:
    source, received = (comm.rank - shift) % comm.size, np.empty(size)
    sent = np.full(size, float(comm.rank))
    comm.Sendrecv(sent, (comm.rank + shift) % comm.size, recvbuf=received, source=source)
    return bool(np.all(received == source))


def _from_anyone(comm: Any, size: int) -> bool:
    """Receive without naming the senders, as PETSc does. Some transports hang only on that."""
    from mpi4py import MPI

    near = [rank for rank in (comm.rank - 1, comm.rank + 1) if 0 <= rank < comm.size]
    sent, received = np.full(size, float(comm.rank)), np.empty((len(near), size))
    comm.Barrier()
    requests = [comm.Irecv(row, MPI.ANY_SOURCE) for row in received]
    MPI.Request.Waitall(requests + [comm.Isend(sent, rank) for rank in near])
    return sorted(received[:, -1]) == near


@contextmanager
def _time_limit() -> Iterator[None]:
    """End the process with an explanation, since a call that hangs in MPI cannot be cancelled."""
    limit = _LIMIT
    message = f"error: the ranks' messages did not arrive within {limit:g} s. {FIX}\n"
    if not launcher.is_first_process():
        limit, message = 1.25 * limit + 1, ""  # any exit may end the job, so rank 0 is first

    def give_up() -> None:
        os.write(2, message.encode())
        os._exit(2)

    timer = threading.Timer(limit, give_up)
    # Starting MPI holds the interpreter's lock, and then only another process can step in.
    command = [sys.executable, "-IS", "-c", _WATCHDOG, str(1.2 * limit), message]
    with subprocess.Popen(command, stdin=subprocess.PIPE):
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

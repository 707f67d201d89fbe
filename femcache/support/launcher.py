"""Starting MPI, after checking that the launcher and the installation can work."""

import importlib.util
import os
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from femcache.support import tasks
from femcache.support.errors import InputError

# By these, MPI finds the other ranks. The settings that a user makes are not among them.
_WIRING = re.compile(
    r"PMI_|PMIX_(?!MCA_)|MPI_LOCAL|SLURM_(PROCID|STEP_?ID|STEP_NUM_TASKS)"
    r"|OMPI_(COMM_WORLD|UNIVERSE|APP_CTX|NUM_APP|FIRST_RANKS|MCA_(ess|orte|pmix|num_procs))"
)

_joined: Any = None  # the ranks that have this process's command, if others have another


def is_first_process() -> bool:
    """Tell whether this process is the one that should print and draw. It does not start MPI.

    Returns:
        True on rank 0, and in a process that was started alone.
    """
    return bool(is_alone() or (tasks.rank() if _joined is None else _joined.rank) == 0)


def is_alone() -> bool:
    """Whether the user wants every task to work by itself."""
    return os.environ.get("FEMCACHE_ALONE", "") not in ("", "0")


def leave() -> None:
    """Go on as if no launcher had started this process, so that MPI waits for no other."""
    for name in filter(_WIRING.match, list(os.environ)):
        del os.environ[name]


def join(command: object) -> None:
    """Make a job of the ranks that have the same command. Every rank must call this."""
    global _joined
    commands = (everyone := world()).allgather(command)
    if any(other != command for other in commands):
        _joined = everyone.Split(commands.index(command))


def let_first_explain() -> None:
    """Wait before a failing exit, which may end the job while rank 0 has yet to say why."""
    mpi = sys.modules.get("mpi4py.MPI")
    connected = mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1
    if not (connected or is_first_process()):  # leaving MPI waits for every rank anyway
        time.sleep(2)


def require_solver() -> None:
    """Say how to get DOLFINx if it is missing."""
    missing = [n for n in ("dolfinx", "petsc4py", "mpi4py") if not importlib.util.find_spec(n)]
    if missing:
        raise InputError(
            f"solving needs DOLFINx with PETSc and MPI, and {missing[0]} is not installed. "
            "In a checkout, use ./run or conda's environment.yml. Or load a site's DOLFINx, or "
            "install the 'wheels' extra: pip install '.[wheels]'."
        )


def world() -> Any:
    """The ranks of this job, unless another MPI's launcher started them."""
    require_solver()
    if _joined is not None:
        return _joined
    tasks.announce()
    if is_alone():
        leave()
    if "mpi4py.MPI" not in sys.modules:
        import mpi4py

        # A foreign launcher can crash MPI_Init, so look at the library first.
        mpi4py.rc(initialize=False, finalize=True)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py cannot load MPI ({str(error).splitlines()[0]}). Load your site's MPI module. "
            "With the 'wheels' extra, run the Python of the very environment that has it, and not "
            "one layered on top, as by uv run --with."
        ) from error

    vendor = MPI.get_vendor()[0]
    if not MPI.Is_initialized():
        if "OMPI_COMM_WORLD_SIZE" in os.environ and vendor != "Open MPI":
            _leave_or_refuse(f"Open MPI's mpirun started femcache, which uses {vendor}")
        MPI.Init_thread()
    if is_alone():
        return MPI.COMM_SELF
    if MPI.COMM_WORLD.size == 1 and tasks.size() > 1:
        _leave_or_refuse(
            f"the launcher started {tasks.size()} ranks, but to {vendor} each is alone"
        )
    return MPI.COMM_WORLD


def _leave_or_refuse(symptom: str) -> None:
    """A task with a command of its own needs no others. Twins would each do all of the work."""
    if tasks.has_twin() is False:
        return leave()
    own = Path(sys.executable).with_name("mpirun")
    launcher = own if own.exists() else "the mpirun of the MPI that mpi4py was built with"
    raise InputError(
        f"{symptom}. Use {launcher}, or give srun --mpi=pmi2 for MPICH or --mpi=pmix for Open MPI. "
        "If each task is meant to work alone, set FEMCACHE_ALONE=1."
    )


def on_root[T](comm: Any, action: Callable[[], T]) -> T:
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

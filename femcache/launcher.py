"""Starting MPI, after checking that the launcher and the installation can work."""

import importlib.util
import os
import sys
import time
from pathlib import Path
from typing import Any

from femcache.errors import InputError

_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def is_first_process() -> bool:
    """Whether this process speaks for the job: it is rank 0, or was started alone."""
    return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"


def require_solver() -> None:
    """Say how to get DOLFINx if it is missing."""
    missing = [n for n in ("dolfinx", "petsc4py", "mpi4py") if not importlib.util.find_spec(n)]
    if missing:
        raise InputError(
            f"solving needs DOLFINx 0.11 with PETSc and MPI, and {missing[0]} is not installed. "
            "Install femcache with its 'wheels' extra (in a checkout: pip install '.[wheels]'), "
            "or into an environment that has DOLFINx, from conda-forge, Spack or a cluster module."
        )


def world() -> Any:
    """`MPI.COMM_WORLD`, unless another MPI's launcher started this process."""
    require_solver()
    if "mpi4py.MPI" not in sys.modules:
        import mpi4py

        # A foreign launcher can crash MPI_Init, so look at the library first.
        mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    vendor = MPI.get_vendor()[0]
    if not MPI.Is_initialized():
        if "OMPI_COMM_WORLD_SIZE" in os.environ and vendor != "Open MPI":
            raise _wrong_launcher(f"Open MPI's mpirun started femcache, which uses {vendor}")
        MPI.Init_thread()
    promised = next((os.environ[name] for name in _SIZE_VARIABLES if name in os.environ), "1")
    if MPI.COMM_WORLD.size == 1 and promised != "1":
        raise _wrong_launcher(
            f"the launcher started {promised} ranks, but to {vendor} each is alone"
        )
    return MPI.COMM_WORLD


def _wrong_launcher(symptom: str) -> InputError:
    if not is_first_process():
        time.sleep(2)  # the first exit ends the job, and rank 0 has yet to explain
    own = Path(sys.executable).with_name("mpirun")
    launcher = own if own.exists() else "the mpirun of the MPI that mpi4py was built with"
    return InputError(f"{symptom}. Use {launcher}, or give srun the matching --mpi option.")

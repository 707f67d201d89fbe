"""The software that an answer depends on."""

import functools
import importlib.metadata
import platform

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from femcache.fem import compat
from femcache.support.errors import InputError


@functools.cache
def versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    return {
        **{name: importlib.metadata.version(name) for name in ("femcache", "numpy", "numba")},
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
    }


def require_supported() -> None:
    """Refuse a DOLFINx that femcache cannot run on."""
    if compat.RELEASE < compat.OLDEST or PETSc.ScalarType is not np.float64:
        raise InputError(
            f"DOLFINx {dolfinx.__version__} with {PETSc.ScalarType.__name__} scalars is installed. "
            "Use 0.9, 0.10 or 0.11, built for real double precision."
        )

"""Compiling forms and kernels, safely under concurrent jobs and after a killed one."""

import fcntl
import functools
import hashlib
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numba
from numba.core import errors
from numba.extending import register_jitable

from femcache.compiler_cache import cache_folder, numba_caching_in
from femcache.errors import InputError
from femcache.fem import compat
from femcache.fem.snapshot import Snapshot
from femcache.models.own import reach
from femcache.models.own.guard import unguarded

# Without Numba's runtime a kernel cannot allocate, and counts no references in its loops.
_OPTIONS = {"fastmath": True, "error_model": "numpy", "_nrt": False}
_UNCOMPILABLE = (
    errors.TypingError,
    errors.UnsupportedError,
    getattr(errors, "UnsupportedBytecodeError", errors.UnsupportedError),  # not in older Numbas
)


def inline(function: Any) -> Any:
    """A function that kernels can call. A user's is taken with the values that it reads now."""
    function = unguarded(function)
    if (own := reach.python_function(function)) and reach.package_of(own) != "femcache":
        function = Snapshot(own).function
    return register_jitable(forceinline=True, **_OPTIONS)(function)


@contextmanager
def _locked(name: str) -> Iterator[Path]:
    """A cache folder that no other process is using. The lock dies with its process."""
    root = cache_folder()
    with (root / f"{name}.lock").open("a") as lock:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield root / name


def compile_form(form: Any) -> Any:
    """`dolfinx.fem.form`, healing a cache that a killed compilation left stale."""
    with _locked("forms") as folder:
        # Each rank loads for itself, so that the cache may be local to its host.
        options = {"cache_dir": folder, "timeout": 1}
        load = functools.partial(compat.form, form, jit_options=options, jit_comm=MPI.COMM_SELF)
        try:
            return load()
        except Exception:
            shutil.rmtree(folder, ignore_errors=True)
        try:
            return load()
        except Exception as error:
            raise InputError(
                f"the form compiler failed ({error}). It needs a C compiler and the headers of "
                "libc and Python; femcache doctor checks them."
            ) from error


def compile_kernel(kernel: Any, signature: str) -> Any:
    """Compile a function with Numba, or load it from the cache."""
    # Numba notices changes only to the kernel's own file, and not to a model's.
    fingerprint = hashlib.sha256(f"{signature} {_OPTIONS} {reach.fingerprint(kernel)}".encode())
    # A file for each variant: Numba's index of several is not safe against a kill.
    kernel.__qualname__ = f"{kernel.__name__}_{fingerprint.hexdigest()[:16]}"
    jit = numba.njit(signature, cache=True, **_OPTIONS)
    with _locked("kernels") as folder, numba_caching_in(folder):
        try:
            return jit(kernel)
        except _UNCOMPILABLE as error:
            raise InputError(
                "Numba cannot compile the cost and the minimiser of the model's ControlCost. Use "
                f"only arithmetic and NumPy's elementwise functions.\n{str(error)[:2000]}"
            ) from None
        except Exception:
            shutil.rmtree(folder, ignore_errors=True)
            return jit(kernel)

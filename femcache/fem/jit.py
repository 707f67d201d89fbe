"""Compiling forms and kernels, safely under concurrent jobs and after a killed one."""

import hashlib
import inspect
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import numba
import numpy as np
from dolfinx import fem, jit
from numba.core import errors
from numba.extending import register_jitable

from femcache.compiler_cache import cache_entry, compile_once, numba_caching_in, numba_key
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


def compile_form(form: Any) -> Any:
    """`dolfinx.fem.form`, through the cache. Each rank loads for itself, so that may be local."""

    def options(folder: Path) -> dict[str, Any]:
        return {"cache_dir": folder, "timeout": 1}

    def load(folder: Path) -> None:
        with _explained():
            fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": np.float64}, options(folder))

    settings = (ffcx.get_options(), jit.get_options(options(Path())))
    toolchain = (ffcx.__version__, sysconfig.get_config_vars("CFLAGS", "SOABI"))
    compile_once(entry := cache_entry("forms", form.signature(), settings, toolchain), load)
    # Binding the code to a mesh may wait for other ranks, so it comes after the claim has gone.
    try:
        return compat.form(form, options(entry), MPI.COMM_SELF)
    except Exception:  # the entry was replaced this instant, or could not be stored
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as private, _explained():
            return compat.form(form, options(Path(private)), MPI.COMM_SELF)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise InputError(
            f"the form compiler failed ({error}). It needs a C compiler and the headers of "
            "libc and Python; femcache doctor checks them."
        ) from error


def compile_kernel(kernel: Any, signature: str) -> Any:
    """Compile a function with Numba, or load it from the cache."""
    # Numba notices changes only to the kernel's own file, and not to a model's.
    fingerprint = hashlib.sha256(f"{signature} {_OPTIONS} {reach.fingerprint(kernel)}".encode())
    kernel.__qualname__ = f"{kernel.__name__}_{fingerprint.hexdigest()[:16]}"

    def load(folder: Path) -> Any:
        with numba_caching_in(folder):
            return numba.njit(signature, cache=True, **_OPTIONS)(kernel)

    source = numba_key(Path(inspect.getfile(kernel)))
    try:
        return compile_once(cache_entry("kernels", kernel.__qualname__, source), load)
    except _UNCOMPILABLE as error:
        raise InputError(
            "Numba cannot compile the cost and the minimiser of the model's ControlCost. Use "
            f"only arithmetic and NumPy's elementwise functions.\n{str(error)[:2000]}"
        ) from None

"""Compiling forms and kernels, safely under concurrent jobs and after a killed one."""

import fcntl
import functools
import hashlib
import inspect
import marshal
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numba
from dolfinx import fem
from numba.extending import register_jitable

from femcache.compiler_cache import cache_folder, numba_caching_in
from femcache.errors import InputError

# Without Numba's runtime a kernel cannot allocate, and counts no references in its loops.
_OPTIONS = {"fastmath": True, "error_model": "numpy", "_nrt": False}

inline = register_jitable(forceinline=True, **_OPTIONS)
"""Marks a function for kernels to call."""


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
        load = functools.partial(fem.form, form, jit_options=options, jit_comm=MPI.COMM_SELF)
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
    fingerprint = hashlib.sha256(f"{signature} {_OPTIONS}".encode() + _identity(kernel))
    # A file for each variant: Numba's index of several is not safe against a kill.
    kernel.__qualname__ = f"{kernel.__name__}_{fingerprint.hexdigest()[:16]}"
    jit = numba.njit(signature, cache=True, **_OPTIONS)
    with _locked("kernels") as folder, numba_caching_in(folder):
        try:
            return jit(kernel)
        except numba.TypingError as error:
            raise InputError(
                "Numba cannot compile the cost and the minimiser of the model's ControlCost. Use "
                f"only arithmetic and NumPy's elementwise functions.\n{str(error)[:2000]}"
            ) from None
        except Exception:
            shutil.rmtree(folder, ignore_errors=True)
            return jit(kernel)


def _identity(function: Any) -> bytes:
    """What Numba freezes into compiled code: the source, and what that reads from outside."""
    try:
        source = inspect.getsource(function).encode()
    except OSError:
        source = marshal.dumps(function.__code__)
    outer = inspect.getclosurevars(function)
    # Sorted, because newer Pythons list the globals in an order that changes from run to run.
    values = [value for _, value in sorted({**outer.globals, **outer.nonlocals}.items())]
    return source + b"".join(
        _identity(value) if inspect.isfunction(value) else repr(value).encode()
        for value in values
        if not (inspect.ismodule(value) or value is function)
    )

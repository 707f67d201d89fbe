"""Compiling UFL forms safely under concurrent jobs."""

import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import numpy as np
from dolfinx import fem, jit

from femcache.solver import compat
from femcache.support.compiler_cache import cache_entry, compile_once
from femcache.support.errors import InputError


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

"""Compiling UFL forms safely under concurrent jobs, and the form of an axis's own motion."""

import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import numpy as np
import ufl
from dolfinx import fem, jit
from petsc4py import PETSc

from femcache.solver import compat
from femcache.support.compiler_cache import cache_entry, compile_once
from femcache.support.errors import InputError

_VERTICES = {"quadrature_rule": "vertex", "quadrature_degree": 1}  # lumps the mass matrix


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


def generator_form(space: Any, drift: np.ndarray, diffusion: np.ndarray) -> Any:
    """∫ (drift · ∇u) w − Σ diffusion ∂u ∂w, with one number for each axis. Reflection is natural.

    A row is the generator at its vertex, so it can be scaled by coefficients that vary.
    """
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    # As constants, the parameters leave one compiled form to serve every problem.
    b, d = (fem.Constant(space.mesh, np.array(each, float)) for each in (drift, diffusion))
    integrand = sum((b[k] * w - d[k] * w.dx(k)) * u.dx(k) for k in range(len(drift)))
    return compile_form(integrand * ufl.dx(metadata=_VERTICES))


def input_numbers(space: Any) -> np.ndarray:
    """For each local row of an assembled form, the number of its vertex in the mesh's input."""
    dofs, geometry = space.dofmap.index_map, space.mesh.geometry
    numbers = np.empty(dofs.size_local + dofs.num_ghosts, dtype=PETSc.IntType)
    numbers[space.dofmap.list] = geometry.input_global_indices[compat.geometry_nodes(space.mesh)]
    return numbers

"""PETSc's options: the case's over the environment's over a scheme's defaults."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from femcache.errors import InputError

SOURCES = "solver.petsc or PETSC_OPTIONS"


def has_solver_options(given: str) -> bool:
    """Whether the case gives options, or the environment any for linear solves."""
    names = PETSc.Options().getAll()
    return bool(given.strip()) or any(name.startswith(("ksp_", "pc_", "sub_")) for name in names)


@contextmanager
def petsc_options(defaults: Mapping[str, object], given: str) -> Iterator[None]:
    """Fill PETSc's database for a while, and explain any error that PETSc raises meanwhile."""
    database = PETSc.Options()
    before = database.getAll()
    try:
        database.insertString(given)
        # Another preconditioner is rarely exact, and needs a Krylov method round it.
        krylov = "gmres" if database.hasName("pc_type") else "preonly"
        for name, value in {"ksp_type": krylov, **defaults}.items():
            if not database.hasName(name):
                database[name] = value
        yield
    except PETSc.Error as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"PETSc refuses its options ({reason}). Fix {SOURCES}.") from None
    finally:
        for name, value in database.getAll().items():
            if name not in before:
                database.delValue(name)
            elif value != before[name]:
                database[name] = before[name]


def require_exact(solver: Any, matrix: Any) -> None:
    """Refuse options, such as a lone inexact preconditioner, that give wrong answers in silence."""
    with ExitStack() as stack:
        wanted, found, residual = vectors = [matrix.createVecLeft() for _ in range(3)]
        for vector in vectors:
            stack.callback(vector.destroy)
        wanted.array[:] = 2 + np.sin(np.arange(*wanted.owner_range))
        solver.solveTranspose(wanted, found)  # not every preconditioner can
        solver.solve(wanted, found)
        matrix.mult(found, residual)
        residual.axpy(-1.0, wanted)
        error = residual.norm() / wanted.norm()
    if not error < 1e-7:
        raise InputError(
            f"with these PETSc options a linear solve leaves a residual of {error:.1e}. "
            f"Choose an exact solver or a smaller -ksp_rtol, in {SOURCES}."
        )

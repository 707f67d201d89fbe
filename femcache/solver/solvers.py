"""PETSc's solvers. The method's options overrule the environment's, and those the defaults."""

import ctypes
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
from petsc4py import PETSc

from femcache.solver.method import Plan
from femcache.support.errors import InputError

SOURCES = "solver.petsc or PETSC_OPTIONS"

_REDUNDANT_UNKNOWNS = 20_000  # up to these, each rank factoring all beats sharing the work
_MOST_FACTORS = 4e9  # bytes of exact factors. Larger ones take hours, on however many ranks
_ENTRY_BYTES = 16  # of a factor's entry
_INCOMPLETE_FILL = 5  # the entries of ILU(2) over the matrix's
_TOLERANCES = ("ksp_rtol", "ksp_atol", "snes_rtol", "snes_atol", "snes_stol")
_READ_AT_EXIT = ("-log_", "-options_", "-malloc_", "-memory_", "-objects_", "-citations")
# An option with its value, or a word that belongs to none.
_OPTION = re.compile(r"""(-[a-z]\S*)(?:\s+(?!-[a-z])(?:"[^"]*"|'[^']*'|\S+))?|(\S+)""", re.I)

# What has become of the options during a solve. PETSc's own database is global too.
_read: set[str] = set()
_overruled: set[str] = set()


class Tolerances:
    """The tolerances in PETSc's database. They may tighten a solver's own, and never loosen it."""

    def __init__(self) -> None:
        database = PETSc.Options()
        self._given = {n: database.getReal(n) for n in _TOLERANCES if database.hasName(n)}

    def __call__(self, solver: str, **needed: float) -> dict[str, float]:
        """The arguments of `setTolerances` for "ksp" or "snes", given those that are needed."""
        chosen = {}
        for kind, own in needed.items():
            given = self._given.get(name := f"{solver}_{kind}", own)
            chosen[kind] = min(given, own)
            if given > own:
                _overruled.add(f"-{name}")
        return chosen


class Newton:
    """Newton's method by PETSc's SNES, whose linear solver also serves the transposed systems.

    It starts with incomplete factors unless it is `direct`, and can `fall_back` on better ones.

    Args:
        residual, linearise: SNES's callbacks, for the function and for its `matrices`.
        matrices: The derivative, and the sparse matrix that preconditions it.
        defaults: The scheme's PETSc options.
        plan: It has the user's options, and the memory that is left for factors.
        configured: Called whenever the options have been applied, while they are still in force.
    """

    def __init__(
        self,
        residual: Callable[[Any, Any, Any], None],
        linearise: Callable[..., None],
        matrices: tuple[Any, Any],
        direct: bool,
        defaults: Mapping[str, object],
        plan: Plan,
        configured: Callable[[], None],
    ) -> None:
        self.direct, self._defaults, self._options = direct, dict(defaults), plan.method.options
        # PETSc's own threshold is absolute, and would depend on the unit of time.
        self._defaults |= {f"{x}pc_factor_zeropivot": 1e-300 for x in ("", "sub_", "redundant_")}
        self._configured, self._watched = configured, has_solver_options(self._options)
        self._plan, self._sparse, self._strengthened = plan, matrices[1], False
        self.residual = matrices[1].createVecRight()
        self.snes = PETSc.SNES().create(self.residual.comm)
        self._refusal: InputError | None = None

        def guarded(snes: Any, unknown: Any, out: Any) -> None:
            try:
                residual(snes, unknown, out)
            except InputError as error:  # raised through PETSc, it would leave the vectors locked
                self._refusal = self._refusal or error
                out.set(np.nan)

        self.snes.setFunction(guarded, self.residual)
        self.snes.setJacobian(linearise, *matrices)
        self.ksp = self.snes.getKSP()

    def configure(self) -> None:
        """Apply PETSc's options, or refuse them."""
        alone = self.residual.comm.size == 1
        exact = "lu" if alone or self.residual.size > _REDUNDANT_UNKNOWNS else "redundant"
        factors = exact if self.direct else "ilu" if alone else "asm"
        with petsc_options({"pc_type": factors, **self._defaults}, self._options):
            self.snes.setFromOptions()
            self.tightest = Tolerances()
            if self.ksp.type == "gmres":
                self.ksp.setPCSide(PETSc.PC.Side.RIGHT)  # so that it measures the true residual
            self._configured()

    def solve(self, load: Any, unknown: Any, forcing: float, tolerance: float = 0.0) -> bool:
        """Solve F(unknown) = load from the given guess, and say whether SNES has converged.

        Args:
            forcing: What each step's linear solve may leave of the residual.
            tolerance: Of the residual's norm, unless the scheme has a test of its own.
        """
        wanted = self.tightest("snes", atol=tolerance, rtol=0.0, stol=0.0) if tolerance else {}
        self.snes.setTolerances(**wanted)
        self.ksp.setTolerances(**self.tightest("ksp", rtol=forcing, atol=wanted.get("atol", 0) / 4))
        with self._solving():
            try:
                self.snes.solve(load, unknown)
            except PETSc.Error as error:  # which wraps whatever a callback raises
                raise error.__cause__ or error from None
        if refusal := self._refusal:
            self._refusal = None
            raise refusal
        stuck = self.snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
        if stuck and self.fall_back():
            return self.solve(load, unknown, forcing, tolerance)
        return bool(self.snes.reason > 0)

    def solve_transposed(self, load: Any, unknown: Any, tolerance: float) -> bool:
        """Solve with the transposed derivative, and say whether that has converged."""
        self.ksp.setTolerances(**self.tightest("ksp", rtol=tolerance, atol=0.0))
        with self._solving():
            self.ksp.solveTranspose(load, unknown)
        return bool(self.ksp.reason >= 0)

    def fall_back(self) -> bool:
        """After a linear solve has failed, take better factors. False if none are left that fit.

        Exact ones fill in faster than the mesh grows, as by nested dissection (George, SIAM J.
        Numer. Anal. 10, 1973). So a large mesh gets incomplete ones with more fill and overlap.
        """
        plan, unknowns = self._plan, self.residual.size
        size = _ENTRY_BYTES * self._sparse.getInfo()["nz_used"]
        dimension, spare = len(plan.problem.axes), plan.available - plan.memory
        fill = max(math.log2(unknowns), 2 * unknowns ** (1 - 2 / dimension))
        if self.direct or self._strengthened:
            return False
        if fill * size <= min(spare, _MOST_FACTORS):
            self.direct = True
        elif _INCOMPLETE_FILL * size <= spare:
            levels = "pc_factor_levels" if self.residual.comm.size == 1 else "sub_pc_factor_levels"
            self._defaults |= {levels: 2, "pc_asm_overlap": 2, "ksp_max_it": 5000}
            self._strengthened = True
            self.ksp.pc.setType("none")  # or it would keep its factors' pattern
        else:
            return False
        self.configure()
        return True

    def destroy(self) -> None:
        for item in (self.ksp, self.snes, self.residual):
            item.destroy()

    def _solving(self) -> AbstractContextManager[None]:
        """The options again, if need be, since PETSc reads some only as it solves.

        Those are -snes_view and its like, and all that are for the blocks of additive Schwarz.
        """
        needed = self._watched or self.residual.comm.size > 1
        return petsc_options(self._defaults, self._options) if needed else nullcontext()


def start_watching() -> None:
    """Forget what earlier solves made of the options."""
    _read.clear()
    _overruled.clear()


def unheeded(given: str) -> list[str]:
    """Warnings for the options that have had no effect since `start_watching`."""
    ambient = _names(os.environ.get("PETSC_OPTIONS", ""))
    names = _names(given) + [name for name in ambient if not name.startswith(_READ_AT_EXIT)]
    unread = [name for name in names if not (name.lower() in _read or _was_read(name))]
    told = [
        f"no solver read the PETSc option {name}, so it had no effect. It is misspelt, or this "
        f"scheme has no use for it. Correct it or remove it, in {SOURCES}."
        for name in dict.fromkeys(unread)
    ]
    return told + [
        f"the PETSc option {name} is looser than some solves need, and those kept their own "
        "tolerance. Remove it, and raise solver.tolerance to save work."
        for name in sorted(_overruled)
    ]


def _names(options: str) -> list[str]:
    return [name or stray for name, stray in _OPTION.findall(options)]


def _was_read(name: str) -> bool:
    """Only the latest petsc4py wraps this function, so it is called in the library itself."""
    used = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name[1:].encode(), ctypes.byref(used))
    return name.startswith("-") and bool(used.value)


def has_solver_options(given: str) -> bool:
    """Whether the method gives options, or the environment any for linear solves."""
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
        _read.update(name.lower() for name in _names(given) if _was_read(name))
        for name, value in database.getAll().items():
            if name not in before:
                database.delValue(name)
            elif value != before[name]:
                database[name] = before[name]


def require_converged(solver: Any, load: Any, cure: str) -> None:
    """Refuse to go on from a failed linear solve. A load that overflowed is the agent's fault."""
    if solver.reason < 0 and np.isfinite(load.norm()):
        reason = next(k for k, v in vars(PETSc.KSP.ConvergedReason).items() if v == solver.reason)
        raise InputError(f"a linear solve failed with {reason}. {cure}")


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

"""The weak form as PETSc matrices and vectors, and Newton's method on them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg.blas import daxpy

from femcache.solver import compat
from femcache.solver.forms import compile_form
from femcache.solver.galerkin.domain import Domain
from femcache.solver.galerkin.form import WeakForm
from femcache.solver.galerkin.varying import VaryingTerms, entry_keys
from femcache.solver.method import Plan
from femcache.solver.solvers import Newton, require_converged, require_exact

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN

_DIRECT_UNKNOWNS = (math.inf, 1_000, 500)  # by dimension: up to these, exact factors are faster
_PATIENCE = 40  # iterations that cost about as much as new factors
_FORCING = 1e-4  # what a linear solve leaves of the residual: its iterations against Newton's steps


class Operator:
    """F(v) = M v / step − motion + Σ speed · penalty − the varying terms, and its derivative.

    Each rank holds its own cells' part of every matrix, as arrays of entries on one pattern. So
    their sums are cheap, and PETSc adds the ranks' parts up only for the derivative.

    Args:
        axes: Those whose drift is in the Hamiltonian, by their numbers.
        links: Whether each mode can be left for each other. The diagonal is true.

    Attributes:
        fixed: This rank's part of the terms that `prepare` has fixed.
        mass: The mass matrix M.
        jacobian: The derivative of F, as `linearise` last left it.
        lagged: An earlier one, to precondition with.
    """

    def __init__(
        self, form: WeakForm, domain: Domain, axes: Iterable[int], links: np.ndarray
    ) -> None:
        self._domain, size = domain, len(domain.plain.points)
        cells, parts = _own_part(form.mass, size, 0.0), [_own_part(form.motion, size)]
        for k in axes:
            form.speeds.value[:] = np.arange(len(form.speeds.value)) == k
            parts.append(_own_part(form.penalty, size))
        self.fixed, self._parts = _aligned(cells, parts, links)
        self._norms = [math.sqrt(domain.total(part @ part)) for part in self._parts]
        self._entries = np.empty_like(self.fixed.data)

        mass = _copied(cells, np.eye(len(links)))
        self.mass, self.jacobian = _shared(domain, mass), _shared(domain, self.fixed)
        compat.set_entries(self.mass, mass.data)
        compat.set_entries(self.jacobian, self._parts[0])
        self.lagged = self.jacobian.copy()

    def prepare(self, step: float, speeds: Sequence[float]) -> float:
        """Fix the step and the speeds, and give the size of the terms that F then sums."""
        factors, entries = [1 / step, -1.0, *speeds], self.fixed.data
        np.multiply(self._parts[0], factors[0], out=entries)
        for factor, part in zip(factors[1:], self._parts[1:], strict=True):
            daxpy(part, entries, a=factor)
        return float(np.linalg.norm(np.multiply(factors, self._norms)))

    def evaluate(self, varying: VaryingTerms, value: np.ndarray, out: Any) -> None:
        """Write F. The varying terms must have been steered by `value`."""
        varying.subtract_hamiltonian(loads := self.fixed @ value)
        out.array[:] = self._domain.from_ghosts(loads)

    def linearise(self, varying: VaryingTerms) -> None:
        np.copyto(self._entries, self.fixed.data)
        varying.subtract_derivative(self._entries)
        compat.set_entries(self.jacobian, self._entries)

    def renew(self) -> None:
        self.jacobian.copy(self.lagged, _SAME)

    def lag_mass(self) -> None:
        """Make `lagged` the mass matrix, which any sound solver can invert."""
        compat.set_entries(self.jacobian, self._parts[0])
        self.renew()

    def project(self, masses: Any, field: Any) -> None:
        """Solve M field = masses."""
        solver = PETSc.KSP().create(self.mass.comm)
        solver.setOperators(self.mass)
        solver.setType("cg")
        solver.pc.setType("jacobi")
        solver.setTolerances(rtol=1e-14)
        try:
            solver.solve(masses, field)
            require_converged(solver, masses, "The mesh has nearly flat cells. Mend mesh.file.")
        finally:
            solver.destroy()

    def destroy(self) -> None:
        for matrix in (self.mass, self.jacobian, self.lagged):
            matrix.destroy()


def _own_part(form: Any, size: int, slight: float = 1e-14) -> sparse.csr_array:
    """What this rank's cells and facets add to a form's matrix, over its first `size` nodes.

    A facet integral links all nodes of two cells, mostly by zeros on a box. So entries that are
    `slight` beside the largest in their row are left out.
    """
    matrix = fem.assemble_matrix(compile_form(form))
    starts, columns, entries = matrix.indptr, matrix.indices, matrix.data
    sizes = np.abs(np.append(entries, 0.0))
    least = (slight * np.maximum.reduceat(sizes, starts[:-1])).repeat(np.diff(starts))
    kept = np.flatnonzero((sizes[:-1] > least if slight else True) & (columns < size))
    layout = columns[kept], np.searchsorted(kept, starts).astype(columns.dtype)
    return sparse.csr_array((entries[kept], *layout), (size, size))


def _copied(part: sparse.csr_array, modes: np.ndarray) -> sparse.csr_array:
    """A matrix on one copy of the mesh, on those of all the modes that are linked."""
    if len(modes) == 1:
        return part
    return sparse.kron(part, sparse.coo_array(modes), "coo").tocsr()


def _aligned(
    mass: sparse.csr_array, parts: list[sparse.csr_array], links: np.ndarray
) -> tuple[sparse.csr_array, list[np.ndarray]]:
    """One pattern for all copies of the mesh, and the entries on it of matrices on one."""

    def marked(part: sparse.csr_array, modes: np.ndarray) -> sparse.csr_array:
        ones = sparse.csr_array((np.ones(part.nnz, bool), part.indices, part.indptr), part.shape)
        return _copied(ones, modes)

    alone = np.eye(len(links), dtype=bool)
    pattern = sum((marked(part, alone) for part in parts), marked(mass, links))
    pattern.sort_indices()
    keys, found = entry_keys(pattern), []
    for part in (_copied(each, alone) for each in (mass, *parts)):
        found.append(np.zeros(len(keys)))
        found[-1][np.searchsorted(keys, entry_keys(part))] = part.data
    return pattern.astype(float), found


def _shared(domain: Domain, part: sparse.csr_array) -> Any:
    """A PETSc matrix that sums the ranks' parts, and takes their entries in that order."""
    numbers = domain.global_numbers().astype(PETSc.IntType)
    rows, columns = numbers.repeat(np.diff(part.indptr)), numbers[part.indices]
    return compat.coo_matrix(domain.comm, domain.owned, rows, columns)


class LaggedNewton(Newton):
    """Newton's method with a lagged preconditioner (Knoll and Keyes, J. Comput. Phys. 193, 2004).

    The matrix changes little from one stage to the next. So its factors are kept, as GMRES's
    preconditioner, until the extra iterations would have paid for new ones.

    Args:
        steer: Brings the varying terms up to date with a vector, and gives that with its ghosts.
    """

    def __init__(
        self,
        operator: Operator,
        varying: VaryingTerms,
        plan: Plan,
        steer: Callable[[Any], np.ndarray],
    ) -> None:
        def residual(_: Any, value: Any, out: Any) -> None:
            operator.evaluate(varying, steer(value), out)

        dimension = len(plan.problem.axes)
        defaults: dict[str, object] = {
            "snes_max_it": 25,
            "ksp_max_it": 200,
            "ksp_gmres_restart": 50,
        }
        defaults |= {"ksp_type": "gmres"} if dimension > 1 else {}
        matrices = operator.jacobian, operator.lagged
        direct = operator.mass.size[0] <= _DIRECT_UNKNOWNS[dimension - 1]
        super().__init__(residual, self._linearise, matrices, direct, defaults, plan, self._check)
        self._operator, self._varying, self._fresh = operator, varying, False
        self._best_rate = self._wasted = self._patience = math.inf

    def primal(self, load: Any, value: Any, tolerance: float) -> bool:
        """Solve F(value) = load from the given value, and say whether that succeeded."""
        # Some types, such as ksponly, report success whatever is left.
        self.ksp.setInitialGuessNonzero(False)
        return self.solve(load, value, _FORCING, tolerance) and self.snes.norm <= tolerance

    def adjoint(self, load: Any, density: Any, tolerance: float) -> Any:
        """Solve with the transposed derivative from a guess. Give the residual, or None."""
        self._linearise()
        self.ksp.setInitialGuessNonzero(self.ksp.type != "preonly")
        if not self.solve_transposed(load, density, tolerance):
            density.zeroEntries()
            return self.adjoint(load, density, tolerance) if self.fall_back() else None
        self._operator.jacobian.multTranspose(density, self.residual)
        self.residual.aypx(-1.0, load)
        return self.residual

    def fall_back(self) -> bool:
        """Factors that are old are renewed first."""
        if self._fresh:
            return super().fall_back()
        self._wasted = math.inf
        return True

    def _check(self) -> None:
        """Try the options on the mass matrix."""
        mass = self._operator.mass
        self.ksp.setConvergenceHistory(length=256, reset=True)
        self.ksp.setInitialGuessNonzero(False)
        self.ksp.setTolerances(rtol=1e-10, atol=0.0)
        self._operator.lag_mass()
        self.ksp.setOperators(mass, self._operator.lagged)
        require_exact(self.ksp, mass)
        self._patience, self._wasted = 0 if self.ksp.type == "preonly" else _PATIENCE, math.inf

    def _linearise(self, *_: Any) -> None:
        self._count_last_solve()
        self._operator.linearise(self._varying)
        self._fresh = self._wasted >= self._patience
        if self._fresh:
            self._operator.renew()
            self._best_rate, self._wasted = math.inf, 0.0
        self.ksp.setOperators(self._operator.jacobian, self._operator.lagged)

    def _count_last_solve(self) -> None:
        """Add up the iterations that the factors' age has cost, from the rate of convergence."""
        history = self.ksp.getConvergenceHistory()
        if len(history) > 1 and 0 < history[-1] < history[0]:
            iterations, digits = len(history) - 1, math.log10(history[0] / history[-1])
            self._best_rate = min(self._best_rate, iterations / digits)
            self._wasted += iterations - self._best_rate * digits

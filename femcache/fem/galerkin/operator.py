"""The weak form as PETSc matrices and vectors, and Newton's method on them."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from femcache.fem.forms import compile_form
from femcache.fem.galerkin.domain import Domain
from femcache.fem.galerkin.form import WeakForm
from femcache.fem.galerkin.varying import VaryingTerms
from femcache.fem.solvers import Newton, require_converged, require_exact

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN

_DIRECT_UNKNOWNS = (math.inf, 1_000, 500)  # by dimension: up to these, exact factors are faster
_PATIENCE = 40  # iterations that cost about as much as new factors
_FORCING = 1e-4  # what a linear solve leaves of the residual: its iterations against Newton's steps


class Operator:
    """F(v) = M v / step − motion + Σ speed · penalty − the varying terms, and its derivative.

    Args:
        axes: Those whose drift is in the Hamiltonian, by their numbers.

    Attributes:
        mass: The mass matrix M.
        jacobian: The derivative of F, as `VaryingTerms.linearise` last left it.
        assembled: The same as a sparse matrix, as `assemble` last left it.
    """

    def __init__(
        self, form: WeakForm, domain: Domain, varying: VaryingTerms, axes: Iterable[int]
    ) -> None:
        self._domain, self.varying = domain, varying
        parts = [_rows(form.mass), _rows(form.motion)]
        for k in axes:
            form.speeds.value[:] = np.arange(len(form.speeds.value)) == k
            parts.append(_rows(form.penalty))
        self.mass, self._inertia, self._motion, *self._penalties = _aligned(
            domain, parts, varying.links
        )
        self._fixed, self.assembled = self._inertia.duplicate(), self._inertia.duplicate()
        numbering = PETSc.LGMap().create(
            domain.global_numbers().astype(PETSc.IntType), comm=domain.comm
        )
        self.assembled.setLGMap(numbering, numbering)
        numbering.destroy()
        context = _Derivative(domain, self._fixed, varying)
        self.jacobian = PETSc.Mat().createPython(self.mass.sizes, context, self.mass.comm)

    def prepare(self, step: float, speeds: Iterable[float]) -> float:
        """Fix the step and the speeds, and give the size of the terms that F then sums."""
        self._inertia.copy(self._fixed, _SAME)
        self._fixed.scale(1 / step)
        self._fixed.axpy(-1.0, self._motion, _SAME)
        for speed, penalty in zip(speeds, self._penalties, strict=True):
            self._fixed.axpy(speed, penalty, _SAME)
        return float(self._fixed.norm())

    def evaluate(self, value: Any, out: Any) -> None:
        """Write F. The varying terms must have been steered by `value`."""
        loads = self.varying.loads(self._domain.with_ghosts(value.array_r))
        self._fixed.mult(value, out)
        out.array[:] -= self._domain.from_ghosts(loads)

    def assemble(self) -> None:
        self._fixed.copy(self.assembled, _SAME)
        rows = self.varying.derivative
        layout = (each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices))
        self.assembled.setValuesLocalCSR(*layout, -rows.data, addv=True)
        self.assembled.assemble()

    def assemble_mass(self) -> None:
        """Make `assembled` the mass matrix, which any sound solver can invert."""
        self._inertia.copy(self.assembled, _SAME)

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
        fixed = (self.mass, self._inertia, self._motion, *self._penalties, self._fixed)
        for matrix in (*fixed, self.assembled, self.jacobian):
            matrix.destroy()


def _rows(form: Any) -> sparse.csr_array:
    """This rank's rows of a form's matrix, with the columns' global numbers."""
    matrix = petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    rows = sparse.csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1]))
    matrix.destroy()
    return rows


def _aligned(domain: Domain, parts: list[sparse.csr_array], links: np.ndarray) -> list[Any]:
    """The mass matrix, and then all with one pattern of entries, so that sums of them are cheap.

    A facet integral links all nodes of two cells, mostly by zeros on a box. Those are left out.

    Args:
        parts: The mass matrix and others, on one copy of the mesh.
        links: Which modes the varying terms join.
    """

    def copied(part: sparse.csr_array, modes: np.ndarray) -> sparse.csr_array:
        return part if len(modes) == 1 else sparse.kron(part, sparse.csr_array(modes), "csr")

    def create(part: sparse.csr_array, pattern: sparse.csr_array) -> Any:
        layout = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType))
        csr = (*layout, part[pattern.nonzero()])
        return PETSc.Mat().createAIJ([(domain.owned, None)] * 2, csr=csr, comm=domain.comm)

    mass, alone = parts[0], np.eye(len(links), dtype=bool)
    cells = sparse.csr_array((np.ones(mass.nnz, bool), mass.indices, mass.indptr), mass.shape)
    pattern = copied(cells, links)
    for part in parts[1:]:
        sizes = abs(part)
        largest = sizes.max(axis=1).toarray().ravel().repeat(np.diff(sizes.indptr))
        sizes.data = sizes.data > 1e-14 * largest
        pattern = pattern + copied(sizes, alone)
    pattern.eliminate_zeros()
    parts = [copied(part, alone) for part in parts]
    return [create(parts[0], copied(cells, alone)), *(create(part, pattern) for part in parts)]


class _Derivative:
    """The context of a PETSc matrix: `fixed`, less the derivative of the varying terms.

    They are summed into one matrix only to renew the preconditioner.
    """

    def __init__(self, domain: Domain, fixed: Any, varying: VaryingTerms) -> None:
        self._domain, self._fixed, self._varying = domain, fixed, varying

    def mult(self, _: Any, vector: Any, out: Any) -> None:
        self._fixed.mult(vector, out)
        self._subtract(self._varying.derivative, vector, out)

    def multTranspose(self, _: Any, vector: Any, out: Any) -> None:
        self._fixed.multTranspose(vector, out)
        self._subtract(self._varying.transposed, vector, out)

    def _subtract(self, matrix: Any, vector: Any, out: Any) -> None:
        out.array[:] -= self._domain.from_ghosts(matrix @ self._domain.with_ghosts(vector.array_r))


class LaggedNewton(Newton):
    """Newton's method with a lagged preconditioner (Knoll and Keyes, J. Comput. Phys. 193, 2004).

    The matrix changes little from one stage to the next. So its factors are kept, as GMRES's
    preconditioner, until the extra iterations would have paid for new ones.

    Args:
        steer: Brings the form up to date with a vector of nodal values.
    """

    def __init__(
        self, operator: Operator, dimension: int, options: str, steer: Callable[[Any], None]
    ) -> None:
        def residual(_: Any, value: Any, out: Any) -> None:
            steer(value)
            operator.evaluate(value, out)

        defaults: dict[str, object] = {
            "snes_max_it": 25,
            "ksp_max_it": 200,
            "ksp_gmres_restart": 50,
        }
        defaults |= {"ksp_type": "gmres"} if dimension > 1 else {}
        matrices = operator.jacobian, operator.assembled
        direct = operator.mass.size[0] <= _DIRECT_UNKNOWNS[dimension - 1]
        super().__init__(
            residual, self._linearise, matrices, direct, defaults, options, self._check
        )
        self._operator, self._fresh = operator, False
        self._best_rate = self._wasted = self._patience = math.inf

    def primal(self, load: Any, value: Any, tolerance: float) -> bool:
        """Solve F(value) = load from the given value, and say whether that succeeded."""
        # Some types, such as ksponly, report success whatever is left.
        return self.solve(load, value, _FORCING, tolerance) and self.snes.norm <= tolerance

    def adjoint(self, load: Any, density: Any, tolerance: float) -> Any:
        """Solve with the transposed derivative, and give the residual; None if that failed."""
        self._linearise()
        if not self.solve_transposed(load, density, tolerance):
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
        self.ksp.setTolerances(rtol=1e-10, atol=0.0)
        self._operator.assemble_mass()
        self.ksp.setOperators(mass, self._operator.assembled)
        require_exact(self.ksp, mass)
        self._patience, self._wasted = 0 if self.ksp.type == "preonly" else _PATIENCE, math.inf

    def _linearise(self, *_: Any) -> None:
        self._count_last_solve()
        self._operator.varying.linearise()
        self._fresh = self._wasted >= self._patience
        if self._fresh:
            self._operator.assemble()
            self._best_rate, self._wasted = math.inf, 0.0
        self.ksp.setOperators(self._operator.jacobian, self._operator.assembled)

    def _count_last_solve(self) -> None:
        """Add up the iterations that the factors' age has cost, from the rate of convergence."""
        history = self.ksp.getConvergenceHistory()
        if len(history) > 1 and 0 < history[-1] < history[0]:
            iterations, digits = len(history) - 1, math.log10(history[0] / history[-1])
            self._best_rate = min(self._best_rate, iterations / digits)
            self._wasted += iterations - self._best_rate * digits

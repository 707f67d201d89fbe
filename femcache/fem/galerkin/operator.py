"""The weak form as PETSc matrices and vectors, and Newton's method on them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from femcache.fem.forms import compile_form
from femcache.fem.galerkin.domain import Domain
from femcache.fem.galerkin.form import WeakForm
from femcache.fem.galerkin.points import Points, Walls
from femcache.fem.solvers import Newton, require_converged, require_exact

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN

_DIRECT_UNKNOWNS = (math.inf, 1_000, 500)  # by dimension: up to these, exact factors are faster
_PATIENCE = 40  # iterations that cost about as much as new factors
_FORCING = 1e-4  # what a linear solve leaves of the residual: its iterations against Newton's steps


class Operator:
    """F(v) = M v / step − control − motion + speed · penalty, and its derivative.

    The terms that never change are assembled once.

    Attributes:
        mass: The mass matrix M.
        jacobian: The derivative of F, which `action` applies.
        assembled: The same as a sparse matrix, as `assemble` last left it.
    """

    def __init__(
        self, terms: WeakForm, value: Any, domain: Domain, cells: Points, walls: Walls
    ) -> None:
        self._domain = domain
        mass, control, motion, penalty = (ufl.derivative(term, value) for term in terms)
        self._residual, self._derivative = compile_form(-terms.control), compile_form(-control)
        self.mass = _assembled(mass)
        self._inertia, self._motion, self._penalty = _aligned(
            self.mass, *map(_assembled, (motion, penalty))
        )
        self._fixed, self.assembled = self._inertia.duplicate(), self._inertia.duplicate()
        numbering = self.mass.getLGMap()[0]
        self.assembled.setLGMap(numbering, numbering)
        numbering.destroy()
        self.action = Action(domain, cells, walls, self._fixed)
        self.jacobian = PETSc.Mat().createPython(self.mass.sizes, self.action, self.mass.comm)

    def prepare(self, step: float, speed: float) -> float:
        """Fix the step and the speed, and give the size of the terms that F then sums."""
        self._inertia.copy(self._fixed, _SAME)
        self._fixed.scale(1 / step)
        self._fixed.axpy(-1.0, self._motion, _SAME)
        self._fixed.axpy(speed, self._penalty, _SAME)
        return float(self._fixed.norm())

    def evaluate(self, value: Any, out: Any) -> None:
        """Write F. The form's own value function must equal `value`."""
        loads = np.zeros(len(self._domain.local.points))
        fem.assemble_vector(loads, self._residual)
        self._fixed.mult(value, out)
        out.array[:] += self._domain.from_ghosts(loads)

    def assemble(self) -> None:
        self._fixed.copy(self.assembled, _SAME)
        petsc.assemble_matrix(self.assembled, self._derivative)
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
        fixed = (self.mass, self._inertia, self._motion, self._penalty, self._fixed)
        for matrix in (*fixed, self.assembled, self.jacobian):
            matrix.destroy()


def _assembled(form: Any) -> Any:
    matrix = petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    return matrix


def _aligned(mass: Any, *others: Any) -> list[Any]:
    """Copies with one pattern of entries, so that sums of them are cheap. `others` are freed.

    A facet integral links all nodes of two cells, mostly by zeros on a box. Those are left out.
    """
    shape = (mass.local_size[0], mass.size[1])
    parts = [sparse.csr_array(m.getValuesCSR()[::-1], shape) for m in (mass, *others)]
    pattern = sparse.csr_array(
        (np.ones(parts[0].nnz, bool), parts[0].indices, parts[0].indptr), shape
    )
    for matrix, part in zip(others, parts[1:], strict=True):
        matrix.destroy()
        sizes = abs(part)
        largest = sizes.max(axis=1).toarray().ravel().repeat(np.diff(sizes.indptr))
        sizes.data = sizes.data > 1e-14 * largest
        pattern = pattern + sizes
    layout = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType))
    places = pattern.nonzero()
    return [
        PETSc.Mat().createAIJ(mass.sizes, csr=(*layout, part[places]), comm=mass.comm)
        for part in parts
    ]


class Action:
    """The context of a PETSc matrix: `fixed`, less the derivative of the form's control term.

    Assembly takes as long as 40 to 100 products with the matrix, and a solve needs fewer than 10.
    So the term that changes is applied from the form's own quadrature points, and assembled only
    to renew the preconditioner.
    """

    def __init__(self, domain: Domain, cells: Points, walls: Walls, fixed: Any) -> None:
        self._domain, self._cells, self._walls, self._fixed = domain, cells, walls, fixed
        self._values = sparse.vstack([cells.values, walls.values], format="csr")
        self._gradients = sparse.vstack([cells.gradients, walls.gradients], format="csr")
        self._from_values, self._from_slopes = self._values.T, self._gradients.T
        self._weights = np.append(cells.weights, walls.weights)
        self._normals = np.append(0 * cells.weights, walls.normals)
        self._inside = len(cells.weights)

    def damp(self, viscosity: np.ndarray) -> None:
        """Take the viscosity. By parts, it also adds to the drift."""
        at_points, inside = self._values @ viscosity, self._inside
        self._viscous = self._weights * at_points
        self._viscous[inside:] = 0.0
        self._by_parts = self._normals * at_points
        self._by_parts[:inside] = -self._cells.weights * (self._cells.gradients @ viscosity)

    def update(self) -> None:
        """Take the drift that the form now has."""
        drift = np.append(self._cells.drifts, self._walls.drifts)
        self._drift = self._weights * drift + self._by_parts

    def mult(self, _: Any, vector: Any, out: Any) -> None:
        gradients = self._gradients @ self._domain.with_ghosts(vector.array_r)
        terms = self._from_slopes @ (self._viscous * gradients)
        terms -= self._from_values @ (self._drift * gradients)
        self._fixed.mult(vector, out)
        out.array[:] += self._domain.from_ghosts(terms)

    def multTranspose(self, _: Any, vector: Any, out: Any) -> None:
        field = self._domain.with_ghosts(vector.array_r)
        fluxes = self._viscous * (self._gradients @ field) - self._drift * (self._values @ field)
        self._fixed.multTranspose(vector, out)
        out.array[:] += self._domain.from_ghosts(self._from_slopes @ fluxes)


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
        self._operator.action.update()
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

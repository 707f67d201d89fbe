"""The weak form as PETSc matrices and vectors."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from femcache.fem.forms import compile_form
from femcache.fem.galerkin.action import Action
from femcache.fem.galerkin.form import Terms
from femcache.fem.galerkin.geometry.domain import Domain
from femcache.fem.galerkin.geometry.points import Points, Walls
from femcache.fem.options import require_converged

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class Operator:
    """F(v) = M v / step − control − motion + speed · penalty, and its derivative.

    The terms that never change are assembled once.

    Attributes:
        mass: The mass matrix M.
        jacobian: The derivative of F, which `action` applies.
        assembled: The same as a sparse matrix, as `assemble` last left it.
    """

    def __init__(
        self, terms: Terms, value: Any, domain: Domain, cells: Points, walls: Walls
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

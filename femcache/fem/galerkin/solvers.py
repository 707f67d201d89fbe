"""Newton's method for the value, and transposed solves for the density."""

import math
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from femcache.fem.galerkin.operator import SAME, Operator
from femcache.fem.options import petsc_options, require_exact

_DIRECT_NODES = {1: 10**9, 2: 1_000, 3: 500}  # up to these, factors beat ILU's iterations
_NEWTON = {"snes_max_it": 25, "ksp_max_it": 200, "ksp_gmres_restart": 50}
_REDUNDANT_NODES = 20_000
_PATIENCE = 30  # iterations that cost about as much as new factors
_FORCING = 1e-4  # what a Newton step's linear solve leaves of the residual


class Solvers:
    """PETSc's SNES, whose linear solver also serves the adjoint.

    The matrix changes little from one stage to the next. So its factors are kept, as GMRES's
    preconditioner, until the extra iterations would have paid for new ones.

    Args:
        steer: Brings the form up to date with a vector of nodal values.
    """

    def __init__(
        self, operator: Operator, dimension: int, options: str, steer: Callable[[Any], None]
    ) -> None:
        self._operator, self._dimension, self._options = operator, dimension, options
        matrix = operator.jacobian
        self._residual, self._factored = matrix.createVecRight(), matrix.duplicate()

        def residual(_: Any, value: Any, out: Any) -> None:
            steer(value)
            operator.evaluate(value, out)

        self._snes = PETSc.SNES().create(matrix.comm)
        self._snes.setFunction(residual, self._residual)
        self._snes.setJacobian(lambda *_: self._linearise(), matrix, self._factored)
        self._ksp = self._snes.getKSP()
        self._direct = matrix.size[0] <= _DIRECT_NODES[dimension]
        self._fewest, self._wasted = float("inf"), float("inf")
        self._configured = False

    def newton(self, load: Any, value: Any, tolerance: float) -> bool:
        """Solve F(value) = load from the given value, and say whether that succeeded."""
        if not self._configured:
            self._configure()
        self._snes.setTolerances(atol=tolerance)
        self._ksp.setTolerances(rtol=_FORCING, atol=tolerance / 4)
        self._snes.solve(load, value)
        if self._snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE and self._harden():
            return self.newton(load, value, tolerance)
        return bool(self._snes.reason > 0)

    def adjoint(self, load: Any, density: Any, tolerance: float) -> Any:
        """Solve with the transposed derivative, and give the residual; None if that failed."""
        self._linearise()
        self._ksp.setTolerances(rtol=tolerance, atol=0.0)
        self._ksp.solveTranspose(load, density)
        if self._ksp.reason < 0:
            return self.adjoint(load, density, tolerance) if self._harden() else None
        self._operator.jacobian.multTranspose(density, self._residual)
        self._residual.aypx(-1.0, load)
        return self._residual

    def destroy(self) -> None:
        for item in (self._ksp, self._snes, self._residual, self._factored):
            item.destroy()

    def _linearise(self) -> None:
        self._operator.linearise()
        self._count_last_solve()
        if self._wasted >= self._patience:
            self._operator.jacobian.copy(self._factored, SAME)
            self._fewest, self._wasted = float("inf"), 0.0
        self._ksp.setOperators(self._operator.jacobian, self._factored)

    def _count_last_solve(self) -> None:
        """Add up the iterations that the factors' age has cost, from the rate of convergence."""
        history = self._ksp.getConvergenceHistory()
        if len(history) > 1 and 0 < history[-1] < history[0]:
            digits = math.log10(history[0] / history[-1])
            self._fewest = min(self._fewest, (len(history) - 1) / digits)
            self._wasted += len(history) - 1 - self._fewest * digits

    def _harden(self) -> bool:
        """After a linear solve has failed, factor afresh, or else exactly. False if both were."""
        if self._wasted == 0 and self._direct:
            return False
        if self._wasted == 0:
            self._direct = True
            self._configure()
        self._wasted = float("inf")
        return True

    def _configure(self) -> None:
        matrix = self._operator.jacobian
        if not self._direct:
            linear = {"ksp_type": "gmres", "pc_type": "ilu" if matrix.comm.size == 1 else "asm"}
        else:
            # Every rank factoring a small matrix is faster than all of them sharing the work.
            shared = matrix.comm.size == 1 or matrix.size[0] > _REDUNDANT_NODES
            linear = {"pc_type": "lu" if shared else "redundant"}
            linear |= {"ksp_type": "gmres"} if self._dimension > 1 else {}
        with petsc_options(_NEWTON | linear, self._options):
            self._snes.setTolerances(rtol=0.0, stol=0.0)
            self._snes.setFromOptions()
            if self._ksp.type == "gmres":
                self._ksp.setPCSide(PETSc.PC.Side.RIGHT)
            self._ksp.setConvergenceHistory(length=256, reset=True)
            self._patience = 0 if self._ksp.type == "preonly" else _PATIENCE
            self._wasted = float("inf")
            self._verify()
        self._configured = True

    def _verify(self) -> None:
        """Options such as a lone inexact preconditioner would give wrong answers in silence."""
        self._operator.mass_only()
        self._operator.jacobian.copy(self._factored, SAME)
        self._ksp.setOperators(self._operator.jacobian, self._factored)
        self._ksp.setTolerances(rtol=1e-10, atol=0.0)
        require_exact(self._ksp, self._operator.jacobian)

"""Newton's method for the value, and transposed solves for the density."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from petsc4py import PETSc

from femcache.fem.galerkin.operator import Operator
from femcache.fem.options import Tolerances, petsc_options, require_exact

_DIRECT_NODES = {1: math.inf, 2: 1_000, 3: 500}  # up to these, exact factors beat incomplete ones
_REDUNDANT_NODES = 20_000  # up to these, each rank factoring all beats sharing the work
_PATIENCE = 40  # iterations that cost about as much as new factors
_FORCING = 1e-4  # what a Newton step's linear solve leaves of the residual
_LIMITS = {"snes_max_it": 25, "ksp_max_it": 200, "ksp_gmres_restart": 50}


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
        self._residual = operator.mass.createVecRight()

        def residual(_: Any, value: Any, out: Any) -> None:
            steer(value)
            operator.evaluate(value, out)

        self._snes = PETSc.SNES().create(operator.mass.comm)
        self._snes.setFunction(residual, self._residual)
        self._snes.setJacobian(lambda *_: self._linearise(), operator.jacobian, operator.assembled)
        self._ksp = self._snes.getKSP()
        self._direct = operator.mass.size[0] <= _DIRECT_NODES[dimension]
        self._best_rate = self._wasted = self._patience = math.inf
        self._fresh = False

    def configure(self) -> None:
        """Apply PETSc's options, or refuse them."""
        mass = self._operator.mass
        alone = mass.comm.size == 1
        if self._direct:
            linear = {"pc_type": "lu" if alone or mass.size[0] > _REDUNDANT_NODES else "redundant"}
        else:
            linear = {"pc_type": "ilu" if alone else "asm"}
        if self._dimension > 1:
            linear["ksp_type"] = "gmres"
        with petsc_options(_LIMITS | linear, self._options):
            self._snes.setFromOptions()
            self._tightest = Tolerances()
            if self._ksp.type == "gmres":
                self._ksp.setPCSide(PETSc.PC.Side.RIGHT)  # so that it measures the true residual
            self._ksp.setConvergenceHistory(length=256, reset=True)
            self._ksp.setTolerances(rtol=1e-10, atol=0.0)
            self._operator.assemble_mass()
            self._ksp.setOperators(mass, self._operator.assembled)
            require_exact(self._ksp, mass)
        self._patience, self._wasted = 0 if self._ksp.type == "preonly" else _PATIENCE, math.inf

    def newton(self, load: Any, value: Any, tolerance: float) -> bool:
        """Solve F(value) = load from the given value, and say whether that succeeded."""
        wanted = self._tightest("snes", atol=tolerance, rtol=0.0, stol=0.0)
        self._snes.setTolerances(**wanted)
        self._ksp.setTolerances(**self._tightest("ksp", rtol=_FORCING, atol=wanted["atol"] / 4))
        # PETSc reads some options, such as -snes_view, only as it solves.
        with petsc_options({}, self._options) if self._options else nullcontext():
            self._snes.solve(load, value)
        if self._snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE and self._harden():
            return self.newton(load, value, tolerance)
        # Some types, such as ksponly, report success whatever is left.
        return bool(self._snes.reason > 0 and self._snes.norm <= tolerance)

    def adjoint(self, load: Any, density: Any, tolerance: float) -> Any:
        """Solve with the transposed derivative, and give the residual; None if that failed."""
        self._linearise()
        self._ksp.setTolerances(**self._tightest("ksp", rtol=tolerance, atol=0.0))
        self._ksp.solveTranspose(load, density)
        if self._ksp.reason < 0:
            return self.adjoint(load, density, tolerance) if self._harden() else None
        self._operator.jacobian.multTranspose(density, self._residual)
        self._residual.aypx(-1.0, load)
        return self._residual

    def destroy(self) -> None:
        for item in (self._ksp, self._snes, self._residual):
            item.destroy()

    def _linearise(self) -> None:
        self._count_last_solve()
        self._operator.action.update()
        self._fresh = self._wasted >= self._patience
        if self._fresh:
            self._operator.assemble()
            self._best_rate, self._wasted = math.inf, 0.0
        self._ksp.setOperators(self._operator.jacobian, self._operator.assembled)

    def _count_last_solve(self) -> None:
        """Add up the iterations that the factors' age has cost, from the rate of convergence."""
        history = self._ksp.getConvergenceHistory()
        if len(history) > 1 and 0 < history[-1] < history[0]:
            iterations, digits = len(history) - 1, math.log10(history[0] / history[-1])
            self._best_rate = min(self._best_rate, iterations / digits)
            self._wasted += iterations - self._best_rate * digits

    def _harden(self) -> bool:
        """After a linear solve has failed, factor afresh, or else exactly. False if both were."""
        if self._fresh:
            if self._direct:
                return False
            self._direct = True
            self.configure()
        self._wasted = math.inf
        return True

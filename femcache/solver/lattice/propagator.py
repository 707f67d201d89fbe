"""The θ-rule for an implicit step, and that step by PETSc's solvers."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from petsc4py import PETSc

from femcache.solver.solvers import SOURCES, petsc_options, require_converged, require_exact
from femcache.support.errors import InputError

_CURE = f"Raise -ksp_max_it, or choose -pc_type lu, in {SOURCES}."


def most_substeps(unknowns: int) -> int:
    """More keep second order on a stiffer axis, at a solve each, which a small mesh can afford."""
    return min(max(2**15 // unknowns, 8), 64)


def theta_rule(stiffness: float, most: int) -> tuple[int, float]:
    """The substeps and their implicitness, for a step times the fastest rate of leaving a vertex.

    The rule is Crank and Nicolson's (Proc. Camb. Phil. Soc. 43, 1947), of second order. It keeps
    masses non-negative only while the stiffness is at most 2. A stiffer step gets substeps and,
    when those would be too many, just enough implicitness.
    """
    stiffness = max(stiffness, 1e-300)
    substeps = min(math.ceil(stiffness / 2), most)
    return substeps, max(0.5, 1 - substeps / stiffness)


class Propagator:
    """Advances values or masses by `theta_rule` with PETSc's solvers, in steps of given lengths.

    Args:
        matrix: The generator L of dv/dt = L v: its rows sum to 0, and masses move by its transpose.
            It is overwritten, and freed with the propagator.
        overlap: The most links that one of its chains of vertices has on other ranks.
        closed: Whether the chains are rings, whose incomplete factors are not exact.
    """

    def __init__(
        self, matrix: Any, lengths: Collection[float], options: str, overlap: int, closed: bool
    ) -> None:
        self._matrix, self._most = matrix, most_substeps(matrix.size[0])
        # Steps of several lengths refactor as they go, which needs the generator itself.
        self._generator = matrix.copy() if len(lengths) > 1 else None
        self._state, self._solution = matrix.createVecs()
        matrix.getDiagonal(self._solution)
        self._rate = max(-self._solution.min()[1], 1e-300)
        self._prepare(max(lengths))

        self._solver = PETSc.KSP().create(matrix.comm)
        self._solver.setOperators(matrix)
        self._solver.setTolerances(rtol=1e-13, atol=0.0)
        stiffness = self._dt * self._rate * self._theta / self._substeps
        if self._generator:  # a shorter step may take fewer substeps, each up to this stiff
            stiffness = max(stiffness, 1.0)
        defaults = _default_solver(matrix.comm.size == 1, overlap, stiffness)
        if closed and matrix.comm.size == 1:  # a ring's exact factors have one more row and column
            defaults = {"pc_type": "lu", "pc_factor_mat_ordering_type": "natural"}
        elif closed:
            defaults["ksp_type"] = "gmres"
        try:
            with petsc_options(defaults, options):
                self._solver.setFromOptions()
                require_exact(self._solver, matrix)
        except InputError:
            self.destroy()
            raise

    def advance(self, field: np.ndarray, dt: float, adjoint: bool) -> None:
        if self._generator and dt != self._dt:
            self._generator.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._prepare(dt)
        solve = self._solver.solveTranspose if adjoint else self._solver.solve
        self._state.placeArray(field)
        try:
            for _ in range(self._substeps):
                # The explicit part of the θ-rule is an extrapolation of the implicit part.
                solve(self._state, self._solution)
                require_converged(self._solver, self._state, _CURE)
                self._state.axpby(1 / self._theta, 1 - 1 / self._theta, self._solution)
        finally:
            self._state.resetArray()

    def destroy(self) -> None:
        for item in (self._solver, self._state, self._solution, self._generator, self._matrix):
            if item:
                item.destroy()

    def _prepare(self, dt: float) -> None:
        """Turn the generator's matrix into that of one substep."""
        self._dt, (self._substeps, self._theta) = dt, theta_rule(dt * self._rate, self._most)
        self._matrix.scale(-self._theta * dt / self._substeps)
        self._matrix.shift(1.0)


def _default_solver(alone: bool, overlap: int, stiffness: float) -> dict[str, object]:
    """PETSc options that solve to rounding; chains need no iteration."""
    if alone:
        return {"pc_type": "ilu"}
    if overlap == 0:
        return {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
    # A vertex's influence falls by this factor with each link, so a short overlap is exact.
    decay = stiffness / (1 + stiffness + math.sqrt(1 + 2 * stiffness))
    overlap = min(math.ceil(math.log(1e-16) / math.log(decay)), overlap)
    return {"pc_type": "asm", "pc_asm_overlap": overlap, "sub_pc_type": "ilu"}

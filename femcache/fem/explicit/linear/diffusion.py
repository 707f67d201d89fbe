"""The implicit step for channel, popularity and all noise, which is factored for its length."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from femcache.fem.options import SOURCES, petsc_options, require_converged, require_exact
from femcache.support.errors import InputError

_MAX_SUBSTEPS = 8
_CURE = f"Raise -ksp_max_it, or choose -pc_type lu, in {SOURCES}."


class Generator(NamedTuple):
    """The matrix L of dv/dt = L v: its rows sum to 0, and masses move by its transpose."""

    matrix: Any
    chains: bool
    """Whether it links each node to two neighbours at most, so that ILU(0) is exact."""
    overlap: int = 0
    """The most links that a chain can have on other ranks."""
    line: tuple[np.ndarray, int] | None = None
    """If all chains are one short axis within a layer: its dense matrix, and its stride."""


class Propagator:
    """Advances values or masses under one generator, by steps of the given lengths.

    Crank-Nicolson keeps masses non-negative only while no node is left faster than 2 / step. A
    stiffer generator gets substeps and, when those would be too many, just enough implicitness.
    The generator's matrix is overwritten.
    """

    def __init__(self, generator: Generator, lengths: Collection[float], options: str) -> None:
        self._matrix = matrix = generator.matrix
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
        defaults = _default_solver(generator, stiffness)
        try:
            with petsc_options(defaults, options):
                self._solver.setFromOptions()
                require_exact(self._solver, matrix)
        except InputError:
            self.destroy()
            raise

    def advance(self, field: np.ndarray, dt: float, adjoint: bool) -> None:
        """Advance values backward in time or, if `adjoint`, masses forward, in place."""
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
        for item in (self._solver, self._state, self._solution, self._generator):
            if item:
                item.destroy()

    def _prepare(self, dt: float) -> None:
        """Turn the generator's matrix into that of one substep."""
        self._dt, stiffness = dt, max(dt * self._rate, 1e-300)
        self._substeps = min(math.ceil(stiffness / 2), _MAX_SUBSTEPS)
        self._theta = max(0.5, 1 - self._substeps / stiffness)
        self._matrix.scale(-self._theta * dt / self._substeps)
        self._matrix.shift(1.0)


def _default_solver(generator: Generator, stiffness: float) -> dict[str, object]:
    """PETSc options that solve to rounding; chains need no iteration."""
    alone = generator.matrix.comm.size == 1
    if not generator.chains:
        # Factors fill in on an unstructured mesh, while a mild step takes a few iterations.
        iterative = {"pc_type": "bjacobi", "ksp_type": "bcgs", "ksp_rtol": 1e-14}
        return iterative if stiffness < 50 else {"pc_type": "lu"}
    if alone:
        return {"pc_type": "ilu"}
    if generator.overlap == 0:
        return {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
    # A node's influence falls by this factor with each link, so a short overlap is exact.
    decay = stiffness / (1 + stiffness + math.sqrt(1 + 2 * stiffness))
    overlap = min(math.ceil(math.log(1e-16) / math.log(decay)), generator.overlap)
    return {"pc_type": "asm", "pc_asm_overlap": overlap, "sub_pc_type": "ilu"}

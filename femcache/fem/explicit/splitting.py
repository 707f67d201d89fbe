"""Strang's splitting of the explicit and the implicit parts (SIAM J. Numer. Anal. 5, 1968).

Steps come in pairs, with one implicit step of twice the length between them. That is of second
order, and needs half the linear solves of one in every step. The two steps of a pair are equally
long, and no pair straddles a knot of the agent.
"""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from petsc4py import PETSc

from femcache.fem.explicit.scheme import Scheme
from femcache.fem.game import Poll
from femcache.fem.method import Plan
from femcache.fem.recording import Snapshots
from femcache.fem.solvers import SOURCES, petsc_options, require_converged, require_exact
from femcache.problem.timeline import middles
from femcache.support.errors import InputError

# Unknowns times steps, and steps, between two polls: a prompt stop against the cost of a message.
_POLL_WORK, _MOST_UNPOLLED = 2**24, 64
_MAX_SUBSTEPS = 8  # more keep second order on a stiffer axis, at a solve each
_CURE = f"Raise -ksp_max_it, or choose -pc_type lu, in {SOURCES}."


class Stepper:
    """Time levels 0 … steps; step n lies between levels n and n + 1."""

    def __init__(self, scheme: Scheme, levels: np.ndarray, plan: Plan, poll: Poll) -> None:
        self.scheme, self.levels, self._poll = scheme, levels, poll
        self._discount, options = plan.problem.discount, plan.method.options
        self._unpolled = min(
            math.ceil(_POLL_WORK * scheme.comm.size / scheme.unknowns), _MOST_UNPOLLED
        )
        self.steps, self.midpoints = len(levels) - 1, middles(levels)
        self.lengths: list[float] = _lengths(levels).tolist()
        pairs = {2 * length for length in self.lengths}
        pairs |= set() if plan.method.explicit else {0.0}  # as steps are then cut into shares
        try:
            self._propagators = scheme.implicit_steps(pairs, options)
        except InputError:  # of PETSc's options
            scheme.destroy()
            raise

    def arrive(
        self,
        level: int,
        field: np.ndarray,
        adjoint: bool,
        snapshots: Snapshots | None,
        share: float = 1.0,
    ) -> None:
        """Do what is due when transport has brought a field to a time level, or a share of that."""
        passed = self.steps + level if adjoint else self.steps - level
        if passed % self._unpolled == 0:
            self._poll(self.scheme.comm, self.scheme.unknowns, passed / (2 * self.steps))
        weight = 1.0
        if level % 2:
            # Half-way through the implicit step, to second order, is the mean of its two ends.
            weight = 0.5
            if snapshots:
                snapshots.add(level, field, weight)
            dt, transports = share * self.lengths[level], self.scheme.transports
            for transport in transports:
                transport(field, dt, adjoint)
            for propagator in self._propagators:
                propagator.advance(field, 2 * dt, adjoint)
            for transport in transports:
                transport(field, dt, adjoint)
            if self._discount and not adjoint:
                field *= math.exp(-2 * dt * self._discount)
        if snapshots:
            snapshots.add(level, field, weight)

    def destroy(self) -> None:
        for propagator in self._propagators:
            propagator.destroy()


def _lengths(levels: np.ndarray) -> np.ndarray:
    """The steps' lengths. Those that differ by rounding become equal, to share a factorisation."""
    lengths = np.repeat(np.diff(levels[::2]) / 2, 2)
    changed = np.abs(np.diff(lengths, prepend=np.inf)) > 1e-14 * levels[-1]
    run = np.cumsum(changed) - 1
    return np.asarray((np.bincount(run, lengths) / np.bincount(run))[run])


def theta_rule(stiffness: float) -> tuple[int, float]:
    """The substeps and their implicitness, for a step times the fastest rate of leaving a vertex.

    The rule is Crank and Nicolson's (Proc. Camb. Phil. Soc. 43, 1947), of second order. It keeps
    masses non-negative only while the stiffness is at most 2. A stiffer step gets substeps and,
    when those would be too many, just enough implicitness.
    """
    stiffness = max(stiffness, 1e-300)
    substeps = min(math.ceil(stiffness / 2), _MAX_SUBSTEPS)
    return substeps, max(0.5, 1 - substeps / stiffness)


class Propagator:
    """Advances values or masses by `theta_rule` with PETSc's solvers, in steps of given lengths.

    Args:
        matrix: The generator L of dv/dt = L v: its rows sum to 0, and masses move by its transpose.
            It is overwritten, and freed with the propagator.
        overlap: If it joins the vertices in chains, the most links that one has on other ranks.
    """

    def __init__(
        self, matrix: Any, lengths: Collection[float], options: str, overlap: int | None = None
    ) -> None:
        self._matrix = matrix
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
        self._dt, (self._substeps, self._theta) = dt, theta_rule(dt * self._rate)
        self._matrix.scale(-self._theta * dt / self._substeps)
        self._matrix.shift(1.0)


def _default_solver(alone: bool, overlap: int | None, stiffness: float) -> dict[str, object]:
    """PETSc options that solve to rounding; chains need no iteration."""
    if overlap is None:
        # Factors fill in on an unstructured mesh, while a mild step takes a few iterations.
        iterative = {"pc_type": "bjacobi", "ksp_type": "bcgs", "ksp_rtol": 1e-14}
        return iterative if stiffness < 50 else {"pc_type": "lu"}
    if alone:
        return {"pc_type": "ilu"}
    if overlap == 0:
        return {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
    # A vertex's influence falls by this factor with each link, so a short overlap is exact.
    decay = stiffness / (1 + stiffness + math.sqrt(1 + 2 * stiffness))
    overlap = min(math.ceil(math.log(1e-16) / math.log(decay)), overlap)
    return {"pc_type": "asm", "pc_asm_overlap": overlap, "sub_pc_type": "ilu"}

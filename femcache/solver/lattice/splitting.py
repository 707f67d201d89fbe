"""Strang's splitting of the explicit and the implicit parts (SIAM J. Numer. Anal. 5, 1968).

Steps come in pairs, with one implicit step of twice the length between them. That is of second
order, and needs half the linear solves of one in every step. The two steps of a pair are equally
long, and no pair straddles a knot of the agent.
"""

import math

import numpy as np

from femcache.problem.timeline import equalised, middles
from femcache.solver.game import Poll
from femcache.solver.lattice.scheme import LatticeScheme
from femcache.solver.method import Plan
from femcache.solver.recording import Snapshots
from femcache.support.errors import InputError

# Unknowns times steps, and steps, between two polls: a prompt stop against the cost of a message.
_POLL_WORK, _MOST_UNPOLLED = 2**24, 64


class Stepper:
    """Time levels 0 … steps; step n lies between levels n and n + 1."""

    def __init__(self, scheme: LatticeScheme, levels: np.ndarray, plan: Plan, poll: Poll) -> None:
        self.scheme, self.levels, self._poll = scheme, levels, poll
        self._discount, options = plan.problem.discount, plan.method.options
        self._unpolled = min(
            math.ceil(_POLL_WORK * scheme.comm.size / scheme.unknowns), _MOST_UNPOLLED
        )
        self.steps, self.midpoints = len(levels) - 1, middles(levels)
        # Equal lengths share a factorisation.
        self.lengths: list[float] = equalised(np.repeat(np.diff(levels[::2]) / 2, 2)).tolist()
        pairs = {2 * length for length in self.lengths}
        try:
            self._propagators = scheme.implicit_steps(pairs, options)
        except InputError:  # of PETSc's options
            scheme.destroy()
            raise

    def arrive(
        self, level: int, field: np.ndarray, adjoint: bool, snapshots: Snapshots | None
    ) -> None:
        """Do what is due when transport has brought a field to a time level."""
        passed = self.steps + level if adjoint else self.steps - level
        if passed % self._unpolled == 0:
            self._poll(self.scheme.comm, self.scheme.unknowns, passed / (2 * self.steps))
        weight = 1.0
        if level % 2:
            # Half-way through the implicit step, to second order, is the mean of its two ends.
            weight = 0.5
            if snapshots:
                snapshots.add(level, field, weight)
            dt, transports = self.lengths[level], self.scheme.transports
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

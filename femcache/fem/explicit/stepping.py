"""The time grid, and the order of the explicit and implicit parts on it.

Steps come in pairs with one implicit step of twice the length between them. That is Strang's
splitting, so it is second order, and it needs half the linear solves of one in every step. The two
steps of a pair are equally long, and no pair straddles a knot of the model.
"""

import math

import numpy as np
from scipy.linalg.blas import daxpy

from femcache.case import Case
from femcache.fem.explicit.linear.dense import DensePropagator
from femcache.fem.explicit.linear.diffusion import Propagator
from femcache.fem.explicit.scheme import Scheme
from femcache.fem.game import Poll
from femcache.fem.options import has_solver_options
from femcache.problem.timeline import middles

_POLL_WORK, _MOST_UNPOLLED = 2**24, 64  # nodes times steps, and steps, between two polls


class Snapshots:
    """A field at chosen times, interpolated between the two nearest steps as a sweep passes."""

    def __init__(self, times: np.ndarray, levels: np.ndarray, shape: tuple[int, int]) -> None:
        self.fields = np.zeros((len(times), *shape))
        self._shares: dict[int, list[tuple[int, float]]] = {}
        self._begun: set[int] = set()
        places = np.interp(times, levels, np.arange(len(levels))).round(9)
        for index, place in enumerate(places.tolist()):
            for level in {math.floor(place), math.ceil(place)}:
                self._shares.setdefault(level, []).append((index, 1 - abs(place - level)))

    def reset(self) -> None:
        """Let the next sweep overwrite the fields, which is cheaper than clearing them."""
        self._begun.clear()

    def add(self, level: int, field: np.ndarray, weight: float = 1.0) -> None:
        for index, share in self._shares.get(level, ()):
            if index in self._begun:
                daxpy(field.ravel(), self.fields[index].ravel(), a=weight * share)
            else:
                np.multiply(field, weight * share, out=self.fields[index])
                self._begun.add(index)


class Stepper:
    """Time levels 0 … steps; step n lies between levels n and n + 1."""

    def __init__(self, scheme: Scheme, levels: np.ndarray, case: Case, poll: Poll) -> None:
        self.scheme, self.levels, self._poll = scheme, levels, poll
        self._discount, options = case.time.discount, case.solver.petsc
        self._unpolled = min(
            math.ceil(_POLL_WORK * scheme.comm.size / scheme.nodes), _MOST_UNPOLLED
        )
        self.steps, self.midpoints = len(levels) - 1, middles(levels)
        self.lengths: list[float] = _lengths(levels).tolist()
        pairs = {2 * length for length in self.lengths}
        # A user who has chosen a linear solver gets it on every axis.
        dense, size = not has_solver_options(options), math.prod(scheme.shape)
        self._propagators: list[DensePropagator | Propagator] = [
            DensePropagator(*each.line, size)
            if each.line and dense
            else Propagator(each, pairs, options)
            for each in scheme.generators
        ]

    def arrive(
        self, level: int, field: np.ndarray, adjoint: bool, snapshots: Snapshots | None
    ) -> None:
        """Do what is due when transport has brought a field to a time level."""
        passed = self.steps + level if adjoint else self.steps - level
        if passed % self._unpolled == 0:
            self._poll(self.scheme.nodes, passed / (2 * self.steps))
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


def _lengths(levels: np.ndarray) -> np.ndarray:
    """The steps' lengths. Those that differ by rounding become equal, to share a factorisation."""
    lengths = np.repeat(np.diff(levels[::2]) / 2, 2)
    changed = np.abs(np.diff(lengths, prepend=np.inf)) > 1e-14 * levels[-1]
    run = np.cumsum(changed) - 1
    return np.asarray((np.bincount(run, lengths) / np.bincount(run))[run])

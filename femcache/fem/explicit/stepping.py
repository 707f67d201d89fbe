"""The time grid, and the order of the explicit and implicit parts on it.

Steps come in pairs with one implicit step of twice the length between them. That is Strang's
splitting, so it is second order, and it needs half the linear solves of one in every step.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy

from femcache.fem.explicit.diffusion import Propagator
from femcache.fem.explicit.scheme import Scheme

_STEPS_BETWEEN_POLLS = 64


class Snapshots:
    """A field at chosen times, interpolated between the two nearest steps as a sweep passes."""

    def __init__(self, times: np.ndarray, dt: float, steps: int, shape: tuple[int, int]) -> None:
        self.fields = np.zeros((len(times), *shape))
        self._shares: dict[int, list[tuple[int, float]]] = {}
        self._begun: set[int] = set()
        for index, time in enumerate(times):
            place = min(round(time / dt, 9), steps)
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
    """Time levels 0 … steps; step n lies between levels n and n + 1.

    Args:
        poll: Called now and then on every rank; it may raise to stop the sweep.
    """

    def __init__(
        self, scheme: Scheme, horizon: float, steps: int, options: str, poll: Callable[[], None]
    ) -> None:
        self.scheme, self.steps, self.dt, self._poll = scheme, steps, horizon / steps, poll
        self.midpoints = (np.arange(steps) + 0.5) * self.dt
        self._propagators = [Propagator(g, 2 * self.dt, options) for g in scheme.generators]

    def arrive(
        self, level: int, field: np.ndarray, adjoint: bool, snapshots: Snapshots | None
    ) -> None:
        """Do what is due when transport has brought a field to a time level."""
        if level % _STEPS_BETWEEN_POLLS == 0:
            self._poll()
        weight = 1.0
        if level % 2:
            # Half-way through the implicit step, to second order, is the mean of its two ends.
            weight = 0.5
            if snapshots:
                snapshots.add(level, field, weight)
            for propagator in self._propagators:
                propagator.advance(field, adjoint)
        if snapshots:
            snapshots.add(level, field, weight)

    def destroy(self) -> None:
        for propagator in self._propagators:
            propagator.destroy()

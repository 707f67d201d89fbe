"""Pseudo-transient continuation for x = g(x), where g is too steep for mixing alone.

A crowd that is nearly indifferent answers a small change of the aggregates all at once, so g is
linear only over a tiny region, and secants from further apart mislead. This follows
dx/dτ = g(x) − x by implicit Euler steps instead. Each solves

    g(x) − x = pull · (x − anchor)

by mixing, near the last one's answer. Steps grow while they succeed, and end as plain mixing.
"""

from dataclasses import dataclass

import numpy as np

from femcache.fem.equilibrium.mixing import Secants

_TRIES = 8  # evaluations of g for one step
_ENOUGH = 0.3  # of the anchor's residual, left in a step's own equation
_FACTOR = 3.0
_STRONGEST = 1e6


@dataclass
class Continuation(Secants):
    """The whole state of the iteration, so that a copy of it resumes exactly."""

    anchor: np.ndarray | None = None
    """The last step's answer and its residual."""
    pull: float = 10.0
    """The inverse of the step in τ."""
    tries: int = 0

    def update(self, residual: np.ndarray) -> None:
        """Move the guess, given its residual."""
        self.remember(residual)
        self.tries += 1
        here = np.stack([self.guess, residual])
        if self.anchor is None:
            self.anchor, self.tries = here, 0
        elif np.linalg.norm(self._left(here)) < _ENOUGH * np.linalg.norm(self.anchor[1]):
            self.pull *= 1 / _FACTOR if self.tries <= _TRIES / 2 else 0.7
            self.anchor, self.tries = here, 0
        elif self.tries >= _TRIES:
            self.pull = min(max(_FACTOR * self.pull, 0.1), _STRONGEST)
            self.last = here = self.anchor
            self.tries = 0
            self.forget()
        changes = self.changes - self.pull * self.steps
        self.guess = here[0] + self.move(self._left(here), changes, 1 / (1 + self.pull))

    def _left(self, point: np.ndarray) -> np.ndarray:
        """The residual of the step's own equation, given an x and its g(x) − x."""
        assert self.anchor is not None
        return np.asarray(point[1] - self.pull * (point[0] - self.anchor[0]))

"""Nested iteration for x = g(x) in a few unknowns, where g all but jumps across a surface.

Without noise, the whole of a steady population can tip from one resting place to another. The
equilibrium then lies on the jump, where some agents rest in each. No secant finds that, and
bisection does. So one unknown is bracketed, and Anderson mixing moves the others along the jump.
"""

from dataclasses import dataclass

import numpy as np

from femcache.fem.equilibrium.mixing import Anderson

_NARROW = 0.01  # of the others' residual: a bracket or a residual that no longer disturbs them
_GROWTH = 4.0  # of the stride, until the residual changes its sign


@dataclass
class Bracketing(Anderson):
    """The whole state of the iteration, so that a copy of it resumes exactly."""

    index: int = -1
    """Of the unknown that is bracketed; by default, that with the largest residual."""
    below: np.ndarray | None = None
    """The latest x, with its residual, at which that unknown should rise."""
    above: np.ndarray | None = None
    """Likewise, fall."""
    stride: float = 1e-3
    """Of the next step towards the end that is missing."""

    def update(self, residual: np.ndarray) -> None:
        """Move the guess, given its residual."""
        k = self.index = int(np.abs(residual).argmax()) if self.index < 0 else self.index
        here, rising = np.stack([self.guess, residual]), residual[k] > 0
        replaced = self.below if rising else self.above
        self.below, self.above = (here, self.above) if rising else (self.below, here)
        if self.below is None or self.above is None:
            estimate, trial, doubt = here, self.guess.copy(), abs(residual[k])
            trial[k] += np.copysign(self.stride, residual[k])
            self.stride *= _GROWTH
        else:
            share = self.below[1, k] / (self.below[1, k] - self.above[1, k])
            estimate = self.below + share * (self.above - self.below)
            doubt = min(abs(residual[k]), abs(self.above[0, k] - self.below[0, k]))
            # Regula falsi while it halves the residual, and bisection otherwise.
            gaining = replaced is not None and abs(residual[k]) < abs(replaced[1, k]) / 2
            trial = estimate[0] if gaining else (self.below[0] + self.above[0]) / 2
        others = estimate[1] * (np.arange(len(residual)) != k)
        if doubt > _NARROW * np.linalg.norm(others):
            self.guess = trial
            return
        self.guess = estimate[0]
        super().update(others)
        self.below = self.above = None
        self.stride = _NARROW * float(np.linalg.norm(self.guess - estimate[0]))

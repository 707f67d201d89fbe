"""Anderson mixing for x = g(x)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_MEMORY = 20
_PATIENCE = 8  # iterations without progress before mixing is stuck


@dataclass
class Secants:
    """What an iteration has learnt of g."""

    guess: np.ndarray
    """The x to evaluate next."""
    steps: np.ndarray
    """Recent changes of x, one a row."""
    changes: np.ndarray
    """The changes of the residual g(x) − x that they made."""
    last: np.ndarray | None = None
    """The previous x and its residual."""

    @classmethod
    def starting_at(cls, guess: np.ndarray) -> Self:
        return cls(guess, np.empty((0, guess.size)), np.empty((0, guess.size)))

    def remember(self, residual: np.ndarray) -> None:
        """Add the secant that ends at the guess."""
        if self.last is not None:
            self.steps = np.vstack([self.steps, self.guess - self.last[0]])[-_MEMORY:]
            self.changes = np.vstack([self.changes, residual - self.last[1]])[-_MEMORY:]
        self.last = np.stack([self.guess, residual])

    def forget(self) -> None:
        self.steps, self.changes = self.steps[:0], self.changes[:0]

    def move(self, residual: np.ndarray, changes: np.ndarray, damping: float) -> np.ndarray:
        """The change of x that best cancels a residual, which the steps changed by `changes`."""
        move = damping * residual
        if len(self.steps):
            scale = np.linalg.norm(changes, axis=1, keepdims=True) + 1e-300
            weights = np.linalg.lstsq((changes / scale).T, residual, rcond=1e-6)[0]
            move -= weights @ ((self.steps + damping * changes) / scale)
        return move


@dataclass
class Anderson(Secants):
    """The whole state of the iteration, so that a copy of it resumes exactly."""

    record: float = np.inf
    """The least size of the residual so far."""
    stalled: int = 0
    """Iterations since it last fell noticeably."""

    @property
    def stuck(self) -> bool:
        return self.stalled >= _PATIENCE

    def update(self, residual: np.ndarray) -> None:
        """Move the guess, given its residual."""
        self.remember(residual)
        size = float(np.linalg.norm(residual))
        self.stalled = 0 if size < 0.9 * self.record else self.stalled + 1
        self.record = min(self.record, size)
        self.guess = self.guess + self.move(residual, self.changes, 1.0)

"""Anderson mixing for x = g(x), with a safeguard for strong coupling."""

from dataclasses import dataclass

import numpy as np

_MEMORY = 20
_PATIENCE = 8  # iterations without progress before a restart


@dataclass
class Anderson:
    """The whole state of the iteration, so that a copy of it resumes exactly."""

    guess: np.ndarray
    """The x to evaluate next."""
    steps: np.ndarray
    """Recent changes of x, one a row."""
    changes: np.ndarray
    """The changes of the residual g(x) − x that they made."""
    last: np.ndarray | None = None
    """The previous x and its residual."""
    damping: float = 1.0
    record: float = np.inf
    """The least size of the residual since the last restart."""
    stalled: int = 0
    """Iterations since it last fell noticeably."""

    @classmethod
    def starting_at(cls, guess: np.ndarray) -> "Anderson":
        return cls(guess, np.empty((0, guess.size)), np.empty((0, guess.size)))

    def update(self, residual: np.ndarray) -> None:
        """Move the guess, given its residual."""
        if self.last is not None:
            self.steps = np.vstack([self.steps, self.guess - self.last[0]])[-_MEMORY:]
            self.changes = np.vstack([self.changes, residual - self.last[1]])[-_MEMORY:]
        self.last = np.stack([self.guess, residual])

        size = float(np.linalg.norm(residual))
        self.stalled = 0 if size < 0.9 * self.record else self.stalled + 1
        self.record = min(self.record, size)
        if self.stalled >= _PATIENCE:
            # The old secants mislead. Start again with shorter steps; if those are tiny, long ones.
            self.steps, self.changes = self.steps[:0], self.changes[:0]
            self.damping = self.damping / 2 if self.damping > 0.05 else 1.0
            self.record, self.stalled = size, 0

        self.guess = self.guess + self.damping * residual
        if len(self.steps):
            scale = np.linalg.norm(self.changes, axis=1, keepdims=True) + 1e-300
            weights = np.linalg.lstsq((self.changes / scale).T, residual, rcond=1e-6)[0]
            self.guess -= weights @ ((self.steps + self.damping * self.changes) / scale)

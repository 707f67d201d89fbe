"""The search for charges ≥ 0 at which the excess is ≤ 0, and is 0 wherever a charge is not.

For a planner the excess is the gradient of a concave function, the dual. So this is a
quasi-Newton ascent: damped BFGS, with a line search that needs no values of that function.
SciPy's minimisers need them, and cannot be checkpointed.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

_MEMORY = 20
_LEAP = 5.0  # by which a step may outgrow the last, where the contents hardly answered
_FLAT = 0.8  # of the first slope along a line: a point with less is good enough
_TRIES = 6  # along one line


@dataclass
class Ascent:
    """The whole state of the search, so that a copy of it resumes exactly."""

    trial: np.ndarray
    """The charges to try next."""
    gain: float
    """The excess falls by about this, times the response, times a rise of the charges."""
    moves: np.ndarray
    """Recent changes of the charges, one a row."""
    falls: np.ndarray
    """By how much each made the excess fall."""
    base: np.ndarray | None = None
    """The charges that the line starts from, and their excess."""
    short: np.ndarray | None = None
    """Likewise for the furthest point that fell short of the line's top."""
    beyond: np.ndarray | None = None
    """And for the nearest one past it."""
    tries: int = 0
    shape: int = 0
    """Which of the responses has explained the moves best."""

    @classmethod
    def starting_at(cls, charges: np.ndarray, gain: float) -> Self:
        return cls(charges, gain, np.empty((0, charges.size)), np.empty((0, charges.size)))

    def update(self, excess: np.ndarray, responses: list[np.ndarray]) -> None:
        """Move the trial, given its excess and positive definite guesses at the derivative."""
        self.shape = min(self.shape, len(responses) - 1)
        here = np.stack([self.trial, excess])
        if self.base is not None:
            if self._searches_on(here):
                return
            self._learn(here[0] - self.base[0], self.base[1] - here[1], responses)
        self.base, self.short, self.beyond, self.tries = here, here, None, 0
        try:
            self.trial = _top(self._curvature(responses[self.shape]), *here)
        except (np.linalg.LinAlgError, ValueError, RuntimeError):  # rounding has spoilt the matrix
            self.moves, self.falls = self.moves[:0], self.falls[:0]
            self.trial = _top(self.gain * responses[self.shape], *here)

    def _searches_on(self, here: np.ndarray) -> bool:
        """Whether the trial has missed the top of its line by far. If so, choose the next."""
        assert self.base is not None and self.short is not None
        line = here[0] - self.base[0]
        first, slope = self.base[1] @ line, here[1] @ line
        if slope < -_FLAT * first:
            self.beyond = here
        elif slope > _FLAT * first and self.beyond is not None:
            self.short = here
        else:
            return False
        self.tries += 1
        if self.tries >= _TRIES:
            return False
        assert self.beyond is not None
        rise, fall = self.short[1] @ line, self.beyond[1] @ line
        share = np.clip(rise / (rise - fall), 0.2, 0.8)
        self.trial = (1 - share) * self.short[0] + share * self.beyond[0]
        return True

    def _learn(self, move: np.ndarray, fall: np.ndarray, responses: list[np.ndarray]) -> None:
        if not move.any():
            return
        self.moves = np.vstack([self.moves, move])[-_MEMORY:]
        self.falls = np.vstack([self.falls, fall])[-_MEMORY:]
        bends = np.array([np.sum(self.moves @ each * self.moves, axis=1) for each in responses])
        seen, expected = np.sum(self.moves * self.falls, axis=1), self.gain * bends[self.shape, -1]
        if np.sum(sound := seen > 0) > 2:  # the right shape needs the same gain for every move
            self.shape = int(np.log(seen[sound] / bends[:, sound]).std(axis=1).argmin())
        self.gain = float(max(seen[-1], expected / _LEAP) / bends[self.shape, -1])

    def _curvature(self, response: np.ndarray) -> np.ndarray:
        matrix = self.gain * response
        for move, fall in zip(self.moves, self.falls, strict=True):
            expected = matrix @ move
            bend, seen = move @ expected, move @ fall
            if not bend > 0:  # other periods may have left nothing of a move
                continue
            if seen < bend / _LEAP:  # Powell's damping keeps the matrix positive definite
                fall = expected + (1 - 1 / _LEAP) * bend / (bend - seen) * (fall - expected)
            matrix += np.outer(fall, fall) / (move @ fall) - np.outer(expected, expected) / bend
        return np.asarray(matrix)


def _top(curvature: np.ndarray, charges: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The answer, if the excess were linear in the charges."""
    scale = np.sqrt(np.diag(curvature))
    upper = cholesky(curvature / np.outer(scale, scale) + 1e-12 * np.eye(len(scale)))
    target = upper @ (scale * charges) + solve_triangular(upper, excess / scale, trans="T")
    size = np.abs(target).max() or 1.0
    return np.asarray(nnls(upper, target / size, maxiter=100 * len(scale))[0] * size / scale)

"""Iterations for x = g(x). Each object is its whole state, so a copy resumes exactly."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

_MEMORY = 20  # secants: more resolve more modes, and are staler
_LONG = 10_000  # entries of x, from which the normal equations save much time for their rounding
_PATIENCE = 8  # iterations without progress: more waste time, fewer give up on a slow start
_PLATEAU = 150  # the same for descent, whose residual stays level while it finds the way
_UPHILL = 0.5  # of a step's first slope, at its end: more takes overshoots, and less wastes steps
_NARROW = 0.1  # of the others' residual, that of the bracket: less takes longer, more misleads them
_STEEP = 10.0  # the slope of a residual that shows a jump; an unknown that g ignores has 1
_CLOSED = 1e-13  # a bracket that rounding keeps from shrinking
_STRIDE = 0.01  # of the others' move, the first step to a bracket: more overshoots, less is slower
_GROWTH = 4.0  # of the stride: faster finds a bracket sooner, and a wider one
_ENOUGH = 0.7  # of the anchor's residual, left in a step: less follows the path closer, and slower
_OVERSHOOT = 5  # that a step may have along the median secant: more explores faster, and fails more
_FACTOR = 3.0  # by which δτ changes: more reaches plain mixing sooner, and fails more steps
_STRONGEST = 1e6  # 1 / δτ: more follows a steeper g, by steps that hardly move


@dataclass
class Iteration(ABC):
    """The next guess, and what has been learnt of g."""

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

    @property
    def stuck(self) -> bool:
        """Whether another iteration should take over."""
        return False

    @abstractmethod
    def update(self, residual: np.ndarray) -> None:
        """Move the guess, given its residual."""

    def restarted(self, guess: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> Self:
        """An iteration of this kind for a similar g, of which some secants are known."""
        return type(self)(guess, steps, changes)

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
            rows = changes / scale
            if len(residual) < _LONG:
                weights = np.linalg.lstsq(rows.T, residual, rcond=1e-6)[0]
            else:
                weights = np.linalg.lstsq(rows @ rows.T, rows @ residual, rcond=1e-12)[0]
            move -= weights @ ((self.steps + damping * changes) / scale)
        return move


@dataclass
class Anderson(Iteration):
    """Anderson mixing: a multisecant method, which on a linear g converges as GMRES does.

    Anderson, J. ACM 12, 1965; Walker and Ni, SIAM J. Numer. Anal. 49, 2011.

    Where the crowd feeds its own growth, as an epidemic does, g magnifies an error that is too
    early and too small for the residual to show. Secants then mislead. Plain steps x ← g(x) settle
    the early times first, as Picard's do for an initial value problem.
    """

    record: float = np.inf
    """The least size of the residual so far."""
    stalled: int = 0
    """Iterations since it last fell noticeably."""
    plain: bool | None = False
    """Whether it takes plain steps. With None, it will if the first makes the residual grow."""
    ratio: float = 0.0
    """Of the last plain step's residual to the one before."""

    def restarted(self, guess: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> Self:
        return replace(super().restarted(guess, steps, changes), plain=bool(self.plain))

    @property
    def stuck(self) -> bool:
        return self.stalled >= _PATIENCE

    def update(self, residual: np.ndarray) -> None:
        size, before = float(np.linalg.norm(residual)), self.last
        self.remember(residual)
        self.stalled = 0 if size < 0.9 * self.record else self.stalled + 1
        self.record = min(self.record, size)
        if before is not None and residual.size == 1:
            # The secant method has leapt over a steep root, which is quicker to bracket.
            leapt = max(residual * before[1], residual * (self.guess - before[0])) < 0
            self.stalled = _PATIENCE if leapt and size > _STEEP * self.record else self.stalled
        stretch = 1.0
        if before is not None and self.plain is not False:
            last = float(np.linalg.norm(before[1]))
            cosine, ratio = float(residual @ before[1]) / (size * last), size / last
            self.plain = self.plain or (cosine > 0.5 and ratio > 0.8)
            self.stalled *= not (self.plain and cosine > 0.5)
            # Where one slow mode is left, the steps to come are a geometric series.
            if cosine > 0.999 and ratio > 0.8 and abs(ratio - self.ratio) < (1 - ratio) / 20:
                stretch = 1 / (1 - ratio)
            self.ratio = ratio
        move = stretch * residual if self.plain else self.move(residual, self.changes, 1.0)
        self.guess = self.guess + move


@dataclass
class Bracketing(Anderson):
    """Nested iteration in a few unknowns, for a g that all but jumps across a surface.

    Without noise, the whole of a steady population can tip from one resting place to another. The
    equilibrium then lies on the jump, where some agents rest in each. No secant finds that. So one
    unknown is bracketed, by secants with bisection as a safeguard (Brent, Comput. J. 14, 1971).
    Once its residual is small, mixing moves the others along the jump.
    """

    index: int = 0
    """Of the unknown that is bracketed. They take turns until one is `steep`."""
    steep: bool = False
    """Whether a change of that unknown has crossed the jump."""
    below: np.ndarray | None = None
    """The latest x, with its residual, at which that unknown should rise."""
    above: np.ndarray | None = None
    """The latest at which it should fall."""
    stride: float = 1e-3
    """Of the next step towards the end that is missing."""
    latest: np.ndarray | None = None
    """The last x, with its residual."""
    slope: float = 0.0
    """Of that unknown's residual, along the last secant."""

    def restarted(self, guess: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> Self:
        fresh = super().restarted(guess, steps, changes)
        return replace(fresh, index=self.index, steep=self.steep, slope=self.slope)

    @property
    def stuck(self) -> bool:
        return self.stalled >= 2 * _PATIENCE

    def update(self, residual: np.ndarray) -> None:
        here, k, gaining, closed = np.stack([self.guess, residual]), self.index, True, False
        if self.latest is not None:
            move, change = (here - self.latest)[:, k]
            self.slope, closed = float(change / (move or np.inf)), abs(move) < _CLOSED
            gaining = abs(residual[k]) < abs(self.latest[1, k]) / 2
            self.steep = self.steep or self.slope < -_STEEP
        others = residual * (np.arange(len(residual)) != k)
        if not closed and abs(residual[k]) > _NARROW * np.linalg.norm(others):
            return self._narrow(here, gaining)
        self.below = self.above = self.latest = None
        if self.steep:
            super().update(others)
            self.stride = _STRIDE * float(np.linalg.norm(self.guess - here[0]))
        else:
            self.index = k = int(np.abs(others).argmax())
            self.stride, self.stalled = float(abs(residual[k])), self.stalled + 1
            self._narrow(here, False)

    def _narrow(self, here: np.ndarray, gaining: bool) -> None:
        """Move the one unknown: along the last secant, if that has halved its residual."""
        k, (x, residual) = self.index, here[:, self.index]
        self.below, self.above = (here, self.above) if residual > 0 else (self.below, here)
        step = float(-residual / self.slope) if gaining and self.slope < 0 else math.inf
        self.guess, self.latest = self.guess.copy(), here
        if self.below is None or self.above is None:
            self.guess[k] += np.copysign(min(abs(step), self.stride), residual)
            self.stride *= _GROWTH if abs(step) > self.stride else 1
        else:
            low, high = sorted((self.below[0, k], self.above[0, k]))
            self.guess[k] = x + step if low < x + step < high else (low + high) / 2


@dataclass
class Descent(Iteration):
    """Limited-memory BFGS (Liu and Nocedal, Math. Program. 45, 1989), with x − g(x) as a gradient.

    Agents who shun each other, and have little noise, all rush to wherever the assumed crowd is
    thinnest. So the residual stays large until x is all but right, and does not show the way. But
    such a game is nearly the minimum of a convex function, whose slope along a step does show it.
    A step that overshoots is not taken, and only its secant is kept.
    """

    record: float = np.inf
    """The least size of the residual so far."""
    idle: int = 0
    """Iterations since it last fell noticeably."""

    @property
    def stuck(self) -> bool:
        return self.idle >= _PLATEAU

    def update(self, residual: np.ndarray) -> None:
        self.idle += 1
        if (size := float(np.linalg.norm(residual))) < 0.9 * self.record:
            self.record, self.idle = size, 0
        before, here = self.last, np.stack([self.guess, residual])
        self.remember(residual)
        if before is not None and (residual + _UPHILL * before[1]) @ (self.guess - before[0]) < 0:
            self.last = here = before
        self.guess = here[0] + self._step(here[1])

    def _step(self, residual: np.ndarray) -> np.ndarray:
        """The two-loop recursion, over the secants along which the function is convex."""
        pairs = [(s, -y) for s, y in zip(self.steps, self.changes, strict=True) if s @ y < 0]
        step, parts = residual, []
        for s, y in reversed(pairs):
            parts.append(s @ step / (s @ y))
            step = step - parts[-1] * y
        for s, y in pairs[-1:]:
            step = step * (s @ y) / (y @ y)
        for s, y in pairs:
            step = step + (parts.pop() - y @ step / (s @ y)) * s
        return step


@dataclass
class Continuation(Iteration):
    """Pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998).

    A crowd that is nearly indifferent answers a small change of the aggregates all at once, so g is
    linear only over a tiny region, and secants from further apart mislead. This follows
    dx/dτ = g(x) − x by implicit Euler steps instead. Each solves g(x) − x = (x − anchor) / δτ by
    mixing, near the last one's answer. Steps grow while they succeed, and end as plain mixing.
    """

    anchor: np.ndarray | None = None
    """The last step's answer and its residual."""
    nearest: np.ndarray | None = None
    """The try that has come nearest to this step's answer. A step that fails ends there."""
    inverse_step: float = 10.0
    """1 / δτ."""
    tries: int = 0

    def update(self, residual: np.ndarray) -> None:
        self.remember(residual)
        self.tries += 1
        # Damping by the usual slope keeps what no secant has explored within the linear region.
        moved, changed = (np.linalg.norm(x, axis=1) for x in (self.steps, self.changes))
        slope = max(np.median(changed / (moved + 1e-300)) if len(moved) else 0.0, _OVERSHOOT)
        here = np.stack([self.guess, residual])
        if self.anchor is None:
            self.anchor, self.tries = here, 0
        if self.nearest is None or self._miss(here) < self._miss(self.nearest):
            self.nearest = here
        if self._miss(here) < _ENOUGH * self._miss(self.anchor):
            self.inverse_step *= 1 / _FACTOR if self.tries <= _PATIENCE / 2 else 0.7
            self.anchor, self.tries = here, 0
        elif self.tries >= _PATIENCE:
            self.inverse_step = min(max(_FACTOR * self.inverse_step, 0.1), _STRONGEST)
            self.last = self.anchor = here = self.nearest
            self.tries = 0
            self.forget()
        changes = self.changes - self.inverse_step * self.steps
        damping = 1 / (slope / _OVERSHOOT + self.inverse_step)
        self.guess = here[0] + self.move(self._left(here), changes, damping)

    def _left(self, point: np.ndarray) -> np.ndarray:
        """The residual of the step's own equation, given an x and its g(x) − x."""
        assert self.anchor is not None
        return np.asarray(point[1] - self.inverse_step * (point[0] - self.anchor[0]))

    def _miss(self, point: np.ndarray) -> float:
        return float(np.linalg.norm(self._left(point)))

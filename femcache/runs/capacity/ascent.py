"""Dual ascent on a price that is constant in each of some equal periods.

For a planner the excess is the gradient of a concave function, the dual. So this is a
quasi-Newton ascent: damped BFGS, with a line search that needs no values of that function.
SciPy's minimisers need them, and cannot be checkpointed.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from scipy.special import exprel

from femcache.case.catalogue import Price
from femcache.case.schema import Time
from femcache.problem.timeline import middles

_SAMPLES = 8  # of the storage, in each period

_MEMORY = 20
_LEAP = 5.0  # by which a step may outgrow the last, where the contents hardly answered
_FLAT = 0.8  # of the first slope along a line: a point with less is good enough
_TRIES = 6  # along one line


class Periods(NamedTuple):
    """A vector has an entry for each period, and unless the game is stationary, one for its end.

    A price is a vector of *charges*: what a unit of space costs in each, discounted to time 0.
    A charge answers for the mean storage in its period.
    """

    time: Time
    number: int

    @property
    def ends(self) -> np.ndarray:
        return np.linspace(0, self.time.horizon, self.number + 1)

    @property
    def samples(self) -> np.ndarray:
        """The times at which to give the storage."""
        return np.linspace(0, self.time.horizon, _SAMPLES * self.number + 1)

    @property
    def times(self) -> np.ndarray:
        """The time that each entry stands for."""
        return self._ended(middles(self.ends), self.time.horizon)

    @property
    def unit_charges(self) -> np.ndarray:
        """The charges of a price of 1."""
        if self.time.stationary:
            return np.ones(1)
        length, discount = self.time.horizon / self.number, self.time.discount
        return np.exp(-discount * self.ends) * self._ended(
            np.full(self.number, length * exprel(-discount * length)), 1.0
        )

    def price(self, charges: np.ndarray) -> Price:
        rates = charges / self.unit_charges
        changes = np.flatnonzero(np.diff(rates[: self.number], prepend=np.nan))
        final = float(rates[self.number :].sum())
        return Price(values=rates[changes].tolist(), times=self.ends[changes].tolist(), final=final)

    def charges(self, price: Price) -> np.ndarray:
        return np.asarray(self.unit_charges * self._ended(price.means(self.ends), price.final))

    def means(self, storage: np.ndarray) -> np.ndarray:
        """From the storage at the `samples` to its mean in each period, and its last value."""
        return self._ended(middles(storage).reshape(self.number, -1).mean(axis=1), storage[-1])

    def peaks(self, storage: np.ndarray) -> np.ndarray:
        """As `means`, for the greatest value."""
        larger = np.maximum(storage[:-1], storage[1:])
        return self._ended(larger.reshape(self.number, -1).max(axis=1), storage[-1])

    def responses(self) -> list[np.ndarray]:
        """Guesses at how the `means` fall as each charge rises, up to a factor.

        In the first only the control's cost resists, so a node slows its downloads in proportion
        to all the charges ahead. In the others storage also returns to a target, ever faster.
        """
        if self.time.stationary:
            return [np.ones((1, 1))]
        times = np.minimum.outer(self.times, self.times)
        # Within a period, part of its own charge has already passed.
        times -= np.diag(self._ended(np.diff(self.ends) / 6, 0.0))
        free = times * exprel(self.time.discount * times)
        pull = free * self._ended(self.unit_charges[:-1], 0.0) / self.time.horizon**2
        rates = 2.0 ** np.arange(1, np.log2(self.number))
        held = (np.linalg.solve(np.eye(len(free)) + rate**2 * pull, free) for rate in rates)
        return [free, *((each + each.T) / 2 for each in held)]

    def recharged(self, other: "Periods", charges: np.ndarray) -> np.ndarray:
        """Charges of any sign for other periods, as charges for these."""
        paid = np.append(0.0, np.cumsum(charges[: other.number]))
        return self._ended(np.diff(np.interp(self.ends, other.ends, paid)), charges[-1])

    def _ended(self, during: np.ndarray, last: float) -> np.ndarray:
        return during if self.time.stationary else np.append(during, last)


@dataclass
class Ascent:
    """The whole state of the ascent, so that a copy of it resumes exactly."""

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


@dataclass
class State:
    """The search over all meshes, but for the contents' own, which lie in files of their own."""

    ascent: Ascent
    depth: int
    """As in `Subproblem`."""
    margins: np.ndarray
    """By how much the mean of each period must stay below the capacity: so that its peak does, or
    in a stationary game, because storage jumps there."""
    best: np.ndarray
    """The charges with the least residual on these meshes."""
    sizes: list[dict[str, int]]
    """What refinement and the `halvings` have chosen for each problem."""
    least: float = np.inf
    """The residual of `best`, as a share of the capacity."""
    excess: float = np.inf
    """Its largest overshoot, likewise."""
    unused: float = 0.0
    """What it charges for the difference between the capacity and the space that is taken."""
    spare: float = np.inf
    """The least share of the capacity that any price has left empty, on these meshes."""
    stalled: int = 0
    """Rounds since the residual last fell noticeably."""
    rounds: int = 0
    """On all meshes."""
    tried: int = 0
    """On these."""
    failures: int = 0
    """Those of them in which a content's own search failed."""
    halvings: int = 0
    """Of the time steps, since storage peaked above the capacity within a period."""
    cleared: bool = False
    """Whether the search is over, and has found the price."""

    def forget(self) -> None:
        """Go back to the best charges, and forget their excess."""
        self.ascent.trial, self.ascent.base = self.best, None
        self.least, self.stalled = np.inf, 0

    def reopen(self) -> None:
        """Also renew the patience."""
        self.forget()
        self.tried, self.failures, self.cleared = 0, 0, False

    def move(self, before: Periods, after: Periods) -> None:
        """Reopen with other periods, keeping what is known of the response."""
        ascent, self.best = self.ascent, after.recharged(before, self.best).clip(0)
        self.margins, self.spare, shape = 0 * self.best, np.inf, (-1, len(self.best))
        ascent.moves = np.reshape([after.recharged(before, row) for row in ascent.moves], shape)
        falls = [np.interp(after.times, before.times, row) for row in ascent.falls]
        ascent.falls = np.reshape(falls, shape)
        self.reopen()


def _top(curvature: np.ndarray, charges: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The answer, if the excess were linear in the charges."""
    scale = np.sqrt(np.diag(curvature))
    upper = cholesky(curvature / np.outer(scale, scale) + 1e-12 * np.eye(len(scale)))
    target = upper @ (scale * charges) + solve_triangular(upper, excess / scale, trans="T")
    size = np.abs(target).max() or 1.0
    return np.asarray(nnls(upper, target / size, maxiter=100 * len(scale))[0] * size / scale)

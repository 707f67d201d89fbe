"""Where an agent's formulas jump or bend in time, and how finely to read them."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from femcache.problem.formulas import TIME, Values
from femcache.problem.graph import Node, Program, ordered
from femcache.problem.landmarks import MOST_LANDMARKS, SAMPLES, changes, phase_of, round_landmarks
from femcache.problem.timeline import middles, time_levels

_MOST_SAMPLES = 2**19
_STEPS_PER_BEND = 6  # about 20 steps for a cycle


class Clock:
    """The time levels that suit some formulas.

    A *signal* is a term that reads only the time, or else a whole formula at one of a few agents.
    It *bends* by the integral of √|s″| or of |s′|, over its range, which is about 3 for a cycle.

    Args:
        agents: A column of those agents.

    Attributes:
        knots: The times at which a formula jumps or has a corner.
        least_steps: Even steps that miss no cycle, and with which a pulse gets enough of its own.
    """

    def __init__(self, formulas: Iterable[Node], horizon: float, agents: Values) -> None:
        self._horizon, self.knots, self.least_steps = horizon, list[float](), 1
        self._bends: Callable[..., Any] | None = None
        timed = [node for node in formulas if TIME in node.reads]
        if not timed:
            return
        terms = [node for node in ordered(timed, _is_timed) if _is_timed(node)]
        signals = Program([*terms, *timed])
        count = SAMPLES
        while True:
            times = self._samples(terms, count)
            found = signals(agents._replace(time=middles(times)).by_symbol())
            bends = self._bending(times, np.vstack([x + 0 * times[1:] for x in found]))
            if 16 * bends[-1] < count or count >= _MOST_SAMPLES:
                break
            count *= 8
        self._bends = functools.partial(np.interp, xp=times, fp=bends)
        self._times_of = functools.partial(np.interp, xp=bends, fp=times)
        self.least_steps = max(int(_STEPS_PER_BEND * bends[-1]), 4 * (len(self.knots) + 1))

    def levels(self, steps: int, listed: Iterable[float] = ()) -> np.ndarray:
        """Times that include the knots and any `listed`, at most horizon / steps apart.

        Up to half as many again go to where signals bend, so that all of them refine together.
        """
        if self._bends is None:
            return time_levels(self._horizon, steps, listed)
        ends = time_levels(self._horizon, 1, [*self.knots, *listed])
        # Even a brief spell between two knots is refined in its turn.
        brief = steps // 4 // max(len(ends) - 1, 4)
        fine = time_levels(self._horizon, 4 * steps, ends)
        whole = self._bends(ends)[-1] or 1.0
        fine = np.union1d(fine, self._times_of(np.linspace(0, whole, 4 * steps)))
        parts = np.maximum(np.diff(fine) / self._horizon, np.diff(self._bends(fine)) / whole / 2)
        place = np.append(0.0, steps * parts.cumsum())
        marks = np.interp(ends, fine, place)
        counts = np.maximum(np.ceil(np.diff(marks) * (1 - 1e-9)), max(brief, 1)).astype(int)
        spans = (np.linspace(*x)[1:-1] for x in zip(marks, marks[1:], counts + 1, strict=False))
        return np.union1d(ends, np.interp(np.concatenate(list(spans)), place, fine))

    def _samples(self, terms: list[Node], count: int) -> np.ndarray:
        """Times at which to read the signals. This also finds the knots."""
        horizon, knots = self._horizon, list[float]()
        # Uneven, so that no cycle looks constant.
        times = np.sort(np.append(np.random.default_rng(0).random(count), np.linspace(0, 1, count)))
        times = round_landmarks(times * horizon, (0.0, horizon))
        for node in (node for node in ordered(terms) if TIME in node.reads and node.operation):
            table = getattr(node.operation, "args", ())
            if table and node.arguments[0] is TIME:  # a schedule
                found = table[0]
            elif phase := phase_of(node):
                found = changes(phase, TIME, times)
            else:
                continue
            found = found[(found > 0) & (found < horizon)]
            if node.operation not in (np.add, np.subtract):
                knots += found.tolist()
            elif len(found) <= MOST_LANDMARKS:
                times = round_landmarks(times, found)
            times = np.union1d(times, found)
        self.knots = time_levels(horizon, 1, knots)[1:-1].tolist()
        return times[np.diff(times, append=np.inf) > 1e-12 * horizon]

    def _bending(self, times: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """How far signals have bent by some times. They are given between those."""
        signals = np.nan_to_num(signals, posinf=0.0, neginf=0.0)
        sizes = np.maximum(np.ptp(signals, axis=1), 1e-6 * np.abs(signals).max(axis=1) + 1e-300)
        between = middles(times)
        smooth = np.diff(np.searchsorted(self.knots, between)) == 0
        rises = np.diff(signals / sizes[:, None]) * smooth
        turns = np.abs(np.diff(rises / np.diff(between))).max(axis=0) * (smooth[1:] & smooth[:-1])
        # Where a jump was not found as a knot, its slope alone stands for it.
        bends = np.minimum(np.sqrt(turns * np.diff(times)[1:-1]), 0.1)
        bends = np.maximum(bends, np.abs(rises).max(axis=0)[1:] / 2)
        return np.pad(bends, (2, 1)).cumsum()


def layer(horizon: float, steps: int, ratio: float) -> np.ndarray:
    """Times from an end of a horizon, towards which the steps shrink by up to a ratio."""
    depth = int(np.log2(max(ratio, 1)))
    return np.repeat(horizon / steps / 2.0 ** np.arange(depth, 0, -1), steps // 16).cumsum()


def _is_timed(node: Node) -> bool:
    return node.reads == {TIME}

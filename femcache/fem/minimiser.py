"""The global minimum of a Hamiltonian over a box of up to three controls, at every vertex.

A scan of the box finds the wells, and the two deepest are each refined by Newton's method in a
trust region (Nocedal and Wright, Numerical Optimization, 2006, chapter 4). Derivatives are finite
differences, so a quadratic is solved in one step, and a smooth well at second order. A well that is
narrower than the scan's spacing can be missed. No vertex's answer depends on another's.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from femcache.support.jit import EXACT, compile_kernel

_SCAN = (17, 7, 5)  # points along each control, by their number: narrower wells against time
_DIFFERENCE = 1e-5  # of a control's range: truncation and corners against rounding
_BLOCK = 2**12  # vertices at a time: a scan that stays in cache against NumPy's calls
_BATCH = 2**15  # values at a time: the processor's cache against NumPy's calls
_MOST_STEPS = 60  # a corner is found by backtracking, which needs about half of these


class Objective(Protocol):
    """A function at some vertices, of controls that each run from 0 to 1."""

    shape: tuple[int, ...]

    def __call__(self, shares: Any) -> np.ndarray:
        """Its values, given an array for each control. Those may have one more index first."""

    def take(self, chosen: np.ndarray) -> Self:
        """The function at fewer vertices, given by their flat indices."""


class Wells(NamedTuple):
    """The two deepest minima at each vertex. Controls are in rows, and vertices in columns."""

    best: np.ndarray
    second: np.ndarray
    excess: np.ndarray
    """The second's value over the best's. It is huge where there is only one."""


def minimise(objective: Objective, count: int) -> Wells:
    """Minimise over `count` controls. The best are NaN where any value was."""
    size = math.prod(objective.shape)
    if size > 2 * _BLOCK:
        blocks = np.array_split(np.arange(size), size // _BLOCK)
        found = (minimise(objective.take(block), count) for block in blocks)
        return Wells(*map(np.hstack, zip(*found, strict=True)))
    points, neighbours = _scan(count)
    values = _evaluated(objective, points.T.reshape(count, -1, *(1,) * len(objective.shape)))
    depths, wells = np.empty((2, size)), np.empty((2, size), np.int64)
    _wells_kernel()(values, neighbours, depths, wells)
    best, least = _refine(objective, points[wells[0]].T.copy())
    second, excess = best.copy(), np.full(size, np.inf)
    if (torn := np.flatnonzero(depths[1] < np.inf)).size:
        other, value = _refine(objective.take(torn), points[wells[1, torn]].T.copy())
        pair = np.array([best[:, torn], other])
        best[:, torn], second[:, torn] = np.where(value < least[torn], pair[::-1], pair)
        excess[torn] = np.abs(value - least[torn])
    best[:, np.isnan(depths[0])] = np.nan
    return Wells(best, second, excess)


def _evaluated(objective: Objective, shares: np.ndarray) -> np.ndarray:
    """A row of values for each set of controls along the second index."""
    values = np.empty((shares.shape[1], *objective.shape))
    length = max(1, _BATCH // values[0].size)
    for n in range(0, len(values), length):
        values[n : n + length] = objective(shares[:, n : n + length])
    return values.reshape(len(values), -1)


@functools.cache
def _scan(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, and the numbers of each one's neighbours. Beyond the box that is its own."""
    shape = (_SCAN[count - 1],) * count
    places = np.array(list(np.ndindex(shape)))
    steps = [step for step in itertools.product((-1, 0, 1), repeat=count) if any(step)]
    near = np.transpose(places[:, None] + steps, (2, 0, 1))
    return places / (shape[0] - 1), np.ravel_multi_index(tuple(near), shape, mode="clip")


def _refine(objective: Objective, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The local minimum from each start, and its value."""
    count, size = start.shape
    units = _DIFFERENCE * np.eye(count)
    pairs = (a + b for a, b in itertools.combinations(units, 2))
    offsets = np.transpose([0 * units[0], *units, *-units, *pairs])[..., None]
    found = np.empty((count + 1, size))
    # The rows are the best controls, their value, the trust region's radius, and the next trial.
    state = np.vstack(
        [start, np.full(size, np.inf), np.full(size, 1 / (_SCAN[count - 1] - 1)), start]
    )
    left = np.arange(size)
    for _ in range(_MOST_STEPS):
        centre = state[-count:, None].clip(_DIFFERENCE, 1 - _DIFFERENCE)
        values = _evaluated(objective, (centre + offsets).reshape(count, -1, *objective.shape))
        _newton_kernel(count)(values, state, np.empty((count + 5, count)))
        active = np.flatnonzero(state[count + 1])
        if not active.size:
            break
        if 2 * active.size < len(left):
            found[:, left] = state[: count + 1]
            objective, left = objective.take(active), left[active]
            state = np.ascontiguousarray(state[:, active])
    found[:, left] = state[: count + 1]
    return found[:count], found[count]


@functools.cache
def _wells_kernel() -> Any:
    def deepest_wells(values: Any, neighbours: Any, depths: Any, wells: Any) -> None:
        """The two lowest local minima of a scan. Of equal neighbours, only the first is one."""
        depths[:], wells[:] = np.inf, 0
        for k in range(len(values)):
            for i in range(values.shape[1]):
                value = values[k, i]
                if value != value:
                    depths[0, i] = np.nan
                if not value < depths[1, i]:
                    continue
                lowest = True
                for n in neighbours[k]:
                    if values[n, i] < value or (values[n, i] == value and n < k):
                        lowest = False
                        break
                if lowest and value < depths[0, i]:
                    depths[1, i], wells[1, i] = depths[0, i], wells[0, i]
                    depths[0, i], wells[0, i] = value, k
                elif lowest:
                    depths[1, i], wells[1, i] = value, k

    signature = "void(f8[:, ::1], i8[:, ::1], f8[:, ::1], i8[:, ::1])"
    return compile_kernel(deepest_wells, signature, EXACT)


@functools.cache
def _newton_kernel(m: int) -> Any:
    value, radius, trial, delta = m, m + 1, m + 2, _DIFFERENCE

    def newton_step(f: Any, state: Any, work: Any) -> None:
        """Judge each trial by the values round it, and choose the next. A radius of 0 ends it."""
        hessian, gradient, centre = work[:m], work[m], work[m + 1]
        low, step, inverse = work[m + 2], work[m + 3], work[m + 4]
        for i in range(f.shape[1]):
            if state[radius, i] == 0:
                continue
            pair, here = 2 * m + 1, f[0, i]
            for a in range(m):
                centre[a] = min(max(state[trial + a, i], delta), 1 - delta)
                gradient[a] = (f[1 + a, i] - f[1 + m + a, i]) / (2 * delta)
                hessian[a, a] = (f[1 + a, i] - 2 * f[0, i] + f[1 + m + a, i]) / delta**2
                for b in range(a + 1, m):
                    mixed = (f[pair, i] - f[1 + a, i] - f[1 + b, i] + f[0, i]) / delta**2
                    hessian[a, b], hessian[b, a], pair = mixed, mixed, pair + 1
                step[a] = state[trial + a, i] - centre[a]
                here += step[a] * (gradient[a] + hessian[a, a] * step[a] / 2)
            size = 0.0
            if not here <= state[value, i] + 1e-14 * abs(here):  # it is worse, so go back
                for a in range(m):
                    state[trial + a, i] = (3 * state[a, i] + state[trial + a, i]) / 4
                    size = max(size, abs(state[trial + a, i] - state[a, i]))
                state[radius, i] = size if size > delta / 100 else 0.0
                continue
            state[value, i], reach = here, state[radius, i]
            for a in range(m):
                state[a, i] = state[trial + a, i]
                low[a], inverse[a] = state[a, i] - reach, 1 / max(hessian[a, a], 1e-200)
            # The model's minimum in the region, one control at a time until none moves.
            for _ in range(200 if m > 1 else 1):
                moved = 0.0
                for a in range(m):
                    derivative = gradient[a]
                    for b in range(m):
                        derivative += hessian[a, b] * step[b]
                    # Where the model is not convex, this leads downhill to the region's edge.
                    wanted = centre[a] + step[a] - derivative * inverse[a]
                    wanted = min(max(wanted, low[a], 0.0), low[a] + 2 * reach, 1.0) - centre[a]
                    moved, step[a] = max(moved, abs(wanted - step[a])), wanted
                if moved < 1e-11:
                    break
            for a in range(m):
                state[trial + a, i] = min(max(centre[a] + step[a], 0.0), 1.0)
                size = max(size, abs(state[trial + a, i] - state[a, i]))
            state[radius, i] = max(reach, min(2 * size, 0.5))
            if size < min(delta, reach / 2):
                state[radius, i] = 0.0
                for a in range(m):
                    state[a, i] = state[trial + a, i]

    return compile_kernel(newton_step, "void(f8[:, ::1], f8[:, ::1], f8[:, ::1])", EXACT)

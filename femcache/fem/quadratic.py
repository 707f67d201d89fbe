"""The minimum of a Hamiltonian whose cost is quadratic in the controls, and whose moves are affine.

Its coefficients come from one call of each formula, and serve for any value function. The minimum
is then that of `minimiser.py`, at a small part of the work. The kernel pads all vectors to three
controls, and the compiler drops the zeros.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from femcache.fem.minimiser import Wells
from femcache.problem.agent import Array
from femcache.support.jit import compile_kernel, inline

UNSOLVED = -1.0
"""The excess of a vertex at which the kernel has given up, as the cost is not strictly convex."""

_CHECKS = ((0.13, 0.71, 0.37), (0.83, 0.29, 0.61))  # further controls, at which the fit must hold
_MOST_STEPS = 1000  # of either iteration in the kernel; nearly all vertices take one


@functools.cache
def stencil(count: int) -> np.ndarray:
    """The controls at which to evaluate the formulas, in columns."""
    pairs = itertools.combinations_with_replacement([0 * (units := np.eye(count))[0], *units], 2)
    return np.transpose([*((a + b) / 2 for a, b in pairs), *(x[:count] for x in _CHECKS)])


def fit(count: int, cost: Array, moves: Sequence[Array], dimensions: int) -> np.ndarray | None:
    """A table of coefficients, unless a formula is of a higher degree.

    Args:
        cost, moves: Their values, which have the `stencil` as a first index if they depend on it.
        dimensions: The number of their other indices.

    Returns:
        In rows: the cost's gradient at 0 and its Hessian, then each move at 0 and its gradient.
    """
    rows: list[Array] = []
    for values, degree in ((cost, 2), *((move, 1) for move in moves)):
        coefficients, misfit = _projections(count, degree)
        if np.ndim(values) <= dimensions:
            rows += [0.0] * len(coefficients) if degree == 2 else [values, *[0.0] * count]
            continue
        flat = values.reshape(len(values), -1)
        if not np.abs(misfit @ flat).max(initial=0) <= 1e-11 * np.abs(flat[[0, -1]]).max(initial=0):
            return None
        rows += list((coefficients @ flat).reshape(len(coefficients), *values.shape[1:]))
    return np.array(np.broadcast_arrays(np.empty((1,) * dimensions), *rows)[1:], order="C")


@functools.cache
def _projections(count: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """From values on the stencil to rows of the table, and to what a polynomial leaves over."""
    points = stencil(count)
    squares = [a * b / 2 for a in points for b in points] if degree == 2 else []
    basis = np.transpose([np.ones(points.shape[1]), *points, *squares])
    inverse = np.linalg.pinv(basis, 1e-9)  # which shares a mixed derivative evenly
    return inverse[degree - 1 :], (np.eye(len(basis)) - basis @ inverse)[-len(_CHECKS) :]


def minimise_quadratic(
    count: int, table: np.ndarray, worths: np.ndarray, gaps: np.ndarray, corners: np.ndarray
) -> Wells:
    """Minimise cost + Σ move · worth + Σ gap · `rounded_speed`. Arrays are (rows, layers, plane).

    Args:
        table: From `fit`. Like `corners`, it may have one layer, or a plane of one.
        gaps: For the first few moves.
        corners: For each of those, its floor and then its rounding.
    """
    found = np.empty((2 * count + 1, *worths.shape[1:]))
    _kernel(count)(table, worths, gaps, corners, found)
    found = found.reshape(len(found), -1)
    return Wells(found[:count], found[count:-1], found[-1])


def _speed_rule(minimum: Any, maximum: Any) -> Any:
    def speed(drift: Array, floor: Array, rounding: Array) -> tuple[Array, Array]:
        beyond = abs(drift) - floor
        share = minimum(maximum(0.5 + beyond * (0.5 / rounding), 0.0), 1.0)
        larger = floor + maximum(beyond - rounding, 0.0) + rounding * share * share
        return larger, np.copysign(share, drift)

    return speed


rounded_speed = _speed_rule(np.minimum, np.maximum)
"""The larger of |drift| and a floor, with its corners rounded, and its derivative."""
_rounded_speed = inline(_speed_rule(min, max))  # on numbers, these are faster than NumPy's


@inline
def _dot(x: Any, y: Any) -> Any:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


@inline
def _plus(x: Any, factor: float, y: Any) -> Any:
    return x[0] + factor * y[0], x[1] + factor * y[1], x[2] + factor * y[2]


@inline
def _plus_outer(a: Any, factor: float, x: Any) -> Any:
    return (
        _plus(a[0], factor * x[0], x),
        _plus(a[1], factor * x[1], x),
        _plus(a[2], factor * x[2], x),
    )


@inline
def _times(a: Any, x: Any) -> Any:
    return _dot(a[0], x), _dot(a[1], x), _dot(a[2], x)


@inline
def _cross(x: Any, y: Any) -> Any:
    return x[1] * y[2] - x[2] * y[1], x[2] * y[0] - x[0] * y[2], x[0] * y[1] - x[1] * y[0]


@inline
def _clip(x: float) -> float:
    return min(max(x, 0.0), 1.0)


@inline
def _is_convex(a: Any) -> Any:
    minor, area = a[0][0] * a[1][1] - a[0][1] ** 2, a[0][0] * a[1][1]
    whole = _dot(a[0], _cross(a[1], a[2]))
    return a[0][0] > 0 and minor > 1e-6 * area > 0 and whole > 1e-6 * area * a[2][2] > 0


@functools.cache
def _kernel(m: int) -> Any:
    """For m controls. The cost and the moves at their worths are x·a x / 2 + g·x."""
    moves = m + m * m  # the table's first row for them
    second, third = min(1, m - 1), min(2, m - 1)

    @inline
    def vector(table: Any, row: int, j: int, i: int) -> Any:
        y, z = table[row + second, j, i] * (m > 1), table[row + third, j, i] * (m > 2)
        return table[row, j, i], y, z

    @inline
    def box_minimum(a: Any, g: Any) -> Any:
        """That of x·a x / 2 + g·x, and whether it was found."""
        adjugate = _cross(a[1], a[2]), _cross(a[2], a[0]), _cross(a[0], a[1])
        free = _plus((0.0, 0.0, 0.0), -1 / _dot(a[0], adjugate[0]), _times(adjugate, g))
        x = _clip(free[0]), _clip(free[1]), _clip(free[2])
        for _ in range(0 if x == free else _MOST_STEPS * (m > 1)):  # of coordinate descent
            before = x
            x = _clip(x[0] - (g[0] + _dot(a[0], x)) / a[0][0]), x[1], x[2]
            x = x[0], _clip(x[1] - (g[1] + _dot(a[1], x)) / a[1][1]), x[2]
            x = x[0], x[1], _clip(x[2] - (g[2] + _dot(a[2], x)) / a[2][2])
            change = _plus(x, -1.0, before)
            if _dot(change, change) < 1e-26:
                return x, True
        return x, (m == 1) | (x == free)

    @inline
    def piece_at(x: Any, a: Any, g: Any, convex: bool, arrays: Any, where: Any) -> Any:
        """The value at x, the quadratic that it lies on, and a number for that piece."""
        (table, gaps, corners), (j, i, tj, ti, cj, ci) = arrays, where
        value, piece = _dot(x, _plus(g, 0.5, _times(a, x))), 0
        for k in range(len(gaps)):
            gain, rounding = (
                vector(table, moves + k * (m + 1) + 1, tj, ti),
                corners[2 * k + 1, cj, ci],
            )
            drift = table[moves + k * (m + 1), tj, ti] + _dot(gain, x)
            speed, slope = _rounded_speed(drift, corners[2 * k, cj, ci], rounding)
            gap, bent = gaps[k, j, i], 0 < abs(slope) < 1
            # Leaving out a negative curvature gives a majorant, whose minimum lies downhill.
            curvature = gap * (0.5 / rounding) if bent and (convex or gap > 0) else 0.0
            g = _plus(g, gap * slope - curvature * _dot(gain, x), gain)
            a, value = _plus_outer(a, curvature, gain), value + gap * speed
            piece = 5 * piece + (2 - bent) * ((slope > 0) - (slope < 0))
        return value, a, g, piece

    @inline
    def descend(x: Any, a: Any, g: Any, convex: bool, arrays: Any, where: Any) -> Any:
        """Newton's method with backtracking: the minimum, its value, and whether it was found."""
        least, piece, trial, whole = 1e300, 0, x, False
        for _ in range(_MOST_STEPS):
            value, bent, tilted, now = piece_at(trial, a, g, convex, arrays, where)
            change = _plus(trial, -1.0, x)
            if (whole and convex and now == piece) or (
                least < 1e300 and _dot(change, change) < 1e-22
            ):
                return trial, value, True
            if value > least + 1e-14 * abs(least):
                trial, whole = _plus(x, 0.5, change), False
                continue
            x, least, piece = trial, value, now
            trial, whole = box_minimum(bent, tilted)
            if not whole:
                break
        return x, least, False

    def quadratic_wells(table: Any, worths: Any, gaps: Any, corners: Any, found: Any) -> None:
        arrays, best = (table, gaps, corners), (0.0, 0.0, 0.0)
        for j in range(found.shape[1]):
            tj, cj = min(j, table.shape[1] - 1), min(j, corners.shape[1] - 1)
            for i in range(found.shape[2]):
                ti, ci = min(i, table.shape[2] - 1), min(i, corners.shape[2] - 1)
                where, g = (j, i, tj, ti, cj, ci), vector(table, 0, tj, ti)
                a = (
                    vector(table, m, tj, ti),
                    _plus((0.0, 1.0 * (m < 2), 0.0), m > 1, vector(table, m + second * m, tj, ti)),
                    _plus((0.0, 0.0, 1.0 * (m < 3)), m > 2, vector(table, m + third * m, tj, ti)),
                )
                flattest, ridge, steepest = a, (0.0, 0.0, 0.0), 0.0
                for k in range(len(worths)):
                    gain = vector(table, moves + k * (m + 1) + 1, tj, ti)
                    g = _plus(g, worths[k, j, i], gain)
                    gap = gaps[k, j, i] if k < len(gaps) else 0.0
                    if gap < 0:
                        curvature = gap * (0.5 / corners[2 * k + 1, cj, ci])
                        flattest = _plus_outer(flattest, curvature, gain)
                        if curvature * _dot(gain, gain) < steepest:
                            steepest, ridge = (
                                curvature * _dot(gain, gain),
                                _plus((0.0, 0.0, 0.0), gap, gain),
                            )
                convex, excess, other, least = _is_convex(flattest), 1e300, best, 1e300
                solved = convex or _is_convex(a)
                # At a concave kink of the value, there may be a well on either side.
                for side in range(0 if not solved else 1 if convex else 2):
                    start = vector(found, 0, j - 1, i) if j else best  # any will do if it is convex
                    start = start if convex else box_minimum(a, _plus(g, 2.0 * side - 1, ridge))[0]
                    x, value, arrived = descend(start, a, g, convex, arrays, where)
                    solved, change = solved and arrived, _plus(x, -1.0, best)
                    if side and _dot(change, change) > 1e-12:
                        excess, other = abs(value - least), best if value < least else x
                    best, least = (x, value) if value < least else (best, least)
                for c in range(m):
                    found[c, j, i], found[m + c, j, i] = best[c], other[c]
                found[2 * m, j, i] = excess if solved else UNSOLVED

    return compile_kernel(quadratic_wells, f"void({', '.join(['f8[:, :, ::1]'] * 5)})")

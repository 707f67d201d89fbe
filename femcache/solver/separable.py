"""Evaluating an agent's formulas without visiting every vertex.

Costs are sums of a few products of a *line*, which varies with the controlled axis alone, and a
*plane*, which varies with the other axes alone. Passing `Separable` states through an agent's NumPy
code keeps them in that form, so its logs and logistics cost nothing per vertex. What does not
separate becomes a plain array, with the same result.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from femcache.problem.agent import Array, Position

type Term = tuple[np.ndarray, np.ndarray]

_ONE = np.ones((1, 1))


class Separable(NDArrayOperatorsMixin):
    """A sum of line · plane, of shapes (…, layers, 1) and (…, 1, plane)."""

    def __init__(self, terms: Iterable[Term]) -> None:
        lines, planes, self.terms = [], [], []
        for line, plane in terms:
            if plane.shape[-1] == 1:
                lines.append(_times(line, plane))
            elif line.shape[-2] == 1:
                planes.append(_times(line, plane))
            else:
                self.terms.append((line, plane))
        if planes and lines and all(line.shape[-2] == 1 for line in lines):
            planes, lines = planes + lines, []
        if lines:
            self.terms.append((sum(lines[1:], lines[0]), _ONE))
        if planes:
            self.terms.append((_ONE, sum(planes[1:], planes[0])))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        products = [_times(line, plane) for line, plane in self.terms]
        return np.array(sum(products[1:], products[0]), dtype, copy=copy or None)

    def __getattr__(self, name: str) -> Any:
        # For the rest of an array's members, a user's method is called again with plain arrays.
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(np.asarray(self), name)
        if name in ("clip", "round", "astype"):
            method = getattr(np.asarray(self), name)
            return lambda *given, **options: separate(method(*map(_plain, given), **options))
        raise AttributeError(name)

    def copy(self) -> "Separable":
        twin = Separable(())
        twin.terms = [(_copy(line), _copy(plane)) for line, plane in self.terms]
        return twin

    # `x += y` rebinds x, as other code may hold the old one.
    __iadd__ = NDArrayOperatorsMixin.__add__
    __isub__ = NDArrayOperatorsMixin.__sub__
    __imul__ = NDArrayOperatorsMixin.__mul__
    __itruediv__ = NDArrayOperatorsMixin.__truediv__
    __ipow__ = NDArrayOperatorsMixin.__pow__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, Separable) for target in options.get("out", ())):
            return NotImplemented
        operands = [terms_of(item) for item in inputs]
        if method == "__call__" and not options and all(operands):
            terms = _combine(ufunc, inputs, operands)
            if terms:
                return Separable(terms)
        result = getattr(ufunc, method)(*map(_plain, inputs), **options)
        return result if "out" in options or ufunc.nout > 1 else separate(result)


def separate(array: Array) -> Array:
    """A line or a plane of floats as a `Separable`; anything else as it is."""
    terms = terms_of(array)
    return Separable(terms) if terms and np.asarray(array).dtype == np.float64 else array


def separable_state(state: Position) -> Position:
    return {name: separate(x) for name, x in state.items()}


def terms_of(array: Array) -> list[Term]:
    """The terms of a number, line, plane or `Separable`; none for an array over all vertices."""
    if isinstance(array, Separable):
        return array.terms
    array = np.atleast_2d(np.asarray(array, dtype=float))
    if array.shape[-1] == 1:
        return [(array, _ONE)]
    return [(_ONE, array)] if array.shape[-2] == 1 else []


def _combine(ufunc: np.ufunc, inputs: tuple[Any, ...], operands: list[list[Term]]) -> list[Term]:
    """The terms of an operation that keeps sums of products; none for another."""
    left, right = operands[0], operands[-1]
    if ufunc is np.add:
        return left + right
    if ufunc in (np.subtract, np.negative):
        return (left if ufunc is np.subtract else []) + [(-line, plane) for line, plane in right]
    if ufunc is np.divide and len(right) == 1:
        return [(line / right[0][0], plane / right[0][1]) for line, plane in left]
    if ufunc is np.power and np.isscalar(inputs[1]) and inputs[1] == 2:
        ufunc, right = np.square, left
    if ufunc in (np.multiply, np.square):
        return [(_times(a, c), _times(b, d)) for a, b in left for c, d in right]
    return []


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return right if left is _ONE else left if right is _ONE else left * right


def _copy(factor: np.ndarray) -> np.ndarray:
    return factor if factor is _ONE else factor.copy()


def _plain(item: Any) -> Any:
    return np.asarray(item) if isinstance(item, Separable) else item

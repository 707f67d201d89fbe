"""The part of a running cost that depends on the control, with its minimiser."""

from collections.abc import Callable
from typing import Any

import numpy as np


class ControlCost:
    """A convex cost of the control with one to four coefficients, each a number or an array.

    A subclass states two static methods, in NumPy that Numba can compile for numbers:

        cost(control, *coefficients)
        minimiser(slope, *coefficients)    the control that minimises cost + slope · control

    The minimiser ignores the model's control range, to which its result is clipped.
    """

    cost: Callable[..., Any]
    minimiser: Callable[..., Any]

    def __init__(self, *coefficients: Any) -> None:
        self.coefficients = coefficients

    def __call__(self, control: Any) -> Any:
        return self.cost(control, *self.coefficients)


class Quadratic(ControlCost):
    """linear · c + curvature · c² / 2."""

    def __init__(self, linear: Any, curvature: Any) -> None:
        super().__init__(linear, curvature)

    @staticmethod
    def cost(control: Any, linear: Any, curvature: Any) -> Any:
        return (linear + 0.5 * curvature * control) * control

    @staticmethod
    def minimiser(slope: Any, linear: Any, curvature: Any) -> Any:
        return -(slope + linear) / curvature


class LogBarrier(ControlCost):
    """−weight · ln(capacity − size · c)."""

    def __init__(self, weight: Any, capacity: Any, size: Any) -> None:
        super().__init__(weight, capacity, size)

    @staticmethod
    def cost(control: Any, weight: Any, capacity: Any, size: Any) -> Any:
        return -weight * np.log(capacity - size * control)

    @staticmethod
    def minimiser(slope: Any, weight: Any, capacity: Any, size: Any) -> Any:
        # Where the slope is not negative the sum rises everywhere: answer far below any range.
        return capacity / size + weight / np.minimum(slope, -1e-100)

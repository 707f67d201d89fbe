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


class Linear(ControlCost):
    """price · c. The best control is an end of its range, or the one that holds storage still."""

    def __init__(self, price: Any) -> None:
        super().__init__(price)

    @staticmethod
    def cost(control: Any, price: Any) -> Any:
        return price * control

    @staticmethod
    def minimiser(slope: Any, price: Any) -> Any:
        return -1e100 * np.sign(slope + price)


def stated_cost(cost: ControlCost) -> ControlCost:
    """The cost itself; or for a `Quadratic` without curvature, the `Linear` that it is."""
    flat = type(cost) is Quadratic and not np.any(np.asarray(cost.coefficients[1]))
    return Linear(cost.coefficients[0]) if flat else cost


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

"""The part of a running cost that depends on the control, with its minimiser."""

from collections.abc import Callable
from typing import Any

import numpy as np


class ControlCost:
    """A convex cost of the control. Calling it with a control gives that control's cost.

    A subclass states two static methods. They get arrays, so they must be elementwise:

    - `cost(control, *coefficients)` is the cost.
    - `minimiser(slope, *coefficients)` is the control that minimises cost + slope · control. It
      ignores the control's range, to which its result is clipped.

    Args:
        *coefficients: Numbers or arrays, which both methods receive.
    """

    cost: Callable[..., Any]
    minimiser: Callable[..., Any]

    def __init__(self, *coefficients: Any) -> None:
        self.coefficients = coefficients

    def __call__(self, control: Any) -> Any:
        return self.cost(control, *self.coefficients)


class Quadratic(ControlCost):
    """The cost linear · c + curvature · c² / 2 of a control c.

    Args:
        linear: The coefficient of c.
        curvature: The coefficient of c² / 2. It may be 0.
    """

    def __init__(self, linear: Any, curvature: Any) -> None:
        super().__init__(linear, curvature)

    @staticmethod
    def cost(control: Any, linear: Any, curvature: Any) -> Any:
        return (linear + 0.5 * curvature * control) * control

    @staticmethod
    def minimiser(slope: Any, linear: Any, curvature: Any) -> Any:
        return -(slope + linear) / curvature


class Linear(ControlCost):
    """The cost price · c of a control c.

    The best control is an end of its range, or the one that holds the state still.

    Args:
        price: The coefficient of c.
    """

    def __init__(self, price: Any) -> None:
        super().__init__(price)

    @staticmethod
    def cost(control: Any, price: Any) -> Any:
        return price * control

    @staticmethod
    def minimiser(slope: Any, price: Any) -> Any:
        return -1e100 * np.sign(slope + price)


class LogBarrier(ControlCost):
    """The cost −weight · ln(capacity − size · c) of a control c.

    Args:
        weight: The scale of the cost.
        capacity: The rate of the link, at which the cost becomes infinite.
        size: The rate that one unit of control takes up.
    """

    def __init__(self, weight: Any, capacity: Any, size: Any) -> None:
        super().__init__(weight, capacity, size)

    @staticmethod
    def cost(control: Any, weight: Any, capacity: Any, size: Any) -> Any:
        return -weight * np.log(capacity - size * control)

    @staticmethod
    def minimiser(slope: Any, weight: Any, capacity: Any, size: Any) -> Any:
        # Where the slope is not negative the sum rises everywhere: answer far below any range.
        return capacity / size + weight / np.minimum(slope, -1e-100)

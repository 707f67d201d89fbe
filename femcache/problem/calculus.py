"""The exact derivative of a recorded formula, and bounds on it, as other formulas."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from femcache.problem.graph import ONE, ZERO, Node, Traced, apply, chain, field_at, ordered, total

_LN2, _LN10 = math.log(2), math.log(10)

# From the result y and the arguments, the derivative by each argument. The last few are SciPy's.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "reciprocal": lambda y, x: (-y * y,),
    "sqrt": lambda y, x: (0.5 / y,),
    "cbrt": lambda y, x: (1 / (3 * y * y),),
    "power": lambda y, x, n: (n * x ** (n - 1), _chain(np.log(x), y)),
    "hypot": lambda y, a, b: (_chain(1 / y, a), _chain(1 / y, b)),
    "absolute": lambda y, x: (np.sign(x),),
    "fabs": lambda y, x: (np.sign(x),),
    "exp": lambda y, x: (y,),
    "exp2": lambda y, x: (_LN2 * y,),
    "expm1": lambda y, x: (y + 1,),
    "log": lambda y, x: (1 / x,),
    "log2": lambda y, x: (1 / _LN2 / x,),
    "log10": lambda y, x: (1 / _LN10 / x,),
    "log1p": lambda y, x: (1 / (1 + x),),
    "logaddexp": lambda y, a, b: (np.exp(a - y), np.exp(b - y)),
    "sin": lambda y, x: (np.cos(x),),
    "cos": lambda y, x: (-np.sin(x),),
    "tan": lambda y, x: (1 + y * y,),
    "arcsin": lambda y, x: (1 / np.sqrt(1 - x * x),),
    "arccos": lambda y, x: (-1 / np.sqrt(1 - x * x),),
    "arctan": lambda y, x: (1 / (1 + x * x),),
    "arctan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda y, x: (np.cosh(x),),
    "cosh": lambda y, x: (np.sinh(x),),
    "tanh": lambda y, x: (1 - y * y,),
    "arcsinh": lambda y, x: (1 / np.sqrt(x * x + 1),),
    "remainder": lambda y, x, n: (ONE, -np.floor(x / n)),
    "erf": lambda y, x: (2 / math.sqrt(math.pi) * np.exp(-x * x),),
    "erfc": lambda y, x: (-2 / math.sqrt(math.pi) * np.exp(-x * x),),
    "ndtr": lambda y, x: (np.exp(-x * x / 2) / math.sqrt(2 * math.pi),),
}
COMPARING = (np.less, np.less_equal, np.greater, np.greater_equal)
STEPWISE = (
    *COMPARING,
    np.floor,
    np.ceil,
    np.rint,
    np.trunc,
    np.floor_divide,
    np.sign,
    np.heaviside,
)
_LOGICAL = (np.equal, np.not_equal, np.logical_and, np.logical_or, np.logical_not)
# Smooth, and monotone in each argument, for any divisor but 0 and any base that is not negative.
_MONOTONE = (
    *(np.add, np.subtract, np.negative, np.positive, np.multiply, chain, np.divide, np.power),
    *(np.sqrt, np.exp, np.exp2, np.expm1, np.log, np.log2, np.log10, np.log1p, np.logaddexp),
)


class NoRule(LookupError):
    """A formula has an operation whose derivative or bounds are not known."""


def derivative(output: Node, variable: Node) -> Node:
    """The derivative of a formula by a symbol. It is one-sided at a corner, and 0 at a jump.

    Raises:
        NoRule: If the variable passes through an operation without a rule.
    """
    slopes = {variable: ONE}
    for node in ordered([output], lambda node: variable not in node.reads):
        if variable in node.reads and node is not variable:
            slopes[node] = _slope(node, [slopes.get(each, ZERO) for each in node.arguments])
    return slopes.get(output, ZERO)


def curvature_bounds(output: Node, variable: Node, low: Node, high: Node) -> tuple[Node, Node]:
    """Bounds on a formula's second derivative by a symbol, while that keeps within a range.

    This is interval arithmetic (Moore, Interval Analysis, 1966). A pole in the range gives NaN.

    Raises:
        NoRule: If the variable passes through an operation that may have a corner or turn round.
    """
    curvature = derivative(derivative(output, variable), variable)
    ends = {variable: (low, high)}
    for node in ordered([output, curvature], lambda node: variable not in node.reads):
        if variable not in node.reads or node is variable:
            continue
        if node.operation not in _MONOTONE:
            raise NoRule(node.operation)
        ranges = [ends.get(each, (each,)) for each in node.arguments]
        corners: list[Any] = [Traced(apply(node.operation, *x)) for x in itertools.product(*ranges)]
        if node.operation is np.divide and len(ranges[1]) == 2:
            corners[0] = np.where(Traced(apply(np.multiply, *ranges[1])) > 0, corners[0], np.nan)
        if node.operation is np.power:
            corners[0] = np.where(Traced(ranges[0][0]) >= 0, corners[0], np.nan)
        least, greatest = (functools.reduce(pick, corners) for pick in (np.minimum, np.maximum))
        ends[node] = least.node, greatest.node
    return ends.get(curvature, (curvature, curvature))


def _slope(node: Node, slopes: list[Node]) -> Node:
    """The derivative of an operation, from those of its arguments."""
    operation, arguments = node.operation, node.arguments
    times = functools.partial(apply, operation if operation is chain else np.multiply)
    if operation in STEPWISE + _LOGICAL:
        return ZERO
    if operation in (np.add, np.subtract, np.negative, np.positive):
        return apply(operation, *slopes) if any(each is not ZERO for each in slopes) else ZERO
    if operation in (np.multiply, chain):
        return total([times(slopes[0], arguments[1]), times(arguments[0], slopes[1])])
    if operation is np.divide:
        numerator = apply(np.subtract, slopes[0], times(node, slopes[1]))
        return apply(np.divide, numerator, arguments[1])
    if operation is field_at:  # by the field's value at the agent's own place
        return slopes[0]
    if operation is np.where:
        return apply(np.where, arguments[0], *slopes[1:])
    if operation in (np.maximum, np.minimum):
        first_wins = np.greater if operation is np.maximum else np.less
        return apply(np.where, apply(first_wins, *arguments), *slopes)
    if not isinstance(operation, np.ufunc) or operation.__name__ not in _PARTIALS:
        raise NoRule(operation)
    partials = _PARTIALS[operation.__name__](*map(Traced, (node, *arguments)))
    return total(apply(chain, *pair) for pair in zip(partials, slopes, strict=True))


def _chain(outer: Traced, inner: Traced) -> Node:
    return apply(chain, outer, inner)

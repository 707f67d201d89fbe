"""Elementwise formulas as a graph: what they read, their degree, their derivatives and their value.

A formula is recorded by calling it with `Traced` arguments, which take NumPy's operators and
functions as arrays do, and build a `Node` for each.

Example:
    x = symbol("state", "x")
    wave = node_of(np.sin(3 * Traced(x)))
    Program([wave, derivative(wave, x)])({x: np.linspace(0, 1, 5)})
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

type Array = Any
"""A number, or anything that broadcasts and takes NumPy's elementwise functions."""


class Node:
    """An operation on other nodes; or without one, a symbol or a constant.

    Equal constants are different nodes. So a graph has the same shape whatever its parameters.

    Attributes:
        operation: An elementwise function of the arguments' values.
        value: A constant's numbers, or a symbol's kind and name.
        reads: The symbols that it depends on.
    """

    __slots__ = ("arguments", "operation", "reads", "value")

    def __init__(
        self, operation: Any = None, arguments: tuple["Node", ...] = (), value: Any = None
    ) -> None:
        self.operation, self.arguments, self.value = operation, arguments, value
        self.reads: frozenset[Node] = frozenset().union(*(each.reads for each in arguments))

    def names(self, kind: str) -> set[Any]:
        """The names of the symbols of one kind that it reads."""
        return {each.value[1] for each in self.reads if each.value[0] == kind}


ZERO, ONE = Node(value=0.0), Node(value=1.0)
"""The constants that the rules of calculus give. Unlike a parameter of 0 or 1, they simplify."""


@functools.cache
def symbol(kind: str, name: object = "") -> Node:
    """An input of the formulas, such as ("control", "power")."""
    node = Node(value=(kind, name))
    node.reads = frozenset([node])
    return node


def node_of(item: Any) -> Node:
    """The node that a formula's result stands for.

    Raises:
        TypeError: If it is neither recorded nor real.
    """
    if isinstance(item, Node):
        return item
    if isinstance(item, Traced):
        return item.node
    return Node(value=np.asarray(item).astype(float, casting="same_kind")[()])


def apply(operation: Any, *arguments: Any) -> Node:
    """The node of an operation, without any needless `ZERO` or `ONE`."""
    nodes = tuple(map(node_of, arguments))
    first, last = nodes[0], nodes[-1]
    if operation in (np.add, np.subtract) and last is ZERO:
        return first
    if operation is np.add and first is ZERO:
        return last
    if operation in (np.multiply, chain) and ZERO in nodes:
        return ZERO
    if operation in (np.multiply, chain) and ONE in nodes:
        return last if first is ONE else first
    if operation in (np.negative, np.divide) and first is ZERO:
        return ZERO
    if operation is np.where and nodes[1] is last:
        return last
    if operation is np.square:
        return apply(np.multiply, first, first)
    if operation is np.power and isinstance(last.value, float) and last.value in (1, 2, 3, 4):
        return functools.reduce(functools.partial(apply, np.multiply), [first] * int(last.value))
    return Node(operation, nodes)


def total(nodes: Iterable[Node]) -> Node:
    return functools.reduce(functools.partial(apply, np.add), nodes, ZERO)


@functools.cache
def aggregate(name: str, axes: tuple[str, ...] = ()) -> Node:
    """What an agent reads as an aggregate. A field over some axes is read at the agent's state."""
    place = (symbol("state", axis) for axis in axes)
    return Node(field_at, (symbol("crowd", name), *place)) if axes else symbol("crowd", name)


def field_at(field: Any, *coordinates: Array) -> Array:
    """A field at some places. Numbers that are given in its place are its values there."""
    return field(*coordinates) if callable(field) else field


def chain(outer: Array, inner: Array) -> Array:
    """The chain rule's product. It is 0 where the inner function is flat, whatever the outer."""
    return np.where(inner == 0, 0.0, outer * inner)


class Traced(NDArrayOperatorsMixin):
    """What a formula gets in place of an array, while it is recorded.

    Whatever needs its numbers, such as a spline, an index or `if`, raises an error. To NumPy it is
    one object, so `numpy.sum` of a list of them adds them up.

    Args:
        boolean: Whether it is a truth value. NumPy adds those as `or`.
    """

    shape = ()

    def __init__(self, node: Node, boolean: bool = False) -> None:
        self.node, self._boolean = node, boolean

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (target,), where = options.pop("out", (None,)), options.pop("where", True)
        if method != "__call__" or options or ufunc.nout != 1 or ufunc.signature:
            return NotImplemented
        kinds = [np.dtype(bool if _is_boolean(each) else float) for each in inputs]
        boolean = ufunc.resolve_dtypes((*kinds, None))[-1] == np.dtype(bool)
        operation = _ON_TRUTH_VALUES.get(ufunc, ufunc) if boolean else ufunc
        rewrite = _REWRITTEN.get(ufunc.__name__)
        node = node_of(rewrite(*inputs)) if rewrite else apply(operation, *inputs)
        if target is None and where is True:
            return Traced(node, boolean)
        if not isinstance(target, Traced):
            return NotImplemented
        target.node = node if where is True else apply(np.where, where, node, target)
        return target

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        recorded = _FUNCTIONS.get(function)
        return NotImplemented if recorded is None else recorded(*arguments, **options)

    def __bool__(self) -> bool:
        raise TypeError("a recorded formula has no numbers")

    def clip(self, min: Any = None, max: Any = None) -> "Traced":
        raised = self.node if min is None else apply(np.maximum, self, min)
        return Traced(raised if max is None else apply(np.minimum, raised, max))

    def copy(self) -> "Traced":
        return Traced(self.node, self._boolean)

    def astype(self, kind: Any) -> "Traced":
        if np.dtype(kind).kind == "i":
            return Traced(apply(np.trunc, self))
        if np.dtype(kind) != np.dtype(float):
            raise TypeError("only floats and integers are recorded")
        return Traced(self.node)


def _is_boolean(item: Any) -> bool:
    return item._boolean if isinstance(item, Traced) else np.asarray(item).dtype.kind == "b"


def _where(condition: Any, first: Any, second: Any) -> Traced:
    boolean = _is_boolean(first) and _is_boolean(second)
    return Traced(apply(np.where, condition, first, second), boolean)


def _select(conditions: Sequence[Any], choices: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _where(condition, choice, default)
    return default


def interpolated(places: np.ndarray, values: np.ndarray, x: Array) -> Array:
    """`numpy.interp`, with its tables first."""
    return np.interp(x, places, values)


def searched(places: np.ndarray, right: Array, x: Array) -> Array:
    """`numpy.searchsorted`, with its table and its side first."""
    return 1.0 * np.searchsorted(places, x, "right" if right else "left")


def _interp(x: Any, places: Any, values: Any) -> Traced:
    tables = places, values = np.array(places, float), np.array(values, float)
    if node_of(x).names("control") and len(places) <= 32 and np.all(np.diff(places) > 0):
        # As a sum of ramps it has C, derivatives, and corners that the minimiser knows of.
        turns = np.diff(np.diff(values) / np.diff(places), prepend=0, append=0)
        ramps = (turn * np.maximum(x, place) for turn, place in zip(turns, places, strict=True))
        return sum(ramps, Traced(node_of(values[0] - turns @ places)))
    return Traced(apply(functools.partial(interpolated, *tables), x))


def _searchsorted(places: Any, x: Any, side: Any = "left") -> Traced:
    return Traced(apply(functools.partial(searched, np.array(places, float), side == "right"), x))


def _clip(x: Any, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Traced:
    return Traced(node_of(x)).clip(min if a_min is None else a_min, max if a_max is None else a_max)


def _full_like(_: Traced, fill_value: Any, dtype: Any = float) -> Traced:
    return Traced(node_of(fill_value)).astype(dtype)


_ON_TRUTH_VALUES: dict[Any, Any] = {
    np.add: np.logical_or,
    np.bitwise_or: np.logical_or,
    np.bitwise_and: np.logical_and,
    np.bitwise_xor: np.not_equal,
    np.invert: np.logical_not,
}
# In terms of operations that have C and derivatives. They go by name, as some are SciPy's.
_REWRITTEN: dict[str, Callable[..., Any]] = {
    "fmax": lambda a, b: np.where((a > b) | (b != b), a, b),
    "fmin": lambda a, b: np.where((a < b) | (b != b), a, b),
    "float_power": np.power,
    "expit": lambda x: np.exp(-np.logaddexp(0, -x)),
    "logit": lambda x: np.log(x / (1 - x)),
    "xlogy": lambda x, y: x * np.log(np.where(x == 0, abs(y) + 1e-300, y)),  # which is steep at 0
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.interp: _interp,
    np.searchsorted: _searchsorted,
    np.clip: _clip,
    np.shape: lambda _: (),
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    np.polyval: lambda terms, x: functools.reduce(lambda sum_, term: sum_ * x + term, terms),
    np.zeros_like: lambda x, dtype=float: _full_like(x, 0, dtype),
    np.ones_like: lambda x, dtype=float: _full_like(x, 1, dtype),
    np.full_like: _full_like,
}


def ordered(outputs: Iterable[Node], stop: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """The nodes that some outputs need, each after its arguments. Those to `stop` at are leaves."""
    found: dict[Node, None] = {}
    pending = [(node, False) for node in reversed(list(outputs))]
    while pending:
        node, ready = pending.pop()
        if node in found:
            continue
        if ready or not node.arguments or stop(node):
            found[node] = None
        else:
            pending.append((node, True))
            pending += [(each, False) for each in reversed(node.arguments)]
    return list(found)


def substituted(output: Node, replacements: Mapping[Node, Node]) -> Node:
    """A formula with other nodes in place of some of its symbols."""
    new = dict(replacements)
    for node in ordered([output], lambda node: node.reads.isdisjoint(replacements)):
        if node not in new and not node.reads.isdisjoint(replacements):
            new[node] = apply(node.operation, *(new.get(each, each) for each in node.arguments))
    return new.get(output, output)


def summands(output: Node) -> list[Node]:
    """The terms that a formula is the sum of."""
    terms, pending = list[Node](), [output]
    while pending:
        node = pending.pop()
        if node.operation is np.add and len(terms) + len(pending) < 1000:  # shared sums multiply
            pending += reversed(node.arguments)
        else:
            terms.append(node)
    return terms


def magnitude(output: Node) -> Node:
    """A formula's size if none of its sums cancelled. Its rounding errors are in proportion."""
    linear = (np.add, np.subtract, np.negative, np.multiply, chain, np.divide)
    sizes = {ZERO: ZERO}
    for node in ordered([output], lambda node: node.operation not in linear):
        if node.operation not in linear:
            sizes.setdefault(node, apply(np.absolute, node))
            continue
        each = [sizes[x] for x in node.arguments]
        if node.operation is np.divide:
            sizes[node] = apply(np.divide, each[0], apply(np.absolute, node.arguments[1]))
        elif node.operation in (np.multiply, chain):
            sizes[node] = apply(node.operation, *each)
        else:
            sizes[node] = total(each)
    return sizes[output]


def degree(output: Node, variables: Iterable[Node]) -> float:
    """The degree of a formula as a polynomial in some symbols; infinite if it is none."""
    return degrees_in([output], variables).get(output, 0)


def degrees_in(outputs: Iterable[Node], variables: Iterable[Node]) -> dict[Node, float]:
    """The `degree` of each node of some formulas that reads any of the symbols."""
    degrees: dict[Node, float] = dict.fromkeys(variables := set(variables), 1)
    for node in ordered(outputs, lambda node: node.reads.isdisjoint(variables)):
        if node in variables or node.reads.isdisjoint(variables):
            continue
        each, operation = [degrees.get(x, 0) for x in node.arguments], node.operation
        if operation in (np.add, np.subtract, np.negative, np.positive):
            degrees[node] = max(each)
        elif operation is field_at and not any(each[1:]):
            degrees[node] = each[0]
        elif operation is np.multiply:
            degrees[node] = sum(each)
        elif (operation is np.divide and not each[1]) or (operation is np.where and not each[0]):
            degrees[node] = max(each)
        else:
            degrees[node] = math.inf
    return degrees


class Program:
    """Evaluates some formulas in NumPy, given the values of their symbols.

    Args:
        given: Picks any further nodes whose values the caller gives.

    Attributes:
        outputs: The formulas.
        inputs: The nodes that must be given.
    """

    def __init__(
        self, outputs: Iterable[Node], given: Callable[[Node], bool] = lambda _: False
    ) -> None:
        self.outputs = list(outputs)
        nodes = ordered(self.outputs, given)
        self.inputs = [node for node in nodes if node in node.reads or given(node)]
        nodes = [node for node in nodes if not (node in node.reads or given(node))]
        self._constants = {node: np.float64(node.value) for node in nodes if not node.operation}
        operations = [node for node in nodes if node.operation]
        last_use = {each: node for node in operations for each in node.arguments}
        spent: dict[Node, list[Node]] = {node: [] for node in operations}
        for each in last_use.keys() - set(self.outputs):
            spent[last_use[each]].append(each)
        self._steps = [(node, _on_floats(node.operation), spent[node]) for node in operations]

    def __call__(self, inputs: Mapping[Node, Array]) -> list[Array]:
        values = self._constants | {node: inputs[node] for node in self.inputs}
        # A branch of `where` that is not taken may be NaN.
        with np.errstate(all="ignore"):
            for node, operation, spent in self._steps:
                values[node] = operation(*map(values.__getitem__, node.arguments))
                for each in spent:
                    del values[each]
        return [values[node] for node in self.outputs]


def _on_floats(operation: Any) -> Any:
    """An operation whose truth values are 0 and 1, since a graph has only floats."""
    if isinstance(operation, np.ufunc) and all(kinds[-1] in "?O" for kinds in operation.types):
        return lambda *arguments: operation(*arguments) * 1.0
    return operation

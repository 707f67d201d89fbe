"""Recording an agent's formulas as a graph.

Some methods need numbers. One that looks something up by the mode is given all the modes, and the
arrays that it makes of them become tables. Any other, say with a SciPy spline, is given numbers for
all but the controls, and what it does with the controls is recorded. If that fails too, the method
becomes one node that calls it. What is not recorded is taken to read the whole state.
"""

import functools
import operator
from collections import UserDict, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.models.agent import StatedAgent, read_only
from femcache.models.general import StatedField
from femcache.models.schedule import varies
from femcache.problem.formulas import SLOPE, TIME, Crowd, Field, Formulas, Nodes, Position, Values
from femcache.problem.graph import (
    ZERO,
    Array,
    Node,
    Program,
    Traced,
    aggregate,
    apply,
    interpolated,
    node_of,
    ordered,
    searched,
    substituted,
    symbol,
)
from femcache.support.errors import InputError
from femcache.support.text import visible

type Method = Callable[[Values], Mapping[Any, Array]]

_LONE_AGENTS = 16  # more find a rarer branch, at a call each


class Watched(UserDict[str, Array]):
    """Aggregates that note which of them are read."""

    def __init__(self, aggregates: Crowd) -> None:
        super().__init__({name: read_only(mean) for name, mean in aggregates.items()})
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return super().__getitem__(name)


def mapped(function: Callable[[Any], Any], values: Values) -> Values:
    """The same names, with a function applied to the time and to every other value."""
    groups = ({name: function(x) for name, x in group.items()} for group in values[1:])
    return Values(function(values.time), *groups)


def record(agent: StatedAgent, case: Case, sample: Values) -> Formulas:
    """The graph of an agent in its case.

    Args:
        sample: Agents at which each recorded method must give what it gives unrecorded.
    """
    states = case.states
    # A frozen coordinate is a constant.
    frozen = {name: node_of(x) for name, x in states.frozen.items()}
    state = {name: frozen.get(name) or symbol("state", name) for name in states.ranges}
    modes = {name: np.array(axis.values, float) for name, axis in states.discrete.items()}
    control = {name: symbol("control", name) for name in sample.control}
    stated, axes = agent.evaluate("fields", sample), [*states.discrete, *states.meshed]
    fields = {n: Field(x.kind, tuple(sorted(x.axes, key=axes.index))) for n, x in stated.items()}
    crowd = {
        name: aggregate(name, fields[name].axes if name in fields else ()) for name in sample.crowd
    }
    controlled, uncontrolled = Values(TIME, state, control, crowd), Values(TIME, state, {}, crowd)

    def recorded(name: str, symbols: Values = controlled, time: Array = sample.time) -> Nodes:
        return _recorded(agent, name, symbols, sample._replace(time=time), modes)

    drifts, volatilities = recorded("drift"), recorded("volatility", uncontrolled)
    ends = recorded("targets", uncontrolled)
    jumps = [
        (rate, {axis: x for (jump, axis), x in ends.items() if jump == name})
        for name, rate in recorded("jumps").items()
    ]
    for name, values in modes.items():
        for to in (to for _, to in jumps if name in to):  # as 0.2 + 0.1 is not quite 0.3
            end: Array = Traced(to[name])
            nearest = np.searchsorted((values[1:] + values[:-1]) / 2, end)
            to[name] = node_of(np.interp(nearest, np.arange(len(values)), values))
        switches = _merged(recorded("switches"), state[name], values)
        jumps += [(rate, {name: end}) for rate, end in switches]
    moves: dict[Any, Node] = {name: drifts.get(name, ZERO) for name in states.meshed}
    moves |= {number: rate for number, (rate, _) in enumerate(jumps)}
    terminal: Nodes = {"terminal": ZERO}
    if not case.time.stationary:
        terminal = recorded("terminal_cost", uncontrolled, case.time.horizon)
    slopes = dict.fromkeys(control.values(), SLOPE)
    size = getattr(agent.model, "file_size", case.model.get("file_size", 1.0))
    return Formulas(
        lows=recorded("lows", Values(TIME)),
        highs=recorded("highs", Values(TIME)),
        quantities={**agent.ordered(state, control), **recorded("aggregates")},
        moves=moves,
        costs={visible(str(name)): part for name, part in recorded("costs").items()},
        volatilities={name: volatilities.get(name, ZERO) for name in states.meshed},
        terminal=terminal,
        minimisers={name: substituted(x, slopes) for name, x in recorded("minimisers").items()},
        policies=recorded("policies", uncontrolled),
        crowd={name: float(np.mean(mean)) for name, mean in sample.crowd.items()},
        shown=agent.shown(),
        size=float(size) if isinstance(size, int | float) else 0.0,
        # Freezing an axis stops its motion.
        targets={(k, n): x for k, (_, to) in enumerate(jumps) for n, x in to.items() if n in axes},
        exits=recorded("exit_cost", uncontrolled),
        initial=recorded("initial_density", uncontrolled, 0.0),
        kernels={name: _kernel(agent, x, sample) for name, x in stated.items() if x.kernel},
        fields=fields,
    )


def _merged(rates: Nodes, mode: Node, values: np.ndarray) -> Iterator[tuple[Node, Node]]:
    """The rates and the ends of as few jumps as make some switches.

    Switches from different modes are one jump if their rates differ only in their constants. So a
    long queue has two jumps, and not two for each of its lengths.
    """

    def by_mode(numbers: Mapping[float, float]) -> Node:
        return _table(mode, *zip(*sorted(numbers.items()), strict=True))

    alike: dict[Any, list[dict[float, tuple[float, _Trace]]]] = defaultdict(list)
    for (start, end), rate in rates.items():
        jumps = alike[(trace := _Trace({"": rate})).form]
        if all(start in jump for jump in jumps):
            jumps.append({})
        next(jump for jump in jumps if start not in jump)[start] = end, trace
    for jump in (jump for jumps in alike.values() for jump in jumps):
        (_, first), *others = jump.values()
        tables = {
            k: by_mode({start: x.constants[k] for start, (_, x) in jump.items()})
            for k in (first.constants if others else ())
        }
        rate = first.with_constants(tables)[""]
        yield (
            apply(np.multiply, rate, by_mode({x: x in jump for x in values})),
            by_mode({x: jump[x][0] if x in jump else x for x in values}),
        )


def _table(mode: Node, modes: Any, entries: Any) -> Node:
    """A number for each of some rising modes."""
    tables = np.array(modes, float), np.array(entries, float)
    return apply(functools.partial(interpolated, *tables), mode)


def _kernel(agent: StatedAgent, field: StatedField, sample: Values) -> Node:
    """The graph of a nonlocal field's kernel, or else a node that calls it."""

    def kernel(given: Values) -> dict[str, Array]:
        return {"": agent.kernel(field, given.state, given.there)}

    here, there = ({name: symbol(kind, name) for name in field.axes} for kind in ("state", "there"))
    symbols = Values(ZERO, here, there=there)
    pairs = sample._replace(there={name: x[::-1] for name, x in sample.state.items()})
    with suppress(Exception):
        return _confirmed(kernel(mapped(Traced, symbols)), kernel(pairs), pairs)[""]
    return apply(operator.itemgetter(""), _calling(kernel, symbols))


def _recorded(
    agent: StatedAgent, name: str, symbols: Values, sample: Values, modes: Position
) -> Nodes:
    """One of an agent's methods as formulas of some symbols, in the first way that works."""
    method, watched = functools.partial(agent.evaluate, name), Watched(sample.crowd)
    expected = method(sample._replace(crowd=watched))
    if not expected:
        return {}
    read = symbols._replace(crowd={n: x for n, x in symbols.crowd.items() if n in watched.read})
    with suppress(Exception):  # a formula can fail in any way on what is not an array
        return _confirmed(method(mapped(Traced, read)), expected, sample)
    for axis in modes.keys() & read.state.keys():
        with suppress(Exception):
            return _confirmed(_traced_by_mode(method, read, axis, modes[axis]), expected, sample)
    if not varies(agent.model):
        read = read._replace(time=ZERO)
    elif name in ("drift", "costs", "switches", "jumps"):
        read = symbols  # a branch that the sample has missed may read other aggregates
    knots = agent.model.knots()
    with suppress(Exception):
        return _confirmed(_traced_in_controls(method, read, sample, knots), expected, sample)
    call = _calling(method, read, knots)
    return {key: apply(operator.itemgetter(key), call) for key in expected}


def _confirmed(traced: Mapping[Any, Array], expected: Mapping[Any, Array], sample: Values) -> Nodes:
    """The nodes of some formulas. Raises `ValueError` unless they give the expected values."""
    nodes = {key: node_of(x) for key, x in traced.items()}
    found = Program(nodes[key] for key in expected)(sample.by_symbol())
    for values, wanted in zip(found, expected.values(), strict=True):
        scale = np.abs(np.nan_to_num(wanted, posinf=0.0, neginf=0.0)).max()
        if not np.allclose(values, wanted, rtol=0, atol=1e-10 * scale, equal_nan=True):
            raise ValueError("the graph differs from the formula")
    return nodes


def _traced_by_mode(method: Method, symbols: Values, axis: str, modes: np.ndarray) -> Nodes:
    """The graph of a method that needs the numbers of the discrete axis alone."""
    given = mapped(Traced, symbols)
    trace = _Trace(method(given._replace(state={**given.state, axis: modes})))
    arrays = {k: x for k, x in trace.constants.items() if np.ndim(x)}
    mode = symbols.state[axis]
    return trace.with_constants({k: _table(mode, modes, x) for k, x in arrays.items()})


def _traced_in_controls(
    method: Method, symbols: Values, sample: Values, knots: Sequence[float]
) -> Nodes:
    """The graph of a method in the controls. Its constants come from calling it again."""

    def trace(given: Values) -> _Trace:
        controls = {name: Traced(node) for name, node in symbols.control.items()}
        return _Trace(method(given._replace(control=controls)))

    def constants(given: Values) -> dict[int, Array]:
        if (again := trace(given)).form != first.form:
            raise InputError(
                "a formula treats the controls in different ways for different arrays of "
                "states. Use np.where in place of if."
            )
        return again.constants

    first, call = trace(sample), _calling(constants, symbols._replace(control={}), knots)
    # Lone agents show a branch on whether any agent of an array meets some condition.
    values, program = sample.by_symbol(), Program([call])
    for row in range(_LONE_AGENTS):
        program({key: x[row] if np.ndim(x) else x for key, x in values.items()})
    return first.with_constants({k: apply(operator.itemgetter(k), call) for k in first.constants})


def _calling(method: Method, symbols: Values, knots: Sequence[float] = ()) -> Node:
    """A node whose value is the dict that a method returns for the values of some symbols."""
    read = [symbols.time, *(node for group in symbols[1:] for node in group.values())]
    if knots:  # the call hides its schedules, which end steps
        read.append(apply(functools.partial(searched, np.array(knots), 1), TIME))

    def call(*values: Array) -> dict[Any, np.ndarray]:
        # Masks and interpolators want flat arrays of one length.
        shape = np.broadcast_shapes(*map(np.shape, values))
        flat = {n: np.broadcast_to(x, shape).ravel() for n, x in zip(read, values, strict=True)}
        if not np.ndim(values[0]):
            flat[symbols.time] = values[0]
        arrays = {key: np.asarray(x, float) for key, x in method(mapped(flat.get, symbols)).items()}
        return {key: x.reshape(shape) if x.size != 1 else x.item() for key, x in arrays.items()}

    return Node(call, tuple(read))


class _Trace:
    """Some named formulas.

    Attributes:
        constants: Their numbers, by their places among the nodes.
        form: Equal for two traces that differ only in those.
    """

    def __init__(self, formulas: Mapping[Any, Array]) -> None:
        self._outputs = outputs = {key: node_of(x) for key, x in formulas.items()}
        self._nodes = nodes = ordered(outputs.values())
        self.constants = {k: x.value for k, x in enumerate(nodes) if not (x.reads or x.operation)}
        place = {node: k for k, node in enumerate(nodes)}
        operations = ((x.operation, x.reads, *map(place.get, x.arguments)) for x in nodes)
        self.form = *operations, frozenset((key, place[node]) for key, node in outputs.items())

    def with_constants(self, replacements: Mapping[int, Node]) -> Nodes:
        """The formulas with other nodes in place of some constants."""
        new = {self._nodes[k]: node for k, node in replacements.items()}
        for node in self._nodes:
            if not new.keys().isdisjoint(node.arguments):
                new[node] = Node(node.operation, tuple(new.get(x, x) for x in node.arguments))
        return {key: new.get(node, node) for key, node in self._outputs.items()}

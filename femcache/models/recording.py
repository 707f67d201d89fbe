"""Recording an agent's formulas as a graph.

Some methods need numbers, say for a SciPy spline. Such a method is given numbers for all but the
controls, and what it does with the controls is recorded. If that fails too, the method becomes one
node that calls it. Either way, what is not recorded is taken to read the whole state.
"""

import functools
import operator
from collections import UserDict, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.models.agent import StatedAgent, read_only
from femcache.models.general import StatedField
from femcache.models.schedule import varies
from femcache.problem.formulas import (
    SLOPE,
    TIME,
    Controls,
    Crowd,
    Field,
    Formulas,
    Nodes,
    Position,
    Values,
)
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

type Method = Callable[[StatedAgent, Position, Controls, Crowd], Mapping[Any, Array]]

_LONE_AGENTS = 16  # more find a rarer branch, at a call each


class Watched(UserDict[str, Array]):
    """Aggregates that note which of them are read."""

    def __init__(self, aggregates: Crowd) -> None:
        super().__init__({name: read_only(mean) for name, mean in aggregates.items()})
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return super().__getitem__(name)


def record(agent: StatedAgent, case: Case, sample: Values) -> Formulas:
    """The graph of an agent in its case.

    Args:
        sample: Agents at which each recorded method must give what it gives unrecorded.
    """
    states = case.states
    # A frozen coordinate is a constant.
    frozen = {name: node_of(x) for name, x in states.frozen.items()}
    state = {name: frozen.get(name) or symbol("state", name) for name in states.ranges}
    control = {name: symbol("control", name) for name in sample.control}
    stated, axes = agent.at(sample.time).fields(*sample[1:4]), [*states.discrete, *states.meshed]
    fields = {n: Field(x.kind, tuple(sorted(x.axes, key=axes.index))) for n, x in stated.items()}
    crowd = {
        name: aggregate(name, fields[name].axes if name in fields else ()) for name in sample.crowd
    }
    recorded = _Recorder(agent, sample, state, control, crowd)
    uncontrolled = _Recorder(agent, sample, state, {}, crowd)
    drifts, volatilities = recorded("drift"), uncontrolled("volatility")
    ends = uncontrolled("targets")
    jumps = [
        (rate, {axis: x for (jump, axis), x in ends.items() if jump == name})
        for name, rate in recorded("jumps").items()
    ]
    for name, table in states.discrete.items():
        values = np.array(table.values)
        for to in (to for _, to in jumps if name in to):  # as 0.2 + 0.1 is not quite 0.3
            nearest = np.searchsorted((values[1:] + values[:-1]) / 2, Traced(to[name]))
            to[name] = node_of(np.interp(nearest, np.arange(len(values)), values))
        switches = _merged(recorded("switches"), state[name], values)
        jumps += [(rate, {name: end}) for rate, end in switches]
    moves: dict[Any, Node] = {name: drifts.get(name, ZERO) for name in states.meshed}
    moves |= {number: rate for number, (rate, _) in enumerate(jumps)}
    first, last = (
        _Recorder(agent, sample._replace(time=time), state, {}, crowd)
        for time in (0.0, case.time.horizon)
    )
    bounds, slopes = _Recorder(agent, sample, {}, {}, {}), dict.fromkeys(control.values(), SLOPE)
    return Formulas(
        lows=bounds("lows"),
        highs=bounds("highs"),
        quantities=agent.ordered(state, control) | recorded("aggregates"),
        moves=moves,
        costs={visible(str(name)): part for name, part in recorded("costs").items()},
        volatilities={name: volatilities.get(name, ZERO) for name in states.meshed},
        terminal={"terminal": ZERO} if case.time.stationary else last("terminal_cost"),
        minimisers={name: substituted(x, slopes) for name, x in recorded("minimisers").items()},
        policies=uncontrolled("policies"),
        crowd={name: float(np.mean(mean)) for name, mean in sample.crowd.items()},
        shown=agent.shown(),
        size=_size(agent, case),
        # Freezing an axis stops its motion.
        targets={(k, n): x for k, (_, to) in enumerate(jumps) for n, x in to.items() if n in axes},
        exits=uncontrolled("exit_cost"),
        initial=first("initial_density"),
        kernels={name: _kernel(agent, x, sample) for name, x in stated.items() if x.kernel},
        fields=fields,
    )


def _merged(rates: Nodes, mode: Node, values: np.ndarray) -> Iterator[tuple[Node, Node]]:
    """The rates and the ends of as few jumps as make some switches.

    Switches from different modes are one jump if their rates differ only in their constants. So a
    long queue has two jumps, and not two for each of its lengths.
    """

    def by_mode(numbers: Mapping[float, float]) -> Node:
        starts = sorted(numbers)
        tables = np.array(starts, float), np.array([numbers[x] for x in starts], float)
        return apply(functools.partial(interpolated, *tables), mode)

    alike: dict[Any, list[dict[float, tuple[float, _Trace]]]] = defaultdict(list)
    for (start, end), rate in rates.items():
        jumps = alike[(trace := _Trace({"": rate})).form]
        if all(start in jump for jump in jumps):
            jumps.append({})
        next(jump for jump in jumps if start not in jump)[start] = end, trace
    for jump in (jump for jumps in alike.values() for jump in jumps):
        (_, first), *others = jump.values()
        new: dict[Node, Node] = {}
        for k, node in enumerate(first.nodes if others else ()):
            if node.operation:
                new[node] = Node(node.operation, tuple(new.get(x, x) for x in node.arguments))
            elif not node.reads:
                new[node] = by_mode({start: x.nodes[k].value for start, (_, x) in jump.items()})
        rate = new.get(first.outputs[""], first.outputs[""])
        yield (
            apply(np.multiply, rate, by_mode({x: x in jump for x in values})),
            by_mode({x: jump[x][0] if x in jump else x for x in values}),
        )


def _kernel(agent: StatedAgent, field: StatedField, sample: Values) -> Node:
    """The graph of a nonlocal field's kernel, or else one node that calls it."""
    symbols = [{name: symbol(kind, name) for name in field.axes} for kind in ("state", "there")]

    def call(*values: Array) -> np.ndarray:
        arrays = np.broadcast_arrays(*values)
        given = (x.ravel() for x in arrays)
        found = agent.kernel(field, *({name: next(given) for name in each} for each in symbols))
        return np.broadcast_to(np.asarray(found, float), arrays[0].size).reshape(arrays[0].shape)

    opaque = Node(call, tuple(node for each in symbols for node in each.values()))
    with suppress(Exception):  # as in `_Recorder`
        traced = node_of(agent.kernel(field, *map(_as_arguments, symbols)))
        pairs = sample._replace(there={name: x[::-1] for name, x in sample.state.items()})
        if _agree(*Program([traced, opaque])(pairs.by_symbol())):
            return traced
    return opaque


def _size(agent: StatedAgent, case: Case) -> float:
    """`file_size`, which any case may give, or else 1. 0 if it is no number."""
    size = getattr(agent.model, "file_size", case.model.get("file_size", 1.0))
    return float(size) if isinstance(size, int | float) else 0.0


class _Recorder:
    """Records an agent's methods, by their names, as formulas of some symbols."""

    def __init__(
        self, agent: StatedAgent, sample: Values, state: Nodes, control: Nodes, crowd: Nodes
    ) -> None:
        self._agent, self._sample = agent, sample
        self._state, self._control, self._crowd = state, control, crowd

    def __call__(self, name: str) -> dict[Any, Node]:
        method: Method = getattr(type(self._agent), name)
        sample, state, watched = self._sample, self._state, Watched(self._sample.crowd)
        expected = method(self._agent.at(sample.time), sample.state, sample.control, watched)
        crowd = {key: node for key, node in self._crowd.items() if key in watched.read}
        # What is not recorded may read other aggregates in a branch that the sample has missed.
        running = name in ("drift", "costs", "switches", "jumps") and varies(self._agent.model)
        whole = self._crowd if running else crowd
        ways = (self._traced, crowd), (self._traced_in_controls, whole)
        for way, read in ways if expected else ():
            with suppress(Exception):  # a formula can fail in any way on what is not an array
                nodes = way(method, state, read)
                found = Program(nodes[key] for key in expected)(sample.by_symbol())
                if all(map(_agree, found, expected.values())):
                    return nodes
        call = self._call(method, state, self._control, whole)
        return {key: apply(operator.itemgetter(key), call) for key in expected}

    def _traced(self, method: Method, state: Nodes, crowd: Nodes) -> dict[Any, Node]:
        given = map(_as_arguments, (state, self._control, crowd))
        return {key: node_of(x) for key, x in method(self._agent.at(Traced(TIME)), *given).items()}

    def _traced_in_controls(self, method: Method, state: Nodes, crowd: Nodes) -> dict[Any, Node]:
        """The graph of a method in the controls. Its constants come from calling it again."""

        def trace(agent: StatedAgent, place: Position, means: Crowd) -> _Trace:
            found = method(agent, place, _as_arguments(self._control), means)
            return _Trace({key: node_of(x) for key, x in found.items()})

        def constants(agent: StatedAgent, place: Position, _: Controls, means: Crowd) -> Any:
            if (again := trace(agent, place, means)).form != first.form:
                raise InputError(
                    "a formula treats the controls in different ways for different arrays of "
                    "states. Use np.where in place of if."
                )
            return {k: node.value for k, node in enumerate(again.nodes) if not node.reads}

        sample = self._sample
        first = trace(self._agent.at(sample.time), sample.state, sample.crowd)
        call = self._call(constants, state, {}, crowd)
        # Lone agents show a branch on whether any agent of an array meets some condition.
        values, program = sample.by_symbol(), Program([call])
        for row in range(_LONE_AGENTS):
            program({key: x[row] if np.ndim(x) else x for key, x in values.items()})
        new: dict[Node, Node] = {}
        for k, node in enumerate(first.nodes):
            if not node.reads:
                new[node] = apply(operator.itemgetter(k), call)
            elif node.operation:
                new[node] = apply(node.operation, *(new.get(x, x) for x in node.arguments))
        return {key: new.get(node, node) for key, node in first.outputs.items()}

    def _call(self, method: Method, *groups: Nodes) -> Node:
        """A node whose value is what a method returns for a state, controls and a crowd."""

        def call(*values: Array) -> dict[Any, np.ndarray]:
            # Masks and interpolators want flat arrays of one length.
            shape = np.broadcast_shapes(*map(np.shape, values))
            time, *flat = (np.broadcast_to(x, shape).ravel() for x in values)
            given = iter(flat)
            named = ({key: next(given) for key in group} for group in groups)
            found = method(self._agent.at(time if np.ndim(values[0]) else values[0]), *named)
            arrays = {key: np.asarray(x, float) for key, x in found.items()}
            return {key: x.reshape(shape) if x.size != 1 else x.item() for key, x in arrays.items()}

        time = TIME if varies(self._agent.model) else ZERO
        read = [time, *(node for group in groups for node in group.values())]
        if knots := self._agent.model.knots():  # the call hides its schedules, which end steps
            read.append(apply(functools.partial(searched, np.array(knots), 1), TIME))
        return Node(call, tuple(read))


class _Trace:
    """Some named formulas.

    Attributes:
        nodes: Theirs, in order.
        form: Equal for two traces that differ only in their constants.
    """

    def __init__(self, outputs: dict[Any, Node]) -> None:
        self.outputs, self.nodes = outputs, ordered(outputs.values())
        place = {node: k for k, node in enumerate(self.nodes)}
        operations = ((x.operation, x.reads, *map(place.get, x.arguments)) for x in self.nodes)
        self.form = *operations, frozenset((key, place[node]) for key, node in outputs.items())


def _as_arguments(nodes: Nodes) -> dict[str, Traced]:
    return {name: Traced(node) for name, node in nodes.items()}


def _agree(found: Array, expected: Array) -> bool:
    scale = np.abs(np.nan_to_num(expected, posinf=0.0, neginf=0.0)).max()
    return bool(np.allclose(found, expected, rtol=0, atol=1e-10 * scale, equal_nan=True))

"""An agent's formulas, recorded as a graph.

Their symbols are the time, and each continuous or discrete axis, control and aggregate.

Some methods need numbers, say for a SciPy spline. Such a method is given numbers for all but the
controls, and what it does with the controls is recorded. If that fails too, the method becomes one
node that calls it. Either way, what is not recorded is taken to read the whole state.
"""

import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from femcache.problem.agent import Array, Controls, Crowd, GeneralAgent, Position, Watched
from femcache.problem.definition import Problem
from femcache.problem.graph import ZERO, Node, Program, Traced, apply, node_of, ordered, symbol
from femcache.support.errors import InputError

type Move = str | tuple[float, float]
"""A way in which the state changes: along an axis, or by a switch from one mode to another."""

type Nodes = Mapping[str, Node]
type Method = Callable[[GeneralAgent, Position, Controls, Crowd], Mapping[Any, Array]]

TIME = symbol("time")

_LONE_AGENTS = 16  # more find a rarer branch, at a call each

_METHODS: dict[str, Method] = {
    "lows": lambda agent, *_: {name: ends[0] for name, ends in agent.controls().items()},
    "highs": lambda agent, *_: {name: ends[1] for name, ends in agent.controls().items()},
    "aggregates": lambda agent, state, control, _: agent.aggregates(state, control),
    "drift": lambda agent, *given: agent.drift(*given),
    "switches": lambda agent, *given: agent.switches(*given),
    "costs": lambda agent, *given: agent.costs(*given),
    "volatility": lambda agent, state, *_: agent.volatility(state),
    "terminal": lambda agent, state, _, crowd: {"": agent.terminal_cost(state, crowd)},
}


class Values(NamedTuple):
    """The values of the symbols. They broadcast together."""

    time: Array
    state: Position
    control: Controls = MappingProxyType({})
    crowd: Crowd = MappingProxyType({})

    def by_symbol(self) -> dict[Node, Array]:
        kinds = zip(self._fields[1:], self[1:], strict=True)
        found = {symbol(kind, name): x for kind, named in kinds for name, x in named.items()}
        return found | {TIME: self.time}


class Formulas:
    """The graph of a general agent in its problem.

    Args:
        sample: A column of agents. There, each recorded method must give what it gives unrecorded.

    Attributes:
        lows, highs: The ends of each control's range.
        quantities: Those whose means are aggregates: the controls, the axes and the agent's own.
        moves: The drift along each axis, then the rate of each switch, which is 0 in other modes.
        costs: The parts of the running cost.
        volatilities: Along each axis.
        terminal: The cost at the horizon.
    """

    def __init__(self, problem: Problem, sample: Values) -> None:
        assert isinstance(problem.agent, GeneralAgent)
        self._agent, self._sample = problem.agent, sample
        # A frozen coordinate is a constant.
        self._state = {name: node_of(x) for name, x in problem.states.items() if np.isscalar(x)}
        self._state |= {name: symbol("state", name) for name in (*problem.modes, *problem.axes)}
        self._state = {name: self._state[name] for name in problem.states}
        self._control = {name: symbol("control", name) for name in sample.control}

        self.lows, self.highs = self._record("lows", {}), self._record("highs", {})
        self.quantities = self._control | self._state | self._record("aggregates")
        self.costs = self._record("costs")
        drifts, volatilities = self._record("drift"), self._record("volatility")
        self.volatilities = {name: volatilities.get(name, ZERO) for name in problem.axes}
        self.moves: dict[Move, Node] = {name: drifts.get(name, ZERO) for name in problem.axes}
        for name in problem.modes:
            for switch, rate in self._record("switches").items():
                in_mode = apply(np.equal, self._state[name], switch[0])
                self.moves[switch] = apply(np.multiply, rate, in_mode)
        self._sample = sample._replace(time=problem.horizon)
        self.terminal = ZERO if problem.stationary else self._record("terminal")[""]

    def _record(self, name: str, state: Nodes | None = None) -> dict[Any, Node]:
        method, sample = _METHODS[name], self._sample
        state = self._state if state is None else state
        watched = Watched(sample.crowd)
        expected = method(self._agent.at(sample.time), sample.state, sample.control, watched)
        crowd = {key: symbol("crowd", key) for key in sample.crowd if key in watched.read}
        for way in (self._traced, self._traced_in_controls):
            with suppress(Exception):  # a formula can fail in any way on what is not an array
                nodes = way(method, state, crowd)
                found = Program(nodes[key] for key in expected)(sample.by_symbol())
                if all(map(_agree, found, expected.values())):
                    return nodes
        call = self._call(method, state, self._control, crowd)
        return {key: apply(operator.itemgetter(key), call) for key in expected}

    def _traced(self, method: Method, state: Nodes, crowd: Nodes) -> dict[Any, Node]:
        given = map(_as_arguments, (state, self._control, crowd))
        return {key: node_of(x) for key, x in method(self._agent.at(Traced(TIME)), *given).items()}

    def _traced_in_controls(self, method: Method, state: Nodes, crowd: Nodes) -> dict[Any, Node]:
        """The graph of a method in the controls. Its constants come from calling it again."""

        def trace(agent: GeneralAgent, place: Position, means: Crowd) -> _Trace:
            found = method(agent, place, _as_arguments(self._control), means)
            return _Trace({key: node_of(x) for key, x in found.items()})

        def constants(agent: GeneralAgent, place: Position, _: Controls, means: Crowd) -> Any:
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

        time = TIME if self._agent.varies else ZERO
        return Node(call, (time, *(node for group in groups for node in group.values())))


class _Trace:
    """Some named formulas.

    Attributes:
        nodes: Theirs, in order.
        form: Equal for two traces that differ only in their constants.
    """

    def __init__(self, outputs: dict[Any, Node]) -> None:
        self.outputs, self.nodes = outputs, ordered(outputs.values())
        place = {node: k for k, node in enumerate(self.nodes)}
        operations = [(x.operation, x.reads, [*map(place.get, x.arguments)]) for x in self.nodes]
        self.form = operations, {key: place[node] for key, node in outputs.items()}


def _as_arguments(nodes: Nodes) -> dict[str, Traced]:
    return {name: Traced(node) for name, node in nodes.items()}


def _agree(found: Array, expected: Array) -> bool:
    scale = np.abs(expected).max()
    return bool(np.abs(np.subtract(found, expected, dtype=float)).max() <= 1e-10 * scale)

"""Recording an agent's formulas as a graph.

Some methods need numbers, say for a SciPy spline. Such a method is given numbers for all but the
controls, and what it does with the controls is recorded. If that fails too, the method becomes one
node that calls it. Either way, what is not recorded is taken to read the whole state.
"""

import functools
import operator
from collections import UserDict
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.models.agent import StatedAgent, read_only
from femcache.models.schedule import varies
from femcache.problem.formulas import (
    SLOPE,
    TIME,
    Controls,
    Crowd,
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
    apply,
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
    recorded = _Recorder(agent, sample, state, control)
    uncontrolled = _Recorder(agent, sample, state, {})
    drifts, volatilities = recorded("drift"), uncontrolled("volatility")
    moves: dict[Any, Node] = {name: drifts.get(name, ZERO) for name in states.meshed}
    for name in states.discrete:
        for switch, rate in recorded("switches").items():
            start, end = map(float, switch)  # JSON cannot hold NumPy's integers
            moves[start, end] = apply(np.multiply, rate, apply(np.equal, state[name], start))
    terminal = {"terminal": ZERO}
    if not case.time.stationary:
        terminal = _Recorder(agent, sample._replace(time=case.time.horizon), state, {})("terminal")
    bounds, slopes = _Recorder(agent, sample, {}, {}), dict.fromkeys(control.values(), SLOPE)
    return Formulas(
        lows=bounds("lows"),
        highs=bounds("highs"),
        quantities=agent.ordered(state, control) | recorded("aggregates"),
        moves=moves,
        costs={visible(str(name)): part for name, part in recorded("costs").items()},
        volatilities={name: volatilities.get(name, ZERO) for name in states.meshed},
        terminal=terminal,
        minimisers={name: substituted(x, slopes) for name, x in recorded("minimisers").items()},
        policies=uncontrolled("policies"),
        crowd={name: float(np.mean(mean)) for name, mean in sample.crowd.items()},
        shown=agent.shown(),
        size=_size(agent, case),
    )


def _size(agent: StatedAgent, case: Case) -> float:
    """`file_size`, which any case may give, or else 1. 0 if it is no number."""
    size = getattr(agent.model, "file_size", case.model.get("file_size", 1.0))
    return float(size) if isinstance(size, int | float) else 0.0


class _Recorder:
    """Records an agent's methods, by their names, as formulas of some symbols."""

    def __init__(self, agent: StatedAgent, sample: Values, state: Nodes, control: Nodes) -> None:
        self._agent, self._sample, self._state, self._control = agent, sample, state, control

    def __call__(self, name: str) -> dict[Any, Node]:
        method: Method = getattr(type(self._agent), name)
        sample, state, watched = self._sample, self._state, Watched(self._sample.crowd)
        expected = method(self._agent.at(sample.time), sample.state, sample.control, watched)
        crowd = {key: symbol("crowd", key) for key in sample.crowd if key in watched.read}
        # What is not recorded may read other aggregates in a branch that the sample has missed.
        running = name in ("drift", "costs", "switches") and varies(self._agent.model)
        whole = {key: symbol("crowd", key) for key in sample.crowd} if running else crowd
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
        operations = [(x.operation, x.reads, [*map(place.get, x.arguments)]) for x in self.nodes]
        self.form = operations, {key: place[node] for key, node in outputs.items()}


def _as_arguments(nodes: Nodes) -> dict[str, Traced]:
    return {name: Traced(node) for name, node in nodes.items()}


def _agree(found: Array, expected: Array) -> bool:
    scale = np.abs(np.nan_to_num(expected, posinf=0.0, neginf=0.0)).max()
    return bool(np.allclose(found, expected, rtol=0, atol=1e-10 * scale, equal_nan=True))

"""An agent's formulas as a graph. This is all that the solver and `play` know of the agent.

The symbols are the time, and each continuous or discrete axis, control and aggregate.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from femcache.problem.graph import Array, Node, Program, aggregate, symbol
from femcache.problem.serial import from_rows, to_rows

type Position = Mapping[str, Array]
"""Where agents are: a coordinate for each axis, by name. They broadcast together."""

type Controls = Mapping[str, Array]
"""What agents do: a value for each control, by name."""

type Crowd = Mapping[str, Array]
"""The aggregates: the means of each control and each axis, and any that the agent adds."""

type Move = str | int
"""A way in which the state changes: along the axis of that name, or by the jump of that number."""

type Nodes = Mapping[Any, Node]

NOTHING: Mapping[Any, Array] = MappingProxyType({})

TIME, SLOPE = symbol("time"), symbol("slope")

TOLL, FINAL_TOLL, INNER = "toll_", "final_toll_", "inner_mean_"
"""How the names of femcache's own aggregates start: the tolls during the game and at its end, and
the means that a model takes on the way to an aggregate."""


class Values(NamedTuple):
    """The values of the symbols. They broadcast together."""

    time: Array
    state: Position = NOTHING
    control: Controls = NOTHING
    crowd: Crowd = NOTHING
    costate: Mapping[Any, Array] = NOTHING
    there: Position = NOTHING
    """Where the other agent of a kernel is."""

    def by_symbol(self) -> dict[Node, Array]:
        kinds = zip(self._fields[1:], self[1:], strict=True)
        found = {symbol(kind, name): x for kind, named in kinds for name, x in named.items()}
        return found | {TIME: self.time}


class Field(NamedTuple):
    """What makes a field of a quantity: one of the kinds in `fields.py`, and the axes."""

    kind: str
    axes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Formulas:
    """The graph of an agent on the axes of its case.

    Attributes:
        lows, highs: The ends of each control's range.
        quantities: Those whose means are aggregates: the controls, the axes and the agent's own.
        moves: The drift along each axis, then the rate of each jump. A switch of mode is one too.
        costs: The parts of the running cost.
        volatilities: Along each axis.
        terminal: The cost at the horizon, under "terminal".
        minimisers: If it is known, the lone control that minimises the cost + `SLOPE` · control.
        policies: The controls under some rules to compare with, by rule and control.
        crowd: Aggregates for which all these are finite.
        shown: The axes that a summary describes.
        size: The space that a whole copy of a content takes.
        targets: Where the jumps end, by jump and axis. An axis that is left out stays.
        exits: If a wall absorbs, what an agent pays there, under "exit".
        initial: Any joint initial density, up to a factor, under "initial".
        fields, kernels: For the quantities that make fields, how; and those of the nonlocal ones.
    """

    lows: Nodes
    highs: Nodes
    quantities: Nodes
    moves: Nodes
    costs: Nodes
    volatilities: Nodes
    terminal: Nodes
    minimisers: Nodes
    policies: Nodes
    crowd: Mapping[str, float]
    shown: list[str]
    size: float
    targets: Nodes = field(default_factory=dict)
    exits: Nodes = field(default_factory=dict)
    initial: Nodes = field(default_factory=dict)
    kernels: Nodes = field(default_factory=dict)
    fields: Mapping[str, Field] = field(default_factory=dict)

    def __call__(self, group: str, values: Values) -> dict[Any, Array]:
        """Evaluate the formulas of one attribute."""
        found = self._program(group)(values.by_symbol())
        return dict(zip(getattr(self, group), found, strict=True))

    def bounds(self, time: Array) -> dict[str, tuple[Array, Array]]:
        """The least and the greatest value of each control."""
        lows, highs = self("lows", Values(time)), self("highs", Values(time))
        return {name: (lows[name], highs[name]) for name in lows}

    def idle(self, time: Array) -> dict[str, Array]:
        """The controls nearest to 0."""
        return {name: np.clip(0.0, *ends) for name, ends in self.bounds(time).items()}

    @property
    def running(self) -> list[Node]:
        """The formulas that act during the game."""
        groups = self.lows, self.highs, self.quantities, self.moves, self.costs, self.volatilities
        return [node for group in (*groups, self.targets, self.exits) for node in group.values()]

    @property
    def stored_fields(self) -> list[str]:
        """The names of what a result has at the points of its mesh."""
        controls = (field_name(self.lows, name) for name in self.lows)
        return ["value", *controls, "density", *(f"crowd.{name}" for name in self.fields)]

    def stored(self) -> dict[str, Any] | None:
        """The formulas as plain data; None if some have not been recorded."""
        groups = {name: getattr(self, name) for name in _GROUPS}
        if (found := to_rows(x for group in groups.values() for x in group.values())) is None:
            return None
        rows, places = found
        named = {name: [[k, places[x]] for k, x in group.items()] for name, group in groups.items()}
        plain = {name: getattr(self, name) for name in ("crowd", "shown", "size", "fields")}
        return {"nodes": rows, **named, **plain}

    @classmethod
    def restored(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `stored`. Other data raise `ValueError`, `TypeError` or `LookupError`."""
        stated = dict(data["fields"]).items()
        own = {name: Field(kind, tuple(axes)) for name, (kind, axes) in stated}
        read = {symbol("crowd", name): aggregate(name, x.axes) for name, x in own.items()}
        nodes = from_rows(data["nodes"], read)
        groups = {name: {_key(key): nodes[k] for key, k in data[name]} for name in _GROUPS}
        crowd = {name: float(mean) for name, mean in dict(data["crowd"]).items()}
        plain = {"crowd": crowd, "shown": list(data["shown"]), "size": float(data["size"])}
        formulas = cls(**groups, **plain, fields=own)  # type: ignore[arg-type]
        kinds = "state", "there", "control", "crowd"
        known = {TIME, SLOPE, *(symbol(kind, name) for kind in kinds for name in crowd)}
        if (
            not all(node.reads <= known for node in nodes)
            or crowd.keys() != groups["quantities"].keys()
        ):
            raise ValueError("a formula reads an unknown name")
        return formulas

    @functools.cached_property
    def _program(self) -> Callable[[str], Program]:
        groups = {name: getattr(self, name) for name in _GROUPS}
        return functools.cache(lambda group: Program(groups[group].values()))


_GROUPS = [each.name for each in fields(Formulas) if each.type is Nodes]


def _key(stored: Any) -> Any:
    return tuple(stored) if isinstance(stored, list) else stored


def field_name(controls: Mapping[str, Any], name: str) -> str:
    """What a control's field is stored as."""
    return name if list(controls) == ["control"] else f"control.{name}"

"""An agent's formulas as a graph. This is all that the solver and `play` know of the agent.

The symbols are the time, and each continuous or discrete axis, control and aggregate.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from femcache.problem.graph import Array, Node, Program, symbol
from femcache.problem.serial import from_rows, to_rows

type Position = Mapping[str, Array]
"""Where agents are: a coordinate for each axis, by name. They broadcast together."""

type Controls = Mapping[str, Array]
"""What agents do: a value for each control, by name."""

type Crowd = Mapping[str, Array]
"""The aggregates: the means of each control and each axis, and any that the agent adds."""

type Move = str | tuple[float, float]
"""A way in which the state changes: along an axis, or by a switch from one mode to another."""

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

    def by_symbol(self) -> dict[Node, Array]:
        kinds = zip(self._fields[1:], self[1:], strict=True)
        found = {symbol(kind, name): x for kind, named in kinds for name, x in named.items()}
        return found | {TIME: self.time}


@dataclass(frozen=True, eq=False)
class Formulas:
    """The graph of an agent on the axes of its case.

    Attributes:
        lows, highs: The ends of each control's range.
        quantities: Those whose means are aggregates: the controls, the axes and the agent's own.
        moves: The drift along each axis, then the rate of each switch, which is 0 in other modes.
        costs: The parts of the running cost.
        volatilities: Along each axis.
        terminal: The cost at the horizon, under "terminal".
        minimisers: If it is known, the lone control that minimises the cost + `SLOPE` · control.
        policies: The controls under some rules to compare with, by rule and control.
        crowd: Aggregates for which all these are finite.
        shown: The axes that a summary describes.
        size: The space that a whole copy of a content takes.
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

    def crowd_of(self, agents: Values, mean: Callable[[Array], Array]) -> dict[str, Array]:
        """The aggregates of some agents. Those that read others follow them, in further passes."""
        crowd: dict[str, Array] = dict(self.crowd)
        for _ in range(1 + sum(bool(x.names("crowd")) for x in self.quantities.values())):
            found = self("quantities", agents._replace(crowd=crowd))
            crowd = {name: mean(x) for name, x in found.items()}
        return crowd

    @property
    def running(self) -> list[Node]:
        """The formulas that act during the game."""
        groups = self.lows, self.highs, self.quantities, self.moves, self.costs, self.volatilities
        return [node for group in groups for node in group.values()]

    def stored(self) -> dict[str, Any] | None:
        """The formulas as plain data; None if some have not been recorded."""
        groups = {name: getattr(self, name) for name in _GROUPS}
        if (found := to_rows(x for group in groups.values() for x in group.values())) is None:
            return None
        rows, places = found
        named = {name: [[k, places[x]] for k, x in group.items()] for name, group in groups.items()}
        return {"nodes": rows, **named, "crowd": self.crowd, "shown": self.shown, "size": self.size}

    @classmethod
    def restored(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `stored`. Other data raise `ValueError`, `TypeError` or `LookupError`."""
        nodes = from_rows(data["nodes"])
        groups = {
            name: {tuple(key) if isinstance(key, list) else key: nodes[k] for key, k in data[name]}
            for name in _GROUPS
        }
        crowd = {name: float(mean) for name, mean in dict(data["crowd"]).items()}
        formulas = cls(**groups, crowd=crowd, shown=list(data["shown"]), size=float(data["size"]))
        known = {TIME, SLOPE, *(symbol(k, n) for k in ("state", "control", "crowd") for n in crowd)}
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


def field_name(controls: Mapping[str, Any], name: str) -> str:
    """What a control's field is stored as."""
    return name if list(controls) == ["control"] else f"control.{name}"

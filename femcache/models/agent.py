"""A user's `Agent` behind plain methods that take mappings, and a `Model` made into the same.

This is the edge at which the two kinds meet. `recording.py` then turns either into a graph.
"""

import copy
import traceback
from collections import ChainMap, defaultdict
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from femcache.case.states import Reverting
from femcache.models.base import Model, State, takes, with_crowd
from femcache.models.control import ControlCost, Linear, Quadratic
from femcache.models.general import Agent, Jump, StatedField
from femcache.models.udcn import Udcn
from femcache.problem.formulas import INNER, Controls, Crowd, Position, Values
from femcache.problem.graph import Array, Traced
from femcache.support.errors import InputError, describe_failure, suggest

type Named = dict[Any, Array]

SAMPLES = 256
METHODS = (
    *("aggregates", "drift", "costs", "volatility", "switches", "terminal_cost"),
    *("jumps", "targets", "exit_cost", "initial_density", "policies"),
)
"""Those of a `StatedAgent` that give its formulas. Their order is part of a stored hash."""


class StatedAgent:
    """Hands an `Agent` arrays that it cannot change, and explains its failures.

    Each public method takes a state, controls and a crowd, and gives a dict.
    """

    HOOKS: ClassVar[tuple[str, ...]] = (
        *("volatility", "terminal_cost", "switches", "aggregates"),
        *("jumps", "exit_cost", "initial_density", "policies"),
    )
    """The user's methods that may be left out, so that a misspelt one would go unnoticed."""

    MORE_MEANS: ClassVar = "the method aggregates adds others"

    def __init__(self, model: Any, states: Any = None) -> None:
        self.model, self.name, self._states = model, type(model).__name__, states

    def at(self, time: Array) -> Self:
        """The agent at a time, or at an array of times that broadcasts with the states."""
        now = copy.copy(self)
        now.model = self.model.at(time)
        return now

    def evaluate(self, method: str, given: Values) -> Named:
        """What one of these methods gives for some agents, at their times."""
        return getattr(self.at(given.time), method)(given.state, given.control, given.crowd)

    def label(self, method: str, key: object) -> str:
        """The user's method behind an entry of one of these, for messages."""
        method = "jumps" if method == "targets" else method
        return f"{self.name}.{method}, for {key!r},"

    def shown(self) -> list[str]:
        """The axes that a summary describes."""
        return list(self._states.ranges)

    def ordered(self, state: Position, control: Controls) -> Named:
        """Both together, in the order in which a result lists their means."""
        return {**state, **control}

    def sample(self, random: np.random.Generator) -> tuple[Named, Named]:
        """States and controls all over their ranges. A stored hash depends on these draws."""
        state = {name: drawn(random, *ends) for name, ends in self._states.ranges.items()}
        for name, axis in self._states.discrete.items():
            state[name] = random.choice(axis.values, SAMPLES)
        return state, {name: drawn(random, *ends) for name, ends in self.controls().items()}

    def controls(self) -> dict[str, tuple[Array, Array]]:
        found = self._dict("controls")
        return {name: self._pair("controls", x, "(least, greatest)") for name, x in found.items()}

    def lows(self, *_: Any) -> Named:
        return {name: ends[0] for name, ends in self.controls().items()}

    def highs(self, *_: Any) -> Named:
        return {name: ends[1] for name, ends in self.controls().items()}

    def aggregates(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        """The quantities of the means and of the fields. Without a crowd, all of that is 1."""
        stated = self._aggregates(state, control, crowd or defaultdict(lambda: np.float64(1.0)))
        return {name: x.quantity if isinstance(x, StatedField) else x for name, x in stated.items()}

    def fields(self, state: Position, control: Controls, crowd: Crowd) -> dict[str, StatedField]:
        stated = self._aggregates(state, control, crowd)
        return {name: x for name, x in stated.items() if isinstance(x, StatedField)}

    def kernel(self, field: StatedField, here: Position, there: Position) -> Array:
        return self.call("aggregates", _fixed(here), _fixed(there), method=field.kernel)

    def drift(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        return self._dict("drift", _fixed(state), _fixed(control), crowd)

    def costs(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        return self._dict("costs", _fixed(state), _fixed(control), crowd)

    def volatility(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        if takes(self.model.volatility, 2):
            raise InputError(
                f"{self.name}.volatility takes only the state. femcache has no "
                "noise that is controlled, or that the crowd sets."
            )
        return self._dict("volatility", _fixed(state))

    def switches(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        return self._dict("switches", _fixed(state), _fixed(control), crowd)

    def jumps(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        """Their rates."""
        return {name: jump.rate for name, jump in self._jumps(state, control, crowd).items()}

    def targets(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        """Where they end, by jump and axis. Without controls, those nearest to 0 are taken."""
        control = control or {name: np.clip(0.0, *x) for name, x in self.controls().items()}
        jumps = self._jumps(state, control, crowd).items()
        return {(name, axis): x for name, jump in jumps for axis, x in jump.ends.items()}

    def terminal_cost(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        return {"terminal": self.call("terminal_cost", _fixed(state), crowd)}

    def exit_cost(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        if not self._states.walled("absorb"):
            return {}
        return {"exit": self.call("exit_cost", _fixed(state), crowd)}

    def initial_density(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        found = self.call("initial_density", _fixed(state))
        return {} if found is None else {"initial": found}

    def minimisers(self, state: Position, slopes: Controls, crowd: Crowd) -> Named:
        """If it is known, the lone control that minimises the cost + slope · control."""
        return {}

    def policies(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        """The controls under some rules to compare with, by rule and control."""
        rules = self._dict("policies", _fixed(state), crowd)
        for name, rule in rules.items():
            if not (isinstance(rule, Mapping) and rule.keys() == self.controls().keys()):
                raise InputError(
                    f"{self.label('policies', name)} must give a dict with a value for each "
                    f"control: {', '.join(self.controls())}."
                )
        return {(name, key): x for name, rule in rules.items() for key, x in rule.items()}

    def rules(self) -> list[str]:
        """The names of those rules, which need no case."""
        with np.errstate(all="ignore"):
            return list(self._dict("policies", _Anywhere(), defaultdict(lambda: np.ones(1))))

    def _aggregates(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        given = _fixed(state), _fixed(control), crowd
        return self._dict("aggregates", *given[: 2 + takes(self.model.aggregates, 3)])

    def _jumps(self, state: Position, control: Controls, crowd: Crowd) -> dict[str, Jump]:
        jumps = self._dict("jumps", _fixed(state), _fixed(control), crowd)
        for name in (name for name, jump in jumps.items() if not isinstance(jump, Jump)):
            raise InputError(f"{self.label('jumps', name)} must give a Jump(rate, AXIS=value).")
        return jumps

    def _dict(self, name: str, *arguments: Any) -> Named:
        if not isinstance(found := self.call(name, *arguments), Mapping):
            raise InputError(f"{self.name}.{name} must return a dict.")
        return dict(found)

    def _pair(self, name: str, given: Any, wanted: str) -> tuple[Array, Array]:
        listed = isinstance(given, tuple | list | np.ndarray) and np.iterable(given)
        if not listed or len(given) != 2 or any(isinstance(x, str | dict | None) for x in given):
            raise InputError(f"{self.name}.{name} must return {wanted}: two numbers or arrays.")
        return given[0], given[1]

    def call(self, name: str, *arguments: Any, method: Any = None) -> Any:
        """Call a method of the user's by its name, or else `method` under that name."""
        try:
            return (method or getattr(self.model, name))(*arguments)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            for frame, _ in traceback.walk_tb(error.__traceback__):
                if frame.f_code.co_name in self.HOOKS:  # the innermost one is to blame
                    name = frame.f_code.co_name
            raised = f"{self.name}.{name} raised {describe_failure(error)}"
            raise InputError(f"{raised}. {_advice(error, arguments)}") from error


class ModelAgent(StatedAgent):
    """A `Model` on the states of a case, as an agent with the one control "control"."""

    MOTIONS: ClassVar = {
        "channel": "channel_motion",
        "popularity": "popularity_motion",
        "storage": "storage_volatility",
    }
    HOOKS: ClassVar = (
        *("drift", "control_cost", "state_costs", "terminal_cost", "control_range"),
        *("extra_aggregates", "check_states", *MOTIONS.values()),
    )
    MORE_MEANS: ClassVar = "extra_aggregates takes others with its argument mean(…)"

    def label(self, method: str, key: object) -> str:
        if method == "volatility" or (method == "drift" and key != "storage"):
            return f"{self.name}.{self.MOTIONS[str(key)]}"
        if method == "aggregates":
            named = "" if str(key).startswith(INNER) else f", for {key!r},"
            return f"{self.name}.extra_aggregates{named}"
        costs = "control_cost" if key == "control" else "state_costs"
        own = {"costs": costs, "policies": "drift", "controls": "control_range"}
        return f"{self.name}.{own.get(method, method)}"

    def shown(self) -> list[str]:
        return ["storage"]  # no policy changes the others

    def ordered(self, state: Position, control: Controls) -> Named:
        return {**control, **state}

    def controls(self) -> dict[str, tuple[Array, Array]]:
        ends = self.call("control_range")
        return {"control": self._pair("control_range", ends, "(least, greatest)")}

    def aggregates(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        """Each mean that the model takes is an aggregate, and its own ones follow from those."""
        inner: Named = {}

        def mean(quantity: Array) -> Array:
            inner[name := f"{INNER}{len(inner) + 1}"] = quantity
            return crowd[name]

        given = self.state(state), copy.copy(control["control"]), self._crowd(crowd), mean
        extras = self._dict("extra_aggregates", *given)
        return inner | extras

    def drift(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        base, gain = self.storage_drift(state, crowd)
        others = {name: self.motion(name, state[name])[0] for name in self._states.meshed}
        return others | {"storage": base + gain * control["control"]}

    def costs(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        self.control_cost(state, crowd)
        self._dict("state_costs", self.state(state), self._crowd(crowd))
        return self._dict("cost_parts", self.state(state), control["control"], self._crowd(crowd))

    def volatility(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        return {name: self.motion(name, state[name])[1] for name in self._states.meshed}

    def _none(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        return {}

    switches = jumps = targets = exit_cost = initial_density = fields = _none

    def terminal_cost(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        given = self.model.terminal_cost, self.state(state), self._crowd(crowd)
        return {"terminal": self.call("terminal_cost", *given, method=with_crowd)}

    def minimisers(self, state: Position, slopes: Controls, crowd: Crowd) -> Named:
        cost = self.control_cost(state, crowd)
        if type(cost) in (Linear, Quadratic):  # the graph shows these
            return {}
        given = slopes["control"], *cost.coefficients
        return {"control": self.call("control_cost", *given, method=cost.minimiser)}

    def policies(self, state: Position, control: Controls, crowd: Crowd) -> Named:
        base, gain = self.storage_drift(state, crowd)
        found = {("hold", "control"): -base / np.where(gain == 0, np.inf, gain)}
        if isinstance(self.model, Udcn):
            found["popularity", "control"] = self.model.popularity_control(self.state(state))
        return found

    def rules(self) -> list[str]:
        return ["hold", *["popularity"] * isinstance(self.model, Udcn)]

    def motion(self, name: str, x: Array) -> tuple[Array, Array]:
        """The drift that no control affects along an axis, and the volatility."""
        axis, hook = self._states.meshed[name], self.MOTIONS[name]
        if not isinstance(axis, Reverting):
            return 0.0, self.call(hook, _own_copy(x), axis)
        if not (axis.scaled and has_own(type(self.model), name)):
            return self._pair(hook, self.call(hook, _own_copy(x), axis), "(drift, volatility)")
        # The axis is factor · x. The formula meets only x, as it may have constants of its own.
        factor, ends = axis.scaled.factor, axis.scaled.range
        keys = axis._times(1 / factor)
        plain = {key: keys[key] for key in ("mean", "volatility")} | {"range": ends, "scaled": None}
        plain["initial"] = axis.initial.model_copy(update=keys["initial"])
        # Rounding must not step over a wall, beyond which a root may be NaN.
        found = self.call(
            hook, np.clip(x / factor, ends[0], ends[1]), axis.model_copy(update=plain)
        )
        drift, volatility = self._pair(hook, found, "(drift, volatility)")
        return factor * drift, factor * volatility

    def storage_drift(self, state: Position, crowd: Crowd) -> tuple[Array, Array]:
        given = self.model.drift, self.state(state), self._crowd(crowd)
        return self._pair("drift", self.call("drift", *given, method=with_crowd), "(base, gain)")

    def control_cost(self, state: Position, crowd: Crowd) -> ControlCost:
        cost = self.call("control_cost", self.state(state), self._crowd(crowd))
        if not all(hasattr(cost, name) for name in ("cost", "minimiser", "coefficients")):
            raise InputError(
                f"{self.name}.control_cost must return a ControlCost, with a cost and a minimiser."
            )
        return cost

    def state(self, position: Position) -> State:
        """Copies, since `storage -= 1` must not move the mesh."""
        given = {name: _own_copy(x) for name, x in position.items()}
        return State(**self._absent() | given)

    def _crowd(self, crowd: Crowd) -> Crowd:
        return ChainMap(absent, crowd) if (absent := self._absent()) else crowd  # type: ignore[arg-type]

    def _absent(self) -> Named:
        names = self._states.absent if self._states else ()
        return {name: _Absent(name, self.name) for name in names}


class _Anywhere:
    """No agents, with any axes."""

    def __getattr__(self, name: str) -> np.ndarray:
        return np.ones(0)


class _Absent(NDArrayOperatorsMixin):
    """Stands for an axis that a case leaves out. Whatever depends on it refuses to be a number."""

    def __init__(self, name: str, owner: str) -> None:
        self._name, self._owner = name, owner

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *inputs: Any, **__: Any) -> Any:
        weightless = any(isinstance(x, int | float) and x == 0 for x in inputs)
        return 0.0 if ufunc is np.multiply and weightless else self

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise InputError(
            f"states.{self._name}: missing, and {self._owner} reads it. Add it as an axis, or "
            f"freeze it with states.{self._name}.value."
        )

    __bool__ = __float__ = __array__

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.__array__()


def agent_of(model: Model | Agent, states: Any = None) -> StatedAgent:
    """Either kind, on a case's `[states]`. Its controls and its policies need none."""
    return (ModelAgent if isinstance(model, Model) else StatedAgent)(model, states)


def has_own(kind: type[Model], name: str) -> bool:
    """Whether a model replaces the usual motion along an axis."""
    return getattr(kind, ModelAgent.MOTIONS[name]) is not getattr(Model, ModelAgent.MOTIONS[name])


def drawn(random: np.random.Generator, low: Array, high: Array) -> np.ndarray:
    """Numbers all over a range, some of them at its very ends."""
    shares = random.uniform(-0.1, 1.1, SAMPLES).clip(0, 1)
    return np.asarray(low * (1 - shares) + high * shares)


def read_only(array: Array) -> Array:
    """Numbers that a formula cannot change for those that follow it."""
    if isinstance(array, Traced):
        return array
    (view := np.asarray(array, float).view()).flags.writeable = False
    return view


def _fixed(arrays: Mapping[str, Array]) -> SimpleNamespace:
    return SimpleNamespace(**{name: read_only(x) for name, x in arrays.items()})


def _own_copy(array: Array) -> Array:
    return array.copy() if isinstance(array, Traced) else np.array(array, float, subok=True)[()]


def _advice(error: Exception, arguments: tuple[Any, ...]) -> str:
    crowd = next((item for item in arguments if isinstance(item, Mapping)), None)
    if isinstance(error, AttributeError) and isinstance(error.obj, SimpleNamespace):
        hint = suggest(str(error.name), vars(error.obj))
        return f"It is neither an axis of the case nor a control. {hint}"
    if isinstance(error, KeyError) and error.args and crowd is not None:
        hint = suggest(str(error.args[0]), crowd)
        return f"If that is a key of crowd, state it in aggregates or extra_aggregates. {hint}"
    if "read-only" in str(error):
        return "Write x = x + y in place of x += y."
    if isinstance(error, TypeError | ValueError) and "array" in str(error):
        return "States, controls, means and the time arrive as arrays: use NumPy, not if or math."
    return "Fix the model's code."

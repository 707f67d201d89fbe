"""A user's `Agent` as the solver sees it, and the checks that it must pass first."""

import difflib
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from femcache.case import Case
from femcache.case.own_states import NAMING, is_name
from femcache.case.states import Reverting
from femcache.models.general import Agent
from femcache.models.own.guard import describe_failure, functions_of, own_classes
from femcache.models.schedule import varies
from femcache.problem.agent import Array, Controls, Crowd, GeneralAgent, Position
from femcache.problem.graph import Traced
from femcache.problem.timeline import phases
from femcache.support.errors import InputError, suggest

_SAMPLES = 256
_MOST_SWITCHES = 4000  # the kernels keep their rates on the stack
_HOOKS = ("volatility", "terminal_cost", "switches", "aggregates")  # those that may be left out


class StatedAgent(GeneralAgent):
    """Hands an `Agent` arrays that it cannot change, and explains its failures."""

    def __init__(self, agent: Agent) -> None:
        self._agent = agent

    def controls(self) -> dict[str, tuple[Array, Array]]:
        return self._ask("controls")

    def drift(self, state: Position, control: Controls, crowd: Crowd) -> dict[str, Array]:
        return self._ask("drift", _fixed(state), _fixed(control), crowd)

    def costs(self, state: Position, control: Controls, crowd: Crowd) -> dict[str, Array]:
        return self._ask("costs", _fixed(state), _fixed(control), crowd)

    def volatility(self, state: Position) -> dict[str, Array]:
        return self._ask("volatility", _fixed(state))

    def switches(
        self, state: Position, control: Controls, crowd: Crowd
    ) -> dict[tuple[float, float], Array]:
        return self._ask("switches", _fixed(state), _fixed(control), crowd)

    def aggregates(self, state: Position, control: Controls) -> dict[str, Array]:
        return self._ask("aggregates", _fixed(state), _fixed(control))

    def terminal_cost(self, state: Position, crowd: Crowd) -> Array:
        return self._call("terminal_cost", _fixed(state), crowd)

    @property
    def varies(self) -> bool:
        return varies(self._agent)

    def at(self, time: Array) -> Self:
        return type(self)(self._agent.at(time))

    def knots(self) -> list[float]:
        return self._agent.knots()

    def time_levels(self, horizon: float, steps: int) -> np.ndarray:
        return self._agent.time_levels(horizon, steps)

    def _ask(self, name: str, *arguments: Any) -> dict[Any, Any]:
        if not isinstance(found := self._call(name, *arguments), Mapping):
            raise InputError(f"{type(self._agent).__name__}.{name} must return a dict.")
        return dict(found)

    def _call(self, name: str, *arguments: Any) -> Any:
        try:
            return getattr(self._agent, name)(*arguments)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raised = f"{type(self._agent).__name__}.{name} raised {describe_failure(error)}"
            raise InputError(f"{raised}. {_advice(error, arguments)}") from error


def _fixed(arrays: Mapping[str, Array]) -> SimpleNamespace:
    return SimpleNamespace(**{name: _read_only(x) for name, x in arrays.items()})


def _read_only(array: Array) -> Array:
    if isinstance(array, Traced):
        return array
    (view := np.asarray(array, float).view()).flags.writeable = False
    return view


def _advice(error: Exception, arguments: tuple[Any, ...]) -> str:
    crowd = arguments[-1] if arguments else None
    if isinstance(error, AttributeError) and isinstance(error.obj, SimpleNamespace):
        hint = suggest(str(error.name), vars(error.obj))
        return f"It is neither an axis of the case nor a control. {hint}"
    if isinstance(error, KeyError) and error.args and isinstance(crowd, Mapping):
        hint = suggest(str(error.args[0]), crowd)
        return f"If that is a key of crowd, state it in aggregates. {hint}"
    if "read-only" in str(error):
        return "Write x = x + y in place of x += y."
    if isinstance(error, TypeError | ValueError) and "array" in str(error):
        return "States, controls, means and the time arrive as arrays: use NumPy, not if or math."
    return "Fix the agent's code."


def sampled(agent: Agent, case: Case, count: int = _SAMPLES) -> dict[str, dict[Any, Array]]:
    """What each method returns at the first few of some fixed states, controls and times."""
    random, stated = np.random.default_rng(0), StatedAgent(agent)
    times = random.choice(phases(agent.time_levels(case.time.horizon, 8), True), _SAMPLES)

    def drawn(low: Array, high: Array) -> np.ndarray:
        shares = random.uniform(-0.1, 1.1, _SAMPLES).clip(0, 1)
        return np.asarray(low * (1 - shares) + high * shares)

    def first(arrays: Mapping[str, Array]) -> dict[str, np.ndarray]:
        return {name: np.broadcast_to(x, _SAMPLES)[:count] for name, x in arrays.items()}

    state = {name: drawn(*ends) for name, ends in case.states.ranges.items()}
    state |= {name: random.choice(x.values, _SAMPLES) for name, x in case.states.discrete.items()}
    ranges = stated.at(times).controls()
    try:
        control = {name: drawn(low, high) for name, (low, high) in ranges.items()}
    except (TypeError, ValueError):
        message = f"{type(agent).__name__}.controls must give each name (least, greatest)."
        raise InputError(message) from None
    with np.errstate(all="ignore"):
        means = control | state | stated.at(times).aggregates(state, control)
        crowd = first({name: np.mean(x) for name, x in means.items()})
        now, state, control = stated.at(times[:count]), first(state), first(control)
        return {
            "controls": first({name: high - low for name, (low, high) in ranges.items()}),
            "aggregates": now.aggregates(state, control),
            "drift": now.drift(state, control, crowd),
            "costs": now.costs(state, control, crowd),
            "volatility": now.volatility(state),
            "switches": now.switches(state, control, crowd),
            "terminal_cost": {"the cost": now.terminal_cost(state, crowd)},
        }


def check_agent(agent: Agent, case: Case) -> None:
    """Refuse an agent whose statements do not fit its case, or are not finite or elementwise."""
    subject = f"{case.source}: {type(agent).__name__}"
    _check_support(case)
    _check_spelling(type(agent), subject)
    sampled(agent, case)  # by which it learns whether it reads the time
    found = sampled(agent, case)
    _check_names(found, case, subject)
    few = sampled(agent, case, 1)
    for method, items in found.items():
        for name, values in items.items():
            start = f"{subject}.{method}, for {name!r},"
            try:
                values = np.broadcast_to(np.asarray(values, float), _SAMPLES)
            except (TypeError, ValueError):
                raise InputError(f"{start} must give a number for each agent.") from None
            if not np.all(np.abs(values) < 1e150):
                raise InputError(
                    f"{start} overflows or is NaN somewhere in the ranges of the states and the "
                    "controls. Narrow those, or guard the formula."
                )
            if not np.allclose(values[:1], few[method].get(name, np.nan), rtol=1e-9, atol=1e-300):
                raise InputError(
                    f"{start} is not elementwise. Remove np.mean, sum and the like; the "
                    "population's means are in crowd."
                )
            if method == "switches" and values.min() < 0:
                raise InputError(
                    f"{start} gives a negative rate, {values.min():.3g}. Keep it at 0 or above."
                )
            if method == "controls" and values.min() <= 0:
                raise InputError(f"{start} must give a least value below the greatest.")


def _check_spelling(kind: type[Agent], subject: str) -> None:
    written = {name for base in own_classes(kind) for name in functions_of(base)}
    for name in sorted(name for name in written - {*_HOOKS} if not name.startswith("_")):
        for hook in difflib.get_close_matches(name, {*_HOOKS} - written, 1, 0.85):
            raise InputError(
                f"{subject}: nothing calls {name}. Did you mean '{hook}'? If it is a helper, start "
                "its name with an underscore."
            )


def _check_names(found: Mapping[str, Mapping[Any, Array]], case: Case, subject: str) -> None:
    names = [*case.states.ranges, *found["controls"], *found["aggregates"]]
    for name in names:
        if not is_name(name):
            raise InputError(f"{subject}: {name!r} cannot name a control or an aggregate. {NAMING}")
        if names.count(name) > 1:
            raise InputError(
                f"{subject}: {name!r} is used twice among the axes, the controls and the "
                "aggregates. Give each a name of its own."
            )
    if not 1 <= len(found["controls"]) <= 3:
        raise InputError(f"{subject} has {len(found['controls'])} controls. Give it one to three.")
    if (count := len(found["switches"])) > _MOST_SWITCHES:
        raise InputError(
            f"{subject} has {count:,} switches, and the limit is {_MOST_SWITCHES:,}. Merge modes, "
            "or make the axis a continuous one."
        )
    moving = [*case.states.meshed, *case.states.frozen]  # freezing an axis stops its motion
    for method in ("drift", "volatility"):
        for name in (name for name in found[method] if name not in moving):
            raise InputError(
                f"{subject}.{method} names {name!r}, which is no continuous axis of the case. "
                + suggest(str(name), moving)
            )
    values = [value for axis in case.states.discrete.values() for value in axis.values]
    for pair in found["switches"]:
        if not (isinstance(pair, tuple) and len(pair) == 2 == len({*pair} & {*values})):
            known = (
                f"two different ones of {values}"
                if values
                else "values of a discrete axis in [states]"
            )
            raise InputError(f"{subject}.switches names {pair!r}. Give (from, to), {known}.")


def _check_support(case: Case) -> None:
    """Refuse the keys that only a `Model` can use."""
    axes = case.states.meshed.items()
    if case.method == "galerkin" and len(axes) > 3:
        raise InputError(
            f"{case.source}: Galerkin's scheme takes up to three continuous axes, and there are "
            f'{len(axes)}. Freeze one, or use solver.method = "lattice" on a generated box.'
        )
    for name, axis in axes:
        if isinstance(axis, Reverting):
            raise InputError(
                f"{case.source}: states.{name}: an Agent states all motion in its methods. Remove "
                "mean, reversion and volatility."
            )
        if axis.volatility:
            raise InputError(
                f"{case.source}: states.{name}.volatility: an Agent states its noise in its "
                "volatility method. Remove the key."
            )

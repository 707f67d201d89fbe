"""Checks of a user's model: no method's name is misspelt, and every formula is elementwise.

Schemes pass the points of a mesh, and `play` passes nodes, each in its own shape and in parts.
"""

import difflib
import inspect
import sys
import warnings
from collections.abc import Mapping
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.models.base import Model, State, drift_of, terminal_of
from femcache.models.own.guard import HOOKS, functions_of, own_classes
from femcache.problem.agent import Array, Crowd, Watched
from femcache.problem.control import ControlCost, Linear, stated_cost
from femcache.problem.timeline import middles
from femcache.support.errors import FemcacheWarning, InputError
from femcache.support.reach import names_in

_SLIP, _LIKENESS = 0.88, 0.7  # how alike two names are, for an error and for a warning
_SYNONYMS = {"final": "terminal", "running": "state", "bounds": "range", "limits": "range"}

_PAIRS = {"drift": "(base, gain)", "control_range": "(least, greatest)"}
_GROUPS = 4


def check_names(kind: type[Model], subject: str) -> None:
    """Refuse, or warn of, a method that nothing calls and whose name is nearly a known one."""
    classes = own_classes(kind)
    spaces = [*classes, *filter(None, (sys.modules.get(base.__module__) for base in classes))]
    functions = [function for space in spaces for function in functions_of(space).values()]
    called = {name for function in functions for name in names_in(function.__code__)}
    for base in classes:
        for name, function in functions_of(base).items():
            meant = "_".join(_SYNONYMS.get(word, word) for word in name.split("_"))
            hook = max(HOOKS, key=lambda hook: _likeness(meant, hook))
            reads = names_in(function.__code__)
            builds_on_it = hook in reads and "super" not in reads
            only_upward = name in reads and "super" in reads
            used = name.startswith("_") or (name in called and not only_upward)
            if used or builds_on_it or hook in vars(base) or hasattr(Model, name):
                continue
            message = (
                f"{subject}: nothing calls {base.__name__}.{name} ({function.__code__.co_filename}"
                f", line {function.__code__.co_firstlineno}). Did you mean '{hook}'? If it is a "
                "helper, start its name with an underscore."
            )
            ours, theirs = _parameters(getattr(Model, hook)), _parameters(function)
            if hook in ("drift", "terminal_cost"):
                ours = ours[: max(len(theirs), 1)]  # the crowd may be left out
            if _likeness(name, hook) >= _SLIP and len(theirs) == len(ours):
                raise InputError(message)
            if _likeness(meant, hook) >= (_LIKENESS if theirs == ours != [] else _SLIP):
                warnings.warn(message, FemcacheWarning, stacklevel=3)


def _likeness(name: str, hook: str) -> float:
    first, second = (word.lower().replace("_", "") for word in (name, hook))
    swapped = sorted(first) == sorted(second)
    return 1.0 if swapped else difflib.SequenceMatcher(None, first, second).ratio()


def _parameters(function: FunctionType) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


class _Rebinding(np.ndarray):
    """An array on which `x += y` leaves other names for x alone, as on the lattice."""

    __iadd__: Any = np.ndarray.__add__
    __isub__: Any = np.ndarray.__sub__
    __imul__: Any = np.ndarray.__mul__
    __itruediv__: Any = np.ndarray.__truediv__
    __ipow__: Any = np.ndarray.__pow__


def check_formulas(model: Model, times: np.ndarray, state: State, subject: str) -> None:
    """Refuse methods that return the wrong thing, or whose value at a state depends on others.

    Args:
        times: One for each of the states, which are flat arrays.
    """
    count = len(times)
    crowds = [
        _crowd(model.at(times[first]), _part(state, slice(first, None, _GROUPS)), first, subject)
        for first in range(_GROUPS)
    ]
    names = set.intersection(*map(set, crowds))
    crowd = {n: np.resize([each[n] for each in crowds], count) for n in crowds[0] if n in names}

    def values(chosen: np.ndarray, kind: type[np.ndarray] = np.ndarray) -> dict[str, np.ndarray]:
        where = State(*(axis.view(kind) for axis in _part(state, chosen)))
        faced = {name: row[chosen] for name, row in crowd.items()}
        return stated_values(model.at(times[chosen]), where, faced, subject)

    everyone = np.arange(count)
    whole = values(everyone)
    for chosen in (*everyone[::8, None], everyone[::-3], everyone.reshape(_GROUPS, -1)):
        for name, found in values(chosen).items():
            if not _agree(found, whole[name][:, chosen]):
                raise _not_elementwise(subject, name)
    for name, found in values(everyone, _Rebinding).items():
        if not _agree(found, whole[name]):
            raise _in_place(subject, name)


def stated_values(model: Model, state: State, crowd: Crowd, subject: str) -> dict[str, np.ndarray]:
    """What each method gives at some states: rows that have the shape of the states."""
    shape, before = np.shape(state.storage), {name: np.copy(row) for name, row in crowd.items()}

    def rows(name: str, items: Any, expected: str) -> np.ndarray:
        if not all(np.array_equal(crowd[k], row, equal_nan=True) for k, row in before.items()):
            raise _in_place(subject, name)
        if items is None or not all(np.asarray(item).dtype.kind in "biuf" for item in items):
            raise InputError(f"{subject}: {name} must return {expected}.")
        try:
            return np.array([np.broadcast_to(item, shape) for item in items], dtype=float)
        except ValueError:
            raise _not_elementwise(subject, name) from None

    def pair(name: str, given: Any) -> np.ndarray:
        sized = isinstance(given, tuple | list) or np.ndim(given) > 0
        return rows(name, given if sized and len(given) == 2 else None, _PAIRS[name])

    found = {"drift": pair("drift", drift_of(model, state, crowd))}
    found["control_range"] = low, high = pair("control_range", model.control_range())
    cost = model.control_cost(state, crowd)
    sound = isinstance(cost, ControlCost) and 1 <= len(getattr(cost, "coefficients", ())) <= 4
    sound = sound and hasattr(cost, "cost") and hasattr(cost, "minimiser")
    expected = "a ControlCost of 1 to 4 coefficients, with a cost and a minimiser"
    rows("control_cost", cost.coefficients if sound else None, expected)
    # A control that differs between states shows a cost or a minimiser that mixes them.
    control = low + (high - low) * (0.5 + 0.4 * np.sin(7 * np.asarray(state.storage)))
    slope = (cost(low) - cost(control)) / (control - low)
    cost = stated_cost(cost)
    best = np.clip(cost.minimiser(slope, *cost.coefficients), low, high)
    best = low if isinstance(cost, Linear) else best  # at this slope, rounding would choose
    found["control_cost"] = rows("control_cost", [cost(control), cost(best)], expected)
    parts = model.state_costs(state, crowd)
    listed = [0.0, *parts.values()] if isinstance(parts, Mapping) else None
    expected = 'a dict of numbers or arrays, such as {"misses": …}'
    found["state_costs"] = rows("state_costs", listed, expected).sum(axis=0, keepdims=True)
    terminal = [terminal_of(model, state, crowd)]
    return found | {"terminal_cost": rows("terminal_cost", terminal, "a number or an array")}


def _crowd(model: Model, state: State, group: int, subject: str) -> dict[str, Array]:
    """The aggregates of some nodes, to which nodes without weight must make no difference."""
    ends = model.control_range()
    if not (isinstance(ends, tuple | list | np.ndarray) and len(ends) == 2):
        raise InputError(f"{subject}: control_range must return {_PAIRS['control_range']}.")
    count = len(state.storage)
    control = ends[0] + (ends[1] - ends[0]) * np.linspace(0.1, 0.6 + 0.1 * group, count)
    half = slice(count // 2)
    means = {"control": control[half].mean()}
    means |= {name: axis[half].mean() for name, axis in state._asdict().items()}

    def extras(nodes: slice) -> Any:
        def mean(quantity: Array) -> Array:
            if np.shape(quantity) not in ((), (1,), control[nodes].shape):
                raise _not_elementwise(subject, "extra_aggregates")
            return np.broadcast_to(quantity, control[nodes].shape)[half].mean()

        return model.extra_aggregates(_part(state, nodes), control[nodes].copy(), {**means}, mean)

    alone, among = extras(half), extras(slice(None))
    if not isinstance(alone, Mapping):
        raise InputError(f"{subject}: extra_aggregates must return a dict.")
    for name, value in alone.items():
        if np.size(value) != 1 or not _agree(value, among.get(name, np.nan)):
            raise InputError(
                f"{subject}: the aggregate {name!r} of extra_aggregates is not a mean over the "
                "population. Take means with its argument mean(…), and not with NumPy's."
            )
    return means | {name: np.asarray(value).item() for name, value in alone.items()}


def _part(state: State, chosen: Any) -> State:
    return State(*(axis[chosen] for axis in state))


def _agree(found: Array, expected: Array) -> bool:
    # Loose enough for a formula that iterates until all of its array has converged.
    size = np.abs(np.nan_to_num(expected, posinf=0.0, neginf=0.0)).max()
    return np.allclose(found, expected, rtol=0, atol=1e-6 * size + 1e-14, equal_nan=True)


def _not_elementwise(subject: str, name: str) -> InputError:
    return InputError(
        f"{subject}: its {name} is not elementwise: the value at one state depends on the other "
        "entries of the arrays, or on chance. Remove np.mean, sum, max, indexing and the like. "
        'For a mean over the population use crowd["storage"], or add one in extra_aggregates.'
    )


def _in_place(subject: str, name: str) -> InputError:
    return InputError(
        f"{subject}: its {name} changes an array in place that is used again. "
        "Write x = x + y in place of x += y."
    )


def check_left_out(model: Model, case: Case) -> None:
    """Refuse a case that leaves out an axis on which the model's formulas depend."""
    random, count = np.random.default_rng(0), 512
    ranges = case.states.filled.ranges.values()
    state = State(*(random.uniform(*ends, count) for ends in ranges))
    levels = model.time_levels(case.time.horizon, 8)
    times = random.choice(np.union1d(levels, middles(levels)), count)
    now, shares = model.at(times), random.uniform(size=count)
    # Its range is not known, so values of every size and sign are tried.
    anywhere = random.choice((-1, 1, 1), count) * 10 ** random.uniform(-4, 4, count)

    def behaviour(state: State) -> tuple[list[Any], set[str]]:
        low, high = now.control_range()
        control = low + (high - low) * shares
        crowd = Watched(Model.aggregates(now, state, control, lambda x: x))
        extras = now.extra_aggregates(state, control, crowd, lambda x: x)
        rows = [*drift_of(now, state, crowd), *now.cost_parts(state, control, crowd).values()]
        return [*rows, terminal_of(now, state, crowd), *extras.values()], crowd.read

    with np.errstate(all="ignore"):
        try:
            usual, read = behaviour(state)
        except Exception:  # `check_model` explains it
            return
        for name in case.states.absent:
            with suppress(Exception):  # a failure shows that it is read
                pairs = zip(usual, behaviour(state._replace(**{name: anywhere}))[0], strict=True)
                alike = (np.allclose(a, b, rtol=0, atol=0, equal_nan=True) for a, b in pairs)
                if name not in read and all(alike):
                    continue
            raise InputError(
                f"{case.source}: states.{name}: missing, and {type(model).__name__} reads it. Add "
                f"it as an axis, or freeze it with states.{name}.value."
            )

"""Checking that a user's formulas mean the same however their arguments are laid out.

Schemes pass the points of a mesh, and `play` passes nodes, each in its own shape and in parts.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from femcache.errors import InputError
from femcache.models.base import Array, Crowd, Model, State, drift_of, terminal_of
from femcache.models.control import ControlCost, Linear, stated_cost

_PAIRS = {"drift": "(base, gain)", "control_range": "(least, greatest)"}
_GROUPS = 4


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

"""A model as the solver sees it: an agent, and the motion along each axis."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from femcache.case import Case
from femcache.case.states import Axis as AxisTable
from femcache.case.states import Reverting, States
from femcache.models.base import Model, State, drift_of, terminal_of
from femcache.models.schedule import varies
from femcache.problem.agent import AffineAgent, Array, Crowd, Mean, Position
from femcache.problem.control import ControlCost
from femcache.problem.definition import Axis, Normal
from femcache.support.errors import InputError

_HOOKS = {
    "channel": "channel_motion",
    "popularity": "popularity_motion",
    "storage": "storage_volatility",
}


class ModelAgent(AffineAgent):
    """A model on the states of a case. It takes positions by name, and a model takes a `State`."""

    def __init__(self, model: Model, states: States) -> None:
        self._model, self._states = model, states
        self._absent = {name: np.array(states.filled.ranges[name][:1]) for name in states.absent}

    def drift(self, state: Position, crowd: Crowd) -> tuple[Array, Array]:
        return drift_of(self._model, self._state(state), crowd)

    def control_range(self) -> tuple[Array, Array]:
        return self._model.control_range()

    def top_speed(self, state: Position, times: np.ndarray | None = None) -> float:
        return self._model.top_speed(self._states, self._state(state), times)

    def control_cost(self, state: Position, crowd: Crowd) -> ControlCost:
        return self._model.control_cost(self._state(state), crowd)

    def state_costs(self, state: Position, crowd: Crowd) -> dict[str, Array]:
        return self._model.state_costs(self._state(state), crowd)

    def terminal_cost(self, state: Position, crowd: Crowd) -> Array:
        return terminal_of(self._model, self._state(state), crowd)

    def cost_parts(self, state: Position, control: Array, crowd: Crowd) -> dict[str, Array]:
        return self._model.cost_parts(self._state(state), control, crowd)

    def extra_aggregates(
        self, state: Position, control: Array, crowd: Crowd, mean: Mean
    ) -> dict[str, Array]:
        return self._model.extra_aggregates(self._state(state), control, crowd, mean)

    @property
    def varies(self) -> bool:
        return varies(self._model)

    def at(self, time: Array) -> Self:
        now = copy.copy(self)
        now._model = self._model.at(time)
        return now

    def knots(self) -> list[float]:
        return self._model.knots()

    def time_levels(self, horizon: float, steps: int) -> np.ndarray:
        return self._model.time_levels(horizon, steps)

    def _state(self, position: Position) -> State:
        return State(**position, **self._absent)


def axes_of(states: States, model: Model | None = None) -> dict[str, Axis]:
    """The axes that are not frozen. Without a model nothing moves along them."""

    def along(name: str, table: AxisTable) -> Axis:
        ends, initial = states.ranges[name], Normal(table.initial.mean, table.initial.std)
        axis = Axis(ends, initial, constrained=getattr(table, "walls", "") == "constrain")
        return axis._replace(coefficients=_motion(model, name, table)) if model else axis

    return {name: along(name, table) for name, table in states.meshed.items()}


def _motion(model: Model, name: str, table: AxisTable) -> Callable[[Any], tuple[Any, Any]]:
    hook = getattr(model, _HOOKS[name])
    if not isinstance(table, Reverting):
        return lambda x: (0.0, hook(x, table))
    if not has_own(type(model), name):
        return lambda x: hook(x, table)
    # A user's formula need make no sense beyond a wall.
    low, high = table.range
    return _scaled(hook, table) if table.scaled else lambda x: hook(np.clip(x, low, high), table)


def has_own(kind: type[Model], name: str) -> bool:
    """Whether a model replaces the usual motion along an axis."""
    return getattr(kind, _HOOKS[name]) is not getattr(Model, _HOOKS[name])


def _scaled(hook: Callable[..., Any], axis: Reverting) -> Callable[[Any], tuple[Any, Any]]:
    """The motion of factor · x. The formula meets only x, as it may have constants of its own."""
    assert axis.scaled
    factor, (low, high) = axis.scaled.factor, axis.scaled.range
    keys = axis._times(1 / factor)
    plain = axis.model_copy(
        update={
            **{key: keys[key] for key in ("mean", "volatility")},
            "range": [low, high],
            "initial": axis.initial.model_copy(update=keys["initial"]),
            "scaled": None,
        }
    )

    def formula(x: Any) -> tuple[Any, Any]:
        # Rounding must not step over a wall, beyond which a root may be NaN.
        drift, volatility = hook(np.clip(x / factor, low, high), plain)
        return factor * np.asarray(drift), factor * np.asarray(volatility)

    return formula


def check_motions(model: Model, case: Case, subject: str) -> None:
    """Refuse a model's own motion unless it is finite, elementwise and the same at all times."""
    timed = "timed" in model._notes
    times = np.union1d(model.knots(), np.linspace(0, case.time.horizon, 5))
    for name, axis in axes_of(case.states, model).items():
        if not has_own(type(model), name):
            continue
        x, start = axis.points(65), f"{subject}: its {_HOOKS[name]}"
        try:
            found, alone = np.array(axis.motion(x)), np.hstack(list(map(axis.motion, x[:, None])))
        except InputError:
            raise
        except (TypeError, ValueError):
            wanted = "a volatility" if name == "storage" else "(drift, volatility)"
            raise InputError(f"{start} must return {wanted}, elementwise.") from None
        if not np.all(np.abs(found) < 1e150):
            raise InputError(
                f"{start} overflows or is NaN at {name} = "
                f"{x[(~(np.abs(found) < 1e150)).any(axis=0).argmax()]:g}. Narrow the range."
            )
        if not np.allclose(found, alone, rtol=1e-9, atol=0):
            raise InputError(f"{start} is not elementwise. Remove np.mean, sum and the like.")
        later = (axes_of(case.states, model.at(time))[name].motion(x) for time in times)
        if timed != ("timed" in model._notes) or not all(np.array_equal(found, f) for f in later):
            raise InputError(
                f"{start} varies in time, and only storage's drift may. Let it read neither "
                "self.time nor a parameter that has a schedule."
            )

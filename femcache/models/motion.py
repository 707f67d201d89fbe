"""How a node moves along each axis, apart from the drift of storage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from femcache.case import Case
from femcache.case.states import Axis, Reverting, States
from femcache.models.base import Model
from femcache.support.errors import InputError

_HOOKS = {
    "channel": "channel_motion",
    "popularity": "popularity_motion",
    "storage": "storage_volatility",
}


class Motion(NamedTuple):
    """dx = drift(x) dt + volatility(x) dW along one axis. Call it for both, in the shape of x."""

    axis: Axis
    formula: Callable[[Any], tuple[Any, Any]]
    own: bool
    """Whether the model has replaced the process that the case's keys describe."""

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drift, volatility = self.formula(np.array(x, dtype=float))
        return drift + np.zeros(np.shape(x)), np.abs(volatility) + np.zeros(np.shape(x))

    def points(self, count: int) -> np.ndarray:
        """Evenly spaced points of the range."""
        return np.linspace(self.axis.range[0], self.axis.range[1], count)

    def rates(self) -> tuple[float, float]:
        """How fast the drift draws nodes together, and how fast the noise crosses the range."""
        x = self.points(33)
        drift, volatility = self(x)
        span = x[-1] - x[0]
        pull = max(np.ptp(drift), np.abs(drift).min()) / span
        return float(pull), float((volatility.max() / span) ** 2)


def motions(model: Model, states: States) -> dict[str, Motion]:
    """The motion along each axis that is not frozen."""

    def along(name: str, axis: Axis) -> Motion:
        hook = getattr(model, _HOOKS[name])
        own = has_own(type(model), name)
        if not isinstance(axis, Reverting):
            return Motion(axis, lambda x: (0.0, hook(x, axis)), own)
        if own and axis.scaled:
            return Motion(axis, _scaled(hook, axis), own)
        return Motion(axis, lambda x: hook(x, axis), own)

    return {name: along(name, axis) for name, axis in states.meshed.items()}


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
    for name, motion in motions(model, case.states).items():
        if not motion.own:
            continue
        x, start = motion.points(65), f"{subject}: its {_HOOKS[name]}"
        try:
            found, alone = np.array(motion(x)), np.hstack([motion(point) for point in x[:, None]])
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
        later = (motions(model.at(time), case.states)[name](x) for time in times)
        if timed != ("timed" in model._notes) or not all(np.array_equal(found, f) for f in later):
            raise InputError(
                f"{start} varies in time, and only storage's drift may. Let it read neither "
                "self.time nor a parameter that has a schedule."
            )

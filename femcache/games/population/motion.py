"""Where nodes are, and their random moves."""

import math
from collections.abc import Callable, Collection, Iterable
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from scipy.special import erf, erfinv

from femcache.case.states import Axis
from femcache.models import Array, State
from femcache.problem.formulas import Position

type Policy = Callable[[float, State, Generator], Array]
"""The nodes' controls, given the time, their states, and random numbers of the policy's own.

For an `Agent`, the state has an attribute for each axis, and several controls come as a dict.
"""


class Place(SimpleNamespace):
    """Where nodes are, with an attribute for each axis, as in a model's `State`."""

    def _replace(self, **changes: Array) -> Self:
        return type(self)(**vars(self) | changes)

    def _asdict(self) -> dict[str, Array]:
        return vars(self)


def nodes_at(places: Position, controls: Collection[str]) -> Any:
    """Nodes as a policy gets them: a `State` in the caching game, and a `Place` in any other."""
    if list(controls) == ["control"] and "storage" in places and places.keys() <= {*State._fields}:
        absent = np.ones((1,) * np.ndim(places["storage"]))
        return State(*(places.get(name, absent) for name in State._fields))
    return Place(**places)


def position(state: Any, axes: Iterable[str]) -> dict[str, Array]:
    """The inverse of `nodes_at`."""
    return {name: getattr(state, name) for name in axes}


def draw_normal(axis: Axis, shape: tuple[int, ...], noise: Generator) -> np.ndarray:
    """Places drawn from an axis's initial density."""
    mean, scale = axis.initial.mean, math.sqrt(2) * axis.initial.std
    low, high = erf((np.array(axis.range) - mean) / scale)
    drawn: Array = mean + scale * erfinv(noise.uniform(low, high, shape))
    return np.asarray(drawn.clip(*axis.range))


def mover(
    axis: Axis, value: np.ndarray, variance: Array, noise: Generator
) -> Callable[[Array], np.ndarray]:
    """Draw one step's noise, and return the map from the step's drift to where it ends.

    A wall takes back what the path overshot at its extreme, which is drawn from the Brownian
    bridge. That is exact for a constant drift; clipping alone errs by the root of the step.
    """
    low, high = axis.range
    if not np.any(variance):
        return lambda shift: np.clip(value + shift, low, high)
    kick = np.sqrt(variance) * noise.standard_normal(value.shape)
    swing = 2 * variance * noise.standard_exponential(value.shape)

    def move(shift: Array) -> np.ndarray:
        change = shift + kick
        middle, reach = value + change / 2, np.sqrt(change**2 + swing) / 2
        push = np.maximum(low - middle + reach, 0.0) - np.maximum(middle + reach - high, 0.0)
        return np.clip(value + change + push, low, high)

    return move


def run_mean(quantity: Array) -> Array:
    """The mean over each run's nodes, which lie along the last axis."""
    return np.atleast_1d(quantity).mean(axis=-1, keepdims=True)

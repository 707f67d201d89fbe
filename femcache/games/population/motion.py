"""Where nodes are, and their random moves."""

import math
from collections.abc import Callable, Collection, Iterable
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy.special import erf, erfinv

from femcache.models import Array, State
from femcache.problem.definition import Axis, Problem
from femcache.problem.formulas import Controls, Crowd, Position

type Policy = Callable[[float, State, Generator], Array]
"""The nodes' controls, given the time, their states, and random numbers of the policy's own.

For an `Agent`, the state has an attribute for each axis, and several controls come as a dict.
"""

_CELLS = 2**20  # in which an agent's own initial density is taken as constant


class Rule(NamedTuple):
    """A policy that reads the crowd, which `play` gives it. Called alone, it finds its own."""

    controls: Callable[[float, Any, Crowd], Controls]
    crowd: Callable[[float, Any], Crowd]

    def __call__(self, time: float, state: Any, _: Generator) -> Array:
        return lone(self.controls(time, state, self.crowd(time, state)))


def lone(control: Controls) -> Array:
    """Several controls as they are, and one without its name."""
    return control if len(control) > 1 else next(iter(control.values()))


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


def draw_initial(problem: Problem, shape: tuple[int, ...], noise: Generator) -> dict[str, Array]:
    """Places drawn from the initial density, along the axes that are not frozen."""
    if not problem.formulas.initial:
        drawn = {name: _draw_normal(axis, shape, noise) for name, axis in problem.axes.items()}
        for name, (values, shares) in problem.modes.items():
            drawn[name] = noise.choice(values, shape, p=np.divide(shares, sum(shares)))
        return drawn
    borders = problem.even_cells(_CELLS // problem.mode_count)
    masses = problem.initial_masses(borders, _CELLS).clip(0)
    cells = noise.choice(masses.size, shape, p=masses.ravel() / masses.sum())
    indices = iter(np.unravel_index(cells, masses.shape))
    drawn = {name: np.take(modes.values, next(indices)) for name, modes in problem.modes.items()}
    for (name, x), cell in zip(borders.items(), indices, strict=True):
        drawn[name] = noise.uniform(x[cell], x[cell + 1])
    return drawn


def _draw_normal(axis: Axis, shape: tuple[int, ...], noise: Generator) -> np.ndarray:
    mean, scale = axis.initial.mean, math.sqrt(2) * axis.initial.std
    if scale == np.inf:
        return noise.uniform(*axis.range, shape)
    if axis.periodic or not scale:
        return np.asarray(axis.wrapped(noise.normal(*axis.initial, shape)))
    low, high = erf((np.array(axis.range) - mean) / scale)
    drawn: Array = mean + scale * erfinv(noise.uniform(low, high, shape))
    return np.asarray(drawn.clip(*axis.range))


class Mover:
    """One step's noise along an axis.

    A wall takes back what the path overshot at its extreme, which is drawn from the Brownian
    bridge. That is exact for a constant drift; clipping alone errs by the root of the step.
    """

    def __init__(
        self, axis: Axis, shape: tuple[int, ...], variance: Array, noise: Generator
    ) -> None:
        self._axis, self._kick, self._swing = axis, 0.0, 0.0
        if np.any(variance):
            self._kick = np.sqrt(variance) * noise.standard_normal(shape)
            self._swing = 2 * variance * noise.standard_exponential(shape)

    def __call__(self, value: np.ndarray, shift: Array) -> tuple[np.ndarray, Array]:
        """Where nodes end, given the step's drift, and whether a wall has absorbed them there."""
        axis, change = self._axis, shift + self._kick
        if axis.periodic:
            return axis.wrapped(value + change), False
        if not (np.ndim(self._swing) or "absorb" in axis.walls):
            return np.clip(value + change, *axis.range), False
        middle, reach = value + change / 2, np.sqrt(change**2 + self._swing) / 2
        low, high = axis.range
        push = np.maximum(low - middle + reach, 0.0) - np.maximum(middle + reach - high, 0.0)
        end = np.clip(value + change + push, low, high)
        if "absorb" not in axis.walls:
            return end, False
        absorbed = axis.absorbs(-push)
        return np.where(absorbed, np.where(push > 0, low, high), end), absorbed


def run_mean(quantity: Array) -> Array:
    """The mean over each run's nodes, which lie along the last axis."""
    return np.atleast_1d(quantity).mean(axis=-1, keepdims=True)

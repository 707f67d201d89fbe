"""The exported policy, with its mixture at the walls, and the baselines to compare it with."""

import math
import warnings
from functools import partial

import numpy as np
from numpy.random import Generator

from femcache.games.population.dynamics import drift_among
from femcache.games.population.motion import Policy
from femcache.models import Agent, Array, Model, State
from femcache.models.schedule import varies
from femcache.models.udcn import Udcn
from femcache.problem.timeline import middles
from femcache.results import Solution
from femcache.results.grid import bracket
from femcache.support.errors import FemcacheWarning, InputError


def exported(solution: Solution) -> Policy:
    """Make a policy from a result's stored control.

    Args:
        solution: A result whose stored times reach from 0 to the horizon.

    Returns:
        A policy that interpolates the control. Where the solve has nodes leave a wall at a rate,
        they do so at random.
    """
    if not solution.case.time.stationary:
        _check_times(solution)
    model, times = solution.model, solution.times
    if isinstance(model, Agent):
        return lambda time, state, _: solution.control(time, clamp=True, **vars(state))
    stored_range = [np.broadcast_to(end, times.shape) for end in model.at(times).control_range()]

    def policy(time: float, state: State, _: Generator) -> Array:
        own = {axis: getattr(state, axis) for axis in solution.axes}
        control = solution.control(time, clamp=True, **own)
        if not varies(model):
            return control
        # A range may shrink between two stored times, and its end may be a barrier of the cost.
        ends = [np.interp(time, times, end) for end in stored_range]
        return np.interp(control, ends, model.at(time).control_range())

    return Mixing(solution, policy) if "walls" in solution._extras else policy


def baselines(model: Model | Agent) -> dict[str, Policy]:
    """The policies that need no solve, by name.

    `idle` takes the control nearest to 0, `hold` keeps storage where it is, and `random` draws the
    control uniformly from its range at every step. For `udcn` there is also `popularity`, the
    baseline of Kim et al. An `Agent` has `idle` and `random`.

    Args:
        model: The game's model, such as `solution.model`.

    Returns:
        The policies by name, each for the `policy` of `play`.
    """

    if isinstance(model, Agent):
        return {"idle": lambda *_: 0.0, "random": partial(_any_controls, model)}

    def uniform(time: float, state: State, choices: Generator) -> Array:
        return choices.uniform(*model.at(time).control_range(), state.storage.shape)

    policies: dict[str, Policy] = {
        "idle": lambda *_: 0.0,
        "hold": lambda time, state, _: holding_control(model.at(time), state),
        "random": uniform,
    }
    if isinstance(model, Udcn):
        policies["popularity"] = lambda time, state, _: model.at(time).popularity_control(state)
    return policies


def _any_controls(agent: Agent, time: float, state: State, choices: Generator) -> dict[str, Array]:
    shape = np.broadcast_shapes(*map(np.shape, vars(state).values()))
    return {name: choices.uniform(*ends, shape) for name, ends in agent.at(time).controls().items()}


def misinformed(policy: Policy, bias: float = 0.2, std: float = 0.001) -> Policy:
    """Let a policy see popularity with a normal error, as in (28) of Kim et al.

    The estimate is kept in [0, 1]. Nodes still move and pay by the true popularity.

    Args:
        policy: The policy to mislead.
        bias: The mean of the error. The default is the paper's.
        std: Its standard deviation, likewise.

    Returns:
        A policy for `play`.
    """
    if not (math.isfinite(bias) and 0 <= std < math.inf):
        raise InputError(f"bias = {bias}, std = {std}: give finite numbers, and std at least 0.")

    def mistaken(time: float, state: State, choices: Generator) -> Array:
        seen = state.popularity + choices.normal(bias, std, state.storage.shape)
        return policy(time, state._replace(popularity=np.clip(seen, 0.0, 1.0)), choices)

    return mistaken


def holding_control(model: Model, state: State) -> Array:
    """The control at which storage does not drift."""
    base, gain = drift_among(model, state, np.clip(0.0, *model.control_range()))
    return -base / np.where(gain, gain, np.inf)


def _check_times(solution: Solution) -> None:
    times, horizon = solution.times, solution.case.time.horizon
    fix = "Solve again with --set output.snapshots=51."
    if times[0] > 1e-9 * horizon or times[-1] < (1 - 1e-9) * horizon:
        raise InputError(
            f"{solution.path}: output.times stored the policy from {times[0]:g} to {times[-1]:g}, "
            f"and nodes need it from 0 to the horizon, {horizon:g}. {fix}"
        )
    if (longest := np.diff(times).max()) > horizon / 8:
        warnings.warn(
            f"{solution.path}: the policy is stored at times up to {longest:g} apart, so nodes "
            f"follow a rough interpolation of it and their cost may differ. {fix}",
            FemcacheWarning,
            stacklevel=3,
        )


class Mixing:
    """A policy whose nodes wait at a wall, and leave it at random at the solved rate.

    It remembers who is leaving, so call it with times that increase; an earlier one starts afresh.

    Args:
        inside: The policy away from the walls.
    """

    def __init__(self, solution: Solution, inside: Policy) -> None:
        self._solution, self._inside, self._walls = solution, inside, solution._extras["walls"]
        *others, self._storage = (np.unique(x) for x in solution.points.T)
        self._edges = [middles(nodes) for nodes in others]
        self._time, self._leaving = np.inf, np.zeros(0, bool)

    def __call__(self, time: float, state: State, choices: Generator) -> Array:
        nodes, shape = self._storage, np.broadcast_shapes(*map(np.shape, state))
        if time <= self._time or self._leaving.shape != shape:
            self._time, self._leaving = time, np.zeros(shape, bool)
        # The stored control at a wall is only one of the two, so leavers read the next node's.
        nearest = state._replace(storage=np.clip(state.storage, nodes[1], nodes[-2]))
        control = np.array(np.broadcast_to(self._inside(time, nearest, choices), shape))
        base, gain = drift_among(self._solution.model.at(time), state, control)
        drift, leaving = base + gain * control, np.zeros(shape, bool)
        for side, (inward, edge) in enumerate(((1, nodes[:2].mean()), (-1, nodes[-2:].mean()))):
            there = np.broadcast_to(inward * (state.storage - edge) < 0, shape)
            where = State(*(np.broadcast_to(x, shape)[there] for x in state))
            (before, _), (now, waiting) = (self._read(t, side, where) for t in (self._time, time))
            goes = self._leaving[there] | (choices.standard_exponential(now.shape) < now - before)
            leaving[there] = goes = goes & (inward * drift[there] > 0)
            # Waiting never moves a node inward.
            still = np.broadcast_to(-base / np.where(gain, gain, 1.0), shape)[there]
            way = inward * np.broadcast_to(np.sign(gain), shape)[there]
            waiting = np.where(way * (waiting - still) > 0, still, waiting)
            control[there] = np.where(goes, control[there], waiting)
        self._time, self._leaving = time, leaving
        return control

    def _read(self, time: float, side: int, state: State) -> np.ndarray:
        """The integral of the rate of leaving, and the control while waiting."""
        times, axes = self._solution.times, self._solution.axes
        moments = bracket(times, np.asarray(np.clip(time, times[0], times[-1])))
        table = np.asarray(sum(share * self._walls[index, side] for index, share in moments))
        # Rates differ by orders of magnitude, so the nearest one serves better than a mean.
        node, stride = np.zeros(len(state.storage), int), 1
        for axis, edges in zip(axes[:-1], self._edges, strict=True):
            node += stride * np.searchsorted(edges, getattr(state, axis))
            stride *= len(edges) + 1
        return table[:, node]

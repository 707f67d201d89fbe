"""The exported policy, with its mixtures, and the baselines to compare it with."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from femcache.games.population.census import run_mean
from femcache.models import Agent, Array, Model, State
from femcache.models.agent import agent_of
from femcache.problem.formulas import TIME, Controls, Crowd, Formulas, Position, Values
from femcache.results import Solution
from femcache.results.fields import Corner, heaviest
from femcache.support.errors import FemcacheWarning, InputError

type Policy = Callable[[float, State, Generator], Array]
"""The nodes' controls, given the time, their states, and random numbers of the policy's own.

For an `Agent`, the state has an attribute for each axis, and several controls come as a dict.
"""

type Bounds = Callable[[float], Mapping[str, tuple[Array, Array]]]
type Rules = Callable[[Values], Mapping[tuple[str, str], Array]]
"""The controls of some agents, by the names of a rule and of a control."""


class Rule(NamedTuple):
    """A policy that reads the crowd, which `play` gives it. Called alone, it finds its own."""

    name: str
    rules: Rules
    crowd: Callable[[float, Any], Crowd]

    def controls(self, time: float, state: Any, faced: Crowd) -> Controls:
        found = self.rules(Values(time, state._asdict(), crowd=faced))
        return {control: x for (rule, control), x in found.items() if rule == self.name}

    def __call__(self, time: float, state: Any, _: Generator) -> Array:
        return _lone(self.controls(time, state, self.crowd(time, state)))


def exported(solution: Solution) -> Policy:
    """Make a policy from a result's stored control.

    Args:
        solution: A result whose stored times reach from 0 to the horizon.

    Returns:
        A policy that interpolates the control. Where the solve has nodes mix two controls, or
        leave a wall at a rate, they do so at random.
    """
    if not solution.case.time.stationary:
        _check_times(solution)
    formulas, times = solution._formulas, solution.times
    mixing = Mixing(solution) if solution._extras.keys() & {"mixtures", "walls"} else None
    moving = any(TIME in x.reads for x in (*formulas.lows.values(), *formulas.highs.values()))
    stored = formulas.bounds(times)

    def policy(time: float, state: State, choices: Generator) -> Array:
        place = {axis: getattr(state, axis) for axis in solution.axes}
        stencil = solution._stencil(time, place, clamp=True)
        control = solution._read_controls(*stencil)
        control = mixing(time, stencil[0], control, choices) if mixing else control
        # A range may shrink between two stored times, and its end may be a barrier of the cost.
        for name, ends in formulas.bounds(time).items() if moving else ():
            between = [np.interp(time, times, end + 0 * times) for end in stored[name]]
            control[name] = np.interp(control[name], between, ends)
        return _lone(control)

    return policy


def baselines(model: Model | Agent) -> dict[str, Policy]:
    """The policies that need no solve, by name.

    `idle` takes the control nearest to 0, `hold` keeps storage where it is, and `random` draws the
    control uniformly from its range at every step. For `udcn` there is also `popularity`, the
    baseline of Kim et al. An `Agent` has `idle`, `random` and its own `policies`.

    Args:
        model: The game's model, such as `solution.model`.

    Returns:
        The policies by name, each for the `policy` of `play`.
    """
    agent = agent_of(model)

    def rules(nodes: Values) -> Mapping[tuple[str, str], Array]:
        return agent.at(nodes.time).policies(nodes.state, {}, nodes.crowd)

    def idle_crowd(time: float, state: Any) -> Crowd:
        if isinstance(now := model.at(time), Agent):
            return {name: run_mean(x) for name, x in state._asdict().items()}
        return now.aggregates(state, np.clip(0.0, *now.control_range()), run_mean)

    return _baselines(lambda time: agent.at(time).controls(), agent.rules(), rules, idle_crowd)


def baselines_of(formulas: Formulas) -> dict[str, Policy]:
    """As `baselines`, from a graph. They are for `play` alone."""
    names, rules = [rule for rule, _ in formulas.policies], functools.partial(formulas, "policies")
    return _baselines(formulas.bounds, names, rules, lambda *_: formulas.crowd)


def _baselines(
    bounds: Bounds, names: list[str], rules: Rules, crowd: Callable[[float, Any], Crowd]
) -> dict[str, Policy]:
    def uniform(time: float, state: Any, choices: Generator) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, state._asdict().values()))
        return _lone({name: choices.uniform(*ends, shape) for name, ends in bounds(time).items()})

    own: dict[str, Any] = {name: Rule(name, rules, crowd) for name in names}
    return {"idle": lambda *_: 0.0, **own, "random": uniform}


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


def _lone(control: Controls) -> Array:
    """Several controls as they are, and one without its name."""
    return control if len(control) > 1 else next(iter(control.values()))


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
    """Nodes whose nearest mesh point has a mixture take one of its two controls, at random.

    At a wall a share stands for a rate of leaving, and a node that draws anew at every step would
    never get away. So there nodes leave at that rate, and keep going until they have crossed a
    cell. Call it with times that increase; an earlier one starts afresh.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._formulas = solution, solution._formulas
        self._axes = {
            name: np.unique(x) for name, x in zip(solution.axes, solution.points.T, strict=True)
        }
        table = solution._extras["mixtures"] if "mixtures" in solution._extras else self._upgraded()
        keys = table[:, 0].astype(int) * len(solution.points) + table[:, 1].astype(int)
        self._keys, self._table = np.sort(keys), table[keys.argsort()]
        self._time, self._leaving = np.inf, np.zeros((1, 0))

    def __call__(
        self,
        time: float,
        corners: list[Corner],
        control: dict[str, np.ndarray],
        choices: Generator,
    ) -> dict[str, np.ndarray]:
        """Some nodes' controls, given their corners and what interpolation has made of those."""
        (rows, nodes), solution = heaviest(corners), self._solution
        if time <= self._time or self._leaving.shape[1] != len(rows):
            # Until when each node is leaving a wall, and by which controls.
            self._time, self._leaving = time, np.full((1 + len(control), len(rows)), -np.inf)
        step, self._time, keys = time - self._time, time, rows * len(solution.points) + nodes
        entries = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        mixed = np.flatnonzero((self._keys[entries] == keys) & (self._leaving[0] <= time))
        share, *others = self._table[entries[mixed], 2:].T
        ways = np.array([[solution.field(n)[rows[mixed], nodes[mixed]] for n in control], others])

        paces = [self._pace(time, nodes[mixed], dict(zip(control, x, strict=True))) for x in ways]
        pace, swapped = np.maximum(*paces), paces[0] > paces[1]
        ways, share = np.where(swapped, ways[::-1], ways), np.where(swapped, 1 - share, share)
        drawn = choices.random(len(mixed)) < np.where(pace, -np.expm1(-share * pace * step), share)
        left = drawn & (pace > 0)
        self._leaving[:, mixed[left]] = [time + 2 / pace[left], *ways[1][:, left]]

        found = np.array([np.ravel(x) for x in control.values()])
        found[:, mixed] = np.where(drawn, ways[1], ways[0])
        found = np.where(self._leaving[0] > time, self._leaving[1:], found)
        return {n: x.reshape(np.shape(control[n])) for n, x in zip(control, found, strict=True)}

    def _pace(self, time: float, nodes: np.ndarray, control: Position) -> np.ndarray:
        """At each of some mesh points, the rate at which controls empty a wall's cell; or 0."""
        state = dict(zip(self._solution.axes, self._solution.points[nodes].T, strict=True))
        crowd = self._solution._crowd(time, state)
        drifts = self._formulas("moves", Values(time, state, control, crowd))
        found = np.zeros(len(nodes))
        for name, axis in self._solution.case.states.meshed.items():
            ends = zip(axis.sides, (self._axes[name][:2], self._axes[name][:-3:-1]), strict=True)
            for wall, nearest in (x for kind, x in ends if kind in ("reflect", "constrain")):
                pace = 2 * drifts[name] / (nearest - wall)
                found = np.maximum(found, pace * (state[name] == wall))
        return found

    def _upgraded(self) -> np.ndarray:
        """The mixtures of a model in format 2.

        By time, wall and vertex of that wall, it has the integral of the rate of leaving, and the
        control while waiting. Those who left took the control of the next vertex.
        """
        solution, tables = self._solution, []
        walls, controls = solution._extras["walls"], solution.field("control")
        rates, plane = np.gradient(walls[:, :, 0], solution.times, axis=0), walls.shape[-1]
        for side, first, inward in ((0, 0, plane), (1, len(solution.points) - plane, -plane)):
            nodes = first + np.arange(plane)
            for row, time in enumerate(solution.times):
                ways = walls[row, side, 1], controls[row, nodes + inward]
                pace = self._pace(time, nodes, {"control": ways[1]})
                leaving = np.minimum(rates[row, side] / np.where(pace, pace, np.inf), 1.0)
                # The stored control is the better of the two, so the other is the minority's.
                waits = np.abs(controls[row, nodes] - ways[0]) < np.abs(
                    controls[row, nodes] - ways[1]
                )
                other = np.where(waits, [leaving, ways[1]], [1 - leaving, ways[0]])
                tables.append(np.column_stack([row + 0 * nodes, nodes, *other]))
        return np.vstack(tables)

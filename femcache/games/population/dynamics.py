"""Nodes moving under a policy: the stochastic equations whose density the solver computes."""

import math
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy.special import erf, erfinv

from femcache.case import Case
from femcache.case.problem import problem_of
from femcache.games.population.census import Census, fixed_point
from femcache.games.population.policies import Policy, Rule
from femcache.models import State
from femcache.problem.definition import Axis, Problem
from femcache.problem.formulas import Controls, Formulas, Move, Values
from femcache.problem.graph import Array
from femcache.problem.structure import structure_of
from femcache.problem.timeline import middles
from femcache.results import Solution
from femcache.support.errors import InputError, suggest

_CELLS = 2**20  # in which an agent's own initial density is taken as constant
_SETTLING = (1, 2, 4, 8)  # spells without a score; they grow, so that a slow change shows too
_STILL = 1e-4  # of a range; a mean that moves less in a spell has settled
_MOST_CROSSINGS = 32  # of a range in the horizon; a wide range of a control is no speed of a node


class Place(SimpleNamespace):
    """Where nodes are, with an attribute for each axis, as in a model's `State`."""

    def _replace(self, **changes: Array) -> Self:
        return type(self)(**vars(self) | changes)

    def _asdict(self) -> dict[str, Array]:
        return vars(self)


class Frame(NamedTuple):
    """The nodes at one instant."""

    time: float
    weight: float
    """The instant's weight in an integral over time."""
    state: Any
    control: Controls
    present: Array = 1.0
    """For each node, whether no wall has absorbed it."""


class Dynamics:
    """The motion of a case's nodes. Arrays of nodes have them along their last axis.

    Args:
        solution: Its result, which shows how much of the controls' ranges is used.

    Attributes:
        steps: Enough for the fastest drift, jumps and noise, whatever mesh a solve used.
        census: Takes the nodes' aggregates.
    """

    def __init__(self, case: Case, formulas: Formulas, solution: Solution | None = None) -> None:
        self._case, self.formulas = case, formulas
        self._problem = problem = problem_of(case.model_copy(update={"price": None}), formulas)
        self._rate, self.census = _fastest_rate(problem, solution), Census(problem)
        self.steps = 100 * math.ceil(2 * max(1.0, problem.horizon * self._rate) - 1e-9)

    def initial(self, shape: tuple[int, ...], noise: Generator) -> Any:
        """Nodes drawn from the initial density. A frozen axis holds one value, which broadcasts.

        They come as a policy gets them: a `State` in the caching game, and a `Place` in any other.
        """
        states, one = self._case.states, np.ones((1,) * len(shape))
        drawn = {name: x * one for name, x in states.frozen.items()}
        drawn |= _draw_initial(self._problem, shape, noise)
        cache = "storage" in drawn and drawn.keys() <= {*State._fields}
        if cache and list(self.formulas.lows) == ["control"]:
            return State(*(drawn.get(name, one) for name in State._fields))
        return Place(**{name: drawn[name] for name in states.ranges})

    def steady(self, solution: Solution, shape: tuple[int, ...], noise: Generator) -> Any:
        """Nodes drawn from the density of a stationary result, at the points of its mesh."""
        masses = np.maximum(solution.field("density")[0] * solution._grid.weights, 0.0)
        points = solution.points[noise.choice(len(masses), shape, p=masses / masses.sum())]
        drawn = {axis: points[..., k] for k, axis in enumerate(solution.axes)}
        return self.initial((1,) * len(shape), noise)._replace(**drawn)

    def settled(self, policy: Policy, state: Any, noise: Generator) -> Any:
        """Let the nodes of a stationary game move until their means and spreads stay as they are.

        A mesh smears the density, most of all where it piles up at a wall. Nodes that are drawn
        from it first drain to where the policy keeps them, and that costs other than staying there.
        """
        # However short the horizon is, these steps also serve for one crossing at the fastest rate.
        span = max(self._problem.horizon, 1 / self._rate if self._rate else 0.0)
        for count in _SETTLING:
            before, levels = state, np.linspace(0, count * span, count * self.steps + 1)
            for frame in self.walk(policy, state, levels, noise, noise):
                state = frame.state
            spans = {
                n: np.ptp(self._problem.ranges[n])
                for n in self._problem.axes or self._problem.modes
            }
            if all(_is_still(getattr(before, n), getattr(state, n), x) for n, x in spans.items()):
                break
        return state

    def levels(self, steps: int) -> np.ndarray:
        """The times that so many steps lie between. Each knot of the formulas ends one."""
        return self._problem.clock.levels(steps)

    def values(self, time: float, state: Any, control: Controls, present: Array) -> Values:
        """Nodes as their formulas read them, with their own aggregates as the crowd."""
        agents = Values(time, self._position(state), control)
        return agents._replace(crowd=self.census(agents, present))

    def walk(
        self, policy: Policy, state: Any, levels: np.ndarray, noise: Generator, choices: Generator
    ) -> Iterator[Frame]:
        """The nodes at time 0, in the middle of every step and at the end.

        Jumps come at a step's start, with the rates that hold then. Each axis then takes Heun's
        step, with the policy read once, at the predicted state. The numbers that are drawn from
        `noise` do not depend on the policy, so all policies meet the same ones.
        """
        axes, times = self._problem.axes, frame_times(levels)
        weights, shape = np.diff(levels, append=levels[-1]).tolist(), self._shape(state)
        present = np.ones(shape, bool) if self._problem.absorbs else 1.0
        agents, moves = self._act(policy, 0.0, state, present, weights[0], choices)
        yield Frame(0.0, 0.0, state, agents.control, present)
        for start, time, before, weight in zip(
            times, times[1:].tolist(), [0.0, *weights], weights, strict=False
        ):
            step, place = time - start, self._position(state)
            noises = self.formulas("volatilities", Values(start, place))
            movers = {
                n: Mover(x, shape, np.square(noises[n]) * step, noise) for n, x in axes.items()
            }
            place |= self._jumped(agents._replace(state=place), moves, step * present, noise)
            if self._problem.absorbs:
                present = present & ~self._problem.past_exits(place)
            place |= {n: np.clip(place[n], *x.range) for n, x in axes.items()}
            guess = {n: move(place[n], step * moves[n])[0] for n, move in movers.items()}
            there = state._replace(**place | guess)
            agents, ahead = self._act(policy, time, there, present, weight or before, choices)
            # Each drift holds for its own step's half of the way, as it may jump between the two.
            share, staying = before / (before + weight) if before and weight else 0.5, present
            for name, move in movers.items():
                end, absorbed = move(
                    place[name], step * (share * moves[name] + (1 - share) * ahead[name])
                )
                place[name] = np.where(present, end, place[name]) if np.ndim(present) else end
                staying = staying & ~absorbed if np.ndim(absorbed) else staying
            state, moves, present = state._replace(**place), ahead, staying
            yield Frame(time, weight, state, agents.control, present)

    def _position(self, state: Any) -> dict[str, Array]:
        return {name: getattr(state, name) for name in self._problem.states}

    def _shape(self, state: Any) -> tuple[int, ...]:
        return np.shape(getattr(state, self._problem.last))

    def _jumped(
        self, agents: Values, moves: Mapping[Move, Array], step: Array, noise: Generator
    ) -> dict[str, Array]:
        """Where nodes are after any jump. Its chance is rate · step, which keeps steady states."""
        problem, found = self._problem, dict(agents.state)
        if not (jumps := structure_of(problem).jumps):
            return found
        left = noise.uniform(size=np.shape(found[problem.last]))
        targets = self.formulas("targets", agents)
        for jump in jumps:
            taken, left = (left >= 0) & (left < moves[jump] * step), left - moves[jump] * step
            for name, end in ((name, x) for (own, name), x in targets.items() if own == jump):
                axis = problem.axes.get(name)
                end = axis.wrapped(end) if axis else np.clip(end, *problem.ranges[name])
                found[name] = np.where(taken, end, found[name])
        return found

    def _act(
        self,
        policy: Policy,
        time: float,
        state: Any,
        present: Array,
        span: float,
        choices: Generator,
    ) -> tuple[Values, dict[Move, Array]]:
        """The nodes under the controls that a policy has for a span of time, and their moves."""

        def ruled(control: Controls) -> dict[str, Array]:
            assert isinstance(policy, Rule)
            crowd = self.values(time, state, control, present).crowd
            return self._clipped(policy.controls(time, state, crowd), time, state)

        if isinstance(policy, Rule):
            control = fixed_point(ruled, ruled(self.formulas.idle(time)), self._problem.name)
        else:
            control = self._clipped(policy(time, state, choices), time, state)
        agents = Values(time, self._position(state), control)
        if structure_of(self._problem).in_drift:
            agents = self.values(time, state, control, present)
        for name in self._case.states.walled("constrain"):
            agents = self._kept_within(name, agents, span / 2)
        return agents, self.formulas("moves", agents)

    def _clipped(self, chosen: Array, time: float, state: Any) -> dict[str, Array]:
        """What a policy has given, as controls within their ranges."""
        bounds, shape = self.formulas.bounds(time), self._shape(state)
        named: Controls = chosen if isinstance(chosen, Mapping) else dict.fromkeys(bounds, chosen)
        for name in named.keys() ^ bounds.keys():
            hint = "Give every control." if name in bounds else suggest(str(name), bounds)
            raise InputError(f"the policy and the agent disagree on the control {name!r}. {hint}")
        return {n: np.broadcast_to(np.clip(named[n], *x), shape) for n, x in bounds.items()}

    def _kept_within(self, axis: str, agents: Values, span: float) -> Values:
        """Change each control in turn, by Newton's step, until nodes cross no constrained wall."""
        own, x = self._problem.axes[axis], agents.state[axis]
        walls = np.where(np.array(own.walls) == "constrain", own.range, [-np.inf, np.inf])
        room = [(wall - x) / span for wall in walls]

        def drift(control: Controls) -> Array:
            return self.formulas("moves", agents._replace(control=control))[axis]

        control = dict(agents.control)
        for name, (low, high) in self.formulas.bounds(agents.time).items():
            now = drift(control)
            if not np.any(excess := now - np.clip(now, *room)):
                break
            nudge = 1e-6 * (high - low) * np.where(control[name] > (low + high) / 2, -1, 1)
            slope = (drift(control | {name: control[name] + nudge}) - now) / nudge
            control[name] = np.clip(
                control[name] - excess / np.where(slope, slope, np.inf), low, high
            )
        return agents._replace(control=control)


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


def frame_times(levels: np.ndarray) -> np.ndarray:
    """Time 0, the middle of every step, and the end."""
    return np.concatenate([[0.0], middles(levels), levels[-1:]])


def _draw_initial(problem: Problem, shape: tuple[int, ...], noise: Generator) -> dict[str, Array]:
    """Places drawn from the initial density, along the axes that are not frozen."""
    if not problem.formulas.initial:
        drawn = {name: _draw_normal(axis, shape, noise) for name, axis in problem.axes.items()}
        for name, (values, shares) in problem.modes.items():
            drawn[name] = noise.choice(values, shape, p=np.divide(shares, sum(shares)))
        return drawn
    borders = problem.even_cells(_CELLS // problem.mode_count)
    masses = problem.initial_masses(borders, _CELLS).clip(0)
    cells = noise.choice(masses.size, shape, p=masses.ravel() / masses.sum())
    mode, *indices = np.unravel_index(cells, masses.shape)
    drawn = {name: np.take(modes.values, mode) for name, modes in problem.modes.items()}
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


def _fastest_rate(problem: Problem, solution: Solution | None) -> float:
    """The rate of which 200 steps resolve one unit of time."""
    structure, horizon = structure_of(problem), problem.horizon
    rates = [
        max(problem.clock.least_steps, 75 * bool(problem.knots)) / (50 * horizon),
        problem.discount / 4 * (not problem.stationary),
    ]
    noises = problem.formulas("volatilities", problem.sample(256))
    for name, axis in problem.axes.items():
        crossing = structure.speeds[name] / axis.span
        if name in structure.steered:
            solved = _used_speed(problem, solution, name) if solution else np.inf
            rates.append(min(crossing / 2, max(_MOST_CROSSINGS / horizon, solved / axis.span)))
        else:  # nothing makes this drift jump
            rates.append(crossing / 10)
        rates.append(4 * (np.abs(noises[name]).max() / axis.span) ** 2)
    return float(max(*rates, sum(structure.speeds[jump] for jump in structure.jumps) / 8))


def _used_speed(problem: Problem, solution: Solution, axis: str) -> float:
    """The fastest drift along an axis at some points of a result, under its first policy."""
    some, time = slice(None, None, max(len(solution.points) // 4096, 1)), solution.times[0]
    state = dict(zip(solution.axes, solution.points[some].T, strict=True))
    control = {name: solution.field(name)[0, some] for name in problem.formulas.lows}
    agents = Values(time, state, control, solution._crowd(time, state))
    return float(np.abs(problem.formulas("moves", agents)[axis]).max())


def _is_still(before: np.ndarray, after: np.ndarray, width: float) -> bool:
    """Whether the mean and the mean deviation changed by no more than chance."""
    changes = after - before, np.abs(after - after.mean()) - np.abs(before - after.mean())
    return all(
        abs(each.mean()) <= 3 * each.std() / math.sqrt(each.size) + _STILL * width
        for each in changes
    )

"""Nodes moving under a policy: the stochastic equations whose density the solver computes."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from femcache.case import Case
from femcache.case.states import AXES, Axis, Frozen, Reverting, States
from femcache.demand.processes import transition
from femcache.games.population.agents import agent_rates, draw_places, walk_agents
from femcache.games.population.motion import (
    Frame,
    Policy,
    draw_normal,
    frame_times,
    mover,
    run_mean,
)
from femcache.models import Agent, Array, Model, State
from femcache.models.agent import axes_of, has_own
from femcache.models.base import NOBODY, drift_of, takes_crowd
from femcache.results import Solution

_EULER_STEPS = 4  # within a step, for a model's own motion
_SETTLING = (1, 2, 4, 8)  # spells without a score; they grow, so that a slow change shows too
_STILL = 1e-4  # of a range; a mean that moves less in a spell has settled


def draw_initial(states: States, shape: tuple[int, ...], noise: Generator) -> State:
    """Nodes drawn from the initial density. A frozen axis holds one value, which broadcasts."""

    def draw(axis: Axis | Frozen) -> np.ndarray:
        if isinstance(axis, Frozen):
            return np.full((1,) * len(shape), axis.value)
        return draw_normal(axis, shape, noise)

    return State(*(draw(getattr(states.filled, name)) for name in AXES))


def draw_start(solution: Solution, shape: tuple[int, ...], noise: Generator) -> Any:
    """As `draw_initial`, for either kind of model."""
    case = solution.case
    return (
        draw_places(case, shape, noise)
        if solution._of_agent
        else draw_initial(case.states, shape, noise)
    )


def draw_steady(solution: Solution, shape: tuple[int, ...], noise: Generator) -> Any:
    """Nodes drawn from the density of a stationary result, at the points of its mesh."""
    masses = np.maximum(solution.field("density")[0] * solution._grid.weights, 0.0)
    points = solution.points[noise.choice(len(masses), shape, p=masses / masses.sum())]
    drawn = {axis: points[..., k] for k, axis in enumerate(solution.axes)}
    return draw_start(solution, (1,) * len(shape), noise)._replace(**drawn)


def settle(case: Case, model: Model | Agent, policy: Policy, state: Any, noise: Generator) -> Any:
    """Let the nodes of a stationary game move until their means and spreads stay as they are.

    A mesh smears the density, most of all where it piles up at a wall. Nodes that are drawn from
    it first drain to where the policy keeps them, and that costs other than staying there.
    """
    fastest, steps = _fastest_rate(case, model), count_steps(case, model)
    # However short the horizon is, these steps also serve for one crossing at the fastest rate.
    span = max(case.time.horizon, 1 / fastest if fastest else 0.0)
    spell = case.model_copy(update={"time": case.time.model_copy(update={"horizon": span})})
    for count in _SETTLING:
        before = state
        for _ in range(count):
            for frame in walk(spell, model, policy, state, steps, noise, noise):
                state = frame.state
        if all(
            _is_still(getattr(before, name), getattr(state, name), np.ptp(axis.range))
            for name, axis in case.states.meshed.items()
        ):
            break
    return state


def _is_still(before: np.ndarray, after: np.ndarray, width: float) -> bool:
    """Whether the mean and the mean deviation changed by no more than chance."""
    changes = after - before, np.abs(after - after.mean()) - np.abs(before - after.mean())
    return all(
        abs(each.mean()) <= 3 * each.std() / math.sqrt(each.size) + _STILL * width
        for each in changes
    )


def drift_among(model: Model, state: State, control: Array) -> tuple[Array, Array]:
    """The base and the gain of nodes that face their own aggregates, if the drift reads any."""
    crowded = takes_crowd(type(model), "drift")
    return drift_of(model, state, model.aggregates(state, control, run_mean) if crowded else NOBODY)


def count_steps(case: Case, model: Model | Agent) -> int:
    """Enough steps for the fastest drift, reversion and noise, whatever mesh the solve used."""
    return 100 * math.ceil(2 * max(1.0, case.time.horizon * _fastest_rate(case, model)) - 1e-9)


def _fastest_rate(case: Case, model: Model | Agent) -> float:
    rates = [len(model.knots()) / (50 * case.time.horizon)]
    rates.append(0.0 if case.time.stationary else case.time.discount / 4)
    if isinstance(model, Agent):
        return float(max(*rates, *agent_rates(case, model)))
    rates.append(model.top_speed(case.states) / np.ptp(case.states.storage.range))
    for name, axis in axes_of(case.states, model).items():
        gathering, noise = axis.rates()
        rates += [gathering / (2 if has_own(type(model), name) else 20), 4 * noise]
    return float(max(rates))


def walk(
    case: Case,
    model: Model | Agent,
    policy: Policy,
    state: State,
    steps: int,
    noise: Generator,
    choices: Generator,
) -> Iterator[Frame]:
    """The nodes at each of the `frame_times`, weighted by the midpoint rule.

    Storage takes Heun's step, with the policy read once, at the predicted state. The numbers drawn
    from `noise` do not depend on the policy, so all policies meet the same ones.
    """
    if isinstance(model, Agent):
        yield from walk_agents(case, model, policy, state, steps, noise, choices)
        return
    states, horizon, shape = case.states, case.time.horizon, state.storage.shape
    axes, (low, high) = axes_of(states, model), states.storage.range
    own = {name: axis.motion for name, axis in axes.items() if has_own(type(model), name)}

    def act(time: float, state: State, span: float) -> tuple[Model, np.ndarray, np.ndarray]:
        now = model.at(time)
        control = np.clip(policy(time, state, choices), *now.control_range())
        base, gain = drift_among(now, state, control)
        if states.storage.walls == "constrain":  # the control holds for half a step more
            room = ((wall - state.storage) / (span / 2) for wall in (low, high))
            excess = (drift := base + gain * control) - np.clip(drift, *room)
            control = np.clip(control - excess / np.where(gain, gain, 1.0), *now.control_range())
        return now, np.broadcast_to(control, shape), base + gain * control

    now, control, drift = act(0.0, state, horizon / steps)
    yield Frame(0.0, 0.0, now, state, control)
    times = frame_times(model, horizon, steps)
    weights = np.diff(model.time_levels(horizon, steps), append=horizon).tolist()
    moves = zip(times[1:].tolist(), np.diff(times), [0.0, *weights], weights, strict=False)
    for time, step, before, weight in moves:
        channel = _wander(states.channel, own.get("channel"), state.channel, step, noise)
        popularity = _wander(
            states.popularity, own.get("popularity"), state.popularity, step, noise
        )
        volatility = (
            own["storage"](state.storage)[1] if "storage" in own else states.storage.volatility
        )
        move = mover(states.storage, state.storage, volatility**2 * step, noise)
        predicted = State(channel, popularity, move(step * drift))
        now, control, ahead = act(time, predicted, weight or before)
        # Each drift holds for its own step's half of the way, as it may jump between the two.
        share = before / (before + weight) if before and weight else 0.5
        shift = step * (share * drift + (1 - share) * ahead)
        state, drift = State(channel, popularity, move(shift)), ahead
        yield Frame(time, weight, now, state, control)


def _wander(
    axis: object,
    motion: Callable[..., Any] | None,
    value: np.ndarray,
    step: float,
    noise: Generator,
) -> Array:
    """A step of channel or popularity, by a model's own motion or else exactly, off the walls."""
    if not isinstance(axis, Reverting):
        return value
    if motion is None:
        decay, variance = transition(axis.reversion, axis.volatility, step)
        return mover(axis, value, float(variance), noise)((1 - decay) * (axis.mean - value))
    for _ in range(_EULER_STEPS):
        (drift, volatility), part = motion(value), step / _EULER_STEPS
        value = mover(axis, value, volatility**2 * part, noise)(drift * part)
    return value

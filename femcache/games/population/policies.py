"""The exported policy, with its mixtures, and the baselines to compare it with."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from femcache.games.population.mixing import Mixing
from femcache.games.population.motion import Policy, Rule, lone, position, run_mean
from femcache.models import Agent, Array, Model, State
from femcache.models.agent import agent_of
from femcache.problem.formulas import TIME, Controls, Crowd, Formulas, Values
from femcache.results import Solution
from femcache.support.errors import FemcacheWarning, InputError

type Bounds = Callable[[float], Mapping[str, tuple[Array, Array]]]
type Rules = Callable[[float, Any, Crowd], Mapping[tuple[str, str], Array]]
"""At a time and a state, against a crowd, the controls by the names of a rule and of a control."""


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
        place = position(state, solution.axes)
        stencil = solution._stencil(time, place, clamp=True)
        control = solution._read_controls(*stencil)
        control = mixing(time, stencil[0], control, choices) if mixing else control
        # A range may shrink between two stored times, and its end may be a barrier of the cost.
        for name, ends in formulas.bounds(time).items() if moving else ():
            between = [np.interp(time, times, end + 0 * times) for end in stored[name]]
            control[name] = np.interp(control[name], between, ends)
        return lone(control)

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

    def rules(time: float, state: Any, crowd: Crowd) -> Mapping[tuple[str, str], Array]:
        return agent.at(time).policies(state._asdict(), {}, crowd)

    def idle_crowd(time: float, state: Any) -> Crowd:
        if isinstance(now := model.at(time), Agent):
            return {name: run_mean(x) for name, x in state._asdict().items()}
        return now.aggregates(state, np.clip(0.0, *now.control_range()), run_mean)

    return _baselines(lambda time: agent.at(time).controls(), agent.rules(), rules, idle_crowd)


def baselines_of(formulas: Formulas) -> dict[str, Policy]:
    """As `baselines`, from a graph. They are for `play` alone."""

    def rules(time: float, state: Any, crowd: Crowd) -> Mapping[tuple[str, str], Array]:
        return formulas("policies", Values(time, state._asdict(), {}, crowd))

    names = [rule for rule, _ in formulas.policies]
    return _baselines(formulas.bounds, names, rules, lambda *_: formulas.crowd)


def _baselines(
    bounds: Bounds, names: list[str], rules: Rules, crowd: Callable[[float, Any], Crowd]
) -> dict[str, Policy]:
    def uniform(time: float, state: Any, choices: Generator) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, state._asdict().values()))
        return lone({name: choices.uniform(*ends, shape) for name, ends in bounds(time).items()})

    def following(name: str, time: float, state: Any, faced: Crowd) -> Controls:
        return {key[1]: x for key, x in rules(time, state, faced).items() if key[0] == name}

    own: dict[str, Any] = {name: Rule(partial(following, name), crowd) for name in names}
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

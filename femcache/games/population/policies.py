"""The exported policy, with its mixtures, and the baselines to compare it with."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from femcache.games.population.mixing import Mixing
from femcache.games.population.motion import Policy, position, run_mean
from femcache.models import Agent, Array, Model, State
from femcache.models.agent import agent_of
from femcache.problem.formulas import TIME, Controls, Formulas, Values
from femcache.results import Solution
from femcache.support.errors import FemcacheWarning, InputError

type Bounds = Callable[[float], Mapping[str, tuple[Array, Array]]]
type Rules = Callable[[float, Any], Mapping[tuple[str, str], Array]]
"""At a time and a state, the controls by the names of a rule and of a control."""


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
        return _lone(control)

    return policy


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
    agent = agent_of(model)

    def rules(time: float, state: Any) -> Mapping[tuple[str, str], Array]:
        now = agent.at(time)
        idle = np.clip(0.0, *now.controls()["control"])
        crowd = now.model.aggregates(state, idle, run_mean)
        return now.policies(state._asdict(), {}, crowd)

    return _baselines(lambda time: agent.at(time).controls(), agent.rules(), rules)


def baselines_of(formulas: Formulas) -> dict[str, Policy]:
    """As `baselines`, from a graph."""
    axes = [name for name, node in formulas.quantities.items() if node.names("state") == {name}]

    def rules(time: float, state: Any) -> Mapping[tuple[str, str], Array]:
        agents = Values(time, position(state, axes), formulas.idle(time))
        return formulas("policies", agents._replace(crowd=formulas.crowd_of(agents, run_mean)))

    return _baselines(formulas.bounds, [rule for rule, _ in formulas.policies], rules)


def _baselines(bounds: Bounds, names: list[str], rules: Rules) -> dict[str, Policy]:
    def uniform(time: float, state: Any, choices: Generator) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, state._asdict().values()))
        return _lone({name: choices.uniform(*ends, shape) for name, ends in bounds(time).items()})

    def following(name: str, time: float, state: Any, _: Generator) -> Array:
        return _lone({key[1]: x for key, x in rules(time, state).items() if key[0] == name})

    return {"idle": lambda *_: 0.0, **{n: partial(following, n) for n in names}, "random": uniform}


def _lone(control: Controls) -> Array:
    """Several controls as they are, and one without its name."""
    return control if len(control) > 1 else next(iter(control.values()))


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

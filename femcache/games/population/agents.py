"""Nodes that play an `Agent`: every axis may drift by the controls, and the discrete one jumps."""

from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from femcache.case import Case
from femcache.games.population.motion import (
    Frame,
    Policy,
    draw_normal,
    frame_times,
    mover,
    run_mean,
)
from femcache.models import Agent, Array, Mean
from femcache.models.own.agents import StatedAgent, sampled
from femcache.problem.agent import Controls, Crowd
from femcache.support.errors import InputError, suggest


class Place(SimpleNamespace):
    """Where nodes are, with an attribute for each axis, as in a model's `State`."""

    def _replace(self, **changes: Array) -> Self:
        return type(self)(**vars(self) | changes)


class Player:
    """An agent at one time, with the methods of a `Model` by which nodes are scored."""

    def __init__(self, agent: Agent, time: float) -> None:
        self.agent = StatedAgent(agent).at(time)

    def aggregates(self, state: Place, control: Controls, mean: Mean) -> dict[str, Array]:
        quantities = {**control, **vars(state), **self.agent.aggregates(vars(state), control)}
        return {name: mean(x) for name, x in quantities.items()}

    def cost_parts(self, state: Place, control: Controls, crowd: Crowd) -> dict[str, Array]:
        return self.agent.costs(vars(state), control, crowd)

    def terminal_cost(self, state: Place, crowd: Crowd) -> Array:
        return self.agent.terminal_cost(vars(state), crowd)

    def allowed(self, chosen: Array | Controls, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """What a policy has chosen, within the controls' ranges. One array stands for all."""
        bounds = self.agent.controls()
        named: Controls = chosen if isinstance(chosen, Mapping) else dict.fromkeys(bounds, chosen)
        for name in named.keys() ^ bounds.keys():
            hint = "Give every control." if name in bounds else suggest(str(name), bounds)
            raise InputError(f"the policy and the agent disagree on the control {name!r}. {hint}")
        return {k: np.broadcast_to(np.clip(named[k], *ends), shape) for k, ends in bounds.items()}


def draw_places(case: Case, shape: tuple[int, ...], noise: Generator) -> Place:
    """Nodes drawn from the initial density."""
    drawn = {name: np.full((1,) * len(shape), x) for name, x in case.states.frozen.items()}
    drawn |= {name: draw_normal(axis, shape, noise) for name, axis in case.states.meshed.items()}
    for name, axis in case.states.discrete.items():
        drawn[name] = noise.choice(axis.values, shape, p=np.divide(axis.initial, sum(axis.initial)))
    return Place(**{name: drawn[name] for name in case.states.ranges})


def agent_rates(case: Case, agent: Agent) -> list[float]:
    """How fast nodes cross each range, and switch, as far as that sets the steps."""
    found, rates = sampled(agent, case), []
    for name, axis in case.states.meshed.items():
        drift, noise = (np.abs(found[k].get(name, 0.0)).max() for k in ("drift", "volatility"))
        rates += [drift / np.ptp(axis.range) / 2, 4 * (noise / np.ptp(axis.range)) ** 2]
    return [*rates, sum(np.max(rate) for rate in found["switches"].values()) / 8]


def walk_agents(
    case: Case,
    agent: Agent,
    policy: Policy,
    state: Any,
    steps: int,
    noise: Generator,
    choices: Generator,
) -> Iterator[Frame]:
    """As `walk`. Every axis takes Heun's step, and switches have the rates of a step's start."""
    axes, horizon = case.states.meshed, case.time.horizon
    shape = getattr(state, next(iter(axes))).shape

    def act(
        time: float, state: Any
    ) -> tuple[Player, Controls, dict[str, Array], Callable[[], Any]]:
        now = Player(agent, time)
        control = now.allowed(policy(time, state, choices), shape)
        where = vars(state), control, now.aggregates(state, control, run_mean)
        drifts = now.agent.drift(*where)
        return (
            now,
            control,
            {k: drifts.get(k, 0.0) for k in axes},
            lambda: now.agent.switches(*where),
        )

    now, control, drifts, rates = act(0.0, state)
    yield Frame(0.0, 0.0, now, state, control)
    times = frame_times(agent, horizon, steps)
    weights = np.diff(agent.time_levels(horizon, steps), append=horizon).tolist()
    for time, step, before, weight in zip(
        times[1:].tolist(), np.diff(times), [0.0, *weights], weights, strict=False
    ):
        volatilities = now.agent.volatility(vars(state))
        moves = {
            name: mover(
                axis, getattr(state, name), np.square(volatilities.get(name, 0.0)) * step, noise
            )
            for name, axis in axes.items()
        }
        for name in case.states.discrete:
            state = state._replace(**{name: _switched(getattr(state, name), rates(), step, noise)})
        state = state._replace(**{name: move(step * drifts[name]) for name, move in moves.items()})
        now, control, ahead, rates = act(time, state)
        share = before / (before + weight) if before and weight else 0.5
        shifts = {name: step * (share * drifts[name] + (1 - share) * ahead[name]) for name in axes}
        state, drifts = state._replace(**{k: move(shifts[k]) for k, move in moves.items()}), ahead
        yield Frame(time, weight, now, state, control)


def _switched(
    modes: np.ndarray, rates: Mapping[tuple[float, float], Array], step: float, noise: Generator
) -> np.ndarray:
    """A switch has the chance rate · step, which keeps the steady shares of the modes exact."""
    left, after = noise.uniform(size=modes.shape), modes
    for (start, end), rate in rates.items():
        chance = rate * step * (modes == start)
        after, left = np.where((left >= 0) & (left < chance), end, after), left - chance
    return after

"""The equations of a general agent under every variant, and the policies that it can follow.

A *move* is a drift along an axis or a switch of mode, and its *worth* is what a unit of it changes
the value by: a gradient, or the difference between two modes. The Hamiltonian is the least, over
the controls, of cost + Σ move · worth.

In the social optimum an agent also pays Σ μₐ (φₐ − a), where aggregate a is the mean of φₐ, and μₐ
is the mean derivative of the Hamiltonian by a. `tolls.py` has the same for an affine agent.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from femcache.problem.agent import Array, Controls, Crowd, GeneralAgent, Population, Position
from femcache.problem.definition import Problem
from femcache.problem.structure import Move, moves_of, quantities_of, structure_of
from femcache.problem.tolls import FINAL_TOLL, TOLL
from femcache.support.errors import InputError

_STEP = 1e-4  # of an aggregate's size, for the tolls' differences: truncation against rounding


class Acting(NamedTuple):
    """Agents that each take one control."""

    state: Position
    control: Controls
    worths: Mapping[Move, Array] = {}
    """Those that the tolls need. On a wall, a gradient is less the wall's multiplier."""
    free: Mapping[str, Array] = {}
    """By axis: false where they wait at its wall, which stops their drift."""


type Formula = Callable[[Acting], Mapping[Any, Array]]


class Minority(NamedTuple):
    """At some points, a share of the agents that act otherwise."""

    places: np.ndarray
    """The points' flat indices."""
    share: np.ndarray
    control: Controls
    free: Mapping[str, Array]


class Policy(NamedTuple):
    """What agents do at some points.

    Where two choices are nearly equally good, agents mix them. That keeps the population continuous
    in the aggregates, which the search for an equilibrium needs.
    """

    control: Controls
    worths: Mapping[Move, Array] = {}
    minority: Minority | None = None
    penalty: Array = 0.0
    """The cost of the regularisation: with it, the policy minimises the Hamiltonian."""

    def expected(self, formula: Formula, state: Position) -> dict[Any, Array]:
        """At each point, the mean over its agents of some quantities."""
        found = dict(formula(Acting(state, self.control, self.worths)))
        if self.minority is None:
            return found
        places, share, control, free = self.minority
        shape = np.shape(next(iter(self.control.values())))
        there = (picked(arrays, shape, places) for arrays in (state, self.worths))
        for name, other in formula(Acting(next(there), control, next(there), free)).items():
            usual = picked(found, shape, places, [name])[name]
            if np.any(change := share * (other - usual)):
                found[name] = mixed = np.array(
                    np.broadcast_to(found[name], shape), float, order="C"
                )
                mixed.reshape(-1)[places] += change
        return found


def picked(
    arrays: Mapping[Any, Array], shape: tuple[int, ...], places: np.ndarray, keys: Any = None
) -> dict[Any, Array]:
    """Arrays that broadcast to a shape, at some flat indices. A single number stays one."""
    index = np.unravel_index(places, shape)

    def part(array: Array) -> Array:
        if (array := np.asarray(array)).shape == shape:
            return array[index]
        return array.reshape(()) if array.size == 1 else np.broadcast_to(array, shape)[index]

    return {key: part(arrays[key]) for key in keys or arrays}


class Facing(NamedTuple):
    """An agent at one time, against one crowd."""

    problem: Problem
    agent: GeneralAgent
    crowd: Crowd
    charges: Mapping[str, Array]
    """By aggregate: the toll or price for each unit that an agent has beyond the mean."""

    def costs(self, agents: Acting) -> list[Array]:
        """The terms of the running cost."""
        state, control = agents.state, agents.control
        return [*self.agent.costs(state, control, self.crowd).values(), *self.charged(agents)]

    def charged(self, agents: Acting) -> list[Array]:
        own = quantities_of(self.agent, agents.state, agents.control) if self.charges else {}
        return [rate * (own[name] - self.crowd[name]) for name, rate in self.charges.items()]

    def moves(self, agents: Acting) -> dict[Move, Array]:
        moves = moves_of(self.agent, self.problem, agents.state, agents.control, self.crowd)
        return moves | {name: moves[name] * free for name, free in agents.free.items()}


class GeneralEquations:
    """As `Equations`, for a general agent. The control of a `Population` is a `Policy`.

    Attributes:
        tie: A difference of the Hamiltonian that is too small for the mesh to resolve.
    """

    def __init__(self, problem: Problem, levels: np.ndarray, resolution: int) -> None:
        assert isinstance(problem.agent, GeneralAgent)
        self.problem, self._agent, self._levels = problem, problem.agent, levels
        self.structure = structure = structure_of(problem)
        self._prices = problem.multiplier.rates(levels) if problem.multiplier else None
        running = structure.in_drift | structure.in_costs
        read = running | structure.in_terminal | ({problem.priced} if problem.multiplier else set())
        names = [name for name in structure.sizes if name in read] or [*structure.sizes][:1]
        self.coupling: dict[str, float | None] = dict.fromkeys(names)
        self._tolled = {
            TOLL: self._steerable(running),
            FINAL_TOLL: self._steerable(structure.in_terminal),
        }
        for prefix, scale in ((TOLL, 0.0), (FINAL_TOLL, structure.terminal_scale)):
            scale = scale or structure.cost_scale or 1.0
            self.coupling |= {prefix + n: scale / structure.sizes[n] for n in self._tolled[prefix]}
        if structure.chosen & set(self._tolled[FINAL_TOLL]):
            raise InputError(
                f'{problem.name}: game.objective = "social" cannot price a terminal cost that '
                "reads a mean of a control, which a planner could set freely at the last instant. "
                "Let it read means of the state."
            )
        self.needs_gradients = bool(structure.in_drift & set(self._tolled[TOLL]))

        span = 1 / structure.rate if problem.stationary else problem.horizon
        span = span / max(1.0, problem.discount * span)
        worth = structure.state_scale * span + structure.terminal_scale
        spans = {name: axis.span for name, axis in problem.axes.items()}
        reach = sum(size / spans.get(str(move), 1.0) for move, size in structure.reaches.items())
        self.tie = (reach * worth or structure.cost_scale or 1.0) / (2 * resolution)

    def facing(self, time: float, crowd: Crowd) -> Facing:
        charges = {name: crowd[TOLL + name] for name in self._tolled[TOLL]}
        if self._prices is not None:
            price = self._prices[np.searchsorted(self._levels[1:-1], time, side="right")]
            charges[self.problem.priced] = charges.get(self.problem.priced, 0.0) + price
        return Facing(self.problem, self._agent.at(time), crowd, charges)

    def diffusion(self, time: float, state: Position, name: str) -> Array:
        """σ²/2 along an axis."""
        return np.square(self._agent.at(time).volatility(state).get(name, 0.0)) / 2

    def idle(self, time: float) -> Policy:
        """The controls nearest to 0."""
        bounds = self._agent.at(time).controls()
        return Policy({name: np.clip(0.0, *ends) for name, ends in bounds.items()})

    def terminal(self, state: Position, crowd: Crowd) -> Array:
        problem, time = self.problem, self.problem.horizon
        charges = {name: crowd[FINAL_TOLL + name] for name in self._tolled[FINAL_TOLL]}
        if problem.multiplier:
            charges[problem.priced] = charges.get(problem.priced, 0.0) + problem.multiplier.final
        last = Facing(problem, self._agent.at(time), crowd, charges)
        charged = last.charged(Acting(state, self.idle(time).control))
        return last.agent.terminal_cost(state, crowd) + sum(charged)

    def measure(self, agents: Population) -> dict[str, Array]:
        now, bounds = self._agent.at(agents.time), self.problem.bounds(agents.time)
        own = agents.control.expected(lambda x: quantities_of(now, *x[:2]), agents.state)
        means = {
            name: np.clip(agents.mean(x), *bounds[name])
            if name in bounds
            else agents.signed_mean(x)
            for name, x in own.items()
            if name not in agents.means
        }

        def hamiltonian(crowd: Crowd, acting: Acting) -> Array:
            facing = Facing(self.problem, now, crowd, {})
            moves = facing.moves(acting) if acting.worths else {}
            earned = (moves.get(move, 0.0) * worth for move, worth in acting.worths.items())
            return sum(facing.costs(acting)) + sum(earned)

        crowd = agents.faced or agents.means | means
        return means | self._tolls(TOLL, agents, crowd, hamiltonian)

    def measure_final(self, agents: Population) -> dict[str, Array]:
        if not self._tolled[FINAL_TOLL]:
            return {}
        last, crowd = self._agent.at(self.problem.horizon), agents.means | self.measure(agents)
        return self._tolls(
            FINAL_TOLL, agents, {**crowd, **(agents.faced or {})},
            lambda crowd, acting: last.terminal_cost(acting.state, crowd),
        )  # fmt: skip

    def running_mean(self, agents: Population, crowd: Crowd) -> float:
        costs = self.facing(agents.time, crowd).costs
        return float(self._means(agents, lambda x: {0: sum(costs(x))})[0] + agents.penalty)

    def terminal_mean(self, agents: Population) -> float:
        assert agents.faced
        last = self._agent.at(agents.time)
        return float(agents.mean(last.terminal_cost(agents.state, agents.faced)))

    def itemise(self, agents: Population) -> dict[str, Array]:
        now, crowd = self._agent.at(agents.time), agents.faced or {}
        return self._means(agents, lambda x: now.costs(x.state, x.control, crowd))

    def cost_scale(self, weights: np.ndarray, times: np.ndarray, realised: Crowd) -> float:
        return self.structure.cost_scale * float(weights.sum())

    def _steerable(self, read: set[str]) -> list[str]:
        """Those of some aggregates that carry a toll. No policy changes the others."""
        structure, problem = self.structure, self.problem
        fixed = problem.states.keys() - set(structure.varying) - problem.modes.keys()
        return [name for name in structure.sizes if problem.social and name in read - fixed]

    def _tolls(
        self, prefix: str, agents: Population, crowd: Crowd, cost: Callable[[Crowd, Acting], Array]
    ) -> dict[str, Array]:
        """The mean derivatives of a cost by the aggregates, as central differences."""
        bounds = self.problem.bounds(agents.time)

        def derivative(name: str, acting: Acting) -> Array:
            step = _STEP * self.structure.sizes[name]
            if name in bounds:
                below, above = (np.clip(crowd[name] + k * step, *bounds[name]) for k in (-1, 1))
            else:  # an agent may divide by its mean, so the step must leave the sign alone
                below = crowd[name] - step * (not 0 <= crowd[name] <= step)
                above = crowd[name] + step
            lower, upper = (cost({**crowd, name: end}, acting) for end in (below, above))
            return (upper - lower) / (above - below)

        names = self._tolled[prefix]
        return self._means(agents, lambda x: {prefix + n: derivative(n, x) for n in names})

    def _means(self, agents: Population, formula: Formula) -> dict[Any, Array]:
        found = agents.control.expected(formula, agents.state)
        return {name: agents.mean(quantity) for name, quantity in found.items()}

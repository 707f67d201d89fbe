"""The equations of a general agent under every variant, and the policies that it can follow.

A *move* is a drift along an axis or a switch of mode. Its *costate* is what a unit of it changes
the value by: a gradient, or the difference between two modes. The Hamiltonian is the least, over
the controls, of cost + Σ move · costate.

In the social optimum an agent also pays Σ μₐ (φₐ − a), where aggregate a is the mean of φₐ, and μₐ
is the mean derivative of the Hamiltonian by a. `tolls.py` has the same for an affine agent.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from femcache.problem.agent import Array, Controls, Crowd, Population, Position
from femcache.problem.calculus import NoRule, derivative
from femcache.problem.definition import Problem
from femcache.problem.formulas import Move, Values
from femcache.problem.graph import Node, Program, Traced, apply, degree, substituted, symbol, total
from femcache.problem.structure import structure_of
from femcache.problem.tolls import FINAL_TOLL, TOLL
from femcache.support.errors import InputError

PRICE = symbol("price")
"""The multiplier, at the time in question."""

_STEP = 1e-4  # of an aggregate's size, in a toll's differences: truncation against rounding


class Minority(NamedTuple):
    """At some points, a share of the agents that act otherwise."""

    places: np.ndarray
    """The points' flat indices."""
    share: np.ndarray
    control: Controls
    costates: Mapping[Move, Array]


class Policy(NamedTuple):
    """What agents do at some points.

    Where two choices are nearly equally good, agents mix them. That keeps the population continuous
    in the aggregates, which the search for an equilibrium needs.
    """

    control: Controls
    costates: Mapping[Move, Array] = {}
    """The costates that the tolls need. On a wall, a gradient is less the wall's multiplier."""
    minority: Minority | None = None

    def mean_controls(self) -> dict[str, np.ndarray]:
        """At each point, the mean of each control."""
        means = {name: np.array(control) for name, control in self.control.items()}
        if few := self.minority:
            for name, mean in means.items():
                mean.flat[few.places] += few.share * (few.control[name] - mean.flat[few.places])
        return means

    def expected(
        self, program: Program, given: Mapping[Node, Array], state: Position
    ) -> list[Array]:
        """At each point, the mean over its agents of some formulas."""
        found = program({**given, **_acting(state, self.control, self.costates)})
        if self.minority is None:
            return found
        places, share, control, costates = self.minority
        shape = np.shape(next(iter(self.control.values())))
        there = {name: np.broadcast_to(x, shape).flat[places] for name, x in state.items()}
        for k, other in enumerate(program({**given, **_acting(there, control, costates)})):
            usual = np.broadcast_to(found[k], shape)
            if np.any(change := share * (other - usual.flat[places])):
                found[k] = usual.copy()
                found[k].flat[places] += change
        return found


def _acting(
    state: Position, control: Controls, costates: Mapping[Move, Array]
) -> dict[Node, Array]:
    kinds: dict[str, Mapping[Any, Array]] = {
        "state": state,
        "control": control,
        "costate": costates,
    }
    return {symbol(kind, name): x for kind, named in kinds.items() for name, x in named.items()}


class Game:
    """The formulas of a problem under its variants. They do not depend on the mesh.

    Attributes:
        cost: The running cost, with any toll and price.
        measured: The formulas whose means close the game: the quantities, and the running tolls.
        coupling, needs_gradients: As in `Equations`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._structure = problem, structure_of(problem)
        structure, formulas = self._structure, self._structure.formulas
        running = structure.in_drift | structure.in_costs
        read = running | structure.in_terminal | ({problem.priced} if problem.multiplier else set())
        names = [name for name in structure.sizes if name in read] or [*structure.sizes][:1]
        self.coupling: dict[str, float | None] = dict.fromkeys(names)
        tolled, finally_tolled = self._steerable(running), self._steerable(structure.in_terminal)
        for prefix, each, scale in (
            (TOLL, tolled, structure.cost_scale),
            (FINAL_TOLL, finally_tolled, structure.terminal_scale or structure.cost_scale),
        ):
            self.coupling |= {prefix + n: (scale or 1.0) / structure.sizes[n] for n in each}
        if structure.chosen & set(finally_tolled):
            raise InputError(
                f'{problem.name}: game.objective = "social" cannot price a terminal cost that '
                "reads a mean of a control, which a planner could set freely at the last instant. "
                "Let it read means of the state."
            )
        self.needs_gradients = bool(structure.in_drift & set(tolled))

        cost = total(formulas.costs.values())
        self.cost = total([cost, *self._charges(TOLL, tolled)])
        moving = [move for move, node in formulas.moves.items() if node.names("crowd")]
        earned = (apply(np.multiply, formulas.moves[x], symbol("costate", x)) for x in moving)
        hamiltonian = total([cost, *earned]) if self.needs_gradients else cost
        tolls = {TOLL + name: self._toll(hamiltonian, name) for name in tolled}
        self.measured = formulas.quantities | tolls

        final_tolls = {FINAL_TOLL + n: self._toll(formulas.terminal, n) for n in finally_tolled}
        terminal = total([formulas.terminal, *self._charges(FINAL_TOLL, finally_tolled)])
        self.programs = _Programs(
            quantities={n: x for n, x in formulas.quantities.items() if n not in problem.states},
            tolls=tolls,
            final_tolls=final_tolls,
            costs=formulas.costs,
            charged={"": self.cost},
            terminal={"": formulas.terminal},
            charged_terminal={"": terminal},
            **{f"noise {name}": {"": node} for name, node in formulas.volatilities.items()},
        )

    def _steerable(self, read: set[str]) -> list[str]:
        """The aggregates among some that carry a toll. No policy changes the others."""
        structure, problem = self._structure, self._problem
        fixed = problem.states.keys() - set(structure.varying) - problem.modes.keys()
        return [name for name in structure.sizes if problem.social and name in read - fixed]

    def _charges(self, prefix: str, names: list[str]) -> list[Node]:
        """What an agent pays for having more of some quantities than the mean."""
        rates = [(name, symbol("crowd", prefix + name)) for name in names]
        rates += [(self._problem.priced, PRICE)] if self._problem.multiplier else []
        quantities = self._structure.formulas.quantities
        excess = {name: Traced(quantities[name]) - symbol("crowd", name) for name, _ in rates}
        return [apply(np.multiply, rate, excess[name]) for name, rate in rates]

    def _toll(self, cost: Node, name: str) -> Node:
        """A cost's derivative by an aggregate; a difference where that is unknown or infinite."""
        mean = symbol("crowd", name)
        try:
            exact = derivative(cost, mean)
        except NoRule:
            return self._difference(cost, name)
        if degree(cost, [mean]) < np.inf:
            return exact
        finite = np.abs(Traced(exact)) < np.inf
        return apply(np.where, finite, exact, self._difference(cost, name))

    def _difference(self, cost: Node, name: str) -> Node:
        """A cost's central difference by an aggregate, within the aggregate's range."""
        mean, formulas = Traced(symbol("crowd", name)), self._structure.formulas
        step = _STEP * self._structure.sizes[name]
        ends: dict[str, tuple[Any, Any]] = dict(self._problem.ranges)
        ends |= {key: (formulas.lows[key], formulas.highs[key]) for key in formulas.lows}
        if name in ends:
            below, above = ((mean + k * step).clip(*ends[name]) for k in (-1, 1))
        else:  # an agent may divide by its mean, so the step must leave the sign alone
            below, above = mean - step * ((mean < 0) | (mean > step)), mean + step
        lower, upper = (Traced(substituted(cost, {mean.node: x.node})) for x in (below, above))
        return apply(np.divide, upper - lower, above - below)


class _Programs(dict[str, tuple[list[str], Program]]):
    """Groups of named formulas, each with its `Program` once that is wanted."""

    def __init__(self, **groups: Mapping[str, Node]) -> None:
        self._groups = groups

    def __missing__(self, key: str) -> tuple[list[str], Program]:
        return self.setdefault(key, (list(self._groups[key]), Program(self._groups[key].values())))


game_of = functools.lru_cache(8)(Game)


class GeneralEquations:
    """A general agent's equations on some time levels. A `Population`'s control is a `Policy`.

    Attributes:
        tie: A difference of the Hamiltonian that is too small for the mesh to resolve.
    """

    def __init__(self, problem: Problem, levels: np.ndarray, resolution: int) -> None:
        self.problem, self._levels, self.game = problem, levels, game_of(problem)
        self.structure = structure = structure_of(problem)
        self.coupling, self.needs_gradients = self.game.coupling, self.game.needs_gradients
        self._prices = problem.multiplier.rates(levels) if problem.multiplier else None

        span = 1 / structure.rate if problem.stationary else problem.horizon
        span = span / max(1.0, problem.discount * span)
        worth = structure.state_scale * span + structure.terminal_scale
        spans = {name: axis.span for name, axis in problem.axes.items()}
        reach = sum(size / spans.get(str(move), 1.0) for move, size in structure.reaches.items())
        self.tie = (reach * worth or structure.cost_scale or 1.0) / (2 * resolution)

    def given(self, time: Array, crowd: Crowd) -> dict[Node, Array]:
        """The symbols that are the same for all agents."""
        found = Values(time, {}, {}, crowd).by_symbol()
        if self._prices is not None:
            found[PRICE] = self._prices[np.searchsorted(self._levels[1:-1], time, side="right")]
        return found

    def diffusion(self, time: float, state: Position, name: str) -> Array:
        """σ²/2 along an axis."""
        _, program = self.game.programs[f"noise {name}"]
        return np.square(program(Values(time, state).by_symbol())[0]) / 2

    def idle(self, time: float) -> Policy:
        """The controls nearest to 0."""
        bounds = self.problem.agent.at(time).controls()
        controls = {name: min(max(0.0, low), high) for name, (low, high) in bounds.items()}
        return Policy(controls, dict.fromkeys(self.structure.speeds, 0.0))

    def terminal(self, state: Position, crowd: Crowd) -> Array:
        """What an agent pays at the horizon."""
        problem, (_, program) = self.problem, self.game.programs["charged_terminal"]
        given = Values(problem.horizon, state, {}, crowd).by_symbol()
        return program(given | {PRICE: problem.multiplier and problem.multiplier.final})[0]

    def measure(self, agents: Population) -> dict[str, Array]:
        """The aggregates beyond the means of the axes, with the running tolls."""
        bounds = self.problem.agent.at(agents.time).controls()
        means = {
            name: min(max(agents.mean(x), bounds[name][0]), bounds[name][1])
            if name in bounds
            else agents.signed_mean(x)
            for name, x in self._expected("quantities", agents, {}).items()
        }
        return means | self._means("tolls", agents, agents.faced or agents.means | means)

    def measure_final(self, agents: Population) -> dict[str, Array]:
        """The tolls at the horizon, if there are any."""
        if not self.game.programs["final_tolls"][0]:
            return {}
        crowd = {**agents.means, **self.measure(agents), **(agents.faced or {})}
        return self._means("final_tolls", agents._replace(time=self.problem.horizon), crowd)

    def running_mean(self, agents: Population, crowd: Crowd) -> float:
        """The mean running cost against a crowd, with any toll."""
        return float(self._means("charged", agents, crowd)[""] + agents.penalty)

    def terminal_mean(self, agents: Population) -> float:
        """The mean terminal cost of the population at the horizon, without a toll."""
        return float(self._means("terminal", agents, agents.faced or {})[""])

    def itemise(self, agents: Population) -> dict[str, Array]:
        """The mean of each of the named running costs."""
        return self._means("costs", agents, agents.faced or {})

    def cost_scale(self, weights: np.ndarray, times: np.ndarray, realised: Crowd) -> float:
        return self.structure.cost_scale * float(weights.sum())

    def _expected(self, group: str, agents: Population, crowd: Crowd) -> dict[str, Array]:
        names, program = self.game.programs[group]
        if not names:
            return {}
        found = agents.control.expected(program, self.given(agents.time, crowd), agents.state)
        return dict(zip(names, found, strict=True))

    def _means(self, group: str, agents: Population, crowd: Crowd) -> dict[str, Array]:
        return {name: agents.mean(x) for name, x in self._expected(group, agents, crowd).items()}

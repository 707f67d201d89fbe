"""The equations of a game under every variant, and the means that close them.

A *move* is a drift along an axis or a switch of mode. Its *costate* is what a unit of it changes
the value by: a gradient, or the difference between two modes. The Hamiltonian is the least, over
the controls, of cost + Σ move · costate.

In the social optimum an agent also pays the toll Σ μₐ (φₐ − a), where aggregate a is the mean of
φₐ, and μₐ is the mean derivative by a of the Hamiltonian and of Σ μ φ. That is the optimality
condition of mean-field control (Bensoussan, Frehse and Yam, Mean Field Games and Mean Field Type
Control Theory, 2013). Tolls and the multiplier charge only for what an agent has beyond the mean.
That changes no choice, and leaves the value's mean as the cost without them.
"""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from femcache.problem.calculus import NoRule, derivative
from femcache.problem.definition import Problem
from femcache.problem.formulas import FINAL_TOLL, TOLL, Crowd, Nodes, Position, Values
from femcache.problem.graph import (
    Array,
    Node,
    Program,
    Traced,
    apply,
    degree,
    substituted,
    summands,
    symbol,
    total,
)
from femcache.problem.population import Policy, Population
from femcache.problem.structure import structure_of
from femcache.support.errors import InputError

PRICE = symbol("price")
"""The multiplier, at the time in question."""

SIZE, SQUARE = "size of ", "square of "
"""How the names of further means start: that of a quantity's size, by which its aggregate is
measured, and that of an axis's squared distance from its initial mean."""

_STEP = 1e-5  # of an aggregate, in a toll's differences: truncation against rounding
_WITNESSES = 32  # agents at which a crowd is tried


class Game:
    """The formulas of a problem under its variants. They do not depend on the mesh.

    Attributes:
        coupling: The aggregates that the iteration must find. The rest are outputs.
        usual: Values for all aggregates and tolls, at which the formulas are finite.
        charges, cost: The tolls and the price, and the running cost with them.
        measured: The formulas whose means are taken: quantities, running tolls, and their sizes.
        needs_gradients: Whether those read the costates.
        groups: These and further named formulas, for `Equations` to evaluate.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, structure, formulas = problem, structure_of(problem), problem.formulas
        quantities, terminal = formulas.quantities, formulas.terminal["terminal"]
        # One that reads other aggregates alone follows from their realised values.
        derived = {n: x for n, x in quantities.items() if len(x.names("crowd")) == len(x.reads) > 0}
        taken = {name: x for name, x in quantities.items() if name not in derived}
        running = structure.in_drift | structure.in_costs
        tolled, finally_tolled = self._tolled(running), self._tolled(structure.in_terminal)
        read = running | structure.in_terminal | total(taken.values()).names("crowd")
        read |= total(quantities[name] for name in tolled + finally_tolled).names("crowd")
        read |= {problem.priced} if problem.multiplier or not read else set()
        if any(quantities[name].names("control") for name in finally_tolled):
            raise InputError(
                f'{problem.name}: game.objective = "social" cannot price a terminal cost that '
                "reads a mean of a control, which a planner could set freely at the last instant. "
                "Let it read means of the state."
            )
        self.needs_gradients = bool(structure.in_drift & set(tolled))

        cost = total(formulas.costs.values())
        self.charges = self._charges(TOLL, tolled)
        self.cost = total([cost, self.charges])
        moving = [move for move, node in formulas.moves.items() if node.names("crowd")]
        earned = (apply(np.multiply, formulas.moves[x], symbol("costate", x)) for x in moving)
        tolls = self._tolls(TOLL, tolled, total([cost, *earned]) if self.needs_gradients else cost)
        final_tolls = self._tolls(FINAL_TOLL, finally_tolled, terminal)
        self.coupling = [*(name for name in quantities if name in read), *tolls, *final_tolls]
        self.usual = {**formulas.crowd, **dict.fromkeys([*tolls, *final_tolls], 0.0)}
        self.measured = self._with_sizes(taken | tolls)
        for name, axis in problem.axes.items():
            self.measured[SQUARE + name] = apply(np.square, Traced(taken[name]) - axis.initial.mean)
        self.groups: dict[str, Nodes] = {
            "measured": {n: x for n, x in self.measured.items() if n not in problem.states},
            "derived": self._with_sizes(derived),
            "final tolls": self._with_sizes(final_tolls),
            "costs": formulas.costs,
            "charged": {"": self.cost},
            "sizes": {"running": _size(cost), "terminal": _size(terminal)},
            "terminal": formulas.terminal,
            "charged terminal": {"": total([terminal, self._charges(FINAL_TOLL, finally_tolled)])},
        }
        self.groups |= {f"noise {n}": {"": node} for n, node in formulas.volatilities.items()}
        # A polynomial is finite for any crowd.
        means = [symbol("crowd", name) for name in quantities]
        delicate = (x for x in (*formulas.running, terminal) if degree(x, means) == np.inf)
        self.groups["delicate"] = dict(enumerate(delicate))
        groups = self.groups
        self.program = functools.cache(lambda group: Program(groups[group].values()))

    def _with_sizes(self, named: Nodes) -> dict[str, Node]:
        varying = (name for name in named if name not in self._problem.states)
        return {**named, **{SIZE + name: apply(np.absolute, named[name]) for name in varying}}

    def _tolled(self, read: set[str]) -> list[str]:
        """Some aggregates and those that they read, as far as a policy can change them."""
        problem, quantities = self._problem, self._problem.formulas.quantities
        for _ in quantities:
            read = read | total(quantities[name] for name in read).names("crowd")
        fixed = problem.states.keys() - set(structure_of(problem).varying) - problem.modes.keys()
        return [name for name in quantities if problem.social and name in read - fixed]

    def _charges(self, prefix: str, names: list[str]) -> Node:
        """What an agent pays for having more of some quantities than the mean."""
        rates = [(name, symbol("crowd", prefix + name)) for name in names]
        rates += [(self._problem.priced, PRICE)] if self._problem.multiplier else []
        quantities = self._problem.formulas.quantities
        excess = {name: Traced(quantities[name]) - symbol("crowd", name) for name, _ in rates}
        return total(apply(np.multiply, rate, excess[name]) for name, rate in rates)

    def _tolls(self, prefix: str, names: list[str], cost: Node) -> dict[str, Node]:
        """The formulas whose means are the tolls on some aggregates."""
        quantities = self._problem.formulas.quantities
        passed_on = (apply(np.multiply, symbol("crowd", prefix + n), quantities[n]) for n in names)
        whole = total([cost, *passed_on])
        return {prefix + name: self._derivative(whole, name) for name in names}

    def _derivative(self, cost: Node, name: str) -> Node:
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
        """A cost's central difference by an aggregate, within its range and on its side of 0."""
        mean, formulas = Traced(symbol("crowd", name)), self._problem.formulas
        ends: dict[str, tuple[Any, Any]] = dict(self._problem.ranges)
        ends |= {key: (formulas.lows[key], formulas.highs[key]) for key in formulas.lows}
        least = 1e-2 * _STEP * (abs(formulas.crowd[name]) or 1.0)
        step = np.maximum(_STEP * np.abs(mean), least)
        below, above = mean - step * ((mean < 0) | (mean > step)), mean + step
        if name in ends:
            below, above = ((mean + k * step).clip(*ends[name]) for k in (-1, 1))
        lower, upper = (Traced(substituted(cost, {mean.node: x.node})) for x in (below, above))
        return apply(np.divide, upper - lower, above - below)


def _size(cost: Node) -> Node:
    return total(apply(np.absolute, term) for term in summands(cost))


game_of = functools.lru_cache(8)(Game)


class Equations:
    """A problem's equations on some time levels.

    Args:
        smoothing: The share of its terms' sizes within which a choice counts as a tie.
    """

    def __init__(self, problem: Problem, levels: np.ndarray, smoothing: float) -> None:
        self.problem, self._levels, self.smoothing = problem, levels, smoothing
        self.game, self.structure = game_of(problem), structure_of(problem)
        self._prices = problem.multiplier.rates(levels) if problem.multiplier else None

    def given(self, time: Array, crowd: Crowd) -> dict[Node, Array]:
        """The symbols that are the same for all agents."""
        found = Values(time, crowd={**self.game.usual, **crowd}).by_symbol()
        if self._prices is not None:
            found[PRICE] = self._prices[np.searchsorted(self._levels[1:-1], time, side="right")]
        return found

    def diffusion(self, time: float, state: Position, name: str) -> Array:
        """σ²/2 along an axis."""
        return np.square(self.game.program(f"noise {name}")(Values(time, state).by_symbol())[0]) / 2

    def idle(self, time: float) -> Policy:
        """The controls nearest to 0."""
        return Policy(self.problem.formulas.idle(time), dict.fromkeys(self.structure.speeds, 0.0))

    def terminal(self, state: Position, crowd: Crowd) -> Array:
        """What an agent pays at the horizon."""
        problem = self.problem
        given = Values(problem.horizon, state, {}, {**self.game.usual, **crowd}).by_symbol()
        given[PRICE] = problem.multiplier and problem.multiplier.final
        return self.game.program("charged terminal")(given)[0]

    def unusable(self, times: np.ndarray, crowds: Crowd) -> np.ndarray:
        """At which of some times a formula is not finite for the crowd."""
        found = np.zeros(len(times), bool)
        if self.game.groups["delicate"]:
            for values in self.game.program("delicate")(
                self._witnesses | self.given(times, crowds)
            ):
                found |= ~np.isfinite(np.atleast_2d(values)).all(axis=0)
        return found

    def blame(self, times: np.ndarray, crowds: Crowd) -> InputError:
        """The error for crowds that are `unusable`. It names the aggregates that make them so."""
        step, usual = int(self.unusable(times, crowds).argmax()), self.game.usual
        crowd = {name: crowds[name][step] for name in self.game.coupling}
        alone = [n for n, x in crowd.items() if self.unusable(times[[step]], {**usual, n: x}).any()]
        means = " and ".join(f"{name} = {crowd[name]:.4g}" for name in alone or crowd)
        return InputError(
            f"{self.problem.name}: a formula overflows or is NaN where the crowd has {means}, "
            "which the population reaches. Guard the formula, or narrow the ranges."
        )

    def measure(self, agents: Population) -> dict[str, Array]:
        """The means that `Game.measured` names."""
        own = self.problem.formulas.quantities.keys() - self.problem.formulas.lows.keys()
        found = self._expected("measured", agents, agents.faced)
        return agents.means | {
            name: (agents.signed_mean if name in own else agents.mean)(x)
            for name, x in found.items()
        }

    def completed(self, times: Array, means: Crowd) -> dict[str, Array]:
        """Measured means, with those that follow from them, and controls kept to their ranges."""
        bounds = self.problem.formulas.bounds(times)
        found = {**means, **{name: np.clip(means[name], *ends) for name, ends in bounds.items()}}
        derived = self.game.program("derived")(self.given(times, found))
        found |= dict(zip(self.game.groups["derived"], derived, strict=True))
        return {name: found[name] for name in (*self.problem.formulas.quantities, *found)}

    def measure_final(self, agents: Population) -> dict[str, Array]:
        """The tolls at the horizon, if there are any."""
        return self._means("final tolls", agents._replace(time=self.problem.horizon), agents.faced)

    def running_mean(self, agents: Population, crowd: Crowd) -> float:
        """The mean running cost against a crowd, with any toll."""
        return float(self._means("charged", agents, crowd)[""])

    def terminal_mean(self, agents: Population) -> float:
        """The mean terminal cost of the population at the horizon, without a toll."""
        return float(self._means("terminal", agents, agents.faced)["terminal"])

    def itemise(self, agents: Population) -> dict[str, Array]:
        """The mean of each of the named running costs."""
        return self._means("costs", agents, agents.faced)

    def cost_size(self, weights: np.ndarray, times: np.ndarray, crowds: Crowd) -> float:
        """How large the cost would be if its terms did not cancel, and nobody moved.

        Args:
            weights: What the running cost at each of the times counts for.
        """
        problem, some = self.problem, slice(None, None, max(len(times) // 64, 1))
        state, random = dict(problem.sample(_WITNESSES).state), np.random.default_rng(0)
        for name, axis in problem.axes.items():
            state[name] = random.normal(*axis.initial, (_WITNESSES, 1)).clip(*axis.range)
        crowd = {name: row[some] for name, row in crowds.items()}
        control = {name: crowd[name] for name in problem.formulas.lows}
        given = Values(0.0, state, control).by_symbol() | self.given(times[some], crowd)
        running, terminal = (np.nanmean(x) for x in self.game.program("sizes")(given))
        return float(
            running * weights.sum() + terminal * np.exp(-problem.discount * problem.horizon)
        )

    @functools.cached_property
    def _witnesses(self) -> dict[Node, Array]:
        sample = self.problem.sample(_WITNESSES)
        return sample._replace(control=self.problem.formulas.idle(self._levels[0])).by_symbol()

    def _expected(self, group: str, agents: Population, crowd: Crowd) -> dict[str, Array]:
        names: Iterable[str] = self.game.groups[group]
        given = self.given(agents.time, crowd)
        found = agents.policy.expected(self.game.program(group), given, agents.state)
        return dict(zip(names, found, strict=True))

    def _means(self, group: str, agents: Population, crowd: Crowd) -> dict[str, Array]:
        return {name: agents.mean(x) for name, x in self._expected(group, agents, crowd).items()}

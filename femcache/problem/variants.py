"""The formulas of a game under its variants, and the aggregates that close it.

A *move* is a drift along an axis or a jump. Its *costate* is what a unit of it changes the value
by: a gradient, or the difference between the jump's ends. The Hamiltonian is the least, over the
controls, of cost + Σ move · costate.

In the social optimum an agent also pays the toll Σ μₐ (φₐ − a), where aggregate a is the mean of
φₐ, and μₐ is the mean derivative by a of the Hamiltonian and of Σ μ φ. That is the optimality
condition of mean-field control (Bensoussan, Frehse and Yam, Mean Field Games and Mean Field Type
Control Theory, 2013). Tolls and the multiplier charge only for what an agent has beyond the mean.
That changes no choice, and leaves the value's mean as the cost without them.

The toll on a field is that derivative carried back by the field's adjoint, which makes it a field
of the same kind. It is charged in full, as are all tolls where agents can leave, because there a
rebate would pay them to stay. What that adds to the value's mean is measured, and taken off.
"""

import functools
from collections.abc import Container, Iterator
from typing import Any

import numpy as np

from femcache.problem.calculus import NoRule, derivative
from femcache.problem.corners import along_corners, jumps_across_controls
from femcache.problem.definition import Problem
from femcache.problem.formulas import FINAL_TOLL, TOLL, Nodes
from femcache.problem.graph import (
    ONE,
    Node,
    Program,
    Traced,
    aggregate,
    apply,
    degree,
    substituted,
    summands,
    symbol,
    total,
)
from femcache.problem.structure import structure_of
from femcache.support.errors import InputError

PRICE = symbol("price")
"""The multiplier, at the time in question."""

SIZE, SQUARE, FELT, BASE = "size of ", "square of ", "field ", "base of "
"""How the names of further aggregates start: the mean size of a quantity, by which its aggregate is
measured; the mean of an axis's squared distance from its initial mean; the mean of what agents read
of a field; and the masses among which a conditional field is a mean."""

MASS, CHARGED, FINALLY_CHARGED = "remaining mass", "charged tolls", "charged final tolls"
"""The share that no wall has absorbed, and the means of the tolls that are charged in full."""

_STEP = 1e-5  # of an aggregate, in a toll's differences: truncation against rounding


class Game:
    """The formulas of a problem under its variants. They do not depend on the mesh.

    Attributes:
        coupling: The aggregates that the iteration must find. The rest are outputs.
        uncoupled: Whether no formula reads any of them, so that one response is the answer.
        tolled: Those that a planner prices.
        recursive: The aggregates that read themselves, directly or through others, and their tolls.
        usual: Values for all aggregates and tolls, at which the formulas are finite.
        charges, cost: The tolls and the price, and the running cost with them.
        fields, kernels: The agent's, and those of the tolls.
        measured: The formulas whose means are taken: quantities, running tolls, and their sizes.
        relative: The quantities that compare the last axis with the crowd, and their sizes. They
            are measured after the rest, against the means that the population really has. Against
            assumed ones, a ratio of two of them could be far beyond any that occurs.
        deposited: The measured formulas that are shared among the points of a field, with its name.
        needs_gradients: Whether those read the costates.
        groups: These and further named formulas, for `Equations` to evaluate.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, structure, formulas = problem, structure_of(problem), problem.formulas
        quantities, terminal = formulas.quantities, formulas.terminal["terminal"]
        self.fields, self.kernels = dict(formulas.fields), dict(formulas.kernels)
        derived = self._derived(quantities)
        taken = {name: x for name, x in quantities.items() if name not in derived}
        running = structure.in_drift | structure.in_costs
        tolled, finally_tolled = self._tolled(running), self._tolled(structure.in_terminal)
        self._require_priced(finally_tolled)
        self.tolled = [*tolled, *finally_tolled]
        read = running | structure.in_terminal | self.fields.keys()
        reading = [
            *taken.values(),
            *problem.rule,
            *(quantities[n] for n in tolled + finally_tolled),
        ]
        read |= total(reading).names("crowd")
        self.uncoupled = not read
        read |= {problem.priced} if problem.multiplier or not read else set()
        cornered = total(structure.corners).names("crowd")
        self.needs_gradients = bool((structure.in_drift | cornered) & set(tolled))

        cost = total(formulas.costs.values())
        moving = [move for move, node in formulas.moves.items() if node.names("crowd")]
        moving += [move for move in structure.steered if cornered and move not in moving]
        earned = (apply(np.multiply, formulas.moves[x], symbol("costate", x)) for x in moving)
        tolls = self._tolls(TOLL, tolled, total([cost, *earned]) if self.needs_gradients else cost)
        final_tolls = self._tolls(FINAL_TOLL, finally_tolled, terminal)
        self.charges, in_full = self._charges(TOLL, tolled, CHARGED)
        final_charges, finally_in_full = self._charges(FINAL_TOLL, finally_tolled, FINALLY_CHARGED)
        self.cost = total([cost, self.charges])
        if len(formulas.lows) > 2 and jumps_across_controls([self.cost, *formulas.moves.values()]):
            raise InputError(
                f"{problem.name}: with three controls, no comparison may read two of them, as the "
                "best could then be missed. Write a limit as a steep np.maximum(u + v - 1, 0)."
            )
        self.coupling = [*(name for name in quantities if name in read), *tolls, *final_tolls]
        circular = [n for n, x in quantities.items() if n in _reached(quantities, x.names("crowd"))]
        self.recursive = {prefix + name for name in circular for prefix in ("", TOLL, FINAL_TOLL)}
        self.usual = {**formulas.crowd, **dict.fromkeys([*tolls, *final_tolls], 0.0)}

        # The toll on a mean that only derived quantities read is derived too.
        derived = self._derived({**quantities, **tolls}, {TOLL + name for name in running})
        tolls = {name: x for name, x in tolls.items() if name not in derived}
        felt = {FELT + name: self.read(name) for name in formulas.fields}
        relative = {name: x for name, x in taken.items() if self._is_relative(name)}
        taken = {name: x for name, x in taken.items() if name not in relative}
        self.relative = self._with_sizes(relative)
        self.measured = self._with_sizes(taken | tolls | felt) | in_full | self._spreads()
        self.deposited = {
            prefix + name: name
            for name, field in self.fields.items()
            for prefix in ("", BASE)[: 1 + (field.kind == "conditional")]
        }
        plain = {n for n in problem.states if self.measured[n] is quantities[n]}
        self.groups: dict[str, Nodes] = {
            "measured": {n: x for n, x in self.measured.items() if n not in plain},
            "relative": self.relative,
            "derived": self._with_sizes(derived),
            "final tolls": self._with_sizes(final_tolls) | finally_in_full,
            "costs": formulas.costs,
            "charged": {"": self.cost},
            "totals": {"running": cost, "terminal": terminal},
            "sizes": {"running": _size(cost), "terminal": _size(terminal)},
            "terminal": formulas.terminal,
            "charged terminal": {"": total([terminal, final_charges])},
            "exit": formulas.exits,
            "targets": formulas.targets,
        }
        self.groups |= {f"field {name}": {"": self.read(name)} for name in formulas.fields}
        self.groups |= {f"noise {n}": {"": node} for n, node in formulas.volatilities.items()}
        # A polynomial is finite for any crowd.
        means = [symbol("crowd", name) for name in quantities]
        delicate = (
            x for x in (*formulas.running, *problem.rule, terminal) if degree(x, means) == np.inf
        )
        self.groups["delicate"] = dict(enumerate([*delicate, *self._roots_of_rates()]))
        groups = self.groups
        self.program = functools.cache(lambda group: Program(groups[group].values()))

    def _roots_of_rates(self) -> Iterator[Node]:
        """Formulas that are NaN for a crowd under which the rate of a jump can be negative."""
        formulas = self._problem.formulas
        rates = (formulas.moves[jump] for jump in structure_of(self._problem).jumps)
        for rate in (rate for rate in rates if rate.names("crowd")):
            for ends in (formulas.lows, formulas.highs):
                controls = {symbol("control", name): end for name, end in ends.items()}
                yield apply(np.sqrt, substituted(rate, controls))

    def read(self, name: str) -> Node:
        """What an agent reads as an aggregate."""
        return aggregate(name, self.fields[name].axes if name in self.fields else ())

    def _derived(self, named: Nodes, kept: Container[str] = ()) -> dict[str, Node]:
        """Those of some formulas that read only measured means, and so follow from them."""
        problem = self._problem
        own = ((name, x) for name, x in named.items() if name not in kept)
        common = {n: x for n, x in own if len(x.names("crowd")) == len(x.reads) > 0}
        return {
            name: x
            for name, x in common.items()
            if not (problem.absorbs or name in self.fields or x.names("crowd") & common.keys())
        }

    def _is_relative(self, name: str) -> bool:
        problem, quantity = self._problem, self._problem.formulas.quantities[name]
        means = quantity.names("crowd")
        alone = quantity.names("state") == {problem.last} and not quantity.names("control")
        return bool(alone and means & problem.states.keys() and not {name, *means} & {*self.fields})

    def _with_sizes(self, named: Nodes) -> dict[str, Node]:
        """With the sizes of the means among them, and the bases of the conditional fields."""
        means = (n for n in named if n not in self._problem.states and n not in self.fields)
        bases = (n for n, x in self.fields.items() if n in named and x.kind == "conditional")
        sizes = {SIZE + name: apply(np.absolute, named[name]) for name in means}
        return {**named, **sizes, **{BASE + name: ONE for name in bases}}

    def _spreads(self) -> dict[str, Node]:
        """What the standard deviations follow from."""
        found = {MASS: ONE} if self._problem.absorbs else {}
        for name, axis in self._problem.axes.items():
            x, (low, high) = Traced(symbol("state", name)), axis.range
            distance = x - axis.initial.mean
            if axis.periodic:  # that along the chord; and the seam lies at both ends
                distance = axis.span / np.pi * np.sin(np.pi / axis.span * distance)
                found[name] = apply(np.where, x == low, (low + high) / 2, x)
            found[SQUARE + name] = apply(np.square, distance)
        return found

    def _tolled(self, read: set[str]) -> list[str]:
        """Some aggregates and those that they read, as far as a policy can change them."""
        problem, quantities = self._problem, self._problem.formulas.quantities
        if not problem.social:
            return []
        moved = {*structure_of(problem).varying, *(axis for _, axis in problem.formulas.targets)}
        fixed = set() if problem.absorbs else problem.states.keys() - moved - problem.modes.keys()
        return [name for name in quantities if name in _reached(quantities, read) - fixed]

    def _require_priced(self, finally_tolled: list[str]) -> None:
        """Refuse a social optimum whose tolls are not known."""
        problem, formulas = self._problem, self._problem.formulas
        subject = f'{problem.name}: game.objective = "social" cannot price'
        if any(formulas.quantities[name].names("control") for name in finally_tolled):
            raise InputError(
                f"{subject} a terminal cost that reads a mean of a control, which a planner could "
                "set freely at the last instant. Let it read means of the state."
            )
        ends = total([*formulas.targets.values(), *formulas.exits.values()])
        if problem.social and ends.names("crowd"):
            raise InputError(
                f"{subject} an exit_cost, or the end of a jump, that reads the crowd. Let only the "
                "running costs, the drifts and the rates read it."
            )

    def _charges(self, prefix: str, names: list[str], key: str) -> tuple[Node, dict[str, Node]]:
        """What an agent pays for some quantities; and under a key, any part that has no rebate."""
        problem, charges, in_full = self._problem, [], []
        rates = [(name, self.read(prefix + name)) for name in names]
        for name, rate in [*rates, *[(problem.priced, PRICE)] * bool(problem.multiplier)]:
            kind = self.fields[name].kind if name in self.fields else "mean"
            rebated = kind == "conditional" or (kind == "mean" and not problem.absorbs)
            amount = Traced(problem.formulas.quantities[name])
            charges.append(
                apply(np.multiply, rate, amount - self.read(name) if rebated else amount)
            )
            in_full += [] if rebated else charges[-1:]
        return total(charges), {key: total(in_full)} if in_full else {}

    def _tolls(self, prefix: str, names: list[str], cost: Node) -> dict[str, Node]:
        """The quantities of the tolls on some aggregates. Those on fields join `fields`."""
        for name in (name for name in names if name in self.fields):
            self.fields[prefix + name] = self.fields[name]
            if kernel := self.kernels.get(name):
                pairs = [(symbol("state", x), symbol("there", x)) for x in self.fields[name].axes]
                swapped = dict(pairs) | {there: here for here, there in pairs}
                self.kernels[prefix + name] = substituted(kernel, swapped)
        quantities = self._problem.formulas.quantities
        passed_on = (apply(np.multiply, self.read(prefix + n), quantities[n]) for n in names)
        whole = total([cost, *passed_on])
        return {prefix + name: self._derivative(whole, name) for name in names}

    def _derivative(self, cost: Node, name: str) -> Node:
        """A cost's derivative by an aggregate; a difference where that is unknown or infinite."""
        mean, formulas = symbol("crowd", name), self._problem.formulas
        try:
            exact = total([derivative(cost, mean), *along_corners(cost, mean, formulas)])
        except NoRule:
            return self._difference(cost, name)
        if degree(cost, [mean]) < np.inf:
            return exact
        finite = np.abs(Traced(exact)) < np.inf
        return apply(np.where, finite, exact, self._difference(cost, name))

    def _difference(self, cost: Node, name: str) -> Node:
        """A cost's central difference by an aggregate, within its range and on its side of 0."""
        mean, formulas = Traced(self.read(name)), self._problem.formulas
        ends: dict[str, tuple[Any, Any]] = dict(self._problem.ranges)
        ends |= {key: (formulas.lows[key], formulas.highs[key]) for key in formulas.lows}
        least = 1e-2 * _STEP * (abs(formulas.crowd[name]) or 1.0)
        step = np.maximum(_STEP * np.abs(mean), least)
        below, above = mean - step * ((mean < 0) | (mean > step)), mean + step
        if name in ends and not self._problem.absorbs:
            below, above = ((mean + k * step).clip(*ends[name]) for k in (-1, 1))
        moved = ({symbol("crowd", name): x.node} for x in (below, above))
        lower, upper = (Traced(substituted(cost, each)) for each in moved)
        return apply(np.divide, upper - lower, above - below)


def _reached(quantities: Nodes, names: set[str]) -> set[str]:
    """Some aggregates, with all that their quantities read in turn."""
    while further := total(quantities[name] for name in names).names("crowd") - names:
        names = names | further
    return names


def _size(cost: Node) -> Node:
    return total(apply(np.absolute, term) for term in summands(cost))


game_of = functools.lru_cache(8)(Game)

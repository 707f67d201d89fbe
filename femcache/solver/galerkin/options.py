"""What agents choose at some points. So one compiled form serves every agent."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from femcache.problem.agent import Array, Crowd, Position
from femcache.problem.equations import Equations
from femcache.problem.formulas import Move
from femcache.problem.general import GeneralEquations, Policy
from femcache.solver.control.hamiltonian import boundary_hamiltonian
from femcache.solver.control.kernels import Kernels, Outcome
from femcache.solver.game import control_fields

type Costates = Mapping[Move, np.ndarray]


class Group(NamedTuple):
    """A share of the agents at each point, what they do, and the costates for the tolls."""

    share: Array
    control: Mapping[str, np.ndarray]
    costates: Mapping[Move, np.ndarray]


class Choice(NamedTuple):
    """The best that agents can do. `cost` and `moves` are means over them."""

    cost: Array
    """With the penalty."""
    penalty: Array
    moves: Mapping[Move, Array]
    groups: Callable[[], list[Group]]


class AffineOptions:
    """The choices of an affine agent at some points.

    Args:
        outward: By axis, the direction of its wall at each point, or else 0.
    """

    def __init__(self, equations: Equations, state: Position, outward: Mapping[str, Array]) -> None:
        self._equations, self._state, self._outward = equations, state, outward
        self._axis, self._priced = equations.problem.controlled, equations.needs_gradients

    def face(self, time: float, crowd: Crowd) -> None:
        """Take a time and its crowd."""
        self._terms = self._equations.terms(time, self._state, crowd)
        cost, constrained = self._terms.cost, self._equations.problem.controlled_axis.constrained
        self._at_wall = boundary_hamiltonian(cost.cost, cost.minimiser, constrained)

    def best(self, costates: Costates, walled: bool = False) -> Choice:
        """The best choice, as if there were no walls, or else at points that are all on one."""
        (base, gain, low, high, cost, toll, rest), gradient = self._terms, costates[self._axis]
        if walled:
            rows = base, gain, low, high, toll
            wall = self._at_wall(rows, cost.coefficients, gradient, self._outward[self._axis])
            groups = [
                self._group(1 - wall.share, wall.waiting, 0 * gradient),
                self._group(wall.share, wall.leaving, gradient * (wall.drift != 0)),
            ]
            return Choice(
                wall.cost + wall.penalty + rest, wall.penalty, {self._axis: wall.drift}, groups.copy
            )
        control = cost.minimiser(gain * gradient + toll, *cost.coefficients)
        control = np.minimum(np.maximum(control, low), high)
        groups = [self._group(1.0, control, gradient)]
        return Choice(
            self._terms.effort(control) + rest,
            0.0,
            {self._axis: base + gain * control},
            groups.copy,
        )

    def fields(self, costates: Costates) -> dict[str, np.ndarray]:
        """The mean control to store, at points of which some are on walls."""
        walled, free = (
            sum(group.share * group.control["control"] for group in self.best(costates, x).groups())
            for x in (True, False)
        )
        return {"control": np.where(self._outward[self._axis], walled, free)}

    def _group(self, share: Array, control: np.ndarray, gradient: np.ndarray) -> Group:
        return Group(share, {"control": control}, {self._axis: gradient} if self._priced else {})


class GeneralOptions:
    """The choices of a general agent at some points, as its kernels find them."""

    def __init__(
        self, equations: GeneralEquations, state: Position, outward: Mapping[str, Array]
    ) -> None:
        self._kernels = Kernels(equations, state, equations.structure.varying, outward)

    def face(self, time: float, crowd: Crowd) -> None:
        self._tables = self._kernels.tabulate(time, crowd)

    def best(self, costates: Costates, walled: bool = False) -> Choice:
        outcome = Outcome(self._kernels, costates)
        penalty = self._kernels.choose(self._tables, costates, {}, outcome, walled)
        groups = partial(_groups, self._kernels.read())
        return Choice(outcome.cost + penalty, penalty, outcome.moves, groups)

    def fields(self, costates: Costates) -> dict[str, np.ndarray]:
        self.best(costates, walled=True)
        return control_fields(self._kernels.read())


def _groups(policy: Policy) -> list[Group]:
    """Always two, so that the stages of a step have the same points."""
    control = {name: x.copy() for name, x in policy.control.items()}
    costates = {move: x.copy() for move, x in policy.costates.items()}
    share = np.zeros_like(next(iter(control.values())))
    if few := policy.minority:
        share[few.places] = few.share
        for name, x in control.items():
            x[few.places] = few.control[name]
        for move, x in costates.items():
            x[few.places] = few.costates[move]
    return [Group(1 - share, policy.control, policy.costates), Group(share, control, costates)]


def options_at(
    equations: Equations | GeneralEquations, state: Position, outward: Mapping[str, Array]
) -> AffineOptions | GeneralOptions:
    if isinstance(equations, Equations):
        return AffineOptions(equations, state, outward)
    return GeneralOptions(equations, state, outward)

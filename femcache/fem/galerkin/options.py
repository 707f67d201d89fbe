"""What agents choose at some points, in NumPy, so that one compiled form serves every agent."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from femcache.fem.game import control_fields
from femcache.fem.hamiltonian import boundary_hamiltonian
from femcache.fem.policy import Hamiltonian, best_policy, motion
from femcache.problem.agent import Array, Crowd, Position
from femcache.problem.equations import Equations
from femcache.problem.general import GeneralEquations, Policy
from femcache.problem.structure import Move

type Worths = Mapping[Move, np.ndarray]


class Group(NamedTuple):
    """A share of the agents at each point, what they do, and the worths for the tolls."""

    share: Array
    control: Mapping[str, np.ndarray]
    worths: Mapping[Move, np.ndarray]


class Choice(NamedTuple):
    """The best that agents can do. `cost` and `moves` are means over them."""

    cost: Array
    """With the penalty."""
    penalty: Array
    moves: Mapping[Move, Array]
    groups: Callable[[], list[Group]]


class AffineOptions:
    """Those of an affine agent at one time, against one crowd."""

    def __init__(self, equations: Equations, time: float, state: Position, crowd: Crowd) -> None:
        problem, self._terms = equations.problem, equations.terms(time, state, crowd)
        self._axis, self._priced = problem.controlled, equations.needs_gradients
        cost, constrained = self._terms.cost, problem.controlled_axis.constrained
        self._at_wall = boundary_hamiltonian(cost.cost, cost.minimiser, constrained)

    def best(self, worths: Worths, outward: Mapping[str, np.ndarray]) -> Choice:
        """With `outward`, all points are on a wall of that axis, which lies in that direction."""
        (base, gain, low, high, cost, toll, rest), gradient = self._terms, worths[self._axis]
        if outward:
            rows = base, gain, low, high, toll
            wall = self._at_wall(rows, cost.coefficients, gradient, outward[self._axis])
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

    def fields(self, worths: Worths, outward: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The mean control to store, at points of which some are on walls."""
        walled, free = (
            sum(group.share * group.control["control"] for group in self.best(worths, x).groups())
            for x in (outward, {})
        )
        return {"control": np.where(outward[self._axis], walled, free)}

    def _group(self, share: Array, control: np.ndarray, gradient: np.ndarray) -> Group:
        return Group(share, {"control": control}, {self._axis: gradient} if self._priced else {})


class GeneralOptions:
    """The same for a general agent."""

    def __init__(
        self, equations: GeneralEquations, time: float, state: Position, crowd: Crowd
    ) -> None:
        self._hamiltonian = Hamiltonian(equations, time, crowd, state, equations.structure.varying)

    def best(self, worths: Worths, outward: Mapping[str, np.ndarray]) -> Choice:
        facing, state = self._hamiltonian.facing, self._hamiltonian.state
        policy = best_policy(self._hamiltonian.at(worths), outward)
        cost = policy.expected(lambda agents: {0: sum(facing.costs(agents))}, state)[0]
        moves = motion(policy, facing, state, outward)
        moves = {move: moves.get(move, 0.0) + 0 * policy.penalty for move in worths}
        return Choice(cost + policy.penalty, policy.penalty, moves, partial(_groups, policy))

    def fields(self, worths: Worths, outward: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        policy = best_policy(self._hamiltonian.at(worths), outward)
        return control_fields(policy, self._hamiltonian.state)


def _groups(policy: Policy) -> list[Group]:
    """Always two, so that the stages of a step have the same points."""
    share, worths = 0 * policy.penalty, {move: x.copy() for move, x in policy.worths.items()}
    control = {name: x.copy() for name, x in policy.control.items()}
    if few := policy.minority:
        share[few.places] = few.share
        for name, x in control.items():
            x[few.places] = few.control[name]
        for move, worth in worths.items():
            worth[few.places] *= few.free.get(str(move), 1.0)
    return [Group(1 - share, policy.control, policy.worths), Group(share, control, worths)]


def options_at(
    equations: Equations | GeneralEquations, time: float, state: Position, crowd: Crowd
) -> AffineOptions | GeneralOptions:
    if isinstance(equations, Equations):
        return AffineOptions(equations, time, state, crowd)
    return GeneralOptions(equations, time, state, crowd)

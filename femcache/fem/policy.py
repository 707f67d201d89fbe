"""The best policy of a general agent, given what each move is worth at some points.

With one-sided gradients ∂ₖ⁺v and ∂ₖ⁻v, the upwind Hamiltonian of a drift b is

    b⁺ ∂⁺v − b⁻ ∂⁻v = b · (∂⁺v + ∂⁻v) / 2 + |b| · (∂⁺v − ∂⁻v) / 2

The first factor is the drift's worth, and the second its `Corner`. On a wall, agents wait, leave or
hold still, as in `boundary_hamiltonian`.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np

from femcache.fem import quadratic
from femcache.fem.hamiltonian import leaving_share
from femcache.fem.minimiser import Wells, minimise
from femcache.problem.agent import Array, Crowd, Position
from femcache.problem.definition import Problem
from femcache.problem.general import Acting, Facing, GeneralEquations, Minority, Policy, picked
from femcache.problem.structure import Move
from femcache.support.errors import InputError

_WELLS = 0.125  # of a tie, over which two wells mix: less is nearer to exact, and harder to iterate
_MOST_PRICES = 12  # that are tried for holding still at a wall: its cost's accuracy against time


class Corner(NamedTuple):
    """The Hamiltonian has the term gap · max(|drift|, floor), rounded for Newton's method."""

    gap: Array
    floor: Array
    rounding: float

    def speed(self, drift: Array) -> tuple[Array, Array]:
        """What multiplies the gap, and its derivative by the drift."""
        return quadratic.rounded_speed(drift, self.floor, self.rounding)


class Hamiltonian:
    """The part that depends on the controls, as an `Objective`, once `at` has given it a value.

    Args:
        moves: Those that will have a worth. Any that have a corner come first.
    """

    def __init__(
        self,
        equations: GeneralEquations,
        time: float,
        crowd: Crowd,
        state: Position,
        moves: Sequence[Move],
    ) -> None:
        self.equations, self.facing = equations, equations.facing(time, crowd)
        self.state, self._moves, self._bounds = state, moves, self.facing.agent.controls()
        self.shape = np.broadcast_shapes(*map(np.shape, state.values()))
        self.worths: dict[Move, Array] = {}
        self.corners: dict[Move, Corner] = {}
        self._table, count = None, len(self._bounds)
        if equations.structure.quadratic and moves:
            shares = quadratic.stencil(count).reshape(count, -1, *(1,) * len(self.shape))
            agents = self._acting(shares)
            terms, found = self.facing.costs(agents), self.facing.moves(agents)
            cost = sum(term for term in terms if np.ndim(term) > len(self.shape))
            each = [found.get(move, 0.0) for move in moves]
            self._table = quadratic.fit(count, cost + self.penalty(shares), each, len(self.shape))

    def at(
        self, worths: Mapping[Move, Array], corners: Mapping[Move, Corner] | None = None
    ) -> Self:
        """With other worths for some moves, and with other corners if they are given."""
        other = copy.copy(self)
        other.worths = self.worths | dict(worths)
        other.corners = self.corners if corners is None else dict(corners)
        return other

    def controls(self, shares: Any) -> dict[str, Array]:
        """The controls that lie at some shares of their ranges."""
        pairs = zip(self._bounds.items(), shares, strict=True)
        return {name: np.minimum(low + (high - low) * x, high) for (name, (low, high)), x in pairs}

    def penalty(self, shares: Any) -> Array:
        """A parabola that is 0 at either end makes a linear control continuous in the worths."""
        linear, tie = self.equations.structure.linear, self.equations.tie
        pairs = zip(self._bounds, shares, strict=True)
        return sum(tie / 2 * x * (x - 1) for name, x in pairs if name in linear)

    def drift(self, shares: Any, axis: Move) -> Array:
        return self.facing.moves(self._acting(shares))[axis]

    def __call__(self, shares: Any) -> np.ndarray:
        agents = self._acting(shares)
        terms = [term for term in self.facing.costs(agents) if np.ndim(term) >= np.ndim(shares[0])]
        moves = self.facing.moves(agents) if self.worths else {}
        terms += [moves.get(move, 0.0) * worth for move, worth in self.worths.items()]
        terms += [each.gap * each.speed(moves[axis])[0] for axis, each in self.corners.items()]
        return np.asarray(sum(terms, self.penalty(shares)))

    def take(self, chosen: np.ndarray) -> Self:
        other, shape = copy.copy(self), self.shape
        other.state, other.worths = (picked(x, shape, chosen) for x in (self.state, self.worths))
        other.corners = {
            axis: Corner(**picked(corner._asdict(), shape, chosen))
            for axis, corner in self.corners.items()
        }
        other.shape = chosen.shape
        if (table := self._table) is not None and table[0].size > 1:
            index: Any = np.s_[:, *np.unravel_index(chosen, shape)]
            other._table = np.broadcast_to(table, (len(table), *shape))[index]
        return other

    def wells(self) -> Wells:
        count, table = len(self._bounds), self._table
        if table is None:
            return minimise(self, count)

        def stacked(rows: list[Array], shape: tuple[int, ...] = ()) -> np.ndarray:
            shape = np.broadcast_shapes((1, 1), shape, *map(np.shape, rows))
            table = np.array([np.broadcast_to(row, shape) for row in rows], float)
            return table.reshape(-1, *shape)

        found = quadratic.minimise_quadratic(
            count,
            np.ascontiguousarray(table.reshape(len(table), -1, table.shape[-1])),
            stacked([self.worths[move] for move in self._moves], self.shape),
            stacked([corner.gap for corner in self.corners.values()], self.shape),
            stacked([row for corner in self.corners.values() for row in corner[1:]]),
        )
        if (hard := np.flatnonzero(found.excess == quadratic.UNSOLVED)).size:
            for whole, part in zip(found, minimise(self.take(hard), count), strict=True):
                whole[..., hard] = part
        return found

    def _acting(self, shares: Any) -> Acting:
        return Acting(self.state, self.controls(shares))


class _Mixture(NamedTuple):
    """Two sets of controls, as shares of their ranges, and the share of agents with the second."""

    first: np.ndarray
    second: np.ndarray
    share: np.ndarray
    penalty: np.ndarray


def best_policy(hamiltonian: Hamiltonian, outward: Mapping[str, Array]) -> Policy:
    """Minimise at every point.

    Args:
        hamiltonian: With the inward gradient on a wall, and no corner there.
        outward: By axis, the direction of its wall at each point, or else 0. Where walls meet,
            each is heeded at the gradient that those before it leave, and constrained ones last.
    """
    shape, equations = hamiltonian.shape, hamiltonian.equations
    mixture = _mixed(hamiltonian)
    hamiltonian = hamiltonian.at({axis: np.array(hamiltonian.worths[axis]) for axis in outward})
    costates = _costates(hamiltonian, mixture.first) if equations.needs_gradients else {}
    waits, axes = np.full(mixture.share.shape, -1, np.int8), equations.problem.axes
    order = sorted(outward, key=lambda axis: axes[axis].constrained)
    for number, axis in enumerate(order):
        signs = np.broadcast_to(outward[axis], shape)
        if not (wall := np.flatnonzero(np.broadcast_to(outward[axis] != 0, shape))).size:
            continue
        there = hamiltonian.take(wall)
        # Only where walls meet has an earlier one changed what is best without this one.
        free = _mixed(there) if number else _Mixture(*(array[..., wall] for array in mixture))
        walled, costate, waiting = _at_wall(there, axis, signs.flat[wall], free)
        for whole, part in zip(mixture, walled, strict=True):
            whole[..., wall] = part
        waits[wall] = np.where(waiting, number, -1)
        hamiltonian.worths[axis].flat[wall] = costate * (1 - waiting * walled.share)
        for move in order[: number + 1] if costates else ():
            costates[move].flat[wall] = costate if move == axis else there.worths[move]

    first, second, share, penalty = mixture
    minority = None
    if (places := np.flatnonzero(share != 0)).size:
        second, share = second[:, places], share[places]
        moving = {axis: waits[places] != number for number, axis in enumerate(order)}
        minority = Minority(places, share, hamiltonian.controls(second), moving)
        penalty[places] += share * (
            hamiltonian.penalty(second) - hamiltonian.penalty(first[:, places])
        )
    first = first.reshape(-1, *shape)
    penalty = penalty.reshape(shape)
    penalty += hamiltonian.penalty(first)
    return Policy(hamiltonian.controls(first), costates, minority, penalty)


def _mixed(hamiltonian: Hamiltonian) -> _Mixture:
    """Two wells that nearly tie, with the share that minimises share · excess + penalty."""
    best, second, excess = hamiltonian.wells()
    share, penalty = np.zeros((2, len(excess)))
    tie = _WELLS * hamiltonian.equations.tie
    if (near := np.flatnonzero(excess < tie)).size:
        ends = np.stack([best[:, near], (best[:, near] + second[:, near]) / 2], axis=1)
        least, ridge = hamiltonian.take(near)(ends) + np.zeros((2, near.size))
        # The share must have gone before the ridge has, and with it the second well.
        ties = np.clip(ridge - least, 1e-300, tie)
        share[near] = mixed = (1 - np.minimum(excess[near], ties) / ties) / 2 * (ridge > least)
        penalty[near] = ties * mixed * (mixed - 1)
    return _Mixture(best, second, share, penalty)


def _costates(hamiltonian: Hamiltonian, shares: np.ndarray) -> dict[Move, np.ndarray]:
    """The derivative of the Hamiltonian by each move."""
    shape = hamiltonian.shape
    found = {move: worth + np.zeros(shape) for move, worth in hamiltonian.worths.items()}
    for axis, corner in hamiltonian.corners.items():
        found[axis] += (
            corner.gap * corner.speed(hamiltonian.drift(shares.reshape(-1, *shape), axis))[1]
        )
    return found


def _at_wall(
    unwalled: Hamiltonian, axis: str, outward: np.ndarray, free: _Mixture
) -> tuple[_Mixture, np.ndarray, np.ndarray]:
    """What agents do on one wall, what their drift is worth, and whether the second group waits.

    Leaving is best without the wall, and waiting is best if the drift is lost. Where both go their
    way, agents mix them. Where neither does, or the wall forbids waiting, they hold still.
    """
    gradient = unwalled.worths[axis] + 0 * outward
    push = outward * unwalled.drift(free.first, axis)
    mixture, costate = _Mixture(*map(np.array, free)), gradient.copy()
    waiting, holding = np.zeros(len(push), bool), push > 0
    if unwalled.equations.problem.axes[axis].constrained:
        structure = unwalled.equations.structure
        worth = structure.cost_scale / (structure.reaches.get(axis) or math.inf)
        other = gradient + outward * (np.abs(gradient) + worth)
    else:
        other, stopped = 0 * gradient, unwalled.at({axis: 0.0})
        idle = stopped.wells().best
        waiting = (idle_push := outward * unwalled.drift(idle, axis)) > 0
        holding &= ~waiting
        mixture.second[:, waiting], mixture.share[waiting] = idle[:, waiting], 1.0
        mixture.penalty[waiting] = 0.0
        if (torn := np.flatnonzero(waiting & (push < 0))).size:
            part, wait, leave = stopped.take(torn), idle[:, torn], free.first[:, torn]
            still = wait + (leave - wait) * idle_push[torn] / (idle_push - push)[torn]
            ways = np.stack([wait, still, leave], axis=1)
            staying, resting, going = part(ways) + np.zeros(ways.shape[1:])
            going += (outward * push * gradient)[torn]
            share, mixture.penalty[torn] = leaving_share(staying, going, resting)
            mixture.share[torn] = 1 - share
    if (held := np.flatnonzero(holding)).size:
        start = gradient[held], push[held], free.first[:, held]
        found, costate[held] = _hold(unwalled.take(held), axis, outward[held], start, other[held])
        for whole, part_of in zip(mixture, found, strict=True):
            whole[..., held] = part_of
    return mixture, costate, waiting


def _hold(
    hamiltonian: Hamiltonian,
    axis: str,
    outward: np.ndarray,
    start: tuple[np.ndarray, ...],
    price: np.ndarray,
) -> tuple[_Mixture, np.ndarray]:
    """The cheapest mixture without drift along an axis, and the worth at which it is the best.

    That worth is a Lagrange multiplier. It is found by the Illinois method (Dowell and Jarratt, BIT
    11, 1971), and agents mix the two ends of the bracket. So the cost need not be convex.

    Args:
        start: A worth, the outward drift that it leads to, and the controls.
        price: The worth to try first. If the drift is still outward, those beyond it are tried.
    """
    out, inward, first = np.vstack(start), np.vstack(start), start[0]
    weights, last = np.ones((2, len(price))), np.zeros(len(price), bool)
    small = 1e-12 * hamiltonian.equations.structure.speeds[axis]
    for _ in range(_MOST_PRICES):
        shares = hamiltonian.at({axis: price}).wells().best
        tried = np.vstack([price, outward * hamiltonian.drift(shares, axis), shares])
        open_, turned = inward[1] > small, tried[1] <= small
        out, inward = np.where(turned, out, tried), np.where(turned | open_, tried, inward)
        halved = np.where((turned == last) & ~open_, 0.5, 1.0)
        weights = np.where([turned, ~turned], weights * halved, 1.0)
        if np.all(np.abs(tried[1]) <= small):
            break
        pulls, last = (weights[0] * out[1], weights[1] * inward[1]), turned
        between = out[0] + (inward[0] - out[0]) * pulls[0] / np.maximum(pulls[0] - pulls[1], small)
        price = np.where(inward[1] > small, first + 8 * (price - first), between)
        price = np.where(np.abs(tried[1]) <= small, tried[0], price)
    # Where no control holds still, the agents do what they can, and the wall takes the rest.
    share = np.where(inward[1] < -small, inward[1] / np.minimum(inward[1] - out[1], -small), 0.0)
    costate = np.where(inward[1] > small, 0.0, inward[0] + share * (out[0] - inward[0]))
    return _Mixture(inward[2:], out[2:], share, 0 * share), costate


def switch_worth(
    value: np.ndarray, modes: Sequence[float], switch: tuple[float, float]
) -> np.ndarray:
    """The value where a switch leads, less a field's own. The modes are the fastest index."""
    by_mode = value.reshape(-1, len(modes))
    return np.asarray(by_mode[:, modes.index(switch[1]), None] - by_mode).reshape(value.shape)


def motion(
    policy: Policy, facing: Facing, state: Position, outward: Mapping[str, Array]
) -> dict[Move, Array]:
    """The mean of each move under a policy. A wall stops the drift into it."""
    moves = policy.expected(facing.moves, state)
    return moves | {axis: moves[axis] * (moves[axis] * sign <= 0) for axis, sign in outward.items()}


def opposed_drifts(
    policy: Policy, facing: Facing, state: Position, outward: Mapping[str, Array]
) -> dict[str, np.ndarray]:
    """Off the walls, the drift up and down that cancels in `motion`, for the axes that have any."""
    if policy.minority is None:
        return {}
    places, share, second, _ = policy.minority
    shape, found = np.shape(next(iter(policy.control.values()))), {}
    there, signs, first = (picked(x, shape, places) for x in (state, outward, policy.control))
    most, few = (facing.moves(Acting(there, control)) for control in (first, second))
    for axis, sign in signs.items():
        if np.any(torn := (most[axis] * few[axis] < 0) & (sign == 0)):
            found[axis] = np.zeros(shape)
            cancelled = np.minimum((1 - share) * np.abs(most[axis]), share * np.abs(few[axis]))
            found[axis].flat[places] = torn * cancelled
    return found


def require_rates(problem: Problem, comm: MPI.Intracomm, moves: Mapping[Any, Array]) -> None:
    """Refuse a negative rate of switching. Every rank calls this."""
    rates = [np.min(x, initial=0.0) for move, x in moves.items() if not isinstance(move, str)]
    if problem.modes and comm.allreduce(min(rates, default=0.0), MPI.MIN) < 0:
        raise InputError(
            f"{problem.name}: a rate of switches is negative during the solve. Keep it at 0 or "
            "above for every crowd, with np.maximum if need be."
        )

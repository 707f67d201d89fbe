"""The Hamiltonian of an affine agent: the least, over its controls, of cost + drift · gradient.

Inside the domain it is Godunov's upwind Hamiltonian (Bardi and Osher, SIAM J. Math. Anal. 22,
1991), which is minimised once over the controls that move up and once over those that move down.
On a wall, the drift into it is lost, or is forbidden as a state constraint (Soner, SIAM J. Control
Optim. 24, 1986). The functions here make elementwise ones, which Numba compiles into kernels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from femcache.problem.agent import Array
from femcache.problem.control import ControlCost
from femcache.support.jit import inline

type Function = Callable[..., Any]

BASE, GAIN, LOW, HIGH, TOLL, COST = range(6)
"""The rows of a table of `Terms`. The coefficients of the control's cost are the last ones."""

# All agents leave a wall once that gains this share of what waiting there saves. Smaller is nearer
# to the exact answer, and harder on the iteration.
_REGULARISATION = 0.25


class Mixture(NamedTuple):
    """What agents do at a wall, where their density has an atom: some leave, and the rest wait."""

    waiting: Array
    leaving: Array
    share: Array
    drift: Array
    """The mean drift, less what the wall stops."""
    cost: Array
    """The mean cost of the two controls."""
    penalty: Array
    """The cost of the regularisation: with it, the share minimises the Hamiltonian."""
    least: Array
    """The Hamiltonian of the better of the two controls."""


@inline
def leaving_share(waiting: Array, leaving: Array, resting: Array) -> tuple[Array, Array]:
    """The share of a boundary atom that leaves, and its penalty, from the choices' Hamiltonians.

    A wall stops the drift for free, so an agent either waits there or leaves at speed, and in
    equilibrium a crowd often leaves bit by bit. This makes that continuous in the gradient.
    """
    width = _REGULARISATION * np.maximum(resting - waiting, 0.0)
    share = np.minimum(np.maximum(waiting - leaving, 0.0), width + 1e-300) / (width + 1e-300)
    return share, width * share**2 / 2


def boundary_hamiltonian(cost: Function, minimiser: Function, constrained: bool) -> Function:
    """The `Mixture` at a wall, for numbers or arrays. At a `constrained` one, waiting is resting.

    The function takes the first five rows of a table as a tuple, the coefficients of the cost, the
    gradient, and the sign of the wall's outward direction.
    """

    def at_wall(rows: Any, coefficients: Any, gradient: Array, outward: Array) -> Mixture:
        base, gain, low, high, toll = rows
        # Times this sign, a greater control pushes harder into the wall.
        sign = outward * (1.0 - 2.0 * (gain < 0))
        resting = sign * np.minimum(np.maximum(-base / (gain + 1e-100 * (gain == 0)), low), high)
        cheapest = np.minimum(np.maximum(minimiser(toll + 0 * gradient, *coefficients), low), high)
        free = np.minimum(np.maximum(minimiser(gain * gradient + toll, *coefficients), low), high)
        wait = sign * (resting if constrained else np.maximum(sign * cheapest, resting))
        leave, rest = sign * np.minimum(sign * free, resting), sign * resting

        slow = outward * np.minimum(outward * (base + gain * rest), 0.0)
        fast = outward * np.minimum(outward * (base + gain * leave), 0.0)
        slowest = outward * np.minimum(outward * (base + gain * wait), 0.0)
        staying = cost(wait, *coefficients) + toll * wait
        going = cost(leave, *coefficients) + toll * leave
        waiting, leaving = staying + slowest * gradient, going + fast * gradient
        still = cost(rest, *coefficients) + toll * rest + slow * gradient
        share, penalty = leaving_share(waiting, leaving, still)
        drift, paid = slowest + share * (fast - slowest), staying + share * (going - staying)
        return Mixture(wait, leave, share, drift, paid, penalty, np.minimum(waiting, leaving))

    return at_wall


def hamiltonian(family: type[ControlCost], count: int, follow: bool) -> Function:
    """The Hamiltonian and the control, from (table, j, i, above, below, given control).

    (j, i) places the vertex in the table. `above` and `below` are the one-sided gradients, and at a
    wall the outward one must be 0. With `follow`, the given control is evaluated.
    """
    total, choices = hamiltonian_parts(family, count)

    def at_vertex(table: Any, j: int, i: int, above: float, below: float, given: float) -> Any:
        if follow:
            return total(table, j, i, above, below, given), given
        up, still, down = choices(table, j, i, above, below)
        rest = total(table, j, i, above, below, still)
        gain_up = max(rest - total(table, j, i, above, below, up), 0.0)
        gain_down = max(rest - total(table, j, i, above, below, down), 0.0)
        # Both ways beat resting only where the value has a kink within this vertex's cell.
        # Sharing its mass between them makes the answer continuous in the aggregates, which the
        # iteration needs. A wall holds mass for long, so sharing there would bias it.
        share = gain_up / (gain_up + gain_down + 1e-300)
        if above * below == 0:
            share = 1.0 if gain_up > gain_down else 0.0
        return rest - max(gain_up, gain_down), down + share * (up - down)

    return inline(at_vertex)


def wall_hamiltonian(
    family: type[ControlCost], count: int, follow: bool, constrained: bool
) -> Function:
    """As `hamiltonian`, on a wall. A last argument says whether that is the lower one.

    The mean control does not describe a `Mixture`, so here a control is a triple: the mean control,
    the mean drift, and the mean cost less the cost of the mean control.
    """
    total, _ = hamiltonian_parts(family, count)
    cost, minimiser, read = map(inline, (family.cost, family.minimiser, _READERS[count - 1]))
    mix = inline(boundary_hamiltonian(cost, minimiser, constrained))

    def at_wall(
        table: Any, j: int, i: int, above: float, below: float, given: Any, lower: bool
    ) -> Any:
        if follow:
            control, drift, surplus = given
            return total(table, j, i, 0.0, 0.0, control) + surplus + drift * (above + below), given
        motion = table[BASE, j, i], table[GAIN, j, i]
        rows = (*motion, table[LOW, j, i], table[HIGH, j, i], table[TOLL, j, i])
        mixed = mix(rows, read(table, j, i), above + below, -1.0 if lower else 1.0)
        control = mixed.waiting + mixed.share * (mixed.leaving - mixed.waiting)
        surplus = mixed.cost - total(table, j, i, 0.0, 0.0, control)
        return mixed.least, (control, mixed.drift, surplus)

    return inline(at_wall)


def hamiltonian_parts(family: type[ControlCost], count: int) -> tuple[Function, Function]:
    """The two halves of `hamiltonian`. Where only one choice moves, it is the best control."""
    cost, minimiser, read = map(inline, (family.cost, family.minimiser, _READERS[count - 1]))

    def total(table: Any, j: int, i: int, above: float, below: float, control: float) -> Any:
        """The cost of a control plus the change of value that it brings."""
        drift = table[BASE, j, i] + table[GAIN, j, i] * control
        paid = cost(control, *read(table, j, i)) + table[TOLL, j, i] * control
        return paid + drift * (above if drift > 0 else below)

    def choices(table: Any, j: int, i: int, above: float, below: float) -> Any:
        """The best control upward, the one that moves least, and the best downward."""
        gain, low, high = table[GAIN, j, i], table[LOW, j, i], table[HIGH, j, i]
        still = min(max(-table[BASE, j, i] / (gain if gain != 0 else 1e-100), low), high)
        up = minimiser(gain * above + table[TOLL, j, i], *read(table, j, i))
        down = minimiser(gain * below + table[TOLL, j, i], *read(table, j, i))
        more = min(max(up if gain >= 0 else down, still), high)
        less = max(min(down if gain >= 0 else up, still), low)
        return (more if gain >= 0 else less), still, (less if gain >= 0 else more)

    return inline(total), inline(choices)


# Numba needs to know a tuple's length, so each number of coefficients has its own reader.
def _one(table: Any, j: int, i: int) -> Any:
    return (table[COST, j, i],)


def _two(table: Any, j: int, i: int) -> Any:
    return table[COST, j, i], table[COST + 1, j, i]


def _three(table: Any, j: int, i: int) -> Any:
    return table[COST, j, i], table[COST + 1, j, i], table[COST + 2, j, i]


def _four(table: Any, j: int, i: int) -> Any:
    return table[COST, j, i], table[COST + 1, j, i], table[COST + 2, j, i], table[COST + 3, j, i]


_READERS = (_one, _two, _three, _four)

"""The Hamiltonian at one node, for Numba to compile into a scheme's kernels.

Each function here makes one that takes (table, j, i, slope above, slope below, given control),
where (j, i) places the node in a table of `Coefficients`. At a wall the outward slope must be 0.
With `follow`, the given control is evaluated. Otherwise the Hamiltonian is minimised twice, over
the controls that move storage up and over those that move it down.
"""

from collections.abc import Callable
from typing import Any

from femcache.fem.explicit.coefficients import BASE, COST, GAIN, HIGH, LOW, TOLL
from femcache.fem.walls import RELUCTANCE
from femcache.models import ControlCost
from femcache.support.jit import inline

type Function = Callable[..., Any]


def hamiltonian(family: type[ControlCost], count: int, follow: bool) -> Function:
    """Gives the Hamiltonian and the control."""
    total, choices = hamiltonian_parts(family, count)

    def at_node(table: Any, j: int, i: int, above: float, below: float, given: float) -> Any:
        if follow:
            return total(table, j, i, above, below, given), given
        up, still, down = choices(table, j, i, above, below)
        rest = total(table, j, i, above, below, still)
        gain_up = max(rest - total(table, j, i, above, below, up), 0.0)
        gain_down = max(rest - total(table, j, i, above, below, down), 0.0)
        # Both ways beat resting only where the value has a kink within this node's cell. Sharing
        # the node between them makes the answer continuous in the aggregates, which the
        # iteration needs. A wall holds mass for long, so sharing there would bias it.
        share = gain_up / (gain_up + gain_down + 1e-300)
        if above * below == 0:
            share = 1.0 if gain_up > gain_down else 0.0
        return rest - max(gain_up, gain_down), down + share * (up - down)

    return inline(at_node)


def wall_hamiltonian(
    family: type[ControlCost], count: int, follow: bool, constrained: bool
) -> Function:
    """As `hamiltonian`, for a wall at which nodes may mix two controls.

    A wall stops the drift for free, so a node either waits there or leaves at speed, and in
    equilibrium a crowd often leaves bit by bit. The mean control does not describe that mixture,
    so here a control is a triple: the mean control, the mean drift, and the mean cost less the
    cost of the mean control. A last argument says whether the wall is the lower one. If
    the wall is `constrained`, a node can wait only by holding still.
    """
    total, choices = hamiltonian_parts(family, count)

    def at_wall(
        table: Any, j: int, i: int, above: float, below: float, given: Any, lower: bool
    ) -> Any:
        if follow:
            control, drift, surplus = given
            return total(table, j, i, 0.0, 0.0, control) + surplus + drift * (above + below), given
        up, still, down = choices(table, j, i, above, below)
        leave, wait, inward = (up, down, 1.0) if lower else (down, up, -1.0)
        wait = still if constrained else wait
        leaving = total(table, j, i, above, below, leave)
        waiting = total(table, j, i, above, below, wait)
        saving = max(total(table, j, i, above, below, still) - waiting, 0.0)
        # However small the share that leaves, the wall empties in a time of the order of a cell.
        share = min(max((waiting - leaving) / (RELUCTANCE * saving + 1e-300), 0.0), 1.0)

        base, gain = inward * table[BASE, j, i], inward * table[GAIN, j, i]
        fast, slow = max(base + gain * leave, 0.0), max(base + gain * wait, 0.0)
        control, drift = wait + share * (leave - wait), inward * (slow + share * (fast - slow))
        cost = waiting + share * (leaving - waiting) - drift * (above + below)
        return min(leaving, waiting), (control, drift, cost - total(table, j, i, 0.0, 0.0, control))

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

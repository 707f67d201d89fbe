"""The Hamiltonian at one node, for Numba to compile into a scheme's kernels."""

from collections.abc import Callable
from typing import Any

from numba.extending import register_jitable

from femcache.fem.coefficients import BASE, COST, GAIN, HIGH, LOW
from femcache.models import ControlCost


def _one(table: Any, j: int, i: int) -> Any:
    return (table[COST, j, i],)


def _two(table: Any, j: int, i: int) -> Any:
    return table[COST, j, i], table[COST + 1, j, i]


def _three(table: Any, j: int, i: int) -> Any:
    return table[COST, j, i], table[COST + 1, j, i], table[COST + 2, j, i]


def _four(table: Any, j: int, i: int) -> Any:
    return table[COST, j, i], table[COST + 1, j, i], table[COST + 2, j, i], table[COST + 3, j, i]


_READERS = (_one, _two, _three, _four)


def hamiltonian(family: type[ControlCost], count: int, follow: bool) -> Callable[..., Any]:
    """A function of (table, j, i, slope above, slope below, control) giving (Hamiltonian, control).

    With `follow` it evaluates the given control. Otherwise it minimises twice, over the controls
    that move storage up and over those that move it down, and keeps the smaller.
    """
    inline = register_jitable(forceinline=True, fastmath=True, error_model="numpy")
    cost, minimiser, read = map(inline, (family.cost, family.minimiser, _READERS[count - 1]))

    def at_node(table: Any, j: int, i: int, above: float, below: float, given: float) -> Any:
        base, gain = table[BASE, j, i], table[GAIN, j, i]
        coefficients = read(table, j, i)

        def total(control: float) -> float:
            drift = base + gain * control
            return cost(control, *coefficients) + drift * (above if drift > 0 else below)

        if follow:
            return total(given), given
        low, high, still = table[LOW, j, i], table[HIGH, j, i], -base / gain
        up = min(max(minimiser(gain * above, *coefficients), still, low), high)
        down = max(min(minimiser(gain * below, *coefficients), still, high), low)
        total_up, total_down = total(up), total(down)
        rest = total(min(max(still, low), high))
        gain_up, gain_down = max(rest - total_up, 0.0), max(rest - total_down, 0.0)
        share = gain_up / (gain_up + gain_down + 1e-300)
        if MODE == 0:
            share = 1.0 if total_up < total_down else 0.0
        return min(total_up, total_down), down + share * (up - down)

    return inline(at_node)


import os

MODE = int(os.environ.get("MODE", 1))

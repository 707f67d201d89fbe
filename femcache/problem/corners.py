"""Where formulas have corners or jumps, and what those add to a derivative by an aggregate."""

from collections.abc import Iterable, Mapping

import numpy as np

from femcache.problem.calculus import COMPARING, STEPWISE, derivative
from femcache.problem.definition import Problem
from femcache.problem.formulas import Formulas
from femcache.problem.graph import Array, Node, Program, Traced, apply, ordered, symbol, total

_RESTING = 1e-4  # of a control's size: nearer agents rest on a corner, even as the minimiser errs
_ACROSS = 1e-9  # of an aggregate: a change across which a formula without a jump stays the same
_GUARD = 1e-4  # of an aggregate: a jump nearer to 0 only guards a division


def corners_of(formulas: Iterable[Node]) -> dict[Node, Node]:
    """For each operation that may have a corner or a jump, a formula that is 0 there."""
    found = {}
    for node in ordered(formulas):
        if node.operation in (*COMPARING, np.maximum, np.minimum):
            found[node] = apply(np.subtract, *node.arguments)
        elif node.operation in (np.absolute, np.fabs, np.sign, np.heaviside):
            found[node] = node.arguments[0]
        elif node.operation in (np.floor, np.ceil, np.trunc):
            found[node] = apply(np.subtract, *node.arguments, apply(np.rint, *node.arguments))
    return found


def jumps_across_controls(formulas: Iterable[Node]) -> bool:
    """Whether any comparison or rounding reads several controls, as u + v > 1 does."""
    return any(x.operation in STEPWISE and len(x.names("control")) > 1 for x in ordered(formulas))


def along_corners(hamiltonian: Node, mean: Node, formulas: Formulas) -> list[Node]:
    """What the least Hamiltonian gains by an aggregate, beyond its derivative at fixed controls.

    An agent whose control rests on a corner g = 0, such as a limit that the crowd sets, moves with
    that corner. This adds −λ ∂g/∂a, where λ is the limit's Lagrange multiplier.
    """
    gaps = [x for x in corners_of([hamiltonian]).values() if mean in x.reads and x.names("control")]
    if not gaps:
        return []
    slopes, gains, resting = _free_slopes(hamiltonian, formulas), [], []
    for gap in gaps:
        normals = _free_slopes(gap, formulas)
        norm = sum(x * x for x in normals)
        multiplier = sum(map(np.multiply, slopes, normals)) / norm
        resting.append(1.0 * (np.abs(Traced(gap)) < _RESTING * np.sqrt(norm)))
        gains.append(np.where(resting[-1], -multiplier * Traced(derivative(gap, mean)), 0.0))
    # Formulas may state one corner several times.
    return [apply(np.divide, sum(gains), np.maximum(sum(resting), 1.0))]


def _free_slopes(formula: Node, formulas: Formulas) -> list[Array]:
    """A formula's slope by each control, times that control's size; 0 at the ends of its range."""
    found = []
    for name in formulas.lows:
        control = symbol("control", name)
        u, low, high = map(Traced, (control, formulas.lows[name], formulas.highs[name]))
        slope = (np.abs(u) + (high - low) / 1000) * Traced(derivative(formula, control))
        found.append(np.where((u > low) & (u < high), slope, 0.0))
    return found


def hides_a_gain(problem: Problem, mean: Node, agents: Mapping[Node, Array]) -> bool:
    """Whether an aggregate moves a jump that a planner would heed, and no derivative shows.

    That is one with agents on both sides, or with a lower cost on the other. A comparison may only
    make a corner, so Newton's method puts the aggregate on it to see.

    Args:
        agents: Typical ones, by agent and time, with numbers for the aggregate.
    """
    formulas = problem.formulas
    cost = total([*formulas.costs.values(), *formulas.terminal.values()])
    whole = total([*formulas.running, *formulas.terminal.values()])
    for node, gap in corners_of([whole]).items():
        placed = bool(gap.names("state") & problem.axes.keys())
        followed = gap.names("control") and not placed  # by `along_corners`
        if node.operation not in STEPWISE or mean not in gap.reads or followed:
            continue
        root, newton = agents[mean], Program([gap, derivative(gap, mean)])
        for _ in range(16):
            root = root - np.divide(*newton({**agents, mean: root}))
        # Beside a pole the other side is dear too, so it is also tried further on.
        tried = agents[mean], *(root * (1 + x) for x in (-_ACROSS, _ACROSS, -0.1, 0.1))
        found = (Program([node, whole, cost])({**agents, mean: x}) for x in tried)
        (now, size, paid), *others = found
        (side, below, _), (other, above, _), *_ = others
        jumps = (side != other) & (np.abs(above - below) > 1e3 * _ACROSS * np.nanmedian(abs(size)))
        jumps &= np.abs(root) > _GUARD * np.abs(agents[mean])
        cheaper = sum((there != now) & (price < paid) for there, _, price in others) > 0
        split = placed and np.ptp(now, axis=0) > 0
        if np.any(jumps & (split | cheaper)):
            return True
    return False

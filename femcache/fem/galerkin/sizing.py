"""The time steps and the memory of a Galerkin solve, known before DOLFINx is given the mesh."""

import math
from typing import NamedTuple

import numpy as np

from femcache.case import Case
from femcache.mesh.elements import Lagrange
from femcache.mesh.simplices import element_mesh
from femcache.models import Model
from femcache.models.motion import motions
from femcache.models.rules.terms import Rules
from femcache.problem.timeline import time_levels

_NODES_PER_STEP = 4  # that the fastest drift passes
_MOST_CROSSINGS = 8
_CELL_BYTES, _ENTRY_BYTES = 2500, 250  # measured: for a cell, and for an entry of its matrix


class Outline(NamedTuple):
    element: Lagrange
    cells: int
    nodes: int
    widths: np.ndarray
    """The typical width of a cell along each axis."""


def outline(case: Case) -> Outline:
    """The size of a case's mesh. A generated box is not built for it."""
    if case.mesh.file is None:
        return box_outline(case)
    mesh = element_mesh(case, {})
    return Outline(mesh.element, len(mesh.elements), len(mesh.points), mesh.typical_widths())


def box_outline(case: Case) -> Outline:
    """The size of a generated mesh, from its numbers of cells alone."""
    axes, degree = case.states.meshed.values(), case.solver.degree
    pieces = math.factorial(len(axes)) if case.mesh.simplices else 1
    return Outline(
        Lagrange(case.mesh.simplices or len(axes) == 1, len(axes), degree),
        pieces * math.prod(axis.cells for axis in axes),
        math.prod(degree * axis.cells + 1 for axis in axes),
        np.array([np.ptp(axis.range) / axis.cells for axis in axes]),
    )


def operator_bytes(size: Outline) -> float:
    """The peak memory of the mesh, the matrices and their factors."""
    return size.cells * (_CELL_BYTES + _ENTRY_BYTES * len(size.element.nodes) ** 2)


def step_count(case: Case, model: Model, widths: np.ndarray) -> int:
    """A number of steps whose error falls with that of the mesh. No step is needed for stability.

    Args:
        widths: The typical width of a cell along each axis. The smallest cells do not count.
    """
    if case.time.stationary:
        return 1
    horizon, axes = case.time.horizon, case.states.meshed.values()
    spans = np.array([np.ptp(axis.range) for axis in axes])
    rates = [model.top_speed(case.states) / spans[-1]]
    rates += [motion.rates()[0] / 4 for motion in motions(model, case.states).values()]
    # A bound on the control may be far beyond what any node does, so its say is limited.
    crossings = min(max(horizon * max(rates), 1), _MOST_CROSSINGS)
    crossings = max(crossings, min(horizon * case.time.discount, 1e9))
    nodes = case.solver.degree * spans[-1] / widths[-1]
    wanted = math.ceil(crossings * max(nodes / _NODES_PER_STEP, 16) * (1 - 1e-9))
    # Steps end on the listed times. With fewer than those, twice as many would change nothing.
    return max(wanted, case.time.steps, len(set(case.output.times or ()) - {0}))


def step_levels(rules: Rules, steps: int) -> np.ndarray:
    """The time levels: so many even steps, and more at listed times or where the value bends."""
    model, horizon = rules.model, rules.case.time.horizon
    levels = model.time_levels(horizon, steps)
    if rules.case.time.stationary:
        return levels[[0, -1]]
    ends = [*(levels if model.knots() else ()), *(rules.case.output.times or ())]
    if rules.sample.terminal_stakes:
        # The value meets a wall at a slope, and so starts from a corner, which even steps resolve
        # only at first order. So over the second half they shrink steadily to 0.
        ends.extend(horizon * (1 - (np.arange(1, steps + 1) / steps) ** 2 / 2))
    return time_levels(horizon, steps, ends)

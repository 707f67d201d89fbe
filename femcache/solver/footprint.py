"""The memory that each scheme takes on its fullest rank, and the history that fits beside it.

The constants are peaks of the resident size, fitted by `benchmarks/memory.py`.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from femcache.mesh.blocks import Blocks
from femcache.problem.variants import game_of
from femcache.solver.history import Segments
from femcache.solver.method import Plan, Shares, require_memory
from femcache.support.errors import InputError

if TYPE_CHECKING:
    from femcache.mesh.building import Outline
    from femcache.mesh.elements import Lagrange

POLICIES = 3
"""How many a step of the lattice is expected to hold: a kink needs up to 4, a smooth game 1."""

_STEP_BYTES = 4000  # of the search's vectors
# For an unknown of the lattice:
_LATTICE_BYTES, _MOVE_BYTES = 85, 24  # the second for each move and each control
_STEADY_BYTES = 1300  # the matrix, its factors and the Krylov vectors
_PETSC_BYTES = 150  # for each axis, if PETSc takes its implicit steps
_CORNER_BYTES = 80  # for each vertex that a jump may end at
_GHOST_BYTES = 24  # in the fields that are exchanged
# For an unknown of Galerkin's scheme, by simplex and dimension, at the degrees 1, 2 and 3:
_ELEMENT_BYTES = {
    (True, 1): (2000, 2000, 2000),
    (True, 2): (7000, 5000, 6400),
    (True, 3): (19_000, 12_000, 16_000),
    (False, 2): (4300, 5200, 7500),
    (False, 3): (9700, 18_000, 35_000),
}
_GHOST_SHARE = 0.8  # of that for a ghost: its rows, and their copies in additive Schwarz's overlap
_LIMITED_BYTES, _MOST_LIMITED = 32, 32  # for each of the densities that are limited at once
_FORM_BYTES = 15e6  # on each rank, in buffers whose size does not follow the mesh
_READ_BYTES = 600  # for a simplex of a file, while it is read and checked

# For a point of a field in a step: on each rank, and in the secants, which only the first has.
_FIELD_BYTES, _SECANT_BYTES = 160, 640

_RECOMPUTING_BYTES = 320  # for an unknown, that `recompute` aims at: memory against further sweeps
_DEEPEST = 12  # levels of segments; more would save little


class Footprint(NamedTuple):
    """Sizes in bytes."""

    owned: int
    """The unknowns of the fullest rank."""
    working: float
    """For each of those, beside the history."""
    held: Segments
    steps: int
    """The steps of the history."""
    fixed: float
    """On each rank."""
    once: float = 0.0
    """On the first rank alone."""

    def fitted(self, plan: Plan) -> Plan:
        """A plan with its memory and the shallowest history that serves, unless none fits."""
        history = plan.method.history
        depths = {"auto": range(_DEEPEST + 1), "recompute": range(1, _DEEPEST + 1)}
        options = [self.held._replace(depth=depth) for depth in depths.get(history, [0])]
        least = min(options, key=lambda each: each.memory(self.steps))
        if history == "recompute":
            most = max(_RECOMPUTING_BYTES - self.working, self.working / 2)
            options = [each for each in options if each.memory(self.steps) <= most]

        fields = {
            name: self.steps * points * (plan.ranks * _FIELD_BYTES + _SECANT_BYTES) + 8 * entries
            for name, (points, entries) in plan.fields.items()
        }
        if (in_fields := sum(fields.values())) > plan.available:
            raise _too_large(plan, max(fields, key=fields.__getitem__), in_fields)

        def needed(segments: Segments) -> float:
            each = self.working + segments.memory(self.steps)
            return plan.ranks * (self.owned * each + self.fixed) + self.once + in_fields

        # The estimate wants a margin, though not at the price of many more sweeps.
        fitting = (
            x for share in (0.8, 0.95) for x in options if needed(x) <= share * plan.available
        )
        segments = next(fitting, least)
        require_memory(plan.problem, needed(segments), plan.available, plan.method.grid)
        return replace(plan, memory=needed(segments), segments=segments)


def _too_large(plan: Plan, field: str, needed: float) -> InputError:
    points, entries = plan.fields[field]
    cure = ", or let its kernel read only differences such as here.x - there.x, on an even mesh"
    return InputError(
        f"{plan.problem.name}: the field {field!r} has {points:,} points in each time step. Fields "
        f"need about {needed / 1e9:,.2f} GB of memory, and {plan.available / 1e9:,.2f} GB is "
        f"available. Lower the cells of its axes or time.steps{cure * bool(entries)}."
    )


def of_lattice(plan: Plan, blocks: Blocks) -> Footprint:
    problem, moves = plan.problem, len(plan.problem.formulas.moves)
    working: float = _LATTICE_BYTES + _MOVE_BYTES * (moves + len(problem.formulas.lows))
    working += _CORNER_BYTES * sum(
        2 for _, axis in problem.formulas.targets if axis in problem.axes
    )
    working += _GHOST_BYTES * blocks.ghosts / blocks.owned
    # Additive Schwarz and PETSc's own ghosts add about a halo's worth of rows.
    overlapping, fixed = 1 + blocks.ghosts / blocks.owned, plan.steps * _STEP_BYTES
    if problem.stationary:
        return Footprint(blocks.owned, working + overlapping * _STEADY_BYTES, Segments(), 1, fixed)
    if plan.method.options.strip() or problem.periodic:
        working += overlapping * _PETSC_BYTES * len(problem.axes)
    kept = plan.itemsize * len(problem.formulas.lows) + 8 * moves * game_of(problem).needs_gradients
    steps = plan.steps + len(problem.knots)
    return Footprint(blocks.owned, working, Segments(0, POLICIES * kept, 16), steps, fixed)


def of_galerkin(plan: Plan, mesh: "Outline", shares: Shares) -> Footprint:
    problem, element = plan.problem, mesh.element
    working: float = _ELEMENT_BYTES[element.simplex, element.dimension][element.degree - 1]
    working *= 1.1 * (1 + _GHOST_SHARE * shares.ghosts / shares.owned)
    working += _LIMITED_BYTES * min(len(plan.times), _MOST_LIMITED)
    # Steps are added at listed times, and half as many again before a terminal cost.
    steps = math.ceil(plan.steps * (1.5 if problem.ends_in_a_corner else 1))
    steps += len(problem.knots) + len(plan.method.times)
    field = 8 * (1 + shares.ghosts / shares.owned)
    held = Segments(0, 6 * field, 2 * field)
    return Footprint(
        shares.owned,
        working,
        held,
        steps,
        steps * _STEP_BYTES + _FORM_BYTES,
        mesh.read * _READ_BYTES,
    )


def element_entries(cells: int, element: "Lagrange") -> int:
    """A bound for Galerkin's matrices, whose penalty joins the cells on both sides of a facet.

    It also covers the tables of values at quadrature points, which are shorter.
    """
    facets = element.dimension + 1 if element.simplex else 2 * element.dimension
    return cells * len(element.nodes) ** 2 * (1 + facets)

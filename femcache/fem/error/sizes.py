"""The directions in which a case can be refined, and how fine it is in each.

A direction is an axis of a generated mesh, `MESH` for a file's, or `TIME`. The explicit schemes
have no `TIME`, since their steps follow the cells along storage.
"""

import math
import warnings

from mpi4py import MPI

from femcache.case import Case
from femcache.fem.plan import Plan, make_plan
from femcache.models import Model
from femcache.support.errors import FemcacheWarning

type Sizes = dict[str, int]
"""The cells of each axis, the steps, or the parts that each edge of a file's mesh is cut into."""

MESH, TIME = "mesh", "time"

# Seconds that an iteration takes for each step, and for each node and step. They are rough, and
# fixed, so that no choice depends on the machine or on the ranks.
_EXPLICIT_WORK = (7e-5, 3e-8)
_GALERKIN_WORK = {1: (4e-3, 4e-6), 2: (4e-3, 1.2e-5), 3: (4e-3, 4e-5)}
_STEADY_STEPS = (400, 20)  # that take as long as a stationary iteration, explicit and Galerkin's


def sizes_of(case: Case, plan: Plan) -> Sizes:
    sizes = {name: axis.cells for name, axis in case.states.meshed.items()}
    if case.mesh.file:
        sizes = {MESH: 2**case.mesh.refine}
    stepped = case.method == "galerkin" and not case.time.stationary
    return sizes | ({TIME: plan.steps} if stepped else {})


def dearest(sizes: Sizes) -> str:
    """The direction that sets the number of steps."""
    return next(name for name in (TIME, MESH, "storage") if name in sizes)


def key_of(direction: str) -> str:
    """The case key that sets a direction's size."""
    return {MESH: "mesh.refine", TIME: "time.steps"}.get(direction, f"states.{direction}.cells")


def setting(direction: str, size: int) -> int:
    """The value of that key."""
    return size.bit_length() - 1 if direction == MESH else size


def scaled(sizes: Sizes, factors: dict[str, float]) -> Sizes:
    """Sizes times some factors, rounded up to what a mesh can have."""
    changed = {name: math.ceil(sizes[name] * factor - 1e-9) for name, factor in factors.items()}
    for name, size in changed.items():
        changed[name] = 1 << (size - 1).bit_length() if name == MESH else max(size, 2)
    return sizes | changed


def resized(
    case: Case, model: Model, sizes: Sizes, ranks: int, available: float, comm: MPI.Intracomm
) -> tuple[Case, Plan]:
    """A case with other sizes, and its plan. Raises `InputError` if memory is too short."""
    with warnings.catch_warnings(action="ignore", category=FemcacheWarning):
        case = case.updated({key_of(name): setting(name, size) for name, size in sizes.items()})
        plan = make_plan(case, model, ranks, available, comm)
    return case, plan._replace(steps=sizes.get(TIME, plan.steps))


def seconds(case: Case, plan: Plan, factors: dict[str, float], ranks: int = 1) -> float:
    """About how long an iteration takes, with some directions scaled."""
    dimension, galerkin = len(case.states.meshed), case.method == "galerkin"
    nodes, steps = float(plan.nodes), float(plan.steps)
    for name, factor in factors.items():
        nodes *= factor ** {MESH: dimension, TIME: 0}.get(name, 1)
        steps *= factor if name in ((TIME,) if galerkin else (MESH, "storage")) else 1
    if case.time.stationary:
        steps = _STEADY_STEPS[galerkin]
    per_step, per_node = _GALERKIN_WORK[dimension] if galerkin else _EXPLICIT_WORK
    return steps * (per_step + per_node * nodes / ranks)

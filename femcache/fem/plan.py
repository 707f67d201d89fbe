"""The size of a solve, worked out before anything large is allocated."""

import math
import warnings
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.case.states import Reverting
from femcache.fem.collective import on_root
from femcache.fem.explicit.history import segment_length
from femcache.fem.indices import element_entries, require_indices
from femcache.fem.spread import drift_dominates, final_spread
from femcache.mesh.spacing import axis_nodes, spacing_at
from femcache.models import Model
from femcache.models.motion import motions
from femcache.models.rules.sample import Sample
from femcache.support.errors import FemcacheWarning, InputError

_SNAPSHOT_BYTES = 140e6  # the default number of snapshots stays under this where it can
_DOUBLE_HISTORY_BYTES = 64e6  # beyond the processor's cache, single precision is also faster
# Peak bytes for each node, measured: while DOLFINx builds a mesh, and afterwards.
_BUILDING_BYTES, _WORKING_BYTES = 700, 450
_STEADY_BYTES = 2500  # mostly the Krylov vectors
_UNSTRUCTURED_BYTES = 3500  # on each rank, as each holds the whole mesh
_STEP_BYTES = 4000  # on each rank, for the iteration's memory of aggregates


class Plan(NamedTuple):
    times: np.ndarray
    """When the fields are stored."""
    itemsize: int
    """Of the control history."""
    recompute: bool
    memory: float
    """The estimated peak in bytes over all ranks, beyond what the interpreters already hold."""
    available: float
    """The bytes that it had to fit in."""
    nodes: int
    steps: int
    """The even steps of Galerkin's scheme. For the others, an estimate of all."""


def make_plan(
    case: Case, model: Model, ranks: int, available: float, comm: MPI.Intracomm = MPI.COMM_SELF
) -> Plan:
    """Choose how to keep the control history, or refuse a run that cannot be done.

    Args:
        available: Bytes of memory for all the ranks together.
        comm: The ranks that make this plan. Only the first reads a mesh for Galerkin's scheme.
    """
    if case.method == "galerkin":
        return on_root(comm, lambda: _galerkin_plan(case, model, ranks, available))
    nodes = math.prod(axis.cells + 1 for axis in case.states.meshed.values())
    building, working = _BUILDING_BYTES, _WORKING_BYTES
    if case.mesh.unstructured:
        building = working = ranks * _UNSTRUCTURED_BYTES
    # A node is joined to its neighbours along and across the axes, and has as many cell corners.
    joined = 3 ** len(case.states.meshed)
    if case.mesh.file is None:
        _require_memory(case, nodes * building, available)
        require_indices(case, nodes, joined * nodes, ranks)
    if case.mesh.unstructured:
        from femcache.mesh.simplices import simplex_mesh  # slow to import

        mesh = simplex_mesh(case)
        nodes, pieces, spacings = len(mesh.points), len(mesh.cells), mesh.spacings()
        require_indices(case, nodes, joined * nodes, ranks)
        reach = mesh.reach
    else:
        axes = {name: axis_nodes(axis) for name, axis in case.states.meshed.items()}
        spacings = {n: spacing_at(axes[n], a.initial.mean) for n, a in case.states.meshed.items()}
        pieces, reach = case.states.storage.cells, np.diff(axes["storage"]).min() / 2
    _require_pieces(case, pieces, ranks)
    if case.time.stationary:
        _require_memory(case, nodes * _STEADY_BYTES, available)
        return Plan(np.zeros(1), 8, False, nodes * _STEADY_BYTES, available, nodes, 1)

    steps, times = step_count(case, model, reach), _snapshot_times(case, model, nodes)
    steps += 2 * len(model.knots())
    small = 8 * nodes * steps <= _DOUBLE_HISTORY_BYTES
    history = case.solver.history
    itemsize = 8 if history == "double" or (small and history != "single") else 4
    if case.game.objective == "social" and Sample(case, model).in_drift:
        working += 8 * steps  # the value's slopes

    def plan(recompute: bool) -> Plan:
        held = segment_length(steps, recompute)
        per_node = working + 24 * len(times) + itemsize * held + 8 * steps / held
        per_step = ranks * _STEP_BYTES + 8 * case.states.storage.cells
        memory = nodes * max(building, per_node) + steps * per_step
        return Plan(times, itemsize, recompute, memory, available, nodes, steps)

    chosen = plan(history == "recompute")
    if history == "auto" and chosen.memory > 0.8 * available:
        chosen = min(chosen, plan(True), key=lambda option: option.memory)
    _require_memory(case, chosen.memory, available)
    _warn_if_coarse(case, model, spacings)
    return chosen


def _galerkin_plan(case: Case, model: Model, ranks: int, available: float) -> Plan:
    from femcache.fem.galerkin import sizing  # slow to import

    outline = sizing.outline(case)
    _require_pieces(case, outline.cells, ranks)
    times = _snapshot_times(case, model, outline.nodes)
    steps = sizing.step_count(case, model, outline.widths)
    # Two sweeps' stages and the density, on up to 1.5 times the steps; the stored fields twice.
    history = (
        8
        * outline.nodes
        * (7 * (steps + len(model.knots()) + len(case.output.times or ())) + 6 * len(times))
    )
    memory = sizing.operator_bytes(outline) + history + ranks * steps * _STEP_BYTES
    _require_memory(case, memory, available)
    require_indices(case, outline.nodes, element_entries(outline.cells, outline.element), ranks)
    if not case.time.stationary:
        _warn_if_narrow(case, outline.widths / case.solver.degree)
    return Plan(times, 8, False, memory, available, outline.nodes, steps)


def _require_pieces(case: Case, pieces: int, ranks: int) -> None:
    if ranks > pieces:
        raise InputError(
            f"{case.source}: the mesh can be cut into {pieces} pieces, too few for {ranks} ranks. "
            f"Use at most {pieces} ranks, or refine it ({_refinement(case, 'storage')})."
        )


def step_count(case: Case, model: Model, reach: float, speed: float | None = None) -> int:
    """The even number of equal steps that keeps transport stable and refines with storage.

    Args:
        speed: The fastest drift; by default, an estimate that needs no mesh.
    """
    speed = model.top_speed(case.states) if speed is None else speed
    cells = 0 if case.mesh.file else case.states.storage.cells
    stable = min(speed * case.time.horizon / reach * (1 - 1e-9), 1e18)
    discounted = min(max(cells, 32) * case.time.discount * case.time.horizon / 2, 1e18)
    return 2 * math.ceil(max(stable, discounted, case.time.steps, cells) / 2)


def _snapshot_times(case: Case, model: Model, nodes: int) -> np.ndarray:
    if case.time.stationary:
        return np.zeros(1)
    if case.output.times:
        return np.unique(case.output.times)
    affordable = (count for count in (101, 51, 21) if 24 * nodes * count <= _SNAPSHOT_BYTES)
    horizon = case.time.horizon
    even = np.linspace(0, horizon, case.output.snapshots or next(affordable, 11))
    knots = np.array([knot for knot in model.knots() if 1e-6 < knot / horizon < 1 - 1e-6])
    if case.output.snapshots or not 0 < 2 * len(knots) <= len(even):
        return even
    # The policy may jump at a knot, so it is stored on both sides.
    apart = np.abs(even[:, None] - knots).min(axis=1) > 1e-6 * horizon
    return np.unique(np.concatenate([even[apart], knots, knots - 1e-6 * horizon]))


def _require_memory(case: Case, needed: float, available: float) -> None:
    if needed > available:
        raise InputError(
            f"{case.source}: this run needs about {needed / 1e9:,.2f} GB of memory, and "
            f"{available / 1e9:,.2f} GB is available. Lower the cells of the states, time.horizon "
            "or output.snapshots, leave solver.history at auto, or run on more hosts."
        )


def _refinement(case: Case, axis: str) -> str:
    return "mesh.refine" if case.mesh.file else f"states.{axis}.cells"


def _warn_if_narrow(case: Case, spacings: np.ndarray) -> None:
    for (name, axis), spacing in zip(case.states.meshed.items(), spacings, strict=True):
        if axis.initial.std < 0.4 * spacing and (case.mesh.file or not axis.grading):
            warnings.warn(
                f"{case.source}: the mesh is too coarse for states.{name}.initial: its std of "
                f"{axis.initial.std:.3g} is {axis.initial.std / spacing:.2g} of the typical "
                f"distance between unknowns, so the stored density will be too wide. Raise "
                f"{_refinement(case, name)} or solver.degree; the cost needs it much less.",
                FemcacheWarning,
                stacklevel=2,
            )


def _warn_if_coarse(case: Case, model: Model, spacings: dict[str, float]) -> None:
    horizon, moves = case.time.horizon, motions(model, case.states)
    for name, axis in case.states.meshed.items():
        std, cell, spacing = axis.initial.std, axis.initial.std / 1.25, spacings[name] * (1 - 1e-9)
        what = f"states.{name}.initial: its std of {std:.3g}"
        if isinstance(axis, Reverting) and axis.reversion > 0 and not moves[name].own:
            limited = not case.mesh.unstructured and drift_dominates(moves[name], horizon)
            final, finest = final_spread(axis, horizon, upwinded=not limited)
            if cell >= spacing > finest:
                std, what = (
                    final,
                    f"states.{name}, whose noise is weak: its final std, {final:.3g},",
                )
            cell = min(cell, finest)
        if cell >= spacing:
            continue
        ratio = min(spacing / max(cell, 1e-300), 1e30)
        if case.mesh.file:
            cure = f"cells {ratio:.3g} times shorter along it (mesh.refine)"
        else:
            cure = f"states.{name}.cells = {math.ceil(axis.cells * ratio)} or more"
        warnings.warn(
            f"{case.source}: the mesh is too coarse for {what} spans {std / spacing:.2g} cells, "
            f"and the solved density will be wider. To keep its width takes {cure}.",
            FemcacheWarning,
            stacklevel=2,
        )

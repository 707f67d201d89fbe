"""The coarse versions of a case, which a solve visits before its own mesh."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.game import DiscreteGame, Poll
from femcache.fem.plan import Plan, step_count
from femcache.fem.schemes import discretise
from femcache.models import Model

_COARSEST_CELLS = 24  # along storage
_RANK_NODES = 1000  # fewer are not worth a rank of their own
_MOST_STEPS = 10_000  # beyond which the lattice's limit on its step makes it a dear start


def coarser(case: Case, model: Model) -> list[Case]:
    """The coarse versions of a case, coarsest first. All are for the lattice.

    Aggregates hardly depend on the scheme, so the cheap lattice also starts a Galerkin solve.
    """
    if case.method == "galerkin":
        box = on_lattice(case, *((12, 48) if len(case.states.meshed) == 3 else (24, 96)))
        return [] if is_dear(box, model) else [*coarser(box, model), box]
    meshed = case.states.meshed
    # Small meshes cost by the step rather than by the node, so halving them gains too little.
    ratio = 2 if len(meshed) == 3 else 4
    if case.mesh.unstructured or case.states.storage.cells < ratio * _COARSEST_CELLS:
        return []
    coarse = coarsened(case, ratio)
    return [*coarser(coarse, model), coarse]


def coarsened(case: Case, ratio: int) -> Case:
    cells = {
        f"states.{name}.cells": max(math.ceil(axis.cells / ratio), min(axis.cells, 8))
        for name, axis in case.states.meshed.items()
    }
    return case.updated(cells | {"time.steps": None} | _lattice_settings(case))


def on_lattice(case: Case, across: int, along: int) -> Case:
    """The case on a uniform lattice over its ranges, with these cells across and along storage."""
    changes = dict[str, Any]({"mesh": {}, "time.steps": None})
    for name in case.states.meshed:
        cells = along if name == "storage" else across
        changes |= {f"states.{name}.cells": cells, f"states.{name}.grading": None}
    return case.updated(changes | _lattice_settings(case) | {"solver.method": None})


def is_dear(box: Case, model: Model) -> bool:
    """Whether the limit on the lattice's step makes a case `on_lattice` slow."""
    reach = np.ptp(box.states.storage.range) / box.states.storage.cells / 2
    return not box.time.stationary and step_count(box, model, reach) >= _MOST_STEPS


def _lattice_settings(case: Case) -> dict[str, Any]:
    """Keys that hand a Galerkin case to the lattice, which has no use for its PETSc options."""
    keys = ("solver.method", "solver.degree", "solver.petsc")
    return dict.fromkeys(keys if case.method == "galerkin" else ())


@contextmanager
def coarse_game(
    case: Case,
    model: Model,
    plan: Plan,
    comm: MPI.Intracomm,
    poll: Poll,
    indicators: dict[str, np.ndarray] | None = None,
) -> Iterator[DiscreteGame]:
    """A game that may be too small for all the ranks, in which case groups of them repeat it."""
    most = case.states.storage.cells if case.method == "lattice" else plan.nodes / _RANK_NODES
    group: Any = comm.Split(comm.rank % math.ceil(comm.size / max(math.floor(most), 1)))
    try:
        with closing(discretise(case, model, plan, group, poll, indicators)) as game:
            yield game
    finally:
        group.Free()

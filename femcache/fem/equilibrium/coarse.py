"""The coarse versions of a case, which a solve visits before its own mesh."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from mpi4py import MPI

from femcache.case import Case
from femcache.fem.game import DiscreteGame
from femcache.fem.plan import Plan
from femcache.fem.schemes import discretise
from femcache.models import Model

_COARSEST_CELLS = 24  # along storage


def coarser(case: Case) -> list[Case]:
    """The coarse versions of a case, coarsest first."""
    meshed = case.states.meshed
    # Small meshes cost by the step rather than by the node, so halving them gains too little.
    ratio = 2 if len(meshed) == 3 else 4
    if case.mesh.unstructured or case.states.storage.cells < ratio * _COARSEST_CELLS:
        return []
    coarse = coarsened(case, ratio)
    return [*coarser(coarse), coarse]


def coarsened(case: Case, ratio: int) -> Case:
    cells = {
        f"states.{name}.cells": max(math.ceil(axis.cells / ratio), min(axis.cells, 8))
        for name, axis in case.states.meshed.items()
    }
    return case.updated(cells | {"time.steps": None})


@contextmanager
def coarse_game(
    case: Case, model: Model, plan: Plan, comm: MPI.Intracomm, poll: Callable[[], None]
) -> Iterator[DiscreteGame]:
    """A game that may have fewer layers than there are ranks, in which case groups repeat it."""
    group: Any = comm.Split(comm.rank % math.ceil(comm.size / case.states.storage.cells))
    try:
        with closing(discretise(case, model, plan, group, poll)) as game:
            yield game
    finally:
        group.Free()

"""From a case to its game in the scheme that it names. Each is imported only when it is used."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.game import DiscreteGame
from femcache.fem.plan import Plan
from femcache.mesh.spacing import axis_nodes
from femcache.models import Model


def discretise(
    case: Case,
    model: Model,
    plan: Plan,
    comm: MPI.Intracomm,
    poll: Callable[[], None] = lambda: None,
    indicators: dict[str, np.ndarray] | None = None,
) -> DiscreteGame:
    """Build the mesh and the operators of a case.

    Args:
        poll: Called now and then on every rank; it may raise to stop the work.
        indicators: For each adaptively graded axis, where nodes are wanted.
    """
    wanted = indicators or {}
    if case.method == "galerkin":
        from femcache.fem.galerkin.game import GalerkinGame

        return GalerkinGame(case, model, plan, comm, poll, wanted)
    from femcache.fem.explicit.game import ExplicitGame

    if case.method == "upwind":
        from femcache.fem.upwind.scheme import Upwind

        return ExplicitGame(case, model, plan, Upwind(case, comm), poll)
    from femcache.fem.lattice.scheme import Lattice

    axes = {name: axis_nodes(axis, wanted.get(name)) for name, axis in case.states.meshed.items()}
    return ExplicitGame(case, model, plan, Lattice(case, axes, comm), poll)

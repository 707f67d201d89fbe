"""From a case to its game in the scheme that it names. Each is imported only when it is used."""

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.game import DiscreteGame, Poll
from femcache.fem.plan import Plan
from femcache.mesh.spacing import axis_nodes
from femcache.models import Model
from femcache.models.rules.terms import Rules


def discretise(
    case: Case,
    model: Model,
    plan: Plan,
    comm: MPI.Intracomm,
    poll: Poll = lambda *_: None,
    indicators: dict[str, np.ndarray] | None = None,
) -> DiscreteGame:
    """Build the mesh and the operators of a case.

    Args:
        indicators: For each adaptively graded axis, where nodes are wanted.
    """
    game = _build(Rules(case, model), plan, comm, poll, indicators or {})
    game.rules.enter(game.levels)
    return game


def _build(
    rules: Rules, plan: Plan, comm: MPI.Intracomm, poll: Poll, wanted: dict[str, np.ndarray]
) -> DiscreteGame:
    case = rules.case
    if case.method == "galerkin":
        from femcache.fem.galerkin.game import GalerkinGame
        from femcache.fem.galerkin.steady import SteadyGalerkin

        kind = SteadyGalerkin if case.time.stationary else GalerkinGame
        return kind(rules, plan, comm, poll, wanted)
    from femcache.fem.explicit.game import ExplicitGame

    if case.method == "upwind":
        from femcache.fem.upwind.scheme import Upwind

        return ExplicitGame(rules, plan, Upwind(rules, comm), poll)
    from femcache.fem.lattice.scheme import Lattice
    from femcache.fem.lattice.steady import SteadyLattice

    axes = {name: axis_nodes(axis, wanted.get(name)) for name, axis in case.states.meshed.items()}
    if case.time.stationary:
        return SteadyLattice(rules, Lattice(rules, axes, comm), poll)
    return ExplicitGame(rules, plan, Lattice(rules, axes, comm), poll)

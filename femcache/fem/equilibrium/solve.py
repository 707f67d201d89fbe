"""A whole solve: from coarse meshes to the case's own, and the figures that sum it up."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.equilibrium.search import Search, iterate
from femcache.fem.explicit.coefficients import Aggregates
from femcache.fem.explicit.scheme import MeshPart
from femcache.fem.game import Game, resample
from femcache.fem.lattice.indicator import error_indicators
from femcache.fem.plan import Plan
from femcache.models import Model

_COARSEST_CELLS = 24  # along storage
_COARSE_TOLERANCE = 1e-5  # well below the difference between two meshes


class Equilibrium(NamedTuple):
    """A solved case. Only `part` and `fields` differ between ranks."""

    summary: dict[str, Any]
    aggregates: Aggregates
    """With their times, under "time"."""
    history: list[dict[str, float]]
    times: np.ndarray
    axes: dict[str, np.ndarray]
    part: MeshPart
    fields: dict[str, np.ndarray]
    """Of shape (times, nodes of `part`)."""


def find_equilibrium(
    case: Case,
    model: Model,
    plan: Plan,
    comm: MPI.Intracomm,
    start: Search | Aggregates | None,
    observe: Callable[[Search, bool], None],
    poll: Callable[[], None],
) -> Equilibrium:
    """Solve a case.

    Args:
        start: A search to resume, or a similar solve's aggregates with their times.
        observe: As for `iterate`.
        poll: As for `Game`.
    """
    search = start if isinstance(start, Search) else None
    warm = None if isinstance(start, Search) else start
    cases = [*_coarser(case), case]

    def enter(game: Game, level: int) -> Search:
        if search is None:
            fresh = Search.starting_at(game, _first_guess(game, warm))
            fresh.level = level
            return fresh
        if (search.level, search.steps) != (level, game.stepper.steps):
            search.refine(level, game.stepper.steps)
        return search

    indicators = _pilot(case, model, plan, comm, poll)
    first = len(cases) - 1 if warm or not case.solver.coarse_start else 0
    for level in range(search.level if search else first, len(cases) - 1):
        with _coarse_game(
            cases[level], model, plan._replace(times=np.empty(0)), comm, poll
        ) as game:
            search = enter(game, level)
            iterate(game, search, max(case.solver.tolerance, _COARSE_TOLERANCE), comm, observe)
        del game

    with closing(Game(case, model, plan, comm, poll, indicators)) as game:
        search = enter(game, len(cases) - 1)
        response = iterate(game, search, case.solver.tolerance, comm, observe)
        flow, scheme = response.flow, game.scheme
        mean, std = game.final_storage()
        summary = {
            "converged": search.least <= case.solver.tolerance,
            "iterations": search.iterations,
            "coarse_iterations": len(search.history) - search.iterations,
            "residual": search.least,
            "exploitability": game.exploitability(game.policy, flow.aggregates),
            "cost": response.cost,
            "storage_mean_final": mean,
            "storage_std_final": std,
            "control_mean": float(flow.aggregates["control"].mean()),
            "mass_error": flow.mass_error,
            "density_min": flow.density_min,
            "nodes": scheme.nodes,
            "steps": game.stepper.steps,
            "ranks": comm.size,
        }
        fields = {k: scheme.in_input_order(v) for k, v in game.fields(response.assumed).items()}
        aggregates = {"time": game.stepper.midpoints, **flow.aggregates}
        return Equilibrium(
            summary, aggregates, search.history, plan.times, scheme.axes, scheme.part(), fields
        )


def _first_guess(game: Game, warm: Aggregates | None) -> Aggregates:
    """A similar solve's aggregates, stretched to this horizon, or else those of doing nothing."""
    names, known = game.coupling(), {}
    if warm:
        times = warm["time"] * game.case.time.horizon / (warm["time"][0] + warm["time"][-1])
        known = resample(warm, times, game.stepper.midpoints)
    if not known.keys() >= set(names):
        known = game.idle_aggregates() | known
    return {name: known[name] for name in names}


def _coarser(case: Case) -> list[Case]:
    """The coarse versions of a case, coarsest first."""
    meshed = case.states.meshed
    # Small meshes cost by the step rather than by the node, so halving them gains too little.
    ratio = 2 if len(meshed) == 3 else 4
    if case.mesh.unstructured or case.states.storage.cells < ratio * _COARSEST_CELLS:
        return []
    coarse = _coarsened(case, ratio)
    return [*_coarser(coarse), coarse]


def _coarsened(case: Case, ratio: int) -> Case:
    cells = {
        f"states.{name}.cells": max(math.ceil(axis.cells / ratio), min(axis.cells, 8))
        for name, axis in case.states.meshed.items()
    }
    return case.updated(cells | {"time.steps": None})


@contextmanager
def _coarse_game(
    case: Case, model: Model, plan: Plan, comm: MPI.Intracomm, poll: Callable[[], None]
) -> Iterator[Game]:
    """A game that may have fewer layers than there are ranks, in which case groups repeat it."""
    group: Any = comm.Split(comm.rank % math.ceil(comm.size / case.states.storage.cells))
    try:
        with closing(Game(case, model, plan, group, poll)) as game:
            yield game
    finally:
        group.Free()


def _pilot(
    case: Case, model: Model, plan: Plan, comm: MPI.Intracomm, poll: Callable[[], None]
) -> dict[str, np.ndarray]:
    """The error indicators of a uniform solve at half the resolution, if any axis wants them."""
    adaptive = [
        n for n, axis in case.states.meshed.items() if axis.grading and axis.grading.adaptive
    ]
    if not adaptive or case.mesh.unstructured:
        return {}
    plan = plan._replace(times=np.linspace(0, case.time.horizon, 17))
    with _coarse_game(_coarsened(case, 2), model, plan, comm, poll) as game:
        search = Search.starting_at(game, _first_guess(game, None))
        response = iterate(game, search, 1e-4, comm, lambda *_: None)
        indicators = comm.bcast(error_indicators(game.scheme, game.fields(response.assumed)))
    return {name: indicators[name] for name in adaptive}

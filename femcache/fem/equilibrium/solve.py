"""A whole solve: from coarse meshes to the case's own, and the figures that sum it up."""

import warnings
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.errors import FemcacheWarning
from femcache.fem.equilibrium.coarse import coarse_game, coarsened, coarser
from femcache.fem.equilibrium.search import Search, iterate
from femcache.fem.explicit.game import ExplicitGame
from femcache.fem.game import Aggregates, DiscreteGame, Fields, Response, resample
from femcache.fem.lattice.indicator import error_indicators
from femcache.fem.options import SOURCES
from femcache.fem.plan import Plan
from femcache.fem.schemes import discretise
from femcache.models import Model
from femcache.timeline import horizon_of

_COARSE_TOLERANCE = 1e-5  # well below the difference between two meshes
_NEGATIVE_MASS, _LIMITED_MASS = 0.01, 0.25  # beyond which a warning is due


class Equilibrium(NamedTuple):
    """A solved case. Only `fields` differs between ranks."""

    summary: dict[str, Any]
    aggregates: Aggregates
    """With their times, under "time"."""
    history: list[dict[str, float]]
    times: np.ndarray
    fields: Fields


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
        poll: As for `discretise`.
    """
    search = start if isinstance(start, Search) else None
    warm = None if isinstance(start, Search) else start
    cases = [*coarser(case, model), case]

    def enter(game: DiscreteGame, level: int) -> Search:
        if search is None:
            fresh = Search.starting_at(game, _first_guess(game, warm))
            fresh.level = level
            return fresh
        search.enter(level, game)
        return search

    indicators = _pilot(case, model, plan, comm, poll)
    first = len(cases) - 1 if warm or not case.solver.coarse_start else 0
    for level in range(search.level if search else first, len(cases) - 1):
        with coarse_game(cases[level], model, plan._replace(times=np.empty(0)), comm, poll) as game:
            search = enter(game, level)
            iterate(game, search, max(case.solver.tolerance, _COARSE_TOLERANCE), comm, observe)
        del game

    with closing(discretise(case, model, plan, comm, poll, indicators)) as game:
        search = enter(game, len(cases) - 1)
        response = iterate(game, search, case.solver.tolerance, comm, observe)
        flow = response.flow
        mean, std = game.final_storage()
        summary = {
            "converged": response.sound and search.least <= case.solver.tolerance,
            "iterations": search.iterations,
            "coarse_iterations": len(search.history) - search.iterations,
            "residual": search.least,
            "exploitability": game.exploitability(flow.aggregates),
            "cost": response.cost,
            "storage_mean_final": mean,
            "storage_std_final": std,
            "control_mean": float(
                np.average(flow.aggregates["control"], weights=np.diff(game.levels))
            ),
            "mass_error": flow.mass_error,
            "density_min": flow.density_min,
            "nodes": game.nodes,
            "steps": game.steps,
            "ranks": comm.size,
        }
        fields = game.fields(response.assumed)
        summary |= fields.figures
        _warn(case, summary, response)
        aggregates = {"time": game.midpoints, **flow.aggregates}
        return Equilibrium(summary, aggregates, search.history, plan.times, fields)


def _warn(case: Case, summary: dict[str, Any], response: Response) -> None:
    finer = "mesh.refine" if case.mesh.file else "the cells of the states"
    messages = []
    if not response.sound:
        messages.append(
            "Newton's method or a linear solve failed, even in short time steps, so the result "
            f"is marked as not converged. Check {SOURCES}, raise time.steps, add a little "
            'states.storage.volatility, or try solver.method = "lattice" or "upwind".'
        )
    negative = summary["negative_mass"]
    if negative > _NEGATIVE_MASS or summary["limited_mass"] > _LIMITED_MASS:
        messages.append(
            f"the density oscillates: {negative + summary['limited_mass']:.1%} of its mass was "
            f"negative, and {negative:.1%} still is after limiting. The population is narrower "
            f"than a cell, or piles up at a wall. Raise {finer}, or grade the mesh towards it. "
            "The lattice scheme's density is never negative."
        )
    for message in messages:
        warnings.warn(f"{case.source}: {message}", FemcacheWarning, stacklevel=2)


def _first_guess(game: DiscreteGame, warm: Aggregates | None) -> Aggregates:
    """A similar solve's aggregates, stretched to this horizon, or else those of doing nothing."""
    names, known = game.coupling(), {}
    if warm:
        times = warm["time"] * game.case.time.horizon / horizon_of(warm["time"])
        known = resample(warm, times, game.midpoints, game.model.knots())
    if not known.keys() >= set(names):
        known = game.idle_aggregates() | known
    return {name: known[name] for name in names}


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
    with coarse_game(coarsened(case, 2), model, plan, comm, poll) as game:
        search = Search.starting_at(game, _first_guess(game, None))
        response = iterate(game, search, 1e-4, comm, lambda *_: None)
        assert isinstance(game, ExplicitGame)
        indicators = comm.bcast(error_indicators(game.scheme, game.owned_fields(response.assumed)))
    return {name: indicators[name] for name in adaptive}

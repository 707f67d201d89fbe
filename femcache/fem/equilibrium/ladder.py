"""One search, carried from coarse meshes to a case's own and, if need be, to finer ones."""

from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.equilibrium.coarse import coarse_game, coarsened, coarser
from femcache.fem.equilibrium.search import Search, iterate
from femcache.fem.explicit.game import ExplicitGame
from femcache.fem.game import Aggregates, DiscreteGame, Fields, Poll, Response, resample
from femcache.fem.lattice.indicator import error_indicators
from femcache.fem.lattice.steady import SteadyLattice
from femcache.fem.plan import Plan
from femcache.fem.schemes import discretise
from femcache.models import Model
from femcache.problem.timeline import horizon_of

_COARSE_TOLERANCE = 1e-5  # well below the difference between two meshes


class Rung(NamedTuple):
    """The equilibrium on one mesh."""

    summary: dict[str, Any]
    aggregates: Aggregates
    """With their times, under "time"."""
    fields: Fields
    sound: bool
    unsettled: float
    """As in `Flow`."""
    reflection: float
    """As `DiscreteGame.reflection`, if the walls are constrained, and else 0."""
    parts: dict[str, float]
    """The model's named costs, if they were asked for."""


class Ladder:
    """The search of one solve.

    Args:
        start: A search to resume, or a similar solve's aggregates with their times.
        observe: As for `iterate`.

    Attributes:
        indicators: For each adaptively graded axis, where nodes are wanted.
    """

    search: Search

    def __init__(
        self,
        model: Model,
        comm: MPI.Intracomm,
        start: Search | Aggregates | None,
        observe: Callable[[Search, bool], None],
        poll: Poll,
    ) -> None:
        self._model, self._comm, self._observe, self._poll = model, comm, observe, poll
        self._begun, self._warm = isinstance(start, Search), None
        if isinstance(start, Search):
            self.search = start
        else:
            self._warm = start
        self.indicators: dict[str, np.ndarray] = {}

    def approach(self, case: Case, plan: Plan) -> int:
        """Iterate on the meshes below a case's own, and give the level to go on at."""
        self._pilot(case, plan)
        cases, plan = coarser(case, self._model), plan._replace(times=np.empty(0))
        first = len(cases) if self._warm or not case.solver.coarse_start else 0
        first = self.search.level if self._begun else first
        tolerance = max(case.solver.tolerance, _COARSE_TOLERANCE)
        for level in range(first, len(cases)):
            with coarse_game(cases[level], self._model, plan, self._comm, self._poll) as game:
                self._iterate(game, level, tolerance)
            del game
        return max(first, len(cases))

    def solve(self, case: Case, plan: Plan, level: int, itemise: bool) -> Rung:
        """Iterate on a case's own mesh, and sum up what was found."""
        game = discretise(case, self._model, plan, self._comm, self._poll, self.indicators)
        with closing(game):
            response = self._iterate(game, level, case.solver.tolerance)
            flow, search, (mean, std) = response.flow, self.search, game.final_storage()
            control = np.average(flow.aggregates["control"], weights=np.diff(game.levels))
            parts = game.cost_parts() if itemise else {}
            summary = {
                "converged": response.sound and search.least <= case.solver.tolerance,
                "iterations": search.iterations,
                "coarse_iterations": len(search.history) - search.iterations,
                "residual": search.least,
                "exploitability": game.exploitability(flow.aggregates),
                "cost": response.cost,
                "cost_error": None,
                "aggregates_error": None,
                "stable": None,
                "largest_eigenvalue": None,
                "storage_mean_final": mean,
                "storage_std_final": std,
                "control_mean": float(control),
                "mass_error": flow.mass_error,
                "density_min": flow.density_min,
            }
            reflection = game.reflection() if game.rules.constrained else 0.0
            fields = game.fields(response.assumed)
            summary |= fields.figures
            summary |= {"nodes": game.nodes, "steps": game.steps, "ranks": self._comm.size}
            aggregates = {"time": game.midpoints, **flow.aggregates}
            return Rung(
                summary, aggregates, fields, response.sound, flow.unsettled, reflection, parts
            )

    def _iterate(self, game: DiscreteGame, level: int, tolerance: float) -> Response:
        if self._begun:
            self.search.enter(level, game)
        else:
            self.search = Search.starting_at(game, first_guess(game, self._warm))
            self.search.level, self._begun = level, True
        return iterate(game, self.search, tolerance, self._comm, self._observe)

    def _pilot(self, case: Case, plan: Plan) -> None:
        """Find the indicators by a uniform solve at half the resolution, if an axis wants them."""
        meshed = case.states.meshed.items()
        adaptive = [name for name, axis in meshed if axis.grading and axis.grading.adaptive]
        if not adaptive or case.mesh.unstructured:
            return
        plan = plan._replace(times=np.linspace(0, case.time.horizon, 17))
        with coarse_game(coarsened(case, 2), self._model, plan, self._comm, self._poll) as game:
            search = Search.starting_at(game, first_guess(game, None))
            response = iterate(game, search, 1e-4, self._comm, lambda *_: None)
            assert isinstance(game, ExplicitGame | SteadyLattice)
            found = error_indicators(game.scheme, game.owned_fields(response.assumed))
        self.indicators = self._comm.bcast({name: found[name] for name in adaptive})


def first_guess(game: DiscreteGame, warm: Aggregates | None) -> Aggregates:
    """A similar solve's aggregates, stretched to this horizon, or else those of doing nothing."""
    names, known = list(game.rules.scales), {}
    if warm:
        times = warm["time"] * game.case.time.horizon / horizon_of(warm["time"])
        known = resample(warm, times, game.midpoints, game.model.knots())
    if not known.keys() >= set(names):
        known = game.idle_aggregates() | known
    return {name: known[name] for name in names}

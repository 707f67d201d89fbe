"""A solved game on other meshes, each found in a few iterations from its answer."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.equilibrium.coarse import coarse_game
from femcache.fem.equilibrium.search import Search, iterate
from femcache.fem.error.sizes import MESH, TIME, Sizes, resized, scaled, sizes_of
from femcache.fem.game import Aggregates, Poll
from femcache.fem.plan import Plan
from femcache.models import Model
from femcache.models.rules.rent import Rent
from femcache.problem.timeline import extrapolate
from femcache.support.errors import InputError

_MOST_ITERATIONS = (12, 100)  # with a horizon, and without: a steady crowd can tip to another rest


class Probe(NamedTuple):
    sizes: Sizes
    figures: np.ndarray
    """A row for the cost, and one for each aggregate, over the steps of the case's own solve."""
    search: Search

    @property
    def cost(self) -> float:
        return float(self.figures[0, 0])


class Prober:
    """Solves one case at other sizes.

    Args:
        solved: The case's cost, its aggregates with their times, and the search that found them.

    Attributes:
        own: The case's own solve.
        names: Those of the aggregates.
    """

    def __init__(
        self,
        case: Case,
        model: Model,
        plan: Plan,
        solved: tuple[float, Aggregates, Search],
        comm: MPI.Intracomm,
        poll: Poll,
        indicators: dict[str, np.ndarray],
    ) -> None:
        cost, aggregates, search = solved
        self.case, self.plan, self._times = case, plan, aggregates["time"]
        self._model, self._comm, self._poll, self._indicators = model, comm, poll, indicators
        self.names = [name for name in aggregates if name != "time"]
        self.own = Probe(sizes_of(case, plan), self.figures(cost, aggregates), search)
        self._known: dict[str, Probe] = {}
        self._paying = False

    def figures(self, cost: float, aggregates: Aggregates) -> np.ndarray:
        """Those of a `Probe`, from aggregates with their times."""
        times, knots = aggregates["time"], self._model.knots()
        rows = [extrapolate(self._times, times, aggregates[name], knots) for name in self.names]
        return np.array([np.full(len(self._times), cost), *rows])

    def paying(self) -> Self:
        """A prober whose costs also follow the changes in what the case's price charges."""
        other = copy.copy(self)
        other._paying, other.own = (
            True,
            self.own._replace(search=replace(self.own.search, tried=[])),
        )
        return other

    def __call__(self, start: Probe, factors: dict[str, float], reduction: float = 0.02) -> Probe:
        """Solve at scaled sizes.

        Args:
            reduction: What is left of the first residual. That comes from the change of mesh, so
                the change of the figures is about as accurate.

        Raises:
            InputError: If memory is too short, or a solve fails.
        """
        if (key := repr((start.sizes, factors, reduction))) not in self._known:
            self._known[key] = self._solve(start, factors, reduction)
        probe = self._known[key]
        figures = probe.figures.copy()
        figures[0] += self._payment(probe) - self._payment(self.own) if self._paying else 0.0
        return probe._replace(figures=figures)

    def _payment(self, probe: Probe) -> float:
        search = probe.search
        rent = Rent(self.case, self._model, search.times * self.case.time.horizon)
        return rent.total(search.unpack(search.best)["storage"])

    def _solve(self, start: Probe, factors: dict[str, float], reduction: float) -> Probe:
        sizes, search = scaled(start.sizes, factors), copy.deepcopy(start.search)
        case, plan = self._case(sizes)
        search.history = []
        with coarse_game(case, self._model, plan, self._comm, self._poll, self._indicators) as game:
            search.enter(search.level + 1, game)
            tolerance = case.solver.tolerance
            response = iterate(game, search, tolerance, self._comm, lambda *_: None, reduction)
            aggregates = {"time": game.midpoints, **response.flow.aggregates}
        if not response.sound:
            raise InputError("Newton's method failed on the mesh to compare with.")
        return Probe(sizes, self.figures(response.cost, aggregates), search)

    def _case(self, sizes: Sizes) -> tuple[Case, Plan]:
        changes: dict[str, object] = {}
        changes["solver.max_iterations"] = _MOST_ITERATIONS[self.case.time.stationary]
        if TIME not in sizes:  # so that the steps follow the mesh even where they are given
            along = MESH if MESH in sizes else "storage"
            steps = self.case.time.steps * sizes[along] / self.own.sizes[along]
            changes["time.steps"] = math.ceil(steps)
        # Galerkin's steps end on the listed times, which would keep them from growing longer.
        if not (self.case.output.times and sizes.get(TIME, 0) >= self.own.sizes.get(TIME, 1)):
            changes["output"] = {"snapshots": 2}
        case = self.case.updated(changes)
        case, plan = resized(case, self._model, sizes, 1, self.plan.available, self._comm)
        return case, plan._replace(times=np.empty(0))

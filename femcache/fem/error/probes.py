"""The cost of a solved game on other meshes, each found in a few iterations from its answer."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.errors import InputError
from femcache.fem.equilibrium.coarse import coarse_game
from femcache.fem.equilibrium.search import Search, iterate
from femcache.fem.error.sizes import MESH, TIME, Sizes, resized, scaled, sizes_of
from femcache.fem.game import Poll
from femcache.fem.plan import Plan
from femcache.models import Model
from femcache.models.rules.rent import Rent

_MOST_ITERATIONS = 12


class Probe(NamedTuple):
    sizes: Sizes
    cost: float
    search: Search


class _Enough(Exception):
    """Ends the iteration of a probe."""


class Prober:
    """Solves one case at other sizes.

    Attributes:
        own: The case's own solve.
    """

    def __init__(
        self,
        case: Case,
        model: Model,
        plan: Plan,
        solved: tuple[float, Search],
        comm: MPI.Intracomm,
        poll: Poll,
        indicators: dict[str, np.ndarray],
    ) -> None:
        self.case, self.plan, self.own = case, plan, Probe(sizes_of(case, plan), *solved)
        self._model, self._comm, self._poll, self._indicators = model, comm, poll, indicators
        self._known: dict[str, Probe] = {}
        self._paying = False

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
                the change of the cost is about as accurate.

        Raises:
            InputError: If memory is too short, or a solve fails.
        """
        if (key := repr((start.sizes, factors, reduction))) not in self._known:
            self._known[key] = self._solve(start, factors, reduction)
        probe = self._known[key]
        change = self._payment(probe) - self._payment(self.own) if self._paying else 0.0
        return probe._replace(cost=probe.cost + change)

    def _payment(self, probe: Probe) -> float:
        search = probe.search
        rent = Rent(self.case, self._model, search.times * self.case.time.horizon)
        return rent.total(search.unpack(search.best)["storage"])

    def _solve(self, start: Probe, factors: dict[str, float], reduction: float) -> Probe:
        sizes, search = scaled(start.sizes, factors), copy.deepcopy(start.search)
        case, plan = self._case(sizes)
        search.history = []

        def observe(search: Search, goes_on: bool) -> None:
            enough = search.least <= reduction * search.history[0]["residual"]
            if goes_on and (enough or len(search.history) >= _MOST_ITERATIONS):
                raise _Enough

        with coarse_game(case, self._model, plan, self._comm, self._poll, self._indicators) as game:
            search.enter(search.level + 1, game)
            with suppress(_Enough):
                if not iterate(game, search, case.solver.tolerance, self._comm, observe).sound:
                    raise InputError("Newton's method failed on the mesh to compare with.")
        return Probe(sizes, min(search.history, key=lambda row: row["residual"])["cost"], search)

    def _case(self, sizes: Sizes) -> tuple[Case, Plan]:
        changes = {"output": {"snapshots": 2}, "solver.max_iterations": _MOST_ITERATIONS}
        if TIME not in sizes:  # so that the steps follow the mesh even where they are given
            along = MESH if MESH in sizes else "storage"
            steps = self.case.time.steps * sizes[along] / self.own.sizes[along]
            changes["time.steps"] = math.ceil(steps)
        case = self.case.updated(changes)
        case, plan = resized(case, self._model, sizes, 1, self.plan.available, self._comm)
        return case, plan._replace(times=np.empty(0))

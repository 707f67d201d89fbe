"""Grid sequencing: one search, carried from coarse meshes to a method's own, and on to finer ones.

Only the aggregates and their secants pass from one level to the next, so the levels may differ in
their schemes too. See Knoll and Keyes, J. Comput. Phys. 193, 2004.
"""

from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.fem.game import Aggregates, DiscreteGame, Fields, Poll, Response
from femcache.fem.method import Method, Plan
from femcache.fem.methods import coarsened
from femcache.fem.search import Observer, Search, first_guess, iterate
from femcache.problem.agent import AffineAgent
from femcache.problem.definition import Problem

_COARSE_TOLERANCE = 1e-5  # well below the difference between two meshes; less is wasted


class Level(NamedTuple):
    """The equilibrium on one mesh."""

    plan: Plan
    summary: dict[str, Any]
    aggregates: Aggregates
    """With their times, under "time"."""
    fields: Fields
    sound: bool
    unsettled: float
    """As in `Flow`."""
    reflection: dict[str, float]
    """As `DiscreteGame.reflection`, for each axis whose walls are constrained."""
    parts: dict[str, float]
    """The named costs, if they were asked for."""


def coarse_methods(problem: Problem, method: Method) -> list[Method]:
    """The levels before a method's own, coarsest first."""
    coarser = method.coarser(problem)
    return [*coarse_methods(problem, coarser), coarser] if coarser else []


class GridSequence:
    """The search of one solve.

    Args:
        start: A search to resume, or a similar solve's aggregates with their times.
        limit: The most iterations on each level.

    Attributes:
        indicators: For each adaptively graded axis, where vertices are wanted.
    """

    search: Search

    def __init__(
        self,
        comm: MPI.Intracomm,
        start: Search | Aggregates | None,
        limit: int,
        observe: Observer,
        poll: Poll,
    ) -> None:
        self._comm, self._limit, self._observe, self._poll = comm, limit, observe, poll
        self._begun, self._warm = isinstance(start, Search), None
        if isinstance(start, Search):
            self.search = start
        else:
            self._warm = start
        self.indicators: dict[str, np.ndarray] = {}

    def approach(self, plan: Plan, coarse_start: bool) -> int:
        """Iterate on the meshes below a plan's own, and give the level to go on at."""
        self._pilot(plan)
        methods = coarse_methods(plan.problem, plan.method)
        first = len(methods) if self._warm or not coarse_start else 0
        first = self.search.level if self._begun else first
        tolerance = max(plan.method.tolerance, _COARSE_TOLERANCE)
        for level in range(first, len(methods)):
            with plan.on(methods[level], self._comm).passing_game(self._comm, self._poll) as game:
                self._iterate(game, level, tolerance)
            del game
        return max(first, len(methods))

    def solve(self, plan: Plan, level: int, itemise: bool) -> Level:
        """Iterate on a plan's own mesh, and sum up what was found."""
        plan, problem = replace(plan, indicators=self.indicators), plan.problem
        with closing(plan.discretise(self._comm, self._poll)) as game:
            response = self._iterate(game, level, plan.method.tolerance)
            flow, search = response.flow, self.search
            parts = game.cost_parts() if itemise else {}
            summary = {
                "converged": response.sound and search.least <= plan.method.tolerance,
                "iterations": search.iterations,
                "coarse_iterations": len(search.history) - search.iterations,
                "residual": search.least,
                "exploitability": game.exploitability(flow.aggregates),
                "cost": response.cost,
                "cost_error": None,
                "aggregates_error": None,
                "stable": None,
                "largest_eigenvalue": None,
                **_means(game, flow.aggregates),
                "mass_error": flow.mass_error,
                "density_min": flow.density_min,
            }
            reflection = {n: game.reflection(n) for n, x in problem.axes.items() if x.constrained}
            fields = game.fields(response.assumed)
            summary |= fields.figures
            summary |= {"nodes": game.unknowns, "steps": game.steps, "ranks": self._comm.size}
            aggregates = {"time": game.midpoints, **flow.aggregates}
            return Level(
                plan, summary, aggregates, fields, response.sound, flow.unsettled, reflection, parts
            )

    def mean_path(self, plan: Plan, level: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Find the equilibrium on a plan's mesh, and give only its `DiscreteGame.mean_path`."""
        self._pilot(plan)
        with replace(plan, indicators=self.indicators).passing_game(self._comm, self._poll) as game:
            return game.mean_path(self._iterate(game, level, tolerance).flow)

    def _iterate(self, game: DiscreteGame, level: int, tolerance: float) -> Response:
        if self._begun:
            self.search.enter(level, game)
        else:
            self.search = Search.starting_at(game, first_guess(game, self._warm))
            self.search.level, self._begun = level, True
        return iterate(game, self.search, tolerance, self._limit, self._comm, self._observe)

    def _pilot(self, plan: Plan) -> None:
        """Find the indicators by a uniform solve at half the resolution, if an axis wants them."""
        grid = plan.method.grid
        if not grid.adaptive or grid.unstructured:
            return
        pilot = plan.on(coarsened(plan.problem, plan.method, 2), self._comm)
        with pilot.passing_game(self._comm, self._poll, snapshots=17) as game:
            search = Search.starting_at(game, first_guess(game, None))
            found = game.indicators(iterate(game, search, 1e-4, self._limit, self._comm).assumed)
        self.indicators = self._comm.bcast({name: found[name] for name in grid.adaptive})


def _means(game: DiscreteGame, aggregates: Aggregates) -> dict[str, float]:
    """Where the axes end, and the time average of each control."""
    problem, found = game.problem, {}
    affine = isinstance(problem.agent, AffineAgent)  # no policy changes its other axes
    for name in [problem.controlled] if affine else problem.states:
        found[f"{name}_mean_final"], found[f"{name}_std_final"] = game.final_spread(name)
    for name in problem.agent.controls():
        found[f"{name}_mean"] = float(np.average(aggregates[name], weights=np.diff(game.levels)))
    return found

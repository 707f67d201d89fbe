"""Grid sequencing: one search, carried from coarse meshes to a method's own, and on to finer ones.

Only the aggregates and their secants pass from one level to the next, so the levels may differ in
their schemes too. See Knoll and Keyes, J. Comput. Phys. 193, 2004.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.variants import MASS
from femcache.solver.equilibrium.derivative import two_grid
from femcache.solver.equilibrium.fixed_point import Anderson
from femcache.solver.equilibrium.iteration import Observer, first_guess, iterate
from femcache.solver.equilibrium.search import SCALE, Search
from femcache.solver.game import Aggregates, DiscreteGame, Poll, Response
from femcache.solver.method import TIME, Method, Plan
from femcache.solver.methods import coarsened, stand_in
from femcache.solver.recording import Record, Recorder

_COARSE_TOLERANCE = 1e-5  # well below the difference between two meshes; less is wasted
_RECORDING = 2e-4  # seconds for each stored time, however small the mesh is


class Outline(NamedTuple):
    """What is compared between meshes beside the cost and the aggregates, and the sizes of all."""

    deviations: Aggregates
    """As in `Flow`."""
    finals: dict[str, tuple[float, float]]
    """The mean and the deviation at the end, times the mass, along each axis that has walls."""
    sizes: dict[str, float]
    """As in `Flow`."""
    cost_sizes: tuple[float, float]
    """As `Equations.cost_size`: where the population is, and if it had stayed at its start."""
    tied: bool
    """As in `Response`."""
    sampling: float = 0.0
    """As `Equations.sampling_error`."""
    blame: str = ""
    """The complaint, if a formula is not finite for the realised aggregates."""

    @classmethod
    def of(cls, game: DiscreteGame, response: Response) -> "Outline":
        flow, problem = response.flow, game.problem
        mass, spreads = game.final_spreads(n for n in problem.axes if n not in problem.periodic)
        finals = {name: (mass * mean, mass * std) for name, (mean, std) in spreads.items()}
        crowds = game.midpoints, flow.aggregates
        game.equations.require_priced(*crowds, flow.deviations)
        weights = game.weights() * flow.aggregates.get(MASS, 1)
        size = partial(game.equations.cost_size, weights, *crowds)
        sampling = game.equations.sampling_error(flow.aggregates, flow.deviations)
        blame = str(game.equations.blame(*crowds)) if game.equations.unusable(*crowds).any() else ""
        sizes = size(flow.deviations), size()
        return cls(flow.deviations, finals, flow.sizes, sizes, response.tied, sampling, blame)


class Level(NamedTuple):
    """The equilibrium on one mesh. A passing one has no `record`, and a short summary."""

    plan: Plan
    summary: dict[str, Any]
    aggregates: Aggregates
    """With their times, under "time"."""
    sound: bool
    outline: Outline
    record: Record | None = None
    unsettled: float = 0.0
    """As in `Flow`."""
    reflection: Mapping[str, float] = {}
    """As `DiscreteGame.reflection`, for each axis whose walls are constrained."""
    parts: Mapping[str, float] = {}
    """The named costs."""
    strayed: str = ""
    """An axis along which a steady density's oscillations have carried the population away."""
    gaps: Mapping[str, float] = {}
    """How far the cost and the means of such a density are from the lattice's."""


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
        begun: Whether there is a `search` yet.
        indicators: For each adaptively graded axis, where vertices are wanted.
    """

    search: Search
    _spent: int | None = None
    """A level whose iterations were used up in passing."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        start: Search | Aggregates | None,
        limit: int,
        observe: Observer,
        poll: Poll,
    ) -> None:
        self._comm, self._limit, self._observe, self._poll = comm, limit, observe, poll
        self.begun, self._warm = isinstance(start, Search), None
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
        first = self.search.level if self.begun else first
        tolerance = max(plan.method.tolerance, _COARSE_TOLERANCE)
        for level in range(first, len(methods)):
            coarse = plan.remade(methods[level], {}, self._comm)
            if coarse.steps > plan.steps and type(coarse.method) is type(plan.method):
                coarse = plan.remade(methods[level], {TIME: plan.steps}, self._comm)
            self._play(coarse, level, tolerance, lambda *_: None)
        return max(first, len(methods))

    def pass_through(self, plan: Plan, level: int, tolerance: float) -> Level:
        """Iterate on a plan's own mesh, which a finer one is expected to follow."""
        plan = replace(plan, indicators=self.indicators)
        found = Level(
            plan, *self._play(plan, level, tolerance, partial(self._passing_summary, tolerance))
        )
        self._spent = None if found.summary["converged"] else level
        return found

    def solve(self, plan: Plan, level: int, recorder: Recorder) -> Level:
        """Iterate on a plan's own mesh, record the fields, and sum up what was found."""
        plan, problem = replace(plan, indicators=self.indicators), plan.problem

        def conclude(game: DiscreteGame, response: Response) -> tuple[Any, ...]:
            seen = self._passing_summary(plan.method.tolerance, game, response)
            flow, search, record = response.flow, self.search, game.record(recorder)
            parts = game.cost_parts()
            faded = 1e-9 * max(abs(each["cost"]) for each in search.history)
            # Rounding may carry a share past 1, where a formula need make no sense.
            faced = flow.aggregates | (response.assumed if seen[-1].blame else {})
            summary = {
                "converged": seen[0]["converged"],
                "iterations": search.iterations,
                "coarse_iterations": len(search.history) - search.iterations,
                "residual": search.least,
                "exploitability": game.exploitability(faced, search.least <= 1e-6, faded),
                "cost": response.cost,
                "cost_error": None,
                "aggregates_error": None,
                "stable": None,
                "largest_eigenvalue": None,
                **_means(game, flow.aggregates),
                "mass_error": flow.mass_error,
                "density_min": flow.density_min,
            }
            walled = (n for n, x in problem.axes.items() if "constrain" in x.walls)
            reflection = {name: game.reflection(name) for name in walled}
            summary |= record.figures
            summary |= {"nodes": game.unknowns, "steps": game.steps, "ranks": self._comm.size}
            return summary, *seen[1:], record, flow.unsettled, reflection, parts

        return self._compared(
            Level(plan, *self._play(plan, level, plan.method.tolerance, conclude, recorder))
        )

    def _compared(self, level: Level) -> Level:
        """Compare a steady density that oscillates with the lattice's, which never does."""
        plan, summary, crowd = level.plan, level.summary, level.aggregates
        if not plan.problem.stationary or summary["negative_mass"] + summary["limited_mass"] < 1e-3:
            return level
        across = 24 if len(plan.problem.axes) > 2 else 64
        box = plan.remade(stand_in(plan.problem, plan.method, across, 4 * across), {}, self._comm)
        _, cost, flow, *_ = box.play_in_passing(self._comm, self._poll, partial(self._rough, crowd))
        gaps = {name: abs(flow.aggregates[name][0] - crowd[name][0]) for name in plan.problem.axes}
        for name, gap in gaps.items():
            if (
                gap
                > 2 * max(plan.spacings[name], box.spacings[name]) + flow.deviations[name][0] / 2
            ):
                return level._replace(strayed=name)
        # A box is no stand-in for a file's mesh, which may have another shape.
        gaps["cost"] = abs(cost / summary["cost"] - 1) if summary["cost"] else 0.0
        return level if plan.method.grid.file else level._replace(gaps=gaps)

    def mean_path(self, plan: Plan, level: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Find the equilibrium on a plan's mesh, and give only its `DiscreteGame.mean_path`."""
        self._pilot(plan)
        plan = replace(plan, indicators=self.indicators)
        return self._play(plan, level, tolerance, lambda game, found: game.mean_path(found.flow))

    def _passing_summary(
        self, tolerance: float, game: DiscreteGame, response: Response
    ) -> tuple[Any, ...]:
        """What a passing `Level` has beside its plan, which cannot be sent to other ranks."""
        converged = response.sound and self.search.least <= tolerance
        aggregates = {"time": game.midpoints, **response.flow.aggregates}
        summary = {"converged": converged, "cost": response.cost}
        return summary, aggregates, response.sound, Outline.of(game, response)

    def _play[T](
        self,
        plan: Plan,
        level: int,
        tolerance: float,
        read: Callable[[DiscreteGame, Response], T],
        recorder: Recorder | None = None,
    ) -> T:
        """Iterate on a plan's game, and read something off it. Without a recorder it is passing."""

        def action(game: DiscreteGame) -> tuple[T, Search]:
            if self.begun:
                self.search.enter(level, game)
            else:
                self.search = Search.starting_at(game, first_guess(game, self._warm))
                self.search.level = level
                if self._warm:  # whose first steps may be too short to measure anything by
                    own = self.search.scales.keys() & game.equations.game.recursive
                    self.search.ceilings = {n: self.search.scales[n] / SCALE for n in own}
                elif game.equations.structure.in_drift:
                    self.search.mixing = mixing = Anderson.starting_at(self.search.best)
                    mixing.plain = game.starts_at_a_pole or None  # secants would lead back to it
            if recorder:
                recorder.begin(game.comm, plan.times)
            given = self.search, tolerance, self._limit * (level != self._spent), self._observe
            # For a small game, recording in vain would take longer than one more response.
            early = recorder if plan.seconds() > _RECORDING * len(plan.times) else None
            response = iterate(game, *given, recorder=early, guide=guide)
            return read(game, response), self.search

        guide = two_grid(plan, self._comm)
        play = plan.play if recorder else plan.play_in_passing
        found, self.search = play(self._comm, self._poll, action)
        self.begun = True
        return found

    def _rough(self, start: Aggregates | None, game: DiscreteGame) -> Response:
        """An equilibrium from a search of its own, to few digits."""
        return iterate(game, Search.starting_at(game, first_guess(game, start)), 1e-4, self._limit)

    def _pilot(self, plan: Plan) -> None:
        """Find the indicators by a uniform solve at half the resolution, if an axis wants them."""
        grid = plan.method.grid
        if not grid.adaptive or grid.unstructured:
            return

        def wanted(game: DiscreteGame) -> dict[str, np.ndarray]:
            self._rough(None, game)
            return {name: x for name, x in game.indicators().items() if name in grid.adaptive}

        pilot = plan.remade(coarsened(plan.method, 2), {}, self._comm)
        pilot = replace(pilot, times=np.linspace(0, plan.problem.horizon, 17))
        self.indicators = self._comm.bcast(pilot.play_in_passing(self._comm, self._poll, wanted))


def _means(game: DiscreteGame, aggregates: Aggregates) -> dict[str, float]:
    """Where the axes end, the time average of each control, and the share that remains."""
    problem, found = game.problem, {}
    mass, spreads = game.final_spreads(problem.formulas.shown)
    for name, spread in spreads.items():
        found[f"{name}_mean_final"], found[f"{name}_std_final"] = spread
    for name in problem.formulas.lows:
        found[f"{name}_mean"] = float(np.average(aggregates[name], weights=np.diff(game.levels)))
    return found | {"mass_final": mass}

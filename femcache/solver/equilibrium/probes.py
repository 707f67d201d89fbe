"""Solving a solved game again on other meshes, to compare with."""

import copy
from dataclasses import replace
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from femcache.mesh.grid import spacing_at
from femcache.problem.structure import structure_of
from femcache.problem.timeline import extrapolate
from femcache.solver.equilibrium.derivative import two_grid
from femcache.solver.equilibrium.fixed_point import Anderson
from femcache.solver.equilibrium.iteration import iterate
from femcache.solver.equilibrium.search import Search
from femcache.solver.equilibrium.sequencing import Level, Outline
from femcache.solver.game import Aggregates, DiscreteGame, Poll
from femcache.solver.method import MESH, TIME, Plan, Sizes, scaled
from femcache.support.errors import InputError

_MOST_ITERATIONS = (12, 100)  # with a horizon, and without: a steady crowd can tip to another rest
_LARGE = 10**6  # unknowns, beyond which no mesh to compare with has more than the solve's own


class Probe(NamedTuple):
    sizes: Sizes
    figures: np.ndarray
    """Rows over the steps of the plan's own solve: the cost, each aggregate, each axis's standard
    deviation, and then the mean and the standard deviation of each at the end."""
    search: Search

    @property
    def cost(self) -> float:
        return float(self.figures[0, 0])


class Prober:
    """Solves a solved game at other sizes, each in a few iterations from its answer.

    Args:
        strict: Whether a finer solve can follow, so that the worst may be feared.

    Attributes:
        own: The plan's own solve.
        names: Those of the aggregates that are means. A field counts by what agents read of it.
        weights: Each step's share of the horizon.
        outline: That of the plan's own solve.
        blind: By direction, a share of the cost that any other mesh may miss too.
    """

    def __init__(
        self, level: Level, search: Search, strict: bool, comm: MPI.Intracomm, poll: Poll
    ) -> None:
        self.plan, self.strict, self._comm, self._poll = level.plan, strict, comm, poll
        self._times = level.aggregates["time"]
        self.names = [
            name for name, x in level.aggregates.items() if name != "time" and x.ndim == 1
        ]
        self.outline, self.weights = level.outline, np.diff(search.times)
        figures = self._figures(level.summary["cost"], level.aggregates, level.outline)
        self.own = Probe(self.plan.sizes, figures, search)
        self._known: dict[str, Probe] = {}
        self._paying = False
        self.blind = self._blind(level.aggregates)

    def _blind(self, aggregates: Aggregates) -> dict[str, float]:
        """All for a peak that cells cannot crowd round, and a part for agents of equal rank."""
        plan, found = self.plan, dict[str, float]()
        crowds = {name: aggregates[name] for name in self.names}
        file, structure = plan.method.grid.file, structure_of(plan.problem)
        for name, axis in plan.problem.axes.items():
            direction = MESH if file else name
            peaks = [*structure.moving_peaks(name, self._times, crowds), *axis.peaks * bool(file)]
            if any(spacing_at(plan.lines[name], x) > plan.method.degree * w for x, w in peaks):
                found[direction] = 1.0
            for field in aggregates.keys() & structure.ranking(name):
                share = self._equal_ranks(field, aggregates[field], name)
                found[direction] = max(found.get(direction, 0.0), share)
        return found

    def _equal_ranks(self, field: str, rows: np.ndarray, axis: str) -> float:
        """A field's relative error, as its kernel cannot tell who leads within a cell of an axis.

        Where a share m piles up, the field has a step of m / 2, and is off by as much for those
        agents.
        """
        structure = structure_of(self.plan.problem)
        along = self.plan.problem.formulas.fields[field].axes.index(axis)
        steps = np.abs(np.diff(rows, 2, 1 + along)).reshape(len(rows), -1)
        shares = steps.max(axis=1, initial=0.0) / (np.abs(rows).max() or 1.0)
        running = field in structure.in_costs | structure.in_drift
        return float(2 * max(shares[-1] ** 2, running * shares**2 @ self.weights))

    def _figures(self, cost: float, aggregates: Aggregates, outline: Outline) -> np.ndarray:
        """The figures of a `Probe`, from aggregates with their times."""
        times, knots = aggregates["time"], self.plan.problem.knots
        paths = [*(aggregates[name] for name in self.names), *outline.deviations.values()]
        rows = [cost, *(extrapolate(self._times, times, path, knots) for path in paths)]
        rows += [figure for spread in outline.finals.values() for figure in spread]
        return np.array([row + 0 * self._times for row in rows])

    def paying(self) -> Self:
        """A prober whose costs also follow the changes in what the multiplier charges."""
        other = copy.copy(self)
        other._paying = True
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

    def averaging(self) -> np.ndarray:
        """By how much the own figures' means over each step differ from those in its middle."""
        if len(self._times) < 3:
            return np.zeros_like(self.own.figures)
        times, lengths = self._times, self.weights[1:-1] * self.plan.problem.horizon
        spans = np.searchsorted(self.plan.problem.knots, times)
        turns = np.diff(np.diff(self.own.figures) / np.diff(times)) * (spans[2:] == spans[:-2])
        return np.pad(turns * lengths / 24, ((0, 0), (1, 1)))

    def can_double(self, name: str) -> bool:
        """Whether a mesh with twice the size in a direction is modest, and fits in memory."""
        if self.plan.unknowns > _LARGE:
            return False
        try:
            self._plan(scaled(self.own.sizes, {name: 2}))
        except InputError:
            return False
        return True

    def _payment(self, probe: Probe) -> float:
        search, problem = probe.search, self.plan.problem
        means = search.unpack(search.best)[problem.priced]
        return problem.payment(search.times * problem.horizon, means)

    def _solve(self, start: Probe, factors: dict[str, float], reduction: float) -> Probe:
        sizes, search = scaled(start.sizes, factors), start.search.forked()
        plan, search.history = self._plan(sizes), []
        most = max(_MOST_ITERATIONS[plan.problem.stationary], self.own.search.iterations)
        limits = plan.method.tolerance, most
        guide = two_grid(plan, self._comm)

        def solved(game: DiscreteGame) -> Probe:
            search.enter(search.level + 1, game)
            response = iterate(
                game, search, *limits, reduction=reduction, guide=guide, rescaling=False
            )
            if not response.sound:
                raise InputError("Newton's method failed on the mesh to compare with.")
            aggregates = {"time": game.midpoints, **response.flow.aggregates}
            figures = self._figures(response.cost, aggregates, Outline.of(game, response))
            return Probe(sizes, figures, search)

        return plan.play_in_passing(self._comm, self._poll, solved)

    def _plan(self, sizes: Sizes) -> Plan:
        method, own = self.plan.method, self.own.sizes
        # Implicit steps end on the listed times, which would keep them from growing longer.
        if not (method.times and sizes.get(TIME, 0) >= own.get(TIME, 1)):
            method = method.storing_little()
        # Even cells may err at a threshold just as those of the plan do, by chance.
        fitted = method.grid.fitted | {name for name in sizes if sizes[name] != own[name]}
        method = replace(method, grid=replace(method.grid, fitted=fitted))
        plan = self.plan.remade(method, sizes, self._comm)
        return replace(plan, indicators=self.plan.indicators)


class Rehearsal(Prober):
    """Plans each solve in place of making it, and finds no error."""

    def __init__(self, plan: Plan, strict: bool, comm: MPI.Intracomm) -> None:
        search = Search({}, np.arange(2.0), Anderson.starting_at(np.zeros(0)), np.zeros(0))
        level = Level(
            plan, {"cost": 1.0}, {"time": np.zeros(1)}, True, Outline({}, {}, {}, (1.0, 1.0), False)
        )
        super().__init__(level, search, strict, comm, lambda *_: None)
        self.plans: list[Plan] = []

    def _solve(self, start: Probe, factors: dict[str, float], reduction: float) -> Probe:
        self.plans.append(self._plan(sizes := scaled(start.sizes, factors)))
        return start._replace(sizes=sizes)

"""The methods: what each costs and how it converges. A scheme is imported when it is used."""

import math
from collections.abc import Mapping
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from femcache.mesh.blocks import Blocks, cut
from femcache.mesh.grid import Grid, spacing_at
from femcache.problem.definition import Problem
from femcache.problem.formulas import Move
from femcache.problem.structure import structure_of
from femcache.solver import footprint
from femcache.solver.game import DiscreteGame, Poll
from femcache.solver.lattice.propagator import most_substeps
from femcache.solver.method import (
    RANK_UNKNOWNS,
    SMOOTHING,
    TIME,
    Method,
    Plan,
    Shares,
    require_indices,
    require_memory,
)
from femcache.support.errors import InputError
from femcache.support.launcher import on_root

_DOUBLE_HISTORY_BYTES = 32e6  # beyond the processor's cache, single precision is also faster
_COARSEST_CELLS = 24  # along the longest axis; a coarser level is too poor a first guess
_WORTH_HALVING = 20_000  # cells, from which a solve gains by a level at half of them
_UNKNOWNS_PER_STEP = 4  # that the fastest drift passes: the errors of time and space are then alike
_LEAST_SHARE = 32  # unknowns of an unstructured mesh; with fewer, a rank might be dealt none
_MANY_STEPS = 256  # beyond which the messages between small blocks take seconds in an iteration
_MOST_CROSSINGS = 8  # of the range; a bound on the control may be far beyond what any agent does


class Lattice(Method):
    """Limited finite volumes on a box: second order, and no density is negative.

    A stationary game is solved as a Markov chain approximation.
    """

    limited = True

    def plan(self, problem: Problem, ranks: int, available: float, comm: MPI.Intracomm) -> Plan:
        unknowns = math.prod(self._sizes(problem))
        require_memory(problem, 100 * unknowns, available, self.grid)  # before any axis is made
        # PETSc's matrices join a vertex to its neighbours along the axes, and factors to more.
        require_indices(
            problem, unknowns, (9 + 2 * len(problem.formulas.targets)) * unknowns, ranks
        )
        lines = self.grid.vertices(problem.axes)
        spacings = {name: spacing_at(lines[name], x.mean) for name, x in problem.start.items()}
        # Where a policy costs no more than a substep, or little at all, more are worth having.
        choice, cells = _choice_seconds(problem), max(self.grid.cells.values(), default=0)
        each = max(cells / (2 if choice < 2e-8 else 3), 48 if choice * unknowns < 2e-3 else 32)
        steps = _first_steps(problem, self, each)
        times = self.stored_times(problem, unknowns)
        plan = Plan(problem, self, unknowns, steps, times, 0.0, available, spacings, ranks)
        # Rounding to single precision must stay well below the tolerance.
        large = 8 * unknowns * steps > _DOUBLE_HISTORY_BYTES and self.tolerance >= 1e-7
        large &= not structure_of(problem).corners  # which it would carry controls across
        if self.history == "single" or (large and self.history != "double"):
            plan = replace(plan, itemsize=4)
        return footprint.of_lattice(plan, self._blocks(problem, ranks)).fitted(plan)

    def shares(self, plan: Plan, ranks: int) -> Shares:
        if plan.steps > _MANY_STEPS:
            ranks = min(ranks, math.ceil(plan.unknowns / RANK_UNKNOWNS))
        blocks = self._blocks(plan.problem, ranks)
        parts = " × ".join(map(str, blocks.parts[len(plan.problem.modes) :]))
        words = f"{parts} blocks along {', '.join(plan.problem.axes)}" if parts else "one block"
        return Shares(blocks.ranks, words, blocks.owned, blocks.ghosts)

    def discretise(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> DiscreteGame:
        from femcache.solver.lattice.game import LatticeGame
        from femcache.solver.lattice.scheme import LatticeScheme
        from femcache.solver.lattice.stationary import StationaryLattice

        axes = self.grid.vertices(plan.problem.axes, plan.indicators)
        kind = StationaryLattice if plan.problem.stationary else LatticeGame
        return kind(plan, LatticeScheme(plan.problem, axes, comm), poll)

    def order(self, problem: Problem, direction: str) -> tuple[float, float]:
        formulas = problem.formulas
        if direction in structure_of(problem).varying or problem.stationary:
            return 2, 3
        if direction in problem.axes and (formulas.fields or formulas.targets or formulas.initial):
            return 2, 3
        # The error of an axis's own diffusion fades fast once the tails are resolved.
        return (8, 8) if direction in problem.axes else (2, 2)

    def coarser(self, problem: Problem) -> Method | None:
        # Small meshes cost by the step rather than by the unknown, so halving gains too little.
        ratio, cells = 2 if len(problem.axes) >= 3 else 4, self.grid.cells.values()
        if max(cells, default=0) >= ratio * _COARSEST_CELLS:
            return coarsened(self, ratio)
        return coarsened(self, 2) if math.prod(cells) > _WORTH_HALVING else None

    def work(self, problem: Problem, sizes: Mapping[str, float]) -> tuple[float, float]:
        choice = _choice_seconds(problem)
        if problem.stationary:
            return 5e-3, 8 * choice + (4e-6, 4e-6, 2e-5, 4e-5, 6e-5)[len(problem.axes)]
        # Each cell that the fastest drift crosses takes two substeps.
        rates, structure, cells = _crossing_rates(problem), structure_of(problem), 0.0
        for name, axis in problem.axes.items():
            # A drift that needs no control is surely met, unless it is stiff enough to be implicit.
            sure = structure.idle_speeds[name] / axis.span / 8 * (name not in structure.own_drifts)
            likely = min(problem.horizon * rates[name], _MOST_CROSSINGS)
            cells += sizes[name] * max(likely, problem.horizon * sure)
        each = (choice + 1e-8) * sizes[TIME] + 6e-8 * cells
        # The implicit substeps of a lone axis have no other lines to share a vector with.
        for name, rate in structure.spreading.items() if len(problem.axes) == 1 else ():
            most = most_substeps(int(sizes[name])) * sizes[TIME]
            each += 1.2e-8 * min(rate * problem.horizon * sizes[name] ** 2 / 2, most)
        return 1e-3 + 4e-5 * sizes[TIME], each

    def least_cells(self, problem: Problem) -> int:
        return 40 if len(structure_of(problem).steered) < 2 or len(problem.axes) < 3 else 20

    def _sizes(self, problem: Problem) -> tuple[int, ...]:
        """The vertices along each axis."""
        along = (self.grid.cells[name] + (not x.periodic) for name, x in problem.axes.items())
        return *(len(each.values) for each in problem.modes.values()), *along

    def _blocks(self, problem: Problem, ranks: int) -> Blocks:
        return cut(self._sizes(problem), ranks, len(problem.modes))


class Galerkin(Method):
    """Stabilised continuous elements on any mesh, with implicit steps.

    The cost is of order up to twice the degree in space, and of second order in time.
    """

    def plan(self, problem: Problem, ranks: int, available: float, comm: MPI.Intracomm) -> Plan:
        from femcache.mesh.building import outline

        if set(structure_of(problem).jumps) - structure_of(problem).switches.keys():
            raise InputError(
                f"{problem.name}: Galerkin's scheme has no jumps but those from mode to mode. "
                'Use solver.method = "lattice", without mesh.file and mesh.simplices.'
            )
        # Only the first rank ever reads a file.
        mesh = on_root(comm, lambda: outline(self.grid, problem.axes, self.degree))
        unknowns = problem.mode_count * mesh.nodes
        times, steps = self.stored_times(problem, unknowns), self._step_count(problem, mesh.widths)
        spacings = dict(zip(problem.axes, (mesh.widths / self.degree).tolist(), strict=True))
        plan = Plan(problem, self, unknowns, steps, times, 0.0, available, spacings, ranks)
        plan = footprint.of_galerkin(plan, mesh, self.shares(plan, ranks)).fitted(plan)
        entries = footprint.element_entries(problem.mode_count * mesh.cells, mesh.element)
        require_indices(problem, unknowns, entries, ranks)
        return plan

    def shares(self, plan: Plan, ranks: int) -> Shares:
        """An estimate of DOLFINx's: compact parts, each with a layer of cells round it."""
        degree, dimension, modes = self.degree, len(plan.problem.axes), plan.problem.mode_count
        nodes = plan.unknowns // modes
        ranks = max(min(ranks, nodes // max(_LEAST_SHARE, 4 * degree**dimension)), 1)
        side = (nodes / ranks) ** (1 / dimension)
        facing = 2 * dimension * (1 - ranks ** (-1 / dimension))  # sides not on the boundary
        ghosts = modes * math.ceil(facing * (degree + 0.5) * side ** (dimension - 1))
        words = f"{ranks} part{'s' * (ranks > 1)} by DOLFINx's partitioner"
        return Shares(ranks, words, math.ceil(plan.unknowns / ranks), ghosts)

    def discretise(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> DiscreteGame:
        from femcache.solver.galerkin.game import GalerkinGame, StationaryGalerkin

        return (StationaryGalerkin if plan.problem.stationary else GalerkinGame)(plan, comm, poll)

    def order(self, problem: Problem, direction: str) -> tuple[float, float]:
        if direction in (TIME, SMOOTHING):
            return 2, 2
        return 2 if problem.formulas.fields else min(2 * self.degree, 3), 2 * self.degree

    def work(self, problem: Problem, sizes: Mapping[str, float]) -> tuple[float, float]:
        steps = sizes.get(TIME, 20)
        return 3e-3 * steps, (3e-6, 1e-5, 3e-5)[len(problem.axes) - 1] * steps

    def least_cells(self, problem: Problem) -> int:
        several = len(problem.axes) > 2 and len(structure_of(problem).steered) > 1
        return (16 if several else 32) // self.degree

    def coarser(self, problem: Problem) -> Method | None:
        return stand_in(problem, self, *((12, 48) if len(problem.axes) == 3 else (24, 96)))

    def _step_count(self, problem: Problem, widths: np.ndarray) -> int:
        """A number of steps whose error falls with that of the mesh. Stability needs none."""
        across = np.array([axis.span for axis in problem.axes.values()]) / widths
        each = max(self.degree * across.max() / _UNKNOWNS_PER_STEP, 16)
        # Steps end on the listed times. With fewer than those, twice as many would change nothing.
        return max(_first_steps(problem, self, each), len(set(self.times) - {0}))


def _choice_seconds(problem: Problem) -> float:
    """For the best controls at one point."""
    structure, count = structure_of(problem), len(problem.formulas.lows)
    closed = structure.quadratic or problem.formulas.minimisers
    scanned = math.prod(map(len, structure.scans))
    if closed:
        return float(1.5e-8 * 3 ** (count - 1))
    creased = any(len(gap.names("control")) > 1 for gap in structure.corners)
    return float(max((1e-6 if creased else 1e-7) * 3 ** (count - 1), 5e-9 * scanned))


def _crossing_rates(problem: Problem) -> dict[Move, float]:
    """How often an agent may cross each range, or jump. Few go at their top speed."""
    spans: dict[Move, float] = {name: axis.span for name, axis in problem.axes.items()}
    return {move: x / spans.get(move, 4.0) / 2 for move, x in structure_of(problem).speeds.items()}


def _first_steps(problem: Problem, method: Method, each: float) -> int:
    """So many steps for `each` crossing of a range or e-fold discount, and what the clock needs."""
    if problem.stationary:
        return 1
    crossings = min(
        max(problem.horizon * max((0, *_crossing_rates(problem).values())), 1), _MOST_CROSSINGS
    )
    crossings = max(crossings, min(problem.horizon * problem.discount, 1e9))
    return max(math.ceil(crossings * each * (1 - 1e-9)), problem.clock.least_steps, method.steps)


def coarsened(method: Method, ratio: int) -> Lattice:
    """A lattice on a method's generated box, with so many times fewer cells along each axis."""
    cells = {name: max(math.ceil(n / ratio), min(n, 8)) for name, n in method.grid.cells.items()}
    return _lattice(method, replace(method.grid, cells=cells))


def stand_in(problem: Problem, method: Method, across: int, along: int) -> Lattice:
    """A lattice with these cells along the last axis that a control steers, and across it.

    Aggregates hardly depend on the scheme, so the cheap lattice can stand in for any method.
    """
    steered = [name for name in problem.axes if name in structure_of(problem).steered]
    cells = dict.fromkeys(problem.axes, across)
    cells |= dict.fromkeys((steered or [*problem.axes])[-1:], along)
    gradings = {name: x for name, x in method.grid.gradings.items() if x.at}
    return _lattice(method, Grid(cells, gradings, fitted=method.grid.fitted))


def _lattice(method: Method, grid: Grid) -> Lattice:
    # Options for Newton's method would not suit it.
    options = method.options if isinstance(method, Lattice) else ""
    kept = ("sharpness", "tolerance", "history", "times", "snapshots")
    grid = replace(grid, dual=True)
    return Lattice(grid, options=options, **{key: getattr(method, key) for key in kept})

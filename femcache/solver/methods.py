"""The methods: what each costs and how it converges. A scheme is imported when it is used."""

import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from femcache.mesh.blocks import Blocks, cut
from femcache.mesh.grid import Grid, spacing_at
from femcache.problem.agent import AffineAgent
from femcache.problem.definition import Problem
from femcache.problem.structure import structure_of
from femcache.solver import footprint
from femcache.solver.game import DiscreteGame, Poll
from femcache.solver.lattice.game import ExplicitGame, stable_steps
from femcache.solver.lattice.scheme import LatticeScheme
from femcache.solver.method import TIME, Method, Plan, Shares, require_indices, require_memory
from femcache.support.launcher import on_root

_DOUBLE_HISTORY_BYTES = 64e6  # beyond the processor's cache, single precision is also faster
_COARSEST_CELLS = 24  # along the controlled axis; a coarser level is too poor a first guess
_WORTH_HALVING = 20_000  # cells, from which a general agent gains by a level at half of them
_MOST_STEPS = 10_000  # beyond which the CFL bound makes a lattice too slow a stand-in
_UNKNOWNS_PER_STEP = 4  # that the fastest drift passes: the errors of time and space are then alike
_LEAST_SHARE = 32  # unknowns of an unstructured mesh; with fewer, a rank might be dealt none
_MOST_CROSSINGS = 8  # of the range; a bound on the control may be far beyond what any agent does


class Lattice(Method):
    """Limited finite volumes on a box: second order, and no density is negative.

    A stationary game is solved as a Markov chain approximation, of first or second order.
    """

    explicit = limited = True

    def plan(self, problem: Problem, ranks: int, available: float, comm: MPI.Intracomm) -> Plan:
        unknowns = problem.mode_count * math.prod(count + 1 for count in self.grid.cells.values())
        require_memory(problem, 100 * unknowns, available, self.grid)  # before any axis is made
        # PETSc's matrices join a vertex to its neighbours along the axes, and factors to more.
        require_indices(problem, unknowns, (problem.mode_count + 8) * unknowns, ranks)
        lines = self.grid.vertices(problem.axes)
        spacings = {n: spacing_at(lines[n], axis.initial.mean) for n, axis in problem.axes.items()}
        cfl, times = (
            np.diff(lines[problem.controlled]).min() / 2,
            self.stored_times(problem, unknowns),
        )
        steps, itemsize = (1, 8) if problem.stationary else self._stepping(problem, unknowns, cfl)
        plan = Plan(problem, self, unknowns, steps, times, 0.0, available, spacings, ranks)
        plan = replace(plan, itemsize=itemsize)
        return footprint.of_lattice(plan, self._blocks(problem, ranks)).fitted(plan)

    def shares(self, plan: Plan, ranks: int) -> Shares:
        blocks = self._blocks(plan.problem, ranks)
        parts = " × ".join(map(str, blocks.parts[len(plan.problem.modes) :]))
        words = f"{parts} blocks along {', '.join(plan.problem.axes)}"
        return Shares(blocks.ranks, words, blocks.owned, blocks.ghosts)

    def discretise(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> DiscreteGame:
        from femcache.solver.lattice.stationary import StationaryLattice

        axes = self.grid.vertices(plan.problem.axes, plan.indicators)
        kind = StationaryLattice if plan.problem.stationary else ExplicitGame
        return kind(plan, LatticeScheme(plan.problem, axes, comm), poll)

    def order(self, problem: Problem, direction: str) -> tuple[float, float]:
        # The error of diffusion along the other axes fades fast once the tails are resolved.
        return (2.5, 2.5) if direction == problem.controlled else (8, 8)

    def coarser(self, problem: Problem) -> Method | None:
        # Small meshes cost by the step rather than by the unknown, so halving gains too little.
        ratio = 2 if len(problem.axes) >= 3 else 4
        enough = self.grid.cells[problem.controlled] >= ratio * _COARSEST_CELLS
        return coarsened(problem, self, ratio) if enough else None

    def work(self, problem: Problem) -> tuple[float, float, int]:
        return 7e-5, 3e-8, 400

    def least_cells(self, problem: Problem) -> int:
        return 40

    def _stepping(self, problem: Problem, unknowns: int, cfl: float) -> tuple[int, int]:
        """The steps, and the bytes of a control in the history."""
        steps = stable_steps(problem, self, cfl) + 2 * len(problem.agent.knots())
        small = 8 * unknowns * steps <= _DOUBLE_HISTORY_BYTES
        return steps, 8 if self.history == "double" or (small and self.history != "single") else 4

    def _blocks(self, problem: Problem, ranks: int) -> Blocks:
        modes = [len(each.values) for each in problem.modes.values()]
        return cut(
            (*modes, *(self.grid.cells[name] + 1 for name in problem.axes)), ranks, len(modes)
        )


class SplitLattice(Lattice):
    """The lattice for a general agent: second order, with substeps that free the time steps."""

    explicit = False

    def discretise(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> DiscreteGame:
        from femcache.solver.lattice.general import GeneralLattice

        if plan.problem.stationary:
            return super().discretise(plan, comm, poll)
        return GeneralLattice(plan, comm, poll)

    def order(self, problem: Problem, direction: str) -> tuple[float, float]:
        if direction in structure_of(problem).varying or direction == problem.controlled:
            return 2, 3
        return (2, 2) if direction == TIME else (8, 8)  # as on the plain lattice

    def least_cells(
        self,
        problem: Problem,
    ) -> int:
        return 40 if len(problem.axes) < 3 else 20

    def coarser(self, problem: Problem) -> Method | None:
        large = math.prod(self.grid.cells.values()) > _WORTH_HALVING
        return super().coarser(problem) or (coarsened(problem, self, 2) if large else None)

    def work(self, problem: Problem) -> tuple[float, float, int]:
        scanned = 0 if structure_of(problem).quadratic else len(problem.agent.controls())
        return 2e-3, 3e-7 * 3**scanned, 20

    def _stepping(self, problem: Problem, unknowns: int, cfl: float) -> tuple[int, int]:
        """As Galerkin's steps, from the axis that has the most cells."""
        each = max(max(self.grid.cells.values()) / 3, 32)
        return max(_free_steps(problem, max(_crossing_rates(problem)), each), self.steps), 8


class Galerkin(Method):
    """Stabilised continuous elements on any mesh, with implicit steps.

    The cost is of order up to twice the degree in space, and of second order in time.
    """

    explicit = False

    def plan(self, problem: Problem, ranks: int, available: float, comm: MPI.Intracomm) -> Plan:
        from femcache.mesh.building import outline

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
        return (2, 2) if direction == TIME else (min(2 * self.degree, 3), 2 * self.degree)

    def work(self, problem: Problem) -> tuple[float, float, int]:
        return 4e-3, (4e-6, 1.2e-5, 4e-5)[len(problem.axes) - 1], 20

    def least_cells(self, problem: Problem) -> int:
        several = len(problem.axes) > 2 and not isinstance(problem.agent, AffineAgent)
        return (16 if several else 32) // self.degree

    def coarser(self, problem: Problem) -> Method | None:
        return stand_in(problem, self, *((12, 48) if len(problem.axes) == 3 else (24, 96)))

    def _step_count(self, problem: Problem, widths: np.ndarray) -> int:
        """A number of steps whose error falls with that of the mesh. Stability needs none."""
        if problem.stationary:
            return 1
        across = np.array([axis.span for axis in problem.axes.values()]) / widths
        if isinstance(problem.agent, AffineAgent):
            rates = [problem.top_speed(self.grid.cells) / problem.controlled_axis.span]
            rates, cells = rates + [x.rates()[0] / 4 for x in problem.axes.values()], across[-1]
        else:
            rates, cells = _crossing_rates(problem), across.max()
        each = max(self.degree * cells / _UNKNOWNS_PER_STEP, 16)
        # Steps end on the listed times. With fewer than those, twice as many would change nothing.
        return max(_free_steps(problem, max(rates), each), self.steps, len(set(self.times) - {0}))


def _crossing_rates(problem: Problem) -> list[float]:
    """How often a general agent may cross each range, or switch. Few go at their top speed."""
    spans = {name: axis.span for name, axis in problem.axes.items()}
    return [x / spans.get(str(move), 4.0) / 2 for move, x in structure_of(problem).speeds.items()]


def _free_steps(problem: Problem, rate: float, each: float) -> int:
    """So many steps for `each` crossing of a range at some rate, or for each e-fold discount."""
    crossings = min(max(problem.horizon * rate, 1), _MOST_CROSSINGS)
    crossings = max(crossings, min(problem.horizon * problem.discount, 1e9))
    return math.ceil(crossings * each * (1 - 1e-9))


def coarsened(problem: Problem, method: Method, ratio: int) -> Lattice:
    """A lattice on a method's generated box, with so many times fewer cells along each axis."""
    cells = {name: max(math.ceil(n / ratio), min(n, 8)) for name, n in method.grid.cells.items()}
    return _lattice(problem, method, replace(method.grid, cells=cells))


def stand_in(problem: Problem, method: Method, across: int, along: int) -> Lattice | None:
    """A uniform lattice with these cells across and along the controlled axis, unless it is slow.

    Aggregates hardly depend on the scheme, so the cheap lattice can stand in for any method.
    """
    cells = dict.fromkeys(problem.axes, across) | {problem.controlled: along}
    box, cfl = _lattice(problem, method, Grid(cells)), problem.controlled_axis.span / along / 2
    free = problem.stationary or not box.explicit
    return box if free or stable_steps(problem, box, cfl) < _MOST_STEPS else None


def _lattice(problem: Problem, method: Method, grid: Grid) -> Lattice:
    # Options for Newton's method would not suit it.
    options = method.options if isinstance(method, Lattice) else ""
    kept = {key: getattr(method, key) for key in ("tolerance", "history", "times", "snapshots")}
    kind = Lattice if isinstance(problem.agent, AffineAgent) else SplitLattice
    return kind(grid, options=options, **kept)

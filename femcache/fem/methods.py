"""The methods: what each costs and how it converges. A scheme is imported when it is used."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from femcache.fem.explicit.game import ExplicitGame, stable_steps
from femcache.fem.explicit.sweeps import segment_length
from femcache.fem.game import DiscreteGame, Poll
from femcache.fem.method import (
    TIME,
    Method,
    Plan,
    require_indices,
    require_memory,
    require_pieces,
)
from femcache.mesh.grid import Grid, spacing_at
from femcache.problem.agent import AffineAgent
from femcache.problem.definition import Problem
from femcache.problem.structure import structure_of
from femcache.support.launcher import on_root

if TYPE_CHECKING:
    from femcache.mesh.elements import Lagrange

# Peak bytes, as measured. For each unknown of an explicit scheme:
_BUILDING_BYTES, _WORKING_BYTES = 700, 450  # while DOLFINx builds a mesh, and afterwards
_STEADY_BYTES = 2500  # mostly the Krylov vectors
_UNSTRUCTURED_BYTES = 3500  # on each rank, as each holds the whole mesh
# For a cell of Galerkin's scheme, for an entry of its matrix, and for a step on each rank:
_CELL_BYTES, _ENTRY_BYTES, _STEP_BYTES = 2500, 250, 4000

_DOUBLE_HISTORY_BYTES = 64e6  # beyond the processor's cache, single precision is also faster
_COARSEST_CELLS = 24  # along the controlled axis; a coarser level is too poor a first guess
_WORTH_HALVING = 20_000  # cells, from which a general agent gains by a level at half of them
_MOST_STEPS = 10_000  # beyond which the CFL bound makes a lattice too slow a stand-in
_UNKNOWNS_PER_STEP = 4  # that the fastest drift passes: the errors of time and space are then alike
_MOST_CROSSINGS = 8  # of the range; a bound on the control may be far beyond what any agent does


class _Explicit(Method):
    """Explicit transport along the controlled axis, split from the implicit rest."""

    explicit = True

    def plan(self, problem: Problem, ranks: int, available: float, comm: MPI.Intracomm) -> Plan:
        grid, cells = self.grid, self.grid.cells[problem.controlled]
        unknowns = math.prod(count + 1 for count in grid.cells.values())
        building, working = _BUILDING_BYTES, _WORKING_BYTES
        if grid.unstructured:
            building = working = ranks * _UNSTRUCTURED_BYTES
        # A vertex is joined to its neighbours along and across the axes, as to its cells' corners.
        joined = 3 ** len(problem.axes)
        if grid.file is None:
            require_memory(problem, unknowns * building, available)
            require_indices(problem, unknowns, joined * unknowns, ranks)
        unknowns, pieces, spacings, cfl = self._outline(problem)
        require_indices(problem, unknowns, joined * unknowns, ranks)
        require_pieces(problem, grid, pieces, ranks)
        times = self.stored_times(problem, unknowns)
        if problem.stationary:
            require_memory(problem, memory := 1.0 * unknowns * _STEADY_BYTES, available)
            return Plan(problem, self, unknowns, 1, times, memory, available, spacings)

        steps = stable_steps(problem, self, cfl) + 2 * len(problem.agent.knots())
        small = 8 * unknowns * steps <= _DOUBLE_HISTORY_BYTES
        itemsize = 8 if self.history == "double" or (small and self.history != "single") else 4
        if problem.social and problem.sample.in_drift:
            working += 8 * steps  # the value's gradients

        def needed(recompute: bool) -> float:
            held = segment_length(steps, recompute)
            each = working + 24 * len(times) + itemsize * held + 8 * steps / held
            return unknowns * max(building, each) + steps * (ranks * _STEP_BYTES + 8 * cells)

        recompute = self.history == "recompute"
        if self.history == "auto" and needed(False) > 0.8 * available:
            recompute = needed(True) < needed(False)
        require_memory(problem, memory := needed(recompute), available)
        return Plan(
            problem, self, unknowns, steps, times, memory, available, spacings, itemsize, recompute
        )

    @abstractmethod
    def _outline(self, problem: Problem) -> tuple[int, int, dict[str, float], float]:
        """The mesh's unknowns, the pieces that it can be cut into, its spacings and CFL bound."""

    def work(self, problem: Problem) -> tuple[float, float, int]:
        return 7e-5, 3e-8, 400

    def least_cells(self, problem: Problem, ranks: int) -> int:
        return max(40, ranks)


class Lattice(_Explicit):
    """Limited finite volumes on a box: second order, and no density is negative.

    A stationary game is solved as a Markov chain approximation, of first or second order.
    """

    limited = True

    def discretise(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> DiscreteGame:
        from femcache.fem.lattice.scheme import LatticeScheme
        from femcache.fem.lattice.stationary import StationaryLattice

        axes = self.grid.vertices(plan.problem.axes, plan.indicators)
        kind = StationaryLattice if plan.problem.stationary else ExplicitGame
        return kind(plan, LatticeScheme(plan.problem, axes, comm), poll)

    def _outline(self, problem: Problem) -> tuple[int, int, dict[str, float], float]:
        lines, controlled = self.grid.vertices(problem.axes), problem.controlled
        spacings = {n: spacing_at(lines[n], axis.initial.mean) for n, axis in problem.axes.items()}
        unknowns, cfl = math.prod(map(len, lines.values())), np.diff(lines[controlled]).min() / 2
        return unknowns, self.grid.cells[controlled], spacings, cfl

    def order(self, problem: Problem, direction: str) -> tuple[float, float]:
        # The error of diffusion along the other axes fades fast once the tails are resolved.
        return (2.5, 2.5) if direction == problem.controlled else (8, 8)

    def coarser(self, problem: Problem) -> Method | None:
        # Small meshes cost by the step rather than by the unknown, so halving gains too little.
        ratio = 2 if len(problem.axes) >= 3 else 4
        enough = self.grid.cells[problem.controlled] >= ratio * _COARSEST_CELLS
        return coarsened(problem, self, ratio) if enough else None

    def most_ranks(self, plan: Plan) -> float:
        return self.grid.cells[plan.problem.controlled]


class SplitLattice(Lattice):
    """The lattice for a general agent: second order, with substeps that free the time steps."""

    explicit = False

    def plan(self, problem: Problem, ranks: int, available: float, comm: MPI.Intracomm) -> Plan:
        unknowns = problem.mode_count * math.prod(count + 1 for count in self.grid.cells.values())
        require_memory(problem, unknowns * _WORKING_BYTES, available)
        require_indices(problem, unknowns, (problem.mode_count + 8) * unknowns, ranks)
        _, pieces, spacings, _ = self._outline(problem)
        require_pieces(problem, self.grid, pieces, ranks)
        structure, controls = structure_of(problem), len(problem.agent.controls())
        times, steps = self.stored_times(problem, unknowns), self._step_count(problem)
        kept = controls + len(structure.speeds) * bool(problem.social and structure.in_drift)
        held = kept * (steps + len(problem.agent.knots())) + (2 + controls) * len(times)
        working = _WORKING_BYTES + _STEADY_BYTES * problem.stationary
        memory = unknowns * (working + 8 * held) + ranks * steps * _STEP_BYTES
        require_memory(problem, memory, available)
        return Plan(problem, self, unknowns, steps, times, memory, available, spacings)

    def discretise(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> DiscreteGame:
        from femcache.fem.lattice.general import GeneralLattice

        if plan.problem.stationary:
            return super().discretise(plan, comm, poll)
        return GeneralLattice(plan, comm, poll)

    def order(self, problem: Problem, direction: str) -> tuple[float, float]:
        if direction in structure_of(problem).varying or direction == problem.controlled:
            return 2, 3
        return (2, 2) if direction == TIME else (8, 8)  # as on the plain lattice

    def least_cells(self, problem: Problem, ranks: int) -> int:
        return max(40 if len(problem.axes) < 3 else 20, ranks)

    def coarser(self, problem: Problem) -> Method | None:
        large = math.prod(self.grid.cells.values()) > _WORTH_HALVING
        return super().coarser(problem) or (coarsened(problem, self, 2) if large else None)

    def work(self, problem: Problem) -> tuple[float, float, int]:
        scanned = 0 if structure_of(problem).quadratic else len(problem.agent.controls())
        return 2e-3, 3e-7 * 3**scanned, 20

    def _step_count(self, problem: Problem) -> int:
        """As Galerkin's, from the axis that has the most cells."""
        if problem.stationary:
            return 1
        each = max(max(self.grid.cells.values()) / 3, 32)
        return max(_free_steps(problem, max(_crossing_rates(problem)), each), self.steps)


class Upwind(_Explicit):
    """Monotone upwinding on triangles or tetrahedra: first order, over a horizon only."""

    def discretise(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> DiscreteGame:
        from femcache.fem.upwind import UpwindScheme

        return ExplicitGame(plan, UpwindScheme(plan.problem, self.grid, comm), poll)

    def _outline(self, problem: Problem) -> tuple[int, int, dict[str, float], float]:
        from femcache.mesh.simplices import simplex_mesh

        mesh = simplex_mesh(self.grid, problem.axes)
        return len(mesh.points), len(mesh.cells), mesh.spacings(), mesh.cfl

    def order(self, problem: Problem, direction: str) -> tuple[float, float]:
        return 1, 1


class Galerkin(Method):
    """Stabilised continuous elements on any mesh, with implicit steps.

    The cost is of order up to twice the degree in space, and of second order in time.
    """

    explicit = False

    def plan(self, problem: Problem, ranks: int, available: float, comm: MPI.Intracomm) -> Plan:
        # Only the first rank ever reads a file.
        element, cells, unknowns, widths = on_root(comm, lambda: self._outline(problem))
        require_pieces(problem, self.grid, cells, ranks)
        cells, unknowns = problem.mode_count * cells, problem.mode_count * unknowns
        times, steps = self.stored_times(problem, unknowns), self._step_count(problem, widths)
        fields = 2 + len(problem.agent.controls())
        # Two sweeps' stages and the density, on up to 1.5 times the steps; the stored fields twice.
        held = 7 * (steps + len(problem.agent.knots()) + len(self.times)) + 2 * fields * len(times)
        memory = cells * (_CELL_BYTES + _ENTRY_BYTES * len(element.nodes) ** 2)
        memory += 8 * unknowns * held + ranks * steps * _STEP_BYTES
        require_memory(problem, memory, available)
        require_indices(problem, unknowns, element_entries(cells, element), ranks)
        spacings = dict(zip(problem.axes, (widths / self.degree).tolist(), strict=True))
        return Plan(problem, self, unknowns, steps, times, memory, available, spacings)

    def discretise(self, plan: Plan, comm: MPI.Intracomm, poll: Poll) -> DiscreteGame:
        from femcache.fem.galerkin.game import GalerkinGame, StationaryGalerkin

        return (StationaryGalerkin if plan.problem.stationary else GalerkinGame)(plan, comm, poll)

    def order(self, problem: Problem, direction: str) -> tuple[float, float]:
        return (2, 2) if direction == TIME else (min(2 * self.degree, 3), 2 * self.degree)

    def work(self, problem: Problem) -> tuple[float, float, int]:
        return 4e-3, (4e-6, 1.2e-5, 4e-5)[len(problem.axes) - 1], 20

    def least_cells(self, problem: Problem, ranks: int) -> int:
        several = len(problem.axes) > 2 and not isinstance(problem.agent, AffineAgent)
        return max((16 if several else 32) // self.degree, 4 * ranks)

    def coarser(self, problem: Problem) -> Method | None:
        return stand_in(problem, self, *((12, 48) if len(problem.axes) == 3 else (24, 96)))

    def _outline(self, problem: Problem) -> tuple["Lagrange", int, int, np.ndarray]:
        """The element, the cells, the unknowns and the typical widths. A box is not built."""
        from femcache.mesh.elements import Lagrange
        from femcache.mesh.simplices import element_mesh

        grid, dimension = self.grid, len(problem.axes)
        if grid.file:
            mesh = element_mesh(grid, problem.axes, self.degree)
            return mesh.element, len(mesh.elements), len(mesh.points), mesh.typical_widths()
        return (
            Lagrange(grid.simplices or dimension == 1, dimension, self.degree),
            math.prod(grid.cells.values()) * (math.factorial(dimension) if grid.simplices else 1),
            math.prod(self.degree * count + 1 for count in grid.cells.values()),
            np.array([axis.span / grid.cells[name] for name, axis in problem.axes.items()]),
        )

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
    options = method.options if isinstance(method, _Explicit) else ""
    kept = {key: getattr(method, key) for key in ("tolerance", "history", "times", "snapshots")}
    kind = Lattice if isinstance(problem.agent, AffineAgent) else SplitLattice
    return kind(grid, options=options, **kept)


def element_entries(cells: int, element: "Lagrange") -> int:
    """A bound for Galerkin's matrices, whose penalty joins the cells on both sides of a facet.

    It also covers the tables of values at quadrature points, which are shorter.
    """
    facets = element.dimension + 1 if element.simplex else 2 * element.dimension
    return cells * len(element.nodes) ** 2 * (1 + facets)

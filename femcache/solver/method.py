"""A numerical method with its resolution, and the plan of a solve by it.

A method is refined along *directions*: each axis of a generated mesh, or `MESH` for a file's, and
`TIME` and `SMOOTHING`. The solver changes a method only through what is defined here.
"""

import functools
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from femcache.mesh.grid import Grid
from femcache.problem.convolution import is_convolution
from femcache.problem.definition import Problem
from femcache.problem.structure import structure_of
from femcache.problem.variants import game_of
from femcache.solver.game import DiscreteGame, Poll
from femcache.solver.history import Segments
from femcache.solver.ranks import on_first
from femcache.support.errors import FemcacheWarning, InputError

type Sizes = dict[str, int]
"""By direction: the cells, the steps, the sharpness, or the parts of each edge of a file's mesh."""

MESH, TIME, SMOOTHING = "mesh", "time", "_smoothing"

RANK_UNKNOWNS = 1000
"""Fewer are not worth the messages of a rank of their own."""

_SNAPSHOT_BYTES = 140e6  # the default number of stored times: smooth plots against the disk
_MOST_UNKNOWNS = int(np.iinfo(PETSc.IntType).max)
_MOST_ON_A_RANK = int(np.iinfo(np.int32).max)  # DOLFINx's local numbers have 32 bits in any build
_FIELD_SECONDS = 1.5e-7  # in a step, for a field's point
_ENTRY_SECONDS = 1e-10  # likewise, for an entry of a kernel's matrix
_MAKING = 150  # steps that take as long as an iteration's share of making a kernel's matrix
_IMBALANCE = 1.25  # a rank's share over the mean, with its ghosts


@dataclass(frozen=True)
class Method(ABC):
    """A scheme, and how fine it is.

    Attributes:
        degree: The degree of the elements.
        steps: The least number of time steps.
        sharpness: One over the share of its terms' sizes within which a choice is a tie.
        tolerance: Of the aggregates' residual. The solves within a response are more accurate.
        options: For PETSc.
        history: How the backward sweep is kept: auto, double, single or recompute.
        times, snapshots: When to store the fields, or else how often.
    """

    grid: Grid
    degree: int = 1
    steps: int = 16
    sharpness: int = 64
    tolerance: float = 1e-6
    options: str = ""
    history: str = "auto"
    times: tuple[float, ...] = ()
    snapshots: int | None = None

    limited: ClassVar[bool] = False
    """Whether a limiter can keep a steered axis's error level over a wide range of cells."""

    @abstractmethod
    def plan(self, problem: Problem, ranks: int, available: float, comm: MPI.Intracomm) -> "Plan":
        """Size a solve before anything large is allocated, or raise `InputError`.

        Args:
            ranks, available: The ranks of the solve, and their bytes of memory together.
            comm: The ranks that make this plan.
        """

    @abstractmethod
    def discretise(self, plan: "Plan", comm: MPI.Intracomm, poll: Poll) -> DiscreteGame:
        """Build the mesh and the operators."""

    @abstractmethod
    def order(self, problem: Problem, direction: str) -> tuple[float, float]:
        """The order of the cost's error in a direction: the one to expect, and the highest."""

    @abstractmethod
    def work(self, problem: Problem, sizes: Mapping[str, float]) -> tuple[float, float]:
        """The seconds of an iteration at some sizes: those that are fixed, and those of an unknown.

        They are rough, and fixed, so that no choice depends on the machine or on the ranks.
        """

    @abstractmethod
    def least_cells(self, problem: Problem) -> int:
        """The cells along a steered axis from which its error falls regularly."""

    def coarser(self, problem: Problem) -> "Method | None":
        """The level before this one in grid sequencing, if any is worth its work."""
        return None

    def shares(self, plan: "Plan", ranks: int) -> "Shares":
        """How up to so many ranks share the mesh. By default, one has it all."""
        return Shares(1, "one part", plan.unknowns, 0)

    def growth(self, problem: Problem, direction: str) -> tuple[int, int]:
        """The powers of a direction's size that the unknowns and the steps grow as."""
        return {MESH: len(problem.axes), TIME: 0, SMOOTHING: 0}.get(direction, 1), direction == TIME

    def resized(self, sizes: Sizes) -> Self:
        """A copy with other sizes in some directions."""
        cells = {name: sizes.get(name, count) for name, count in self.grid.cells.items()}
        halvings = sizes[MESH].bit_length() - 1 if MESH in sizes else self.grid.refinements
        grid = replace(self.grid, cells=cells, refinements=halvings)
        steps, sharpness = sizes.get(TIME, self.steps), sizes.get(SMOOTHING, self.sharpness)
        return replace(self, grid=grid, steps=steps, sharpness=sharpness)

    def storing_little(self) -> Self:
        """A copy for a solve whose fields are not wanted."""
        return replace(self, times=(), snapshots=2)

    def stored_times(self, problem: Problem, unknowns: int) -> np.ndarray:
        if problem.stationary:
            return np.zeros(1)
        if self.times:
            return np.unique(self.times)
        affordable = (count for count in (101, 51, 21) if 24 * unknowns * count <= _SNAPSHOT_BYTES)
        horizon = problem.horizon
        count = self.snapshots or next(affordable, 11)
        if not self.snapshots and (steps := problem.clock.least_steps) > count:  # to show a cycle
            count = max(count, min(steps + 1, int(_SNAPSHOT_BYTES / 24 / unknowns)))
        even = np.linspace(0, horizon, count)
        knots = np.array([t for t in problem.knots if 1e-6 < t / horizon < 1 - 1e-6])
        if self.snapshots or not 0 < 2 * len(knots) <= len(even):
            return even
        # The policy may jump at a knot, so it is stored on both sides.
        apart = np.abs(even[:, None] - knots).min(axis=1) > 1e-6 * horizon
        return np.unique(np.concatenate([even[apart], knots, knots - 1e-6 * horizon]))


class Shares(NamedTuple):
    """The decomposition of a mesh."""

    ranks: int
    """The ranks that have a part. Any others wait."""
    parts: str
    """In words."""
    owned: int
    """The unknowns of the fullest rank."""
    ghosts: int
    """The unknowns of other ranks that it reads."""


@dataclass(frozen=True)
class Plan:
    """A problem and a method that have been seen to fit the machine.

    Attributes:
        steps: The even time steps. Knots and bends add more.
        times: When the fields are stored.
        memory: The estimated peak in bytes beyond what the interpreters hold, if every rank had as
            much as the fullest.
        available: The bytes that it had to fit in.
        spacings: The typical distance between unknowns along each axis.
        ranks: Those that it was sized for.
        segments, itemsize: How the history is kept, and the bytes of a control in it.
        indicators: For each adaptively graded axis, where vertices are wanted.
    """

    problem: Problem
    method: Method
    unknowns: int
    steps: int
    times: np.ndarray
    memory: float
    available: float
    spacings: Mapping[str, float]
    ranks: int = 1
    segments: Segments = field(default_factory=Segments)
    itemsize: int = 8
    indicators: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def sizes(self) -> Sizes:
        grid = self.method.grid
        sizes = {MESH: 2**grid.refinements} if grid.file else dict(grid.cells)
        sizes |= {} if self.problem.stationary else {TIME: self.steps}
        return sizes | {SMOOTHING: self.method.sharpness}

    @property
    def sharp(self) -> list[str]:
        """The axes along which the value may have kinks, or else the last."""
        axes, steered = list(self.problem.axes), structure_of(self.problem).steered
        return [name for name in axes if name in steered] or axes[-1:]

    @functools.cached_property
    def lines(self) -> dict[str, np.ndarray]:
        """The points along each axis for the fields: a box's, or as many as a file's mesh has."""
        problem, grid = self.problem, self.method.grid
        if grid.file:
            widths = {name: self.method.degree * x for name, x in self.spacings.items()}
            grid = Grid({n: max(round(x.span / widths[n]), 2) for n, x in problem.axes.items()})
        modes = {name: np.array(each.values) for name, each in problem.modes.items()}
        return modes | grid.vertices(problem.axes, self.indicators)

    @functools.cached_property
    def fields(self) -> dict[str, tuple[int, int]]:
        """For each field, its points, and the entries of its kernel if that is a matrix."""
        game, found = game_of(self.problem), {}
        for name, (_, axes) in game.fields.items():
            points, kernel = (
                math.prod(len(self.lines[axis]) for axis in axes),
                game.kernels.get(name),
            )
            continuous = [axis for axis in axes if axis in self.problem.axes]
            even = not {*continuous} & {*self.method.grid.adaptive}
            dense = kernel and not (even and is_convolution(kernel, self.lines, continuous))
            found[name] = points, points**2 if dense else 0
        return found

    def seconds(self, factors: Mapping[str, float] | None = None, ranks: int = 1) -> float:
        """About how long an iteration takes, with some directions scaled."""
        sizes = {name: size * (factors or {}).get(name, 1) for name, size in self.sizes.items()}
        growth = (k ** self.method.growth(self.problem, n)[0] for n, k in (factors or {}).items())
        fixed, each = self.method.work(self.problem, sizes)
        for name, (points, entries) in self.fields.items():
            axes = (
                MESH if self.method.grid.file else x
                for x in game_of(self.problem).fields[name].axes
            )
            more = math.prod((factors or {}).get(axis, 1) for axis in axes)
            fixed += sizes.get(TIME, 1) * points * more * _FIELD_SECONDS
            fixed += (sizes.get(TIME, 1) + _MAKING) * entries * more**2 * _ENTRY_SECONDS / ranks
        return float(fixed + each * self.unknowns * math.prod(growth) / ranks)

    def remade(self, method: Method, sizes: Sizes, comm: MPI.Intracomm) -> "Plan":
        """The plan for a method at some sizes. Raises `InputError` if memory is too short."""
        with warnings.catch_warnings(action="ignore", category=FemcacheWarning):  # given already
            plan = method.resized(sizes).plan(self.problem, self.ranks, self.available, comm)
        return replace(plan, steps=sizes.get(TIME, plan.steps))

    def discretise(self, comm: MPI.Intracomm, poll: Poll = lambda *_: None) -> DiscreteGame:
        return self.method.discretise(self, comm, poll)

    def play[T](
        self,
        comm: MPI.Intracomm,
        poll: Poll,
        action: Callable[[DiscreteGame], T],
        most: float = math.inf,
    ) -> T:
        """Act on the game, on as many ranks as can share it. All ranks get the result.

        Args:
            most: A further bound on those ranks.
        """

        def on_group(group: MPI.Intracomm) -> T:
            with closing(self.discretise(group, poll)) as game:
                return action(game)

        offered = max(int(min(comm.size, most)), 1)
        try:
            return on_first(comm, self.method.shares(self, offered).ranks, on_group)
        except MemoryShort:  # the steps have needed more policies than were planned for
            if self.method.history != "auto":
                raise
        lean = self.remade(replace(self.method, history="recompute"), {TIME: self.steps}, comm)
        kept = replace(self, method=lean.method, memory=lean.memory, segments=lean.segments)
        return kept.play(comm, poll, action, most)

    def play_in_passing[T](
        self, comm: MPI.Intracomm, poll: Poll, action: Callable[[DiscreteGame], T]
    ) -> T:
        """As `play`, for a game on the way to a result, which a small mesh keeps to fewer ranks."""
        return self.play(comm, poll, action, self.unknowns / RANK_UNKNOWNS)


def scaled(sizes: Sizes, factors: Mapping[str, float]) -> Sizes:
    """Sizes times some factors, rounded up to what a mesh can have."""
    changed = {name: math.ceil(sizes[name] * factor - 1e-9) for name, factor in factors.items()}
    for name, size in changed.items():
        changed[name] = 1 << (size - 1).bit_length() if name == MESH else max(size, 2)
    return sizes | changed


class MemoryShort(InputError):
    """A solve needs more memory than there is."""


def require_memory(problem: Problem, needed: float, available: float, grid: Grid) -> None:
    if needed > available:
        raise MemoryShort(
            f"{problem.name}: this run needs about {needed / 1e9:,.2f} GB of memory, and "
            f"{available / 1e9:,.2f} GB is available. Lower "
            f"{'mesh.refine' if grid.file else 'the cells of the states'} or time.horizon, leave "
            "solver.history at auto, or run on more hosts."
        )


def require_shares(problem: Problem, comm: MPI.Intracomm, owned: int, unknowns: int) -> None:
    """Refuse a partition that has left a rank with nothing."""
    if comm.allreduce(owned, MPI.MIN) == 0:
        raise InputError(
            f"{problem.name}: a mesh of {unknowns} unknowns is too small for {comm.size} "
            "ranks, as one would own none. Use fewer ranks, or a finer mesh."
        )


def require_indices(problem: Problem, unknowns: int, entries: float, ranks: int) -> None:
    """Refuse a mesh whose numbers would overflow the integers of PETSc or DOLFINx.

    Args:
        entries: The length of the scheme's longest table or matrix, over all ranks.
    """
    if unknowns > _MOST_UNKNOWNS:
        raise InputError(
            f"{problem.name}: the mesh has {unknowns:,} unknowns, and this PETSc's 32-bit indices "
            f"end at {_MOST_UNKNOWNS:,}. Lower the cells, or use a PETSc built with 64-bit indices."
        )
    needed = int(-(-_IMBALANCE * entries // _MOST_ON_A_RANK))
    if needed > ranks:
        raise InputError(
            f"{problem.name}: a rank's matrices would have about {entries / ranks:.2g} entries, "
            f"too many for 32-bit indices. Use at least {needed:,} ranks, or lower the cells."
        )

"""A game's compiled kernels, at the points where a scheme wants its policy."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

import cffi
import numpy as np

from femcache.problem.equations import Equations
from femcache.problem.formulas import Crowd, Move, Position
from femcache.problem.graph import Array, Node, symbol
from femcache.problem.population import Minority, Policy
from femcache.solver.control.generating import Source, Table, source_of
from femcache.support.native import library

_MINORITY = np.dtype(
    [
        *(("point", "l"), ("parts", "l"), ("apart", "f8"), ("share", "f8")),
        *(("control", "f8", 3), ("costates", "f8", 4)),
    ]
)


@functools.cache
def c_text(package: str, *names: str) -> str:
    """Some of the C files of a package of femcache.solver, one after another."""
    folder = resources.files(f"femcache.solver.{package}")
    return "\n".join(folder.joinpath(name).read_text(encoding="utf-8") for name in names)


@functools.cache
def interface() -> cffi.FFI:
    """The declarations that Python and the C share."""
    (ffi := cffi.FFI()).cdef(c_text("control", "points.h") + c_text("lattice", "sweeps.h"))
    return ffi


@functools.cache
def sweeps_library() -> Any:
    """The lattice's C, which is the same for every game."""
    shared = c_text("control", "prelude.h", "points.h")
    own = c_text("lattice", "sweeps.h", "transport.c", "exits.c", "sweeps.c", "thomas.c")
    return library(interface(), shared + own)


class Callbacks:
    """Python functions that C can call. An exception ends the C, and `check` then raises it."""

    def __init__(self) -> None:
        self._failure: list[BaseException] = []

    def wrap(self, signature: str, function: Callable[..., None]) -> Any:
        """A function that returns 0, or 1 if it has failed. Keep it while C may call it."""
        failure = self._failure

        def call(*arguments: Any) -> int:
            function(*arguments)
            return 0

        def note(_: Any, error: BaseException, *__: Any) -> None:
            failure.append(error)

        # A `try` in `call` would miss Ctrl-C, which Python raises on entering it.
        return interface().callback(signature, call, error=1, onerror=note)

    def check(self, failed: int) -> None:
        """Raise what a callback met. C that fails by itself has run out of memory."""
        if self._failure:
            raise self._failure.pop()
        if failed:
            raise MemoryError


def pointer(array: np.ndarray | None, kind: str = "double") -> Any:
    """To the numbers of a contiguous array, which it keeps alive."""
    return interface().NULL if array is None else interface().from_buffer(_array_of(kind), array)


@functools.cache
def _array_of(kind: str) -> Any:
    return interface().typeof(f"{kind}[]")


def view(numbers: Any, *shape: int, kind: Any = float) -> np.ndarray:
    """The array that a pointer leads to."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    return np.frombuffer(interface().buffer(numbers, size), kind).reshape(shape)


class Kernels:
    """The kernels of one game at some points. Arrays at the points have the shape of the state.

    Args:
        weighed: The moves that will have a costate.
        outward: By axis, the direction of its wall at each point, or else 0.
        floors: By axis, the drift up to which a chain's differences are central.

    Attributes:
        compiled: The C library.
        has_measure: Whether that can take the game's means.
        policy: The C's record of the latest choice.
        penalties: The cost of that choice's smoothing. With it, the policy is the best.
    """

    def __init__(
        self,
        equations: Equations,
        state: Position,
        weighed: Sequence[Move],
        outward: Mapping[str, Array],
        floors: Mapping[str, Array] = {},
    ) -> None:
        ffi, problem, structure = interface(), equations.problem, equations.structure
        self.equations, self.state, self.callbacks = equations, state, Callbacks()
        self.shape = np.broadcast_shapes(*map(np.shape, state.values()))
        self.size, self.moves = math.prod(self.shape), list(structure.speeds)
        self._controls = list(problem.formulas.lows)
        self._source = source = source_of(problem, tuple(weighed), bool(floors))
        self.compiled, self.has_measure = _library(source), source.compiled
        self._kept: list[Any] = []

        self._points = points = ffi.new("Points *", {"size": self.size})
        for k, shares in enumerate(structure.scans):
            points.scans[k] = pointer(shares)  # which the structure keeps
        for k, (name, axis) in enumerate(problem.axes.items()):
            points.outward[k] = self._everywhere(outward.get(name), np.int8, "signed char")
            points.floors[k] = self._everywhere(floors.get(name))
            points.constrained[k] = [wall == "constrain" for wall in axis.walls]

        self._known_rows: dict[tuple[str, ...], _Rows] = {}
        self._fixed: dict[Table, dict[Node, Array]] = {}
        for k, (table, (fixed, _)) in enumerate(source.programs.items()):
            found = fixed(self._rows(table.coordinates).values)
            self._fixed[table] = dict(zip(fixed.outputs, found, strict=True))
            if not table.timed:
                self._kept.append(self._fill(points.tables[k], table, {}, 1))

        self._chosen = np.zeros((len(self._controls), *self.shape))
        self.penalties = np.zeros(self.shape)
        self._minorities = np.empty(self.size, _MINORITY)
        self._costates = (
            np.zeros((len(self.moves), *self.shape)) if equations.game.needs_gradients else None
        )
        arrays = pointer(self._chosen), pointer(self._costates)
        self.policy = ffi.new(
            "Policy *", [*arrays, pointer(self._minorities, "Minority"), 0, pointer(self.penalties)]
        )

    def bin(self) -> int:
        """Let the C deposit, as the points lie on the fields' grids. Give its number of sums."""
        game, count = self.equations.game, len(self._source.means)
        count, bins = count + len(game.groups["costs"]), []
        for grid in (self.equations.grids[game.deposited[name]] for name in self._source.deposits):
            ((points, _),) = grid.stencil(*(self.state[name] for name in grid.lines))
            bins.append(count + np.broadcast_to(points, self.shape))
            count += grid.size
        self._kept.append(numbers := pointer(np.array(bins, "i"), "int"))
        self._points.bins = numbers
        return count

    def named(self, sums: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """From a row of those sums for each time, what `Game.measured` names, and the costs."""
        game, columns = self.equations.game, iter(sums.T)
        found, costs = (
            dict(zip(names, columns, strict=False))
            for names in (self._source.means, game.groups["costs"])
        )
        start = len(found) + len(costs)
        for name in self._source.deposits:
            grid = self.equations.grids[game.deposited[name]]
            found[name] = sums[:, start : start + grid.size].reshape(-1, *grid.shape)
            start += grid.size
        return found, costs

    def _everywhere(self, array: Array, dtype: Any = float, kind: str = "double") -> Any:
        """A pointer to an array's value at every point, which lasts as long as the kernels."""
        if array is not None:
            array = np.ascontiguousarray(np.broadcast_to(array, self.shape), dtype)
        self._kept.append(found := pointer(array, kind))
        return found

    def tabulate(self, times: Array, crowds: Crowd, smoothed: bool = True) -> "Tables":
        """Fill the tables for one time or for several, each with its crowd.

        Args:
            smoothed: If false, agents take the very best controls, and never mix.
        """
        count = np.size(times)
        if np.ndim(times):  # they run down a column, and a table's rows along it
            times, crowds = times[:, None], {name: x[:, None] for name, x in crowds.items()}
        given = self.equations.given(times, crowds)
        points = interface().new("Points *", self._points[0])
        points.smoothing = self.equations.smoothing * smoothed
        points.obeying = self.equations.obeying
        tables = enumerate(self._source.tables)
        kept = [self._fill(points.tables[k], x, given, count) for k, x in tables if x.timed]
        if not self._source.compiled:
            ask = functools.partial(self._answer, given)
            kept.append(self.callbacks.wrap(interface().typeof(points.ask), ask))
            points.ask = kept[-1]
        return Tables(points, kept, given)

    def choose(self, tables: "Tables", costates: "Costates", outcome: "Outcome") -> None:
        """Find the best policy at one time, and its outcome."""
        self.callbacks.check(self.compiled.choose(tables.points, 0, costates.pointer, self.policy))
        self.follow(tables, outcome)

    def follow(self, tables: "Tables", outcome: "Outcome") -> None:
        """Find the outcome of the latest choice."""
        self.callbacks.check(self.compiled.follow(tables.points, 0, self.policy, outcome.pointer))

    def read(self, policy: Any = None) -> Policy:
        """A copy of the C's record of a policy; by default, of the latest choice."""
        policy = policy or self.policy
        rows = view(policy.controls, len(self._controls), *self.shape).copy()
        control, costates = dict(zip(self._controls, rows, strict=True)), {}
        if policy.costates:
            rows = view(policy.costates, len(self.moves), *self.shape).copy()
            costates = dict(zip(self.moves, rows, strict=True))
        return Policy(control, costates, self.minority(policy, costates))

    def minority(self, policy: Any, costates: Mapping[Move, np.ndarray] = {}) -> Minority | None:
        """That of such a record, with the costates of most agents if they are given."""
        if not policy.count:
            return None
        few = view(policy.minorities, policy.count, kind=_MINORITY).copy()
        others = dict(zip(self._controls, few["control"].T, strict=False))
        theirs = {move: costate.flat[few["point"]] for move, costate in costates.items()}
        if costates:
            theirs.update(zip(self.equations.problem.axes, few["costates"].T, strict=False))
        return Minority(few["point"], few["share"], others, theirs)

    def keep_penalties(self, wanted: bool) -> None:
        """Say whether the choices from now on are to fill `penalties`, which takes time."""
        self.policy.penalties = pointer(self.penalties if wanted else None)

    def take_tied(self) -> bool:
        """Whether the smoothing has changed any choice since this was last called."""
        tied, self.policy.tied = bool(self.policy.tied), 0
        return tied

    def take_leaps(self) -> list[float]:
        """For each control, how far rival wells have been apart since this was last called."""
        leaps, self.policy.leaps = list(self.policy.leaps), [0.0] * len(self.policy.leaps)
        return leaps[: len(self._controls)]

    def _fill(self, record: Any, table: Table, given: Mapping[Node, Array], count: int) -> Any:
        """Make a table for so many times, and give what must be kept while C reads its record."""
        rows, (_, program) = self._rows(table.coordinates), self._source.programs[table]
        entries = np.empty((count, rows.number, len(program.outputs)))
        for column, term in enumerate(program({**given, **self._fixed[table]})):
            entries[..., column] = term
        record.values = numbers = pointer(entries)
        record.per_time, record.places = entries[0].size, rows.places
        return numbers

    def _rows(self, coordinates: tuple[str, ...]) -> "_Rows":
        """One row for each distinct value of a coordinate; for several, one for each point."""
        if coordinates not in self._known_rows:
            values = [np.broadcast_to(self.state[name], self.shape).ravel() for name in coordinates]
            places = np.arange(self.size) if coordinates else None
            if len(coordinates) == 1:
                own = self.state[coordinates[0]]
                values[0], places = np.unique(own, return_inverse=True)
                places = np.broadcast_to(places.reshape(np.shape(own)), self.shape)
            named = {symbol("state", name): x for name, x in zip(coordinates, values, strict=True)}
            indices = pointer(None if places is None else places.astype("i", order="C"), "int")
            self._known_rows[coordinates] = _Rows(len(values[0]) if values else 1, named, indices)
        return self._known_rows[coordinates]

    def _answer(
        self, given: Mapping[Node, Array], time: int, count: int, points: Any, asked: Any, out: Any
    ) -> None:
        """Evaluate the terms in NumPy, for formulas that have no C."""
        values = _at(given, time)
        points, asked = view(points, count, kind="l"), view(asked, count, len(self._controls))
        problem = self.equations.problem
        for name in (*problem.modes, *problem.axes):
            rows, node = self._rows((name,)), symbol("state", name)
            values[node] = rows.values[node][view(rows.places, self.size, kind="i")[points]]
        values |= {
            symbol("control", n): x for n, x in zip(self._controls, asked.T.copy(), strict=True)
        }
        terms = view(out, count, 1 + len(self.moves))
        for k, term in enumerate(self._source.terms(values)):
            terms[:, k] = term


class _Rows(NamedTuple):
    """The rows of a table: how many, their coordinates, and a pointer to the row of each point."""

    number: int
    values: dict[Node, np.ndarray]
    places: Any


class Tables(NamedTuple):
    """The C's record of the points and their tables, with the arrays that it leads to."""

    points: Any
    kept: list[Any]
    given: Mapping[Node, Array]
    """The symbols that they were filled for."""

    def at(self, time: int) -> dict[Node, Array]:
        """Those of the time with some index."""
        return _at(self.given, time)


def _at(given: Mapping[Node, Array], time: int) -> dict[Node, Array]:
    return {node: x[time, 0] if np.ndim(x) else x for node, x in given.items()}


class Costates:
    """Arrays by move, as `points.h` describes them."""

    def __init__(
        self,
        kernels: Kernels,
        below: Mapping[Move, np.ndarray],
        above: Mapping[Any, np.ndarray] = {},
        spreads: Mapping[Any, np.ndarray] = {},
    ) -> None:
        self.below, self.above, self.spreads = below, above, spreads
        self._lists = [_by_move(kernels, each) for each in (below, above, spreads)]
        self.pointer = interface().new("Costates *", self._lists)


class Outcome:
    """Arrays for what a policy leads to at the points: the means over each point's agents.

    Args:
        moves, speeds: The moves and the axes for which those are wanted.

    Attributes:
        moves: Less what a wall stops.
        speeds: The size of the drift, which is more than that of its mean where agents part ways.
    """

    def __init__(self, kernels: Kernels, moves: Iterable[Move], speeds: Iterable[str] = ()) -> None:
        ffi, shape = interface(), kernels.shape
        self.cost, self._rest = np.empty(shape), np.empty(shape)
        self.moves = {move: np.empty(shape) for move in moves}
        self.speeds: dict[Move, np.ndarray] = {name: np.empty(shape) for name in speeds}
        self._lists = [_by_move(kernels, each) for each in (self.moves, self.speeds)]
        self.pointer = ffi.new(
            "Outcome *", [pointer(self.cost), pointer(self._rest), 0, *self._lists]
        )


def _by_move(kernels: Kernels, arrays: Mapping[Any, np.ndarray]) -> Any:
    return interface().new("double *[]", [pointer(arrays.get(move)) for move in kernels.moves])


def _library(source: Source) -> Any:
    head = c_text("control", "prelude.h", "points.h")
    rest = c_text("control", "terms.c", "minimum.c", "crease.c", "plain.c", "policy.c", "outcome.c")
    return library(interface(), "\n".join([source.sizes, head, source.text, rest]))

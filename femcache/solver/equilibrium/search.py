"""The iteration for aggregates that reproduce themselves, on one mesh."""

import copy
import math
from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.fields import regridded
from femcache.problem.formulas import FINAL_TOLL, TOLL
from femcache.problem.timeline import horizon_of, middles
from femcache.solver.equilibrium.fixed_point import (
    Anderson,
    Bracketing,
    Continuation,
    Descent,
    Iteration,
)
from femcache.solver.game import Aggregates, DiscreteGame, Response, resample, size_of
from femcache.solver.recording import Recorder
from femcache.support.errors import InputError

# The latest secants of a coarse mesh save an iteration on the next. Older ones cost more.
_SECANTS = 2
_KEPT_SECANTS = 8  # for the same game at another multiplier, whose derivative is more alike
_LARGE = 1e-3  # a steady crowd with a larger residual may have tipped, and tells nothing of a mesh
_RUSHING = 1e-2  # a field with a larger residual has much the same one from any guess, near or far
_NEAR = 0.02  # a first residual beyond this might let Newton's steps leap to another equilibrium
_MIXED = 0.15  # about what a step of mixing leaves of the residual
_SCALE = 16  # times a quantity's mean size: its aggregate's scale, unless its range is less
_SLACK, _STALLED = 64, 12  # the most that scales widen, and the idle iterations before each step
_FADED = 1e-6  # of the largest scale so far: an aggregate that fades to 0 is measured by this
_DOUBT = 100  # times an aggregate, or its change since the start: a wider scale is put to a test
_IDLE_TOLL = 1e-3  # of the cost over an aggregate's scale: a smaller toll may be 0 but for rounding
_GONE = 8  # times the way that a guess has gone, which a gentle map's first residual stays below
_THINNING = 1e3, 4  # by which a guess may fall below a mean, and a field: speed against logarithms
_REPEATS = 24  # of one residual: fewer might end a search that was about to change its iteration
_ATTEMPTS = 2  # iterations that may be taken for the last in vain, each at the cost of its fields


@dataclass
class Search:
    """Where the search for an equilibrium stands. Any ranks can go on from it.

    Its vectors hold each aggregate in turn, at the middle of each step, over its scale. A field is
    also divided by the root of its number of points, so that it weighs as much as a mean. Only a
    game's first rank keeps the secants of fields.
    """

    scales: dict[str, float]
    times: np.ndarray
    """The game's time levels, as shares of the horizon."""
    mixing: Iteration
    """Anderson's at first, and a `_successor` whenever it is stuck."""
    best: np.ndarray
    """The guess with the least residual on this mesh, as far as that tells guesses apart."""
    least: float = np.inf
    level: int = 0
    """Which mesh it is on, from the coarsest."""
    history: list[dict[str, float]] = field(default_factory=list)
    """The level, unknowns (under "nodes"), residual and cost of each iteration."""
    sizes: dict[str, int] = field(default_factory=dict)
    """The cells and steps that refinement has led to, once they have changed."""
    tried: list[dict[str, Any]] = field(default_factory=list)
    """The sizes, cost, aggregates and errors of each solve that fell short."""
    settled: bool = False
    """Whether the last iteration met the tolerance."""
    floors: dict[str, float] = field(default_factory=dict)
    """The least that each scale may become."""
    ceilings: dict[str, float] = field(default_factory=dict)
    """The most, where the game has proved more sensitive than an aggregate's size suggests."""
    gradings: dict[str, Any] = field(default_factory=dict)
    """For each axis that refinement has graded, the fields of its `Grading`."""
    slack: float = 1.0
    """By which the scales have been widened on this mesh."""
    divisions: np.ndarray | None = None
    """Those of the game on this mesh."""
    shapes: dict[str, list[int]] = field(default_factory=dict)
    """Those of the fields' grids on this mesh."""
    lowest: dict[str, float] = field(default_factory=dict)
    """A bound on a guess, for each aggregate whose last guess and response were not negative."""

    @classmethod
    def starting_at(cls, game: DiscreteGame, aggregates: Aggregates) -> "Search":
        scales = {name: size_of(row) or 1.0 for name, row in aggregates.items()}
        none, times = np.empty(0), game.levels / game.levels[-1]
        search = cls(scales, times, Anderson.starting_at(none), none, shapes=_shapes(game))
        search.best = search.pack(aggregates)
        search.mixing = Anderson.starting_at(search.best)
        return search

    def forked(self) -> "Search":
        """A copy that goes its own way. It shares the vectors, which are never changed in place."""
        shared = {id(x): x for x in vars(self.mixing).values() if isinstance(x, np.ndarray)}
        return copy.deepcopy(self, shared)

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def plain(self) -> bool:
        """Whether the crowd feeds its own growth, so that it takes plain steps."""
        return isinstance(self.mixing, Anderson) and bool(self.mixing.plain)

    @property
    def iterations(self) -> int:
        """How many were made on this mesh."""
        return len(self.residuals)

    @property
    def residuals(self) -> list[float]:
        """The residuals on this mesh."""
        return [record["residual"] for record in self.history if record["level"] == self.level]

    def next_residual(self, guided: bool) -> float:
        """A hopeful forecast. Each iteration tends to gain more than the one before."""
        sizes = self.residuals
        if len(sizes) < 2:
            return sizes[0] / (300 if guided else 10) if sizes else np.inf
        return sizes[-1] ** 2 / sizes[-2] / 4

    def rescale(self, game: DiscreteGame, response: Response) -> None:
        """Measure each aggregate by its own size, so that neither units nor ranges matter.

        A response with a small jump has no exact fixed point. So where the residual has stalled at
        a small size, the scales widen. What it then leaves counts in the error bars.
        """
        before, latest = self.residuals[:-_STALLED], self.residuals[-_STALLED:]
        if before and 0.7 * min(before) < min(latest) < 1e-4 / self.slack:
            self.slack = min(4 * self.slack, _SLACK)
        bounds, factors = bounds_of(game, self.scales), []
        for name, scale in self.scales.items():
            size = _SCALE * max(response.flow.sizes[name], size_of(response.assumed[name]))
            if name in bounds:
                size = min(size, np.max(bounds[name][1] - bounds[name][0]) or size)
            least = _FADED * float(size)
            if (tolled := name.removeprefix(FINAL_TOLL).removeprefix(TOLL)) != name:
                largest = self.floors.get(tolled, 0.0) / _FADED or np.inf
                least = max(least, _IDLE_TOLL * abs(response.cost) / largest)
            most = self.ceilings.get(name, np.inf)
            self.floors[name] = min(max(self.floors.get(name, 0.0), least), most / _SCALE)
            size = self.slack * min(max(float(size), self.floors[name]), most) or scale
            # A change at every iteration would blur the comparison of their residuals.
            self.scales[name] = scale if 0.5 < size / scale < 2 and self.history else size
            factors.append(scale / self.scales[name])
        if any(factor != 1 for factor in factors):
            repeated = np.repeat(factors, self.steps * self._points)
            self.best = self.best * repeated
            for key, item in vars(self.mixing).items():
                if isinstance(item, np.ndarray):
                    setattr(self.mixing, key, item * repeated)

    def left(self, sizes: dict[str, float]) -> float:
        """What the least residual leaves of the aggregates, as a share of their sizes."""
        sizes = sizes | {name: min(sizes[name], x / _SCALE) for name, x in self.ceilings.items()}
        return self.least * max(
            x / max(sizes[n], self.floors.get(n, 0.0), x / 2048) for n, x in self.scales.items()
        )

    def largest(self, name: str) -> float:
        """About the largest size that an aggregate's quantity has had, on any mesh."""
        return self.floors.get(name, 0.0) / _FADED / _SCALE

    def bound(self, response: Response) -> None:
        """Keep the next guess to the sign of a response, and off 0, which may be a divisor."""
        self.lowest = {}
        for name in self.scales:
            realised, assumed = response.flow.aggregates[name].min(), response.assumed[name].min()
            if min(realised, assumed) >= 0:  # a response that has shot up must not drag the guess
                least = min(realised, assumed or realised)
                self.lowest[name] = float(least) / _THINNING[name in self.shapes]

    @property
    def _points(self) -> np.ndarray:
        """The number of each aggregate's; a mean has one."""
        return np.array([math.prod(self.shapes.get(name, ())) for name in self.scales], int)

    def pack(self, aggregates: Aggregates) -> np.ndarray:
        units = zip(self.scales.items(), np.sqrt(self._points), strict=True)
        return np.concatenate([aggregates[n].ravel() / (scale * k) for (n, scale), k in units])

    def unpack(self, vector: np.ndarray) -> Aggregates:
        parts = zip(self.scales.items(), self._parts(vector), np.sqrt(self._points), strict=True)
        return {
            name: (part * (scale * k)).reshape(self.steps, *self.shapes.get(name, ()))
            for (name, scale), part, k in parts
        }

    def _parts(self, vector: np.ndarray) -> list[np.ndarray]:
        """That of each aggregate, by step and point."""
        parts = np.split(vector, self.steps * self._points.cumsum()[:-1])
        return [part.reshape(self.steps, -1) for part in parts]

    def weights(self) -> np.ndarray:
        """Factors that make the plain product of two vectors that of the functions of time."""
        return np.hstack([np.sqrt(np.diff(self.times)).repeat(count) for count in self._points])

    def residual(self, response: Response) -> np.ndarray:
        """That of the guess, given the response to it."""
        return self.pack(response.flow.aggregates) - self.mixing.guess

    def size(self, residual: np.ndarray) -> float:
        """The root mean square over time of the worst aggregate."""
        squares = np.array([np.square(part).sum(axis=1) for part in self._parts(residual)])
        return float(np.sqrt(squares @ np.diff(self.times)).max())

    def enter(self, level: int, game: DiscreteGame) -> None:
        """Move to a game's mesh and steps, with the best guess and the latest secants."""
        times, shapes = game.levels / game.levels[-1], _shapes(game)
        same = (level, game.steps, shapes) == (self.level, self.steps, self.shapes)
        if same and np.allclose(times, self.times):
            self.settled = self.settled and self.history[-1]["nodes"] == game.unknowns
            return
        before, self.times, self.shapes = copy.copy(self), times, shapes
        self.best = self.taken(before, before.best, game.problem)
        moves, changes = (
            np.reshape([self.taken(before, x, game.problem) for x in rows], (-1, self.best.size))
            for rows in (self.mixing.steps[-_SECANTS:], self.mixing.changes[-_SECANTS:])
        )
        self.mixing = self.mixing.restarted(self.best, moves, changes)
        self.level, self.least, self.settled = level, np.inf, False
        self.slack, self.divisions = 1.0, None

    def taken(self, other: "Search", vector: np.ndarray, problem: Problem) -> np.ndarray:
        """A vector of a search on another mesh, as one of this. It may jump at a knot."""
        knots = np.divide(problem.knots, problem.horizon)
        found = resample(other.unpack(vector), middles(other.times), middles(self.times), knots)
        return self.pack(_on_grids(found, self.shapes))

    def reopened(self) -> "Search":
        """A search that starts from where this one ended, for the game at another multiplier."""
        moves, changes = self.mixing.steps[-_KEPT_SECANTS:], self.mixing.changes[-_KEPT_SECANTS:]
        mixing = Anderson(self.best, moves, changes, plain=self.plain)
        return replace(
            self,
            scales={**self.scales},
            mixing=mixing,
            least=np.inf,
            history=[],
            tried=[],
            settled=False,
        )


def _shapes(game: DiscreteGame) -> dict[str, list[int]]:
    return {name: list(grid.shape) for name, grid in game.equations.grids.items()}


def _on_grids(aggregates: Aggregates, shapes: dict[str, list[int]]) -> Aggregates:
    return aggregates | {n: regridded(aggregates[n], tuple(x)) for n, x in shapes.items()}


type Observer = Callable[[MPI.Intracomm, Search, bool], None]
"""Called after each iteration on every rank of its game: with those ranks, the search, and whether
that goes on from there."""

type Guide = Callable[[MPI.Intracomm, Search, np.ndarray], np.ndarray | None]
"""May give the ranks of a game a change of a search's guess, from the residual there."""


def iterate(
    game: DiscreteGame,
    search: Search,
    tolerance: float,
    limit: int,
    observe: Observer = lambda *_: None,
    reduction: float = 0.0,
    recorder: Recorder | None = None,
    guide: Guide | None = None,
    rescaling: bool = True,
) -> Response:
    """Iterate to the tolerance or so many times, and leave the game at the best guess.

    Args:
        reduction: It may also stop at this share of the first residual, or of the way that it has
            gone. A steep map makes the first far larger than the distance from the answer.
        recorder: For `DiscreteGame.respond`, whenever that is likely to be the last.
        guide: It takes the place of mixing for as long as it does well on this mesh.
        rescaling: If false, the search keeps its scales, so that it can be compared with others.
    """
    comm, attempts = game.comm, _ATTEMPTS
    if search.divisions is not None:
        game.divisions[:] = search.divisions
    search.divisions = game.divisions
    if search.settled and search.least <= tolerance:
        # It has been resumed. No checkpoint holds fields, so one sweep each way restores them.
        response: Response = comm.bcast(game.respond(search.unpack(search.best), recorder))
        return response._replace(cost=search.history[-1]["cost"])
    search.settled, guess, start = False, None, search.mixing.guess
    for _ in range(limit):
        last = attempts > 0 and search.next_residual(bool(guide)) <= tolerance
        if last:
            attempts -= 1
        response, doubt = _answered(game, search, recorder if last else None, rescaling), 0.0
        if rescaling and response.sound and search.size(search.residual(response)) <= tolerance:
            response, doubt = _verified(game, search, response, tolerance)
        guess = search.mixing.guess
        size = max(search.size(residual := search.residual(response)), doubt)
        if not np.isfinite(size + response.cost):
            raise InputError(
                f"{game.problem.name}: the costs overflow or are NaN during the solve. "
                "Check the sizes of the model's parameters, and its formulas at the walls."
            )
        record = {"level": search.level, "nodes": game.unknowns, "residual": size}
        search.history.append(record | {"cost": response.cost})
        rushing = search.shapes and search.least > _RUSHING and size > tolerance
        if size < search.least / (2 if rushing else 1):  # then only a clear gain counts
            search.best, search.least = guess, size
        first = min(search.history[0]["residual"], _LARGE if game.problem.stationary else np.inf)
        first = min(first, _GONE * search.size(guess - start)) if reduction else first
        if size <= max(tolerance, reduction * first) or not response.sound:
            search.settled = bool(response.sound)
            observe(comm, search, False)
            return response
        if search.residuals[-_REPEATS:] == [size] * _REPEATS:  # no other guess is possible
            observe(comm, search, False)
            break
        change = guide(comm, search, residual) if guide and _homing(search) else None
        search.mixing.update(residual)
        search.mixing.guess = search.mixing.guess if change is None else guess + change
        if search.mixing.stuck:
            search.mixing = _successor(search, game.problem.stationary)
        if comm.rank and search.shapes:
            search.mixing.forget()
        observe(comm, search, True)
    if search.best is not guess:
        response = comm.bcast(game.respond(search.unpack(search.best), recorder))
    return response


def _answered(
    game: DiscreteGame, search: Search, recorder: Recorder | None, rescaling: bool
) -> Response:
    """The response to a search's guess, which is first made possible."""
    # Every rank takes rank 0's numbers, so that rounding can never part their ways.
    search.mixing.guess = game.comm.bcast(search.pack(possible(game, search, search.mixing.guess)))
    response: Response = game.comm.bcast(game.respond(search.unpack(search.mixing.guess), recorder))
    if rescaling and np.isfinite([response.flow.sizes[name] for name in search.scales]).all():
        search.rescale(game, response)
    search.bound(response)
    return response


def _verified(
    game: DiscreteGame, search: Search, response: Response, tolerance: float
) -> tuple[Response, float]:
    """Give each aggregate whose scale is in doubt its realised value, and see what that changes.

    A scale may be far too wide: from a huge early guess, a constant offset, or parts that cancel.
    Or else the aggregate has rightly faded to 0. Only the game can tell, by answering otherwise.

    Returns:
        The last response, and a change beyond the tolerance, or else 0.
    """
    for name, scale in list(search.scales.items()):
        before, means, usual = response, response.flow.aggregates, game.equations.game.usual[name]
        own = _DOUBT * min(size_of(means[name]), size_of(means[name] - usual))
        left = size_of(means[name] - before.assumed[name])
        if own >= min(scale, left / tolerance):
            continue
        search.mixing.guess = search.pack(before.assumed | {name: means[name]})
        response = _answered(game, search, None, False)
        terms = game.comm.bcast(game.equations.cost_size(game.weights(), game.midpoints, means))
        paid = abs(response.cost - before.cost) / (_SCALE * max(abs(response.cost), terms) or 1.0)
        moved = search.size(search.pack(response.flow.aggregates) - search.pack(means))
        if (change := max(paid, moved)) > tolerance:
            search.floors[name], search.ceilings[name] = 0.0, left / change
            search.mixing, search.least = Anderson.starting_at(search.mixing.guess), np.inf
            search.rescale(game, response)
            return response, change
    return response, 0.0


def possible(game: DiscreteGame, search: Search, guess: np.ndarray) -> Aggregates:
    """Aggregates near a guess that can occur, and for which the formulas are finite.

    Mixing extrapolates, and an agent need make sense of no others.
    """
    assumed, equations = search.unpack(guess), game.equations
    assumed |= {n: np.clip(assumed[n], *ends) for n, ends in bounds_of(game, assumed).items()}
    for name, least in search.lowest.items():
        assumed[name] = np.maximum(assumed[name], least)
    for safer in (search.unpack(search.best), _usual(game, assumed)):
        for _ in range(40):
            if not (wrong := equations.unusable(game.midpoints, assumed)).any():
                return assumed
            assumed = {n: np.where(wrong, (x + safer[n]).T / 2, x.T).T for n, x in assumed.items()}
    raise equations.blame(game.midpoints, assumed)


def _usual(game: DiscreteGame, like: Aggregates) -> Aggregates:
    return {name: np.full_like(row, game.equations.game.usual[name]) for name, row in like.items()}


def _homing(search: Search) -> bool:
    """Whether it is near enough for Newton's steps, and each so far has done better than mixing."""
    sizes = np.array(search.residuals)
    mixing = type(search.mixing) is Anderson and not search.plain
    return mixing and sizes[0] < _NEAR and bool(np.all(sizes[1:] < _MIXED * sizes[:-1]))


def _successor(search: Search, stationary: bool) -> Iteration:
    """After mixing, descent for fields or bracketing for a steady state; at last continuation."""
    stuck, best = search.mixing, search.best
    if search.plain:
        return Anderson.starting_at(best)
    if isinstance(stuck, Bracketing | Descent) or not (search.shapes or stationary):
        return Continuation.starting_at(best)
    if search.shapes:
        return Descent.starting_at(best)
    return replace(Bracketing.starting_at(best), index=int(np.abs(stuck.changes).sum(0).argmax()))


def bounds_of(
    game: DiscreteGame, names: Container[str]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The least and the greatest possible value of each of these that is a standard aggregate."""
    ranges = game.problem.bounds(game.midpoints)
    return {
        name: (np.asarray(low), np.asarray(high))
        for name, (low, high) in ranges.items()
        if name in names
    }


def first_guess(game: DiscreteGame, warm: Aggregates | None) -> Aggregates:
    """A similar solve's aggregates, stretched to this horizon, or else those of doing nothing.

    If a formula divides by what is then 0, they are those of doing a little.
    """
    names, known = game.equations.game.coupling, {}
    if warm:
        times = warm["time"] * game.problem.horizon / horizon_of(warm["time"])
        known = resample(warm, times, game.midpoints, game.problem.knots)
    if not known.keys() >= set(names):
        idle = {name: row for name, row in game.idle_aggregates().items() if name in names}
        known = (_usual(game, idle) if game.starts_at_a_pole else idle) | known
    return _on_grids({name: known[name] for name in names}, _shapes(game))

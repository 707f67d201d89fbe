"""The state of a search for an equilibrium: its guesses, and the scales that measure them."""

import copy
import math
from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.fields import regridded
from femcache.problem.formulas import FINAL_TOLL, TOLL
from femcache.problem.graph import Array
from femcache.problem.timeline import middles
from femcache.solver.equilibrium.fixed_point import Anderson, Iteration
from femcache.solver.game import Aggregates, DiscreteGame, Response, resample, size_of

# The latest secants of a coarse mesh save an iteration on the next. Older ones cost more.
_SECANTS = 2
_KEPT_SECANTS = 8  # for the same game at another multiplier, whose derivative is more alike
SCALE = 16  # times a quantity's mean size: its aggregate's scale, unless its range is less
_SLACK, _STALLED = 64, 12  # the most that scales widen, and the idle iterations before each step
_FADED = 1e-6  # of the largest scale so far: an aggregate that fades to 0 is measured by this
_IDLE_TOLL = 1e-3  # of the cost over an aggregate's scale: a smaller toll may be 0 but for rounding
_UNREAD = 0.1  # weight of the steps in which no cost reads a field: speed against their accuracy
_THINNING = 1e3, 4  # by which a guess may fall below a mean, and a field: speed against logarithms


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
    """Anderson's at first, and another whenever it is stuck."""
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
    final: dict[str, float] = field(default_factory=dict)
    """For each of a game's `final_fields`, the weight of the steps before the last. The last weighs
    as much as all the steps of another field."""

    @classmethod
    def starting_at(cls, game: DiscreteGame, aggregates: Aggregates) -> "Search":
        scales = {name: size_of(row) or 1.0 for name, row in aggregates.items()}
        none, times = np.empty(0), game.levels / game.levels[-1]
        search = cls(scales, times, Anderson.starting_at(none), none, shapes=shapes_of(game))
        running = game.equations.structure.in_costs | game.equations.structure.in_drift
        search.final = {name: 1.0 if name in running else _UNREAD for name in game.final_fields}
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
            size = SCALE * max(response.flow.sizes[name], size_of(response.assumed[name]))
            if name in bounds:
                size = min(size, np.max(bounds[name][1] - bounds[name][0]) or size)
            least = _FADED * float(size)
            if (tolled := name.removeprefix(FINAL_TOLL).removeprefix(TOLL)) != name:
                largest = self.floors.get(tolled, 0.0) / _FADED or np.inf
                least = max(least, _IDLE_TOLL * abs(response.cost) / largest)
            if name in game.equations.game.recursive:
                # Its size is the guess's own, as with a price that rises by the excess demand.
                step = SCALE * size_of(response.flow.aggregates[name] - response.assumed[name])
                self.ceilings[name] = max(self.ceilings.get(name, 0.0), step, 1e-9 * size)
            most = self.ceilings.get(name) or np.inf
            self.floors[name] = min(max(self.floors.get(name, 0.0), least), most / SCALE)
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
        sizes = sizes | {name: min(sizes[name], x / SCALE) for name, x in self.ceilings.items()}
        return self.least * max(
            x / max(sizes[n], self.floors.get(n, 0.0), x / 2048) for n, x in self.scales.items()
        )

    def largest(self, name: str) -> float:
        """About the largest size that an aggregate's quantity has had, on any mesh."""
        return self.floors.get(name, 0.0) / _FADED / SCALE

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
        return np.concatenate([(aggregates[n] / self._unit(n)).ravel() for n in self.scales])

    def unpack(self, vector: np.ndarray) -> Aggregates:
        return {
            name: part.reshape(self.steps, *self.shapes.get(name, ())) * self._unit(name)
            for name, part in zip(self.scales, self._parts(vector), strict=True)
        }

    def _unit(self, name: str) -> Array:
        """What an aggregate is divided by in a vector."""
        unit = self.scales[name] * math.sqrt(math.prod(shape := self.shapes.get(name, ())))
        if name not in self.final:
            return unit
        weights = np.append(np.full(self.steps - 1, self.final[name]), math.sqrt(self.steps))
        return unit / weights.reshape(-1, *[1] * len(shape))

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
        times, shapes = game.levels / game.levels[-1], shapes_of(game)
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
        return self.pack(on_grids(found, self.shapes))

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


def shapes_of(game: DiscreteGame) -> dict[str, list[int]]:
    """Those of the fields' grids."""
    return {name: list(grid.shape) for name, grid in game.equations.grids.items()}


def on_grids(aggregates: Aggregates, shapes: dict[str, list[int]]) -> Aggregates:
    """Aggregates whose fields are interpolated to grids of some shapes."""
    return aggregates | {n: regridded(aggregates[n], tuple(x)) for n, x in shapes.items()}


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

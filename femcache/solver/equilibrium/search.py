"""The iteration for aggregates that reproduce themselves, on one mesh."""

from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.timeline import horizon_of, interpolate, middles
from femcache.solver.equilibrium.fixed_point import Anderson, Bracketing, Continuation
from femcache.solver.game import Aggregates, DiscreteGame, Response, resample
from femcache.solver.recording import Recorder
from femcache.support.errors import InputError

# The latest secants of a coarse mesh save an iteration on the next. Older ones cost more.
_SECANTS = 2
_KEPT_SECANTS = 8  # for the same game at another multiplier, whose derivative is more alike
_LARGE = 1e-3  # a steady crowd with a larger residual may have tipped, and tells nothing of a mesh
_NEAR = 0.02  # a first residual beyond this might let Newton's steps leap to another equilibrium
_MIXED = 0.15  # about what a step of mixing leaves of the residual
_SCALE = 16  # times a quantity's mean size: its aggregate's scale, unless its range is less
_SLACK, _STALLED = 64, 12  # the most that scales widen, and the idle iterations before each step
_FADED = 1e-6  # of the largest scale so far: an aggregate that fades to 0 is measured by this
_ATTEMPTS = 2  # iterations that may be taken for the last in vain, each at the cost of its fields


@dataclass
class Search:
    """Where the search for an equilibrium stands. No field is in it, so any ranks can go on.

    Its vectors hold each aggregate in turn, at the middle of each step, over its scale.
    """

    scales: dict[str, float]
    times: np.ndarray
    """The game's time levels, as shares of the horizon."""
    mixing: Anderson | Continuation
    """Mixing until it is stuck, then bracketing if the game is stationary, then continuation."""
    best: np.ndarray
    """The guess with the least residual on this mesh."""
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
    gradings: dict[str, Any] = field(default_factory=dict)
    """For each axis that refinement has graded, the fields of its `Grading`."""
    slack: float = 1.0
    """By which the scales have been widened on this mesh."""
    divisions: np.ndarray | None = None
    """Those of the game on this mesh."""

    @classmethod
    def starting_at(cls, game: DiscreteGame, aggregates: Aggregates) -> "Search":
        scales = {name: float(np.abs(row).max()) or 1.0 for name, row in aggregates.items()}
        guess = np.concatenate([aggregates[name] / scale for name, scale in scales.items()])
        return cls(scales, game.levels / game.levels[-1], Anderson.starting_at(guess), guess)

    @property
    def steps(self) -> int:
        return len(self.times) - 1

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
            size = _SCALE * max(response.flow.sizes[name], np.abs(response.assumed[name]).max())
            if name in bounds:
                size = min(size, np.max(bounds[name][1] - bounds[name][0]) or size)
            self.floors[name] = max(self.floors.get(name, 0.0), _FADED * float(size))
            size = self.slack * max(float(size), self.floors[name]) or scale
            # A change at every iteration would blur the comparison of their residuals.
            self.scales[name] = scale if 0.5 < size / scale < 2 and self.history else size
            factors.append(scale / self.scales[name])
        if any(factor != 1 for factor in factors):
            repeated = np.repeat(factors, self.steps)
            self.best = self.best * repeated
            for key, item in vars(self.mixing).items():
                if isinstance(item, np.ndarray):
                    setattr(self.mixing, key, item * repeated)

    def pack(self, aggregates: Aggregates) -> np.ndarray:
        return np.concatenate([aggregates[name] / scale for name, scale in self.scales.items()])

    def unpack(self, vector: np.ndarray) -> Aggregates:
        rows = vector.reshape(len(self.scales), self.steps)
        return {
            name: row * scale for (name, scale), row in zip(self.scales.items(), rows, strict=True)
        }

    def size(self, residual: np.ndarray) -> float:
        """The root mean square over time of the worst aggregate."""
        return float(np.sqrt(residual.reshape(-1, self.steps) ** 2 @ np.diff(self.times)).max())

    def enter(self, level: int, game: DiscreteGame) -> None:
        """Move to a game's mesh and steps, with the best guess and the latest secants."""
        times = game.levels / game.levels[-1]
        if (level, game.steps) == (self.level, self.steps) and np.allclose(times, self.times):
            self.settled = self.settled and self.history[-1]["nodes"] == game.unknowns
            return
        carried = self.best, self.mixing.steps[-_SECANTS:], self.mixing.changes[-_SECANTS:]
        self.best, moves, changes = (self.resampled(x, times, game.problem) for x in carried)
        self.mixing = type(self.mixing)(self.best, moves, changes)
        self.level, self.times, self.least, self.settled = level, times, np.inf, False
        self.slack, self.divisions = 1.0, None

    def resampled(self, vectors: np.ndarray, times: np.ndarray, problem: Problem) -> np.ndarray:
        """Vectors of this search, for other time levels. They may jump at the agent's knots."""
        old, new = middles(self.times), middles(times)
        knots = np.divide(problem.knots, problem.horizon)
        rows = [interpolate(new, old, row, knots) for row in vectors.reshape(-1, self.steps)]
        return np.reshape(rows, (*vectors.shape[:-1], len(self.scales) * len(new)))

    def reopened(self) -> "Search":
        """A search that starts from where this one ended, for the game at another multiplier."""
        moves, changes = self.mixing.steps[-_KEPT_SECANTS:], self.mixing.changes[-_KEPT_SECANTS:]
        mixing = Anderson(self.best, moves, changes)
        return replace(
            self,
            scales={**self.scales},
            mixing=mixing,
            least=np.inf,
            history=[],
            tried=[],
            settled=False,
        )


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
        reduction: It may also stop at this share of the first residual.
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
    search.settled, guess = False, None
    for _ in range(limit):
        assumed = possible(game, search, search.mixing.guess)
        # Every rank takes rank 0's numbers, so that rounding can never part their ways.
        search.mixing.guess = guess = comm.bcast(search.pack(assumed))
        last = attempts > 0 and search.next_residual(bool(guide)) <= tolerance
        if last:
            attempts -= 1
        response = comm.bcast(game.respond(search.unpack(guess), recorder if last else None))
        if rescaling and np.isfinite([response.flow.sizes[name] for name in search.scales]).all():
            search.rescale(game, response)
        guess = search.mixing.guess
        residual = search.pack(response.flow.aggregates) - guess
        size = search.size(residual)
        if not np.isfinite(size + response.cost):
            raise InputError(
                f"{game.problem.name}: the costs overflow or are NaN during the solve. "
                "Check the sizes of the model's parameters, and its formulas at the walls."
            )
        record = {"level": search.level, "nodes": game.unknowns, "residual": size}
        search.history.append(record | {"cost": response.cost})
        if size < search.least:
            search.best, search.least = guess, size
        first = min(search.history[0]["residual"], _LARGE if game.problem.stationary else np.inf)
        if size <= max(tolerance, reduction * first) or not response.sound:
            search.settled = bool(response.sound)
            observe(comm, search, False)
            return response
        change = guide(comm, search, residual) if guide and _homing(search) else None
        search.mixing.update(residual)
        search.mixing.guess = search.mixing.guess if change is None else guess + change
        if isinstance(search.mixing, Anderson) and search.mixing.stuck:
            search.mixing = _successor(search.mixing, search.best, game.problem.stationary)
        observe(comm, search, True)
    if search.best is not guess:
        response = comm.bcast(game.respond(search.unpack(search.best), recorder))
    return response


def possible(game: DiscreteGame, search: Search, guess: np.ndarray) -> Aggregates:
    """Aggregates near a guess that can occur, and for which the formulas are finite.

    Mixing extrapolates, and an agent need make sense of no others.
    """
    assumed, equations = search.unpack(guess), game.equations
    assumed |= {n: np.clip(assumed[n], *ends) for n, ends in bounds_of(game, assumed).items()}
    usual = {name: np.full(game.steps, equations.game.usual[name]) for name in assumed}
    for safer in (search.unpack(search.best), usual):
        for _ in range(40):
            if not (wrong := equations.unusable(game.midpoints, assumed)).any():
                return assumed
            assumed = {n: np.where(wrong, (x + safer[n]) / 2, x) for n, x in assumed.items()}
    raise equations.blame(game.midpoints, assumed)


def _homing(search: Search) -> bool:
    """Whether it is near enough for Newton's steps, and each so far has done better than mixing."""
    sizes = np.array(search.residuals)
    plain = type(search.mixing) is Anderson and sizes[0] < _NEAR
    return plain and bool(np.all(sizes[1:] < _MIXED * sizes[:-1]))


def _successor(stuck: Anderson, best: np.ndarray, steady: bool) -> Bracketing | Continuation:
    if isinstance(stuck, Bracketing) or not steady:
        return Continuation.starting_at(best)
    bracketing = Bracketing.starting_at(best)
    bracketing.index = int(np.abs(stuck.changes).sum(axis=0).argmax())
    return bracketing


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
    """A similar solve's aggregates, stretched to this horizon, or else those of doing nothing."""
    names, known = game.equations.game.coupling, {}
    if warm:
        times = warm["time"] * game.problem.horizon / horizon_of(warm["time"])
        known = resample(warm, times, game.midpoints, game.problem.knots)
    if not known.keys() >= set(names):
        known = game.idle_aggregates() | known
    return {name: known[name] for name in names}

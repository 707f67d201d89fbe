"""Looking for all the equilibria of a game, on a coarse mesh.

Three kinds of search complement each other. Continuation follows the crowd's own drift, and ends at
stable equilibria. Mixing ends at either kind, and is deflated: its residual is magnified near those
that are known, so that it turns to others. And between two stable ones there is usually a third.
"""

import copy
import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.equilibrium.coarse import coarse_game, is_dear, on_lattice
from femcache.fem.equilibrium.continuation import Continuation
from femcache.fem.equilibrium.ladder import first_guess
from femcache.fem.equilibrium.mixing import Anderson
from femcache.fem.equilibrium.search import Search, bounds_of, iterate
from femcache.fem.error.sizes import resized
from femcache.fem.game import Aggregates, DiscreteGame, Poll
from femcache.fem.plan import Plan
from femcache.models import Model

MOST_EQUILIBRIA = 12
APART = 2e-3
"""Two equilibria differ by more than this in some aggregate, relative to its range."""

_CELLS = {1: (0, 96), 2: (16, 64), 3: (10, 48)}  # across and along storage
_TOLERANCE, _MOST_ITERATIONS = 1e-5, 60
_NEAR = 0.02  # a search that comes this near a known equilibrium would end there
_PULL = 1.0  # a first step of continuation that is long, yet within most basins


class Candidate(NamedTuple):
    cost: float
    aggregates: Aggregates
    """With their times, under "time"."""


@dataclass
class _Deflated(Anderson):
    known: list[np.ndarray] = field(default_factory=list)

    def update(self, residual: np.ndarray) -> None:
        distances = (np.sqrt(np.mean((self.guess - each) ** 2)) for each in self.known)
        super().update(residual * np.prod([1 + 0.1 / (d + 1e-6) for d in distances]))


class _GivenUp(Exception):
    """Ends a search that is going nowhere new."""


def explore(
    case: Case,
    model: Model,
    plan: Plan,
    comm: MPI.Intracomm,
    poll: Poll,
    starts: int | None,
    hints: Sequence[Aggregates] = (),
) -> list[Candidate]:
    """The equilibria of a coarse version of a case, cheapest first. Every rank finds the same.

    Args:
        starts: The number of random starts, beside those at the corners of the aggregates' ranges.
            With None, only the hints are followed.
        hints: The equilibria of a similar game.
    """
    coarse = on_lattice(case, *_CELLS[len(case.states.meshed)])
    coarse = case if is_dear(coarse, model) else coarse
    settings = {"solver.max_iterations": _MOST_ITERATIONS, "output": {"snapshots": 2}}
    coarse, small = resized(coarse.updated(settings), model, {}, 1, plan.available, comm)
    # So small a mesh is solved faster by each rank alone.
    ranks = MPI.COMM_SELF if coarse.method == "lattice" else comm
    with coarse_game(coarse, model, small._replace(times=np.empty(0)), ranks, poll) as game:
        explorer = _Explorer(game, comm)
        for hint in hints:
            explorer.run(Anderson.starting_at(explorer.base.pack(first_guess(game, hint))))
        if starts is not None:
            explorer.search(starts)
    return sorted(explorer.candidates, key=lambda candidate: round(candidate.cost, 9))


class _Explorer:
    def __init__(self, game: DiscreteGame, comm: MPI.Intracomm) -> None:
        self._game, self._comm = game, comm
        self.base = Search.starting_at(game, first_guess(game, None))
        self.candidates: list[Candidate] = []
        self._known: list[np.ndarray] = []

    def search(self, starts: int) -> None:
        self.run(Anderson.starting_at(self.base.best))
        for number, guess in enumerate(self._starts(starts)):
            follow = Continuation.starting_at(guess)
            follow.pull = _PULL
            self.run(follow)
            if number % 2:
                deflated = _Deflated.starting_at(guess)
                deflated.known = list(self._known)
                self.run(deflated)
        tried: set[tuple[int, int]] = set()
        while pairs := sorted(set(itertools.combinations(range(len(self._known)), 2)) - tried):
            tried.update(pairs)
            for (first, second), share in itertools.product(pairs, (0.5, 0.25, 0.75)):
                between = share * self._known[first] + (1 - share) * self._known[second]
                self.run(Anderson.starting_at(between))

    def run(self, mixing: Anderson | Continuation) -> None:
        """Search from a guess, and keep what it finds if that is new."""
        if len(self._known) >= MOST_EQUILIBRIA:
            return
        search = copy.deepcopy(self.base)
        search.mixing, search.best = mixing, mixing.guess

        def observe(search: Search, goes_on: bool) -> None:
            stuck = isinstance(mixing, _Deflated) and search.mixing is not mixing
            homing = search.least < _NEAR and self._distance(search.best) < _NEAR
            if goes_on and (stuck or homing):
                raise _GivenUp

        with suppress(_GivenUp):
            response = iterate(self._game, search, _TOLERANCE, self._comm, observe)
            if search.settled and self._distance(search.best) > APART:
                self._known.append(search.best)
                aggregates = {"time": self._game.midpoints, **response.flow.aggregates}
                self.candidates.append(Candidate(response.cost, aggregates))

    def _distance(self, guess: np.ndarray) -> float:
        return min((self.base.size(guess - each) for each in self._known), default=np.inf)

    def _starts(self, count: int) -> Iterator[np.ndarray]:
        """The answers to crowds at the corners of the ranges, and to random ones between."""
        game, base, random = self._game, self.base, np.random.default_rng(0)
        bounds = bounds_of(game, {"control", "storage"} & base.scales.keys())
        idle, times = base.unpack(base.best), game.midpoints / game.levels[-1]
        shares = [
            np.array(corner)[:, None] for corner in itertools.product((0, 1), repeat=len(bounds))
        ]
        for _ in range(count):
            first, last = random.uniform(size=(2, len(bounds), 1))
            shares.append(first + (last - first) * times)
        for share in shares:
            crowd = {
                name: low + (high - low) * part + 0 * times
                for (name, (low, high)), part in zip(bounds.items(), share, strict=True)
            }
            if not bounds:  # a model's own aggregates have no range, so they spread by their size
                crowd = {n: idle[n] + base.scales[n] * random.uniform(-1, 1) for n in idle}
            yield base.pack(self._comm.bcast(game.respond(idle | crowd)).flow.aggregates)

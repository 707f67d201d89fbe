"""Finding all the equilibria of a game, on a coarse mesh."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.problem.structure import structure_of
from femcache.solver.equilibrium.derivative import NEUTRAL, largest_eigenvalue
from femcache.solver.equilibrium.fixed_point import Anderson, Continuation, Iteration
from femcache.solver.equilibrium.iteration import first_guess, iterate, possible
from femcache.solver.equilibrium.search import Search, bounds_of
from femcache.solver.game import Aggregates, DiscreteGame, Poll
from femcache.solver.method import Plan
from femcache.solver.methods import stand_in
from femcache.support.errors import InputError

MOST_EQUILIBRIA = 12
APART = 2e-3
"""Two equilibria differ by more than this in some aggregate, relative to its scale."""

# Cells across and along a steered axis. More tell nearer equilibria apart, and take longer.
_SEARCH_CELLS = ((0, 0), (0, 96), (16, 64), (10, 48))  # by dimension
_TOLERANCE, _MOST_ITERATIONS = 1e-5, 60  # of one search: far below APART, and enough for most
_NEAR = 0.02  # a search this near a known equilibrium is given up; further would hide a neighbour


class Candidate(NamedTuple):
    cost: float
    aggregates: Aggregates
    """With their times, under "time"."""
    search: Search


@dataclass
class _Deflated(Anderson):
    """Deflation (Farrell, Birkisson and Funke, SIAM J. Sci. Comput. 37, 2015)."""

    known: list[np.ndarray] = field(default_factory=list)

    def update(self, residual: np.ndarray) -> None:
        distances = (np.sqrt(np.mean((self.guess - each) ** 2)) for each in self.known)
        super().update(residual * np.prod([1 + 0.1 / (d + 1e-6) for d in distances]))


class _GivenUp(Exception):
    """Ends a search that is going nowhere new."""


def explore(
    plan: Plan,
    comm: MPI.Intracomm,
    poll: Poll,
    starts: int | None,
    hints: Sequence[Aggregates] = (),
) -> list[Candidate]:
    """The equilibria on a coarse mesh, cheapest first. Every rank finds the same.

    Three kinds of search complement each other. Continuation follows the crowd's own drift, and
    ends at stable equilibria. Mixing ends at either kind, and is deflated: its residual is
    magnified near those that are known, so it turns to others. Between two stable ones there is
    usually a third.

    Args:
        starts: The number of random starts, beside those at the corners of the aggregates' ranges.
            With None, only the hints are followed.
        hints: The equilibria of a similar game.
    """
    box = stand_in(plan.problem, plan.method, *_SEARCH_CELLS[min(len(plan.problem.axes), 3)])

    def found(game: DiscreteGame) -> list[Candidate]:
        explorer = _Explorer(game)
        for hint in hints:
            explorer.run(Anderson.starting_at(explorer.base.pack(first_guess(game, hint))))
        if starts is not None:
            explorer.search(starts)
        return sorted(explorer.candidates, key=lambda candidate: round(candidate.cost, 9))

    # So small a lattice is solved faster by one rank.
    return plan.remade(box.storing_little(), {}, comm).play(comm, poll, found, 1)


def stable_guess(plan: Plan, comm: MPI.Intracomm, poll: Poll) -> Aggregates | None:
    """The cheapest equilibrium on a coarse mesh that is stable, if one is found."""
    with suppress(InputError):  # a failure there says nothing of the plan's own mesh
        for candidate in explore(plan, comm, poll, starts=2):
            if largest_eigenvalue(plan, candidate.search, comm, poll) < NEUTRAL:
                return candidate.aggregates
    return None


class _Explorer:
    def __init__(self, game: DiscreteGame) -> None:
        self._game = game
        self.base = Search.starting_at(game, first_guess(game, None))
        self.base.rescale(game, game.respond(possible(game, self.base, self.base.best)))
        self.candidates: list[Candidate] = []
        self._known: list[np.ndarray] = []

    def search(self, starts: int) -> None:
        self.run(Anderson.starting_at(self.base.best))
        for number, guess in enumerate(self._starts(starts)):
            follow = Continuation.starting_at(guess)
            follow.inverse_step = 1.0  # a long first step, yet within most basins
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

    def run(self, mixing: Iteration) -> None:
        """Search from a guess, and keep what it finds if that is new."""
        if len(self._known) >= MOST_EQUILIBRIA:
            return
        search = self.base.forked()
        search.mixing, search.best = mixing, mixing.guess

        def observe(_: object, search: Search, goes_on: bool) -> None:
            stuck = isinstance(mixing, _Deflated) and search.mixing is not mixing
            homing = search.least < _NEAR and self._distance(search.best) < _NEAR
            if goes_on and (stuck or homing):
                raise _GivenUp

        with suppress(_GivenUp):
            response = iterate(
                self._game, search, _TOLERANCE, _MOST_ITERATIONS, observe, rescaling=False
            )
            if search.settled and self._distance(search.best) > APART:
                self._known.append(search.best)
                aggregates = {"time": self._game.midpoints, **response.flow.aggregates}
                self.candidates.append(Candidate(response.cost, aggregates, search))

    def _distance(self, guess: np.ndarray) -> float:
        return min((self.base.size(guess - each) for each in self._known), default=np.inf)

    def _starts(self, count: int) -> Iterator[np.ndarray]:
        """The answers to crowds at the corners of the ranges, and to random ones between."""
        game, base, random = self._game, self.base, np.random.default_rng(0)
        problem = game.problem
        moved = [
            *map(str, structure_of(problem).varying),
            *(x for _, x in problem.formulas.targets),
        ]
        moved += problem.modes
        bounds = bounds_of(game, {*problem.formulas.lows, *moved} & base.scales.keys())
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
            if not bounds:  # an agent's own aggregates have no range, so they spread by their size
                crowd = {n: idle[n] + base.scales[n] * random.uniform(-1, 1) for n in idle}
            for name, shape in base.shapes.items():  # only an uneven one breaks a symmetry
                waves = random.uniform(-2 * np.pi, 2 * np.pi, len(shape)) / np.array(shape)
                phases = np.tensordot(waves, np.indices(shape), 1) + random.uniform(0, 2 * np.pi)
                crowd[name] = idle[name] * (1 + np.cos(phases) / 2)
            assumed = possible(game, base, base.pack(idle | crowd))
            yield base.pack(game.respond(assumed).flow.aggregates)

"""Whether an equilibrium is stable: no eigenvalue of the map's derivative has a real part above 1.

The map takes assumed aggregates to realised ones. Arnoldi's method needs one response for each
step, and few steps, because the map smooths what it is given.
"""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.equilibrium.coarse import coarse_game, is_dear, on_lattice
from femcache.fem.equilibrium.search import Search, bounds_of
from femcache.fem.error.sizes import resized, seconds
from femcache.fem.game import DiscreteGame, Poll
from femcache.fem.plan import Plan
from femcache.models import Model
from femcache.support.errors import InputError

_CELLS = ((8, 32), (16, 128))  # across and along storage: for a first look, and for a second
_DOUBT = 0.7  # a first look that finds more is checked
_AFFORDABLE = 0.3  # seconds of an iteration, up to which the second look is on the case's own mesh
_LEAST_STEPS, _MOST_STEPS = 4, 24
_NUDGE = 1e-4  # of the aggregates' scales


def largest_eigenvalue(
    case: Case, model: Model, plan: Plan, search: Search, comm: MPI.Intracomm, poll: Poll
) -> float:
    """The largest real part of an eigenvalue at a search's answer.

    Raises:
        InputError: If a solve fails.
    """
    found = math.inf
    for probe in _looks(case, model, plan):
        probe = probe.updated({"solver.history": "double", "output": {"snapshots": 2}})
        probe, small = resized(probe, model, {}, 1, plan.available, comm)
        with coarse_game(probe, model, small._replace(times=np.empty(0)), comm, poll) as game:
            there = copy.deepcopy(search)
            there.enter(search.level + 1, game)
            found = _arnoldi(*_derivative(game, there, comm))
        if found < _DOUBT:
            break
    return found


def _looks(case: Case, model: Model, plan: Plan) -> Iterator[Case]:
    first, second = (on_lattice(case, *cells) for cells in _CELLS)
    # The lattice over the ranges is no stand-in for a file's mesh, which may have another shape.
    own = case.mesh.file or is_dear(second, model) or seconds(case, plan, {}) < _AFFORDABLE
    smaller = plan.nodes > math.prod(axis.cells + 1 for axis in first.states.meshed.values())
    if not is_dear(first, model) and (smaller or case.method != "lattice"):
        yield first
    yield case if own else second


def _derivative(
    game: DiscreteGame, search: Search, comm: MPI.Intracomm
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """The map's derivative by differences, and a smooth vector to start from."""
    bounds = bounds_of(game, search.scales)

    def realised(vector: np.ndarray) -> np.ndarray:
        assumed = search.unpack(vector)
        assumed |= {name: np.clip(assumed[name], *limits) for name, limits in bounds.items()}
        response: Any = comm.bcast(game.respond(assumed))
        found = search.pack(response.flow.aggregates)
        if not (response.sound and np.isfinite(found).all()):
            raise InputError("A solve failed near the equilibrium.")
        return found

    # Weights make the plain product of two vectors that of the functions of time.
    weights = np.tile(np.sqrt(np.diff(search.times)), len(search.scales))
    here = realised(search.best)

    def derivative(direction: np.ndarray) -> np.ndarray:
        return weights * (realised(search.best + _NUDGE * direction / weights) - here) / _NUDGE

    start = 1 + np.sin(1 + 3.7 * len(search.scales) * np.linspace(0, 1, len(weights))) / 2
    return derivative, weights * start


def _arnoldi(derivative: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> float:
    """The rightmost Ritz value, once it is clearly on one side of 1."""
    basis, matrix = [start / np.linalg.norm(start)], np.zeros((_MOST_STEPS + 1, _MOST_STEPS))
    for step in range(1, _MOST_STEPS + 1):
        vector = derivative(basis[-1])
        for _ in range(2):
            matrix[:step, step - 1] += (parts := np.dot(basis, vector))
            vector = vector - parts @ basis
        matrix[step, step - 1] = length = np.linalg.norm(vector)
        values, vectors = np.linalg.eig(matrix[:step, :step])
        errors, rightmost = length * np.abs(vectors[-1]), values.real.argmax()
        # The largest values appear first, and hide any smaller one that is beyond 1.
        below = np.all(values.real + 3 * errors < 1) and np.abs(values).min() < 0.5
        above = values.real[rightmost] - 10 * errors[rightmost] > 1
        if length < 1e-7 or step == len(start) or (step >= _LEAST_STEPS and (below or above)):
            break
        basis.append(vector / length)
    return float(values.real[rightmost])

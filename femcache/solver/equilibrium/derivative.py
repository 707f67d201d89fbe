"""The derivative of a game's map, by differences on a coarse mesh, and two uses of it."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.solver.equilibrium.iteration import Guide, possible
from femcache.solver.equilibrium.search import Search
from femcache.solver.game import DiscreteGame, Poll
from femcache.solver.method import TIME, Method, Plan
from femcache.solver.methods import stand_in
from femcache.support.errors import InputError

type Derivative = Callable[[np.ndarray], np.ndarray]

NEUTRAL = 1.001
"""An eigenvalue up to this is stable. A symmetry gives one of 1, which differences blur."""

# Cells across and along a steered axis.
_FIRST_LOOKS, _SECOND_LOOK = (*[(8, 32)] * 4, (6, 16)), (16, 128)  # the first by dimension
_GUIDE = 12, 64  # for the two-grid iteration, if it pays; or else that of the first look
_DOUBT = 0.7  # a first look that finds more is checked: the margin for its coarse mesh
_AFFORDABLE = 0.3  # seconds of an iteration, up to which the second look is on the plan's own mesh
_LEAST_STEPS, _MOST_STEPS = 4, 24  # of Arnoldi's method: a missed eigenvalue against the time
_NUDGE = 1e-4  # of the aggregates' scales: curvature against the solves' own errors
_PASSING = 40  # plain steps, in which an epidemic's growth by a million has run its course
_BORNE_OUT = 0.2  # of an eigenvalue, the residual of its vector
_GUIDED = 20  # times the work of the coarse mesh, from which its guidance pays
_GUIDING_STEPS, _LEFT = 6, 0.01  # of GMRES, and of the residual: the coarse mesh is no more exact


def two_grid(plan: Plan, comm: MPI.Intracomm) -> Guide | None:
    """Newton's step for the aggregates with the derivative of a small lattice, if that pays.

    The map smooths what it is given, so a coarse mesh knows its derivative well. This is the
    iteration of Atkinson and Brakhage (Kelley, Iterative Methods for Linear and Nonlinear
    Equations, 1995).
    """
    problem = plan.problem
    if problem.stationary:
        return None
    # With the same steps, it also knows how the map answers the finest changes in time.
    choices = _GUIDE, _FIRST_LOOKS[len(problem.axes)]
    boxes = [stand_in(problem, plan.method, *cells) for cells in choices]
    fixed, _ = boxes[0].work(problem, {**boxes[0].grid.cells, TIME: plan.steps})
    if _GUIDED * fixed > plan.seconds():
        return None  # which the fixed work shows, without the time that planning takes
    sized = (_small(plan, replace(box, steps=plan.steps), comm) for box in boxes)
    smalls = (replace(each, steps=plan.steps) for each in sized)
    try:
        small = next(each for each in smalls if _GUIDED * each.seconds() < plan.seconds())
    except (StopIteration, InputError):  # none pays, or memory is short
        return None

    def guide(comm: MPI.Intracomm, search: Search, residual: np.ndarray) -> np.ndarray | None:
        def step(game: DiscreteGame) -> np.ndarray:
            there = replace(search.forked(), best=search.mixing.guess)
            there.enter(search.level + 1, game)
            derivative, weights = _derivative(game, there)
            coarse = weights * there.taken(search, residual, problem)
            further = (_gmres(derivative, coarse) - coarse) / weights
            return residual + search.taken(there, further, problem)

        # A failure of the small lattice says nothing of the plan's own mesh.
        with suppress(InputError):
            return small.play_in_passing(comm, lambda *_: None, step)
        return None

    return guide


def largest_eigenvalue(plan: Plan, search: Search, comm: MPI.Intracomm, poll: Poll) -> float:
    """The largest real part of an eigenvalue of the game's derivative, at a search's answer.

    The equilibrium is stable if that is below `NEUTRAL`. Arnoldi's method (Quart. Appl. Math. 9,
    1951) takes one response for each step, and few steps, as the game smooths what it is given.

    Raises:
        InputError: If a solve fails.
    """

    def look(game: DiscreteGame) -> float:
        there = search.forked()
        there.enter(search.level + 1, game)
        # An aggregate that has faded to 0 must be nudged by enough to make a difference.
        answer = there.unpack(there.best)
        there.scales = {n: max(x, 1e3 * there.floors.get(n, 0)) for n, x in there.scales.items()}
        there.best = there.pack(answer)
        derivative, weights = _derivative(game, there)
        smooth = 1 + np.sin(1 + 3.7 * len(search.scales) * np.linspace(0, 1, len(weights))) / 2
        # A field changes in proportion to itself, as its logarithm may be read where it is thin.
        sizes = {
            name: np.abs(x) if name in there.shapes and x.any() else there.scales[name] + 0 * x
            for name, x in answer.items()
        }
        start = weights * smooth * there.pack(sizes)
        # Growth that passes would look like an eigenvalue, so it is given the time to pass.
        for _ in range(_PASSING * (search.plain and not plan.problem.stationary)):
            start = derivative(start / np.linalg.norm(start)) + 1e-100
        return _rightmost(derivative, start)

    found = math.inf
    for method in _looks(plan):
        found = _small(plan, method, comm).play_in_passing(comm, poll, look)
        if found < _DOUBT:
            break
    return found


def _looks(plan: Plan) -> Iterator[Method]:
    own, problem = plan.method, plan.problem
    first = stand_in(problem, own, *_FIRST_LOOKS[len(problem.axes)])
    second = stand_in(problem, own, *_SECOND_LOOK)
    smaller = math.prod(count + 1 for count in first.grid.cells.values()) < plan.unknowns
    if smaller or type(first) is not type(own):
        yield first
    # A box is no stand-in for a file's mesh, which may have another shape.
    yield own if own.grid.file or plan.seconds() < _AFFORDABLE else second


def _small(plan: Plan, method: Method, comm: MPI.Intracomm) -> Plan:
    """Differences would magnify the rounding of a history in single precision."""
    return replace(plan.remade(method.storing_little(), {}, comm), itemsize=8)


def _derivative(game: DiscreteGame, search: Search) -> tuple[Derivative, np.ndarray]:
    """The derivative at a search's best guess, and the weights of its vectors' entries."""

    def realised(vector: np.ndarray) -> np.ndarray:
        response: Any = game.comm.bcast(game.respond(possible(game, search, vector)))
        found = search.pack(response.flow.aggregates)
        if not (response.sound and np.isfinite(found).all()):
            raise InputError("A solve failed near the equilibrium.")
        return found

    weights, here = search.weights(), realised(search.best)

    def derivative(direction: np.ndarray) -> np.ndarray:
        return weights * (realised(search.best + _NUDGE * direction / weights) - here) / _NUDGE

    return derivative, weights


def _arnoldi(derivative: Derivative, start: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The basis and the Hessenberg matrix after each step, until the space grows no more."""
    basis, matrix = [start / np.linalg.norm(start)], np.zeros((_MOST_STEPS + 1, _MOST_STEPS))
    for step in range(1, _MOST_STEPS + 1):
        vector = derivative(basis[-1])
        for _ in range(2):
            matrix[:step, step - 1] += (parts := np.dot(basis, vector))
            vector = vector - parts @ basis
        matrix[step, step - 1] = length = np.linalg.norm(vector)
        yield np.array(basis), matrix[: step + 1, :step]
        if length < 1e-7 or step == len(start):
            return
        basis.append(vector / length)


def _rightmost(derivative: Derivative, start: np.ndarray) -> float:
    """The rightmost Ritz value, once it is clearly on one side of 1.

    Where the map has corners, differences are not linear, and give spurious values. So one beyond 1
    counts only if a further difference bears its vector out.
    """
    for basis, matrix in _arnoldi(derivative, start):
        values, vectors = np.linalg.eig(matrix[:-1])
        errors, rightmost = matrix[-1, -1] * np.abs(vectors[-1]), values.real.argmax()
        # The largest values appear first, and hide any smaller one that is beyond 1.
        below = np.all(values.real + 3 * errors < 1) and np.abs(values).min() < 0.5
        above = values.real[rightmost] - 10 * errors[rightmost] > 1
        if len(basis) >= _LEAST_STEPS and (below or above):
            break
    for k in np.argsort(-values.real):
        if values.real[k] < 1:
            return float(values.real[k])
        vector = vectors[:, k] @ basis
        image = derivative(vector.real) + (1j * derivative(vector.imag) if values[k].imag else 0)
        if np.linalg.norm(image - values[k] * vector) < _BORNE_OUT * values.real[k]:
            return float(values.real[k])
    return 0.0  # the map smooths, so its eigenvalues gather there


def _gmres(derivative: Derivative, residual: np.ndarray) -> np.ndarray:
    """Roughly the x with x − derivative(x) = residual."""
    if not (size := np.linalg.norm(residual)):
        return residual
    for basis, matrix in _arnoldi(derivative, residual):
        system, wanted = np.eye(*matrix.shape) - matrix, np.eye(len(matrix))[0]
        parts = np.linalg.lstsq(system, wanted)[0]
        if len(basis) == _GUIDING_STEPS or np.linalg.norm(system @ parts - wanted) < _LEFT:
            break
    return np.asarray(size * parts @ basis)

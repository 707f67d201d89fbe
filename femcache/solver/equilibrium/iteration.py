"""The iteration for aggregates that reproduce themselves, on one mesh."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.timeline import horizon_of
from femcache.problem.variants import FELT
from femcache.solver.equilibrium.fixed_point import (
    Anderson,
    Bracketing,
    Continuation,
    Descent,
    Iteration,
)
from femcache.solver.equilibrium.search import SCALE, Search, bounds_of, on_grids, shapes_of
from femcache.solver.game import Aggregates, DiscreteGame, Response, resample, size_of
from femcache.solver.recording import Recorder
from femcache.support.errors import InputError

_LARGE = 1e-3  # a steady crowd with a larger residual may have tipped, and tells nothing of a mesh
_RUSHING = 1e-2  # a field with a larger residual has much the same one from any guess, near or far
_NEAR = 0.02  # a first residual beyond this might let Newton's steps leap to another equilibrium
_MIXED = 0.15  # about what a step of mixing leaves of the residual
_DOUBT = 100  # times an aggregate, or its change since the start: a wider scale is put to a test
_STEEPEST = 1e3  # slope that the test allows for: a steeper one may be a pole's, and not linear
_GONE = 8  # times the way that a guess has gone, which a gentle map's first residual stays below
_LEAP = 4  # times its way so far, that an aggregate which reads itself may move: speed against aim
_REPEATS = 24  # of one residual: fewer might end a search that was about to change its iteration
_ATTEMPTS = 2  # iterations that may be taken for the last in vain, each at the cost of its fields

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
        last = attempts > 0 and (_at_once(game) or search.next_residual(bool(guide)) <= tolerance)
        if last:
            attempts -= 1
        response, doubt = _answered(game, search, recorder if last else None, rescaling), 0.0
        if rescaling and response.sound and search.size(search.residual(response)) <= tolerance:
            response, doubt = _verified(game, search, response, tolerance)
        guess = search.mixing.guess
        size = max(search.size(residual := search.residual(response)), doubt)
        if not np.isfinite(size + response.cost):
            if search.least < np.inf:  # the search has strayed, and the game is not at fault
                observe(comm, search, False)
                break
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
            search.mixing = _successor(search, game.problem)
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
    if _at_once(game):
        search.mixing.guess = search.pack(response.flow.aggregates)
    if rescaling and np.isfinite([response.flow.sizes[name] for name in search.scales]).all():
        search.rescale(game, response)
    search.bound(response)
    return response


def _at_once(game: DiscreteGame) -> bool:
    """Whether the first response is the answer. A steady solve still learns from the one before."""
    return game.equations.game.uncoupled and not game.problem.stationary


def _verified(
    game: DiscreteGame, search: Search, response: Response, tolerance: float
) -> tuple[Response, float]:
    """Give each aggregate whose scale is in doubt its realised value, and see what that changes.

    A scale may be far too wide: from a huge early guess, a constant offset, parts that cancel, or a
    field that is huge where nobody is. Or else the aggregate has rightly faded to 0. Only the game
    can tell, by answering otherwise.

    Returns:
        The last response, and a change beyond the tolerance, or else 0.
    """
    for name, scale in list(search.scales.items()):
        before, means, usual = response, response.flow.aggregates, game.equations.game.usual[name]
        felt = response.flow.sizes.get(FELT + name, np.inf)
        own = _DOUBT * min(size_of(means[name]), size_of(means[name] - usual), felt)
        left = size_of(means[name] - before.assumed[name])
        wide = own * search.slack < min(scale, left / tolerance)
        if not (wide or _sways(game, response, name, _DOUBT * search.slack * tolerance)):
            continue
        guess = search.mixing.guess
        search.mixing.guess = search.pack(before.assumed | {name: means[name]})
        response = _answered(game, search, None, False)
        terms = game.comm.bcast(game.equations.cost_size(game.weights(), game.midpoints, means))
        paid = abs(response.cost - before.cost) / (SCALE * max(abs(response.cost), terms) or 1.0)
        moved = search.size(search.pack(response.flow.aggregates) - search.pack(means))
        # Where the map is steep, the realised value lies far beyond the fixed point.
        beyond = np.clip(size_of(response.flow.aggregates[name] - means[name]) / left, 1, _STEEPEST)
        if (change := max(paid / search.slack, moved) / float(beyond)) > tolerance:
            search.floors[name], search.ceilings[name] = 0.0, left / change / search.slack
            search.mixing, search.least = Anderson.starting_at(search.mixing.guess), np.inf
            search.rescale(game, response)
            return response, change
        if not (response.sound and search.size(search.residual(response)) <= tolerance):
            search.mixing.guess = guess
            response = _answered(game, search, None, False)
    return response, 0.0


def _sways(game: DiscreteGame, response: Response, name: str, share: float) -> bool:
    """Whether an aggregate's residual moves the cost by over a share, as where two means cancel."""
    if name in game.problem.bounds(0.0) or name in game.equations.grids:
        return False
    size = partial(game.equations.cost_size, game.weights(), game.midpoints)
    crowd = response.flow.aggregates
    own, assumed = game.comm.bcast((size(crowd), size(crowd | {name: response.assumed[name]})))
    return bool(abs(assumed - own) > share * own)


def possible(game: DiscreteGame, search: Search, guess: np.ndarray) -> Aggregates:
    """Aggregates near a guess that can occur, and for which the formulas are finite.

    Mixing extrapolates, and an agent need make sense of no others.
    """
    assumed, equations = search.unpack(guess), game.equations
    assumed |= {n: np.clip(assumed[n], *ends) for n, ends in bounds_of(game, assumed).items()}
    for name, least in search.lowest.items():
        assumed[name] = np.maximum(assumed[name], least)
    best = search.unpack(search.best)
    for name in equations.game.recursive & assumed.keys():
        # Far away the response is saturated, and rounding would make any guess a fixed point.
        gone = size_of(best[name] - equations.game.usual[name])
        reach = (1 + search.iterations) * search.scales[name] / SCALE + _LEAP * gone
        assumed[name] = np.clip(assumed[name], best[name] - reach, best[name] + reach)
    for safer in (best, _usual(game, assumed)):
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


def _successor(search: Search, problem: Problem) -> Iteration:
    """After mixing, descent for fields or bracketing for a steady state; at last continuation."""
    stuck, best, formulas = search.mixing, search.best, problem.formulas
    if search.plain:
        return Anderson.starting_at(best)
    # A mean of the neighbours' controls is the gradient of no function, so descent would wander.
    means = (formulas.quantities[n] for n, x in formulas.fields.items() if x.kind == "conditional")
    hopeless = any(x.names("control") for x in means) or not (search.shapes or problem.stationary)
    if hopeless or isinstance(stuck, Bracketing | Descent):
        return Continuation.starting_at(best)
    if search.shapes:
        return Descent.starting_at(best)
    return replace(Bracketing.starting_at(best), index=int(np.abs(stuck.changes).sum(0).argmax()))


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
    return on_grids({name: known[name] for name in names}, shapes_of(game))

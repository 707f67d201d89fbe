"""A planner's other optima, on a coarse mesh.

Tolls make a plan the best only among those near it. A reward that begins at some level of an
aggregate has no slope before that, so no toll leads there. So each toll is raised and lowered,
until it drives the crowd as far as that can go. Every crowd on such a *path* is a plan that the
planner could choose, and a search starts where their cost dips.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.problem.formulas import FINAL_TOLL, TOLL
from femcache.problem.graph import Array, total
from femcache.problem.structure import structure_of
from femcache.problem.timeline import at_horizon
from femcache.solver.equilibrium.fixed_point import Anderson, Continuation
from femcache.solver.equilibrium.iteration import first_guess, iterate, possible
from femcache.solver.equilibrium.search import Search
from femcache.solver.equilibrium.sequencing import Level
from femcache.solver.game import Aggregates, DiscreteGame, Poll, size_of
from femcache.solver.methods import stand_in
from femcache.support.errors import InputError

# Cells across and along a steered axis, by dimension: a shallow dip against time.
_CELLS = (0, 0), (0, 96), (12, 32), (8, 24), (6, 16)
_RUNGS = 64 / 8.0 ** np.arange(16)  # what the tolls on a path charge, over the costs' spread
_SLIGHT = 1 / 4  # of the furthest move: nearer plans are only interpolated
_SHARES = np.union1d(np.linspace(0, 1, 64), 0.7 ** np.arange(24))  # of the way between two plans
_READINGS = 16  # times at which that way is read: a brief dip against time
_CLEAR = 0.01  # of the cost's size: a shallower dip may be the coarse mesh's error
_ROUGH, _EXACT = 3e-4, 1e-5  # the residual of a plan on a path, and of an optimum
_ZOOMS, _MOST_ITERATIONS = 4, 100  # plans that close in on a dip, and iterations to its optimum
_SETTLING = 3, 16  # iterations for a plan, where only aggregates read the crowd and where moves do


class _Plan(NamedTuple):
    """What agents do under given tolls."""

    crowd: Aggregates
    deviations: Aggregates
    cost: float
    """Against that crowd, and without the tolls."""
    settled: bool
    """Whether they truly make that crowd."""


def cheaper_plan(level: Level, comm: MPI.Intracomm, poll: Poll) -> tuple[Aggregates | None, float]:
    """Look for a plan that is cheaper than a level's optimum. Every rank finds the same.

    Returns:
        Its aggregates with their times, and a cost that the true optimum is surely below.
    """
    cost, plan = level.summary["cost"], level.plan
    margin = _CLEAR * max(abs(cost), level.outline.cost_sizes[0])

    def look(game: DiscreteGame) -> tuple[Aggregates | None, float]:
        own = _under_tolls(game, first_guess(game, level.aggregates))
        best = own
        for tolls, sign in itertools.product(_further_tolls(game, own), (1, -1)):
            # A path may lead to crowds for which the formulas make no sense.
            with suppress(InputError), np.errstate(all="ignore"):
                for found in _in_dip(game, _path(game, own, tolls, sign), margin):
                    best = found if found.settled and found.cost < best.cost else best
        if not (gain := own.cost - best.cost) > margin / 5:
            return None, np.inf
        # A box is no stand-in for a file's mesh, which may have another shape.
        doubt = np.inf if plan.method.grid.file else margin + 2 * abs(own.cost - cost)
        return {"time": game.midpoints, **best.crowd}, best.cost + doubt + gain / 4

    # A plan whose moves read the crowd takes many iterations, so it gets half the cells.
    cells, moving = _CELLS[len(plan.problem.axes)], bool(structure_of(plan.problem).in_drift)
    box = stand_in(plan.problem, plan.method, *(count // (1 + moving) for count in cells))
    with suppress(InputError):  # a failure there says nothing of the plan's own mesh
        return plan.remade(box.storing_little(), {}, comm).play(comm, poll, look, 1)
    return None, np.inf


def _tolls_in(crowd: Aggregates) -> Aggregates:
    return {name: x for name, x in crowd.items() if name.startswith((TOLL, FINAL_TOLL))}


def _under_tolls(game: DiscreteGame, guess: Aggregates) -> _Plan:
    """The plan that answers a guess. Where its crowd depends on the guess, the two must agree."""
    search = Search.starting_at(game, {name: guess[name] for name in game.equations.game.coupling})
    search.mixing = mixing = Anderson.starting_at(search.best)
    mixing.plain = None
    moving = game.equations.structure.in_drift
    dependent = moving or total(game.problem.formulas.quantities.values()).names("crowd")
    game.divisions[:] = 1  # which an earlier, larger toll has raised
    for _ in range(_SETTLING[bool(moving)]):
        response = game.respond(possible(game, search, search.mixing.guess))
        search.rescale(game, response)
        search.bound(response)
        residual = search.pack(response.flow.aggregates | _tolls_in(guess)) - search.mixing.guess
        if settled := not dependent or search.size(residual) <= _ROUGH:
            break
        search.mixing.update(residual)
    flow, tolls = response.flow, _tolls_in(response.assumed)
    cost, _ = game.costs(flow.aggregates | {name: 0 * x for name, x in tolls.items()})
    return _Plan(flow.aggregates | tolls, flow.deviations, cost, settled and response.sound)


def _further_tolls(game: DiscreteGame, own: _Plan) -> Iterator[Aggregates]:
    """Tolls whose charges differ among agents about as much as their costs do.

    They are constant, on one aggregate or on all. One that moves the agents may need only an early
    push. A toll on a field may also rise along an axis, or with the field, which scatters them.
    """
    formulas, structure = game.problem.formulas, game.equations.structure
    sample, duration = game.problem.sample(64), game.weights().sum()
    early = game.midpoints < game.problem.horizon / 4
    spread = duration * structure.cost_scale + abs(own.cost)
    spread += np.ptp(formulas("terminal", sample)["terminal"])
    constant = {}
    for name, amounts in formulas("quantities", sample).items():
        for toll, rate in (TOLL + name, spread / duration), (FINAL_TOLL + name, spread):
            if toll in own.crowd and np.ptp(amounts) > 0:
                constant[toll] = rate / np.ptp(amounts)
                yield {toll: constant[toll]}
                if name in structure.in_drift and toll == TOLL + name and game.steps > 1:
                    yield {toll: (own.crowd[toll].T * 0 + early).T * constant[toll]}
            if toll in own.crowd and name in formulas.fields and np.any(amounts):
                for shape in *np.indices(own.crowd[name].shape[1:]), own.crowd[name]:
                    yield {toll: rate * shape / (np.ptp(shape) or np.inf) / np.abs(amounts).max()}
    if len(constant) > 1:
        yield constant


def _path(game: DiscreteGame, own: _Plan, tolls: Aggregates, sign: int) -> list[_Plan]:
    """The plans from `own` to that under the largest multiple of some further tolls."""
    name = min(tolls).removeprefix(FINAL_TOLL).removeprefix(TOLL)
    path, moves = [own], list[float]()
    # A steady crowd that moves itself may stay where a larger toll has led it.
    staying = game.equations.structure.in_drift if game.problem.stationary else ()
    for rung in sign * _RUNGS:
        raised = {toll: own.crowd[toll] + rung * extra for toll, extra in tolls.items()}
        led = {each: path[bool(moves)].crowd[each] for each in staying}
        path.insert(1, _under_tolls(game, own.crowd | led | raised))
        moves.append(size_of(path[1].crowd[name] - own.crowd[name]))
        if not moves[-1] > _SLIGHT * max(moves):
            break
    return path


def _in_dip(game: DiscreteGame, path: list[_Plan], margin: float) -> Iterator[_Plan]:
    """Plans that close in on the lowest dip of the cost along a path, and the optimum there."""
    for _ in range(_ZOOMS):
        costs = np.hstack([_costs_between(game, *pair) for pair in itertools.pairwise(path)])
        if not (dipping := costs < np.fmax.accumulate(costs) - margin).any():
            return
        gap, k = divmod(int(np.where(dipping, costs, np.inf).argmin()), len(_SHARES))
        guess = _mixed(path[gap].crowd, path[gap + 1].crowd, _SHARES[k])
        path.insert(gap + 1, _under_tolls(game, guess))
        yield path[gap + 1]
    # Typical agents may show a dip that is not there. Plans may miss one that lies on a tie.
    nearer = max(each.cost for each in path[: gap + 1])
    if path[gap + 1].cost > nearer - margin and costs.min() > path[0].cost - margin:
        return
    search = Search.starting_at(game, {name: guess[name] for name in game.equations.game.coupling})
    search.mixing = mixing = Continuation.starting_at(search.best)
    mixing.inverse_step = 100.0  # short steps stay in a narrow well
    # Tolls that have not settled still make a plan.
    yield _under_tolls(game, iterate(game, search, _EXACT, _MOST_ITERATIONS).assumed)


def _costs_between(game: DiscreteGame, near: _Plan, far: _Plan) -> np.ndarray:
    """The cost at the `_SHARES` of the way between two plans. Typical agents show how it bends."""
    problem, steps = game.problem, np.arange(0, game.steps, max(game.steps // _READINGS, 1))

    def read(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows[steps], [at_horizon(game.levels, rows)]])

    def between(*ends: Aggregates) -> Aggregates:
        """For each share in turn, some steps and the horizon."""
        first, second = ({name: read(rows) for name, rows in end.items()} for end in ends)
        return {name: np.concatenate(x) for name, x in _mixed(first, second, _SHARES).items()}

    crowd, deviations = between(near.crowd, far.crowd), between(near.deviations, far.deviations)
    times = np.tile([*game.midpoints[steps], problem.horizon], len(_SHARES))
    places = {name: (crowd[name], x) for name, x in deviations.items()}
    means = game.equations.typical_means("totals", times, crowd, places)
    running, terminal = np.reshape(means, (2, len(_SHARES), -1))
    costs = running[:, :-1] @ np.add.reduceat(game.weights(), steps)
    costs += terminal[:, -1] * np.exp(-problem.discount * problem.horizon)
    return costs + np.interp(_SHARES, [0, 1], [near.cost - costs[0], far.cost - costs[-1]])


def _mixed(first: Aggregates, second: Aggregates, share: Array) -> Aggregates:
    return {name: x + np.multiply.outer(share, second[name] - x) for name, x in first.items()}

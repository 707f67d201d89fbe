"""Choosing the next mesh from the errors of the last."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.mesh.grid import Grading
from femcache.solver.equilibrium.estimate import Estimate
from femcache.solver.equilibrium.search import Search
from femcache.solver.equilibrium.sequencing import Level
from femcache.solver.method import SMOOTHING, TIME, Plan, Sizes, scaled

FAILING = 10
"""Times the target, beyond which a solve is marked as inaccurate."""

MISPLACED = 0.1
"""The share of the population that the time steps may misplace in the stored densities."""

_AIM = 0.8  # of the target: nearer to 1 needs fewer cells, and a near miss costs a further solve
_LEAST_LEAP, _LEAP = 1.2, 4.0  # by which a size grows: more solves against overshooting
_USUAL_ITERATIONS = 10
_TIED = 3  # times the usual work, as the points at a tie are taken one at a time
_WORTH_A_MESH = 0.7  # of the needs: a mesh that would leave more, for want of work, is not solved
_IN_VAIN = 30.0  # seconds of an iteration once an error has stalled: a late fall against the wait
_SHARPEST = 2**16  # beyond which ties are too narrow for the iteration
_CROWDED = 1 / 3  # of an axis: a population that keeps to less gets a graded mesh
_REACH = 3  # standard deviations from the mean, within which a population is taken to lie


class Goal(NamedTuple):
    """What refinement aims at.

    Attributes:
        free: The directions that it may change.
        target: For the sum of their `Estimate.needs`.
        seconds: The most that an iteration may take, in a game that needs the usual number.
    """

    free: Collection[str]
    target: float
    seconds: float

    def needs(self, level: Level, estimate: Estimate) -> dict[str, float]:
        """Those of the free directions."""
        needs = {name: need for name, need in estimate.needs.items() if name in self.free}
        if level.record and TIME in needs:
            needs[TIME] = max(needs[TIME], self.target * level.record.step_error / MISPLACED)
        return needs

    def next_sizes(self, level: Level, search: Search, estimate: Estimate | None) -> Sizes | None:
        """Sizes nearer to the target, unless that is met or out of reach."""
        plan, sizes = level.plan, level.plan.sizes
        if any(each["sizes"] == sizes for each in search.tried):
            return None
        if not estimate and search.tried:  # narrow ties can defeat the iteration, so it goes back
            fair = sum(search.tried[-1]["shares"].values()) <= FAILING * self.target
            return search.tried[-1]["sizes"] if fair and not level.summary["converged"] else None
        if not estimate:
            # A first mesh may be so coarse that it has no equilibrium, or fails Newton's method.
            axes = [name for name in plan.problem.axes if name in self.free]
            for leaps in (dict.fromkeys(axes, factor) for factor in (_LEAP, 2.0)):
                # A field that is hard to find is so on any mesh.
                work = _work(level, search, leaps) if search.shapes else plan.seconds(leaps)
                if axes and not search.sizes and work <= self.seconds:
                    return scaled(sizes, leaps)
            return None
        needs = self.needs(level, estimate)
        if sum(needs.values()) <= self.target:
            return None
        orders = {name: _order(plan, name, need, search.tried) for name, need in needs.items()}
        powers = {name: sum(plan.method.growth(plan.problem, name)) or 0.5 for name in needs}
        factors = _allocate(needs, orders, powers, _AIM * self.target)
        # The aim leaves room for a direction that nearly has its part.
        least = 1.05 if max(factors.values()) > 1.3 else 1.0
        leaps = {name: _leap(name, k) for name, k in factors.items() if k > least}
        if sizes[SMOOTHING] >= _SHARPEST:
            leaps.pop(SMOOTHING, None)
        wanted, seconds = leaps, self.seconds
        if _has_stalled(sizes, needs, search.tried):
            seconds = min(seconds, _IN_VAIN)
        while leaps and _work(level, search, leaps) > seconds:
            leaps = {name: k**0.8 for name, k in leaps.items() if k**0.8 >= _LEAST_LEAP}
        left = sum(need * leaps.get(name, 1.0) ** -orders[name] for name, need in needs.items())
        whole = sum(needs.values())
        enough = self.target * (FAILING if whole > FAILING * self.target else 1)
        worth_it = leaps is wanted or left <= max(enough, _WORTH_A_MESH * whole)
        return scaled(sizes, leaps) if leaps and worth_it else None

    def gradings(self, level: Level, estimate: Estimate | None) -> dict[str, Any]:
        """For each free axis that needs more cells, and most of which nobody visits, a grading."""
        found, needs = {}, self.needs(level, estimate) if estimate else {}
        problem = level.plan.problem
        # A field passes between meshes by the numbers of its points, and a kernel wants even ones.
        even = {
            *problem.periodic,
            *(x for each in problem.formulas.fields.values() for x in each.axes),
        }
        for name, axis in () if problem.absorbs else problem.axes.items():
            if name in even or needs.get(name, 0.0) <= self.target / 2:
                continue
            means, deviations = level.aggregates[name], level.outline.deviations[name]
            if not problem.stationary:
                mean, std = problem.start[name]
                means, deviations = np.append(means, mean), np.append(deviations, std)
            reach = _REACH * np.maximum(deviations, level.plan.spacings[name] / 2)
            # Rounding makes the mesh the same on any number of ranks.
            ends = np.array([min(means - reach), max(means + reach)]) - axis.range[0]
            low, high = np.clip(ends / axis.span, 0, 1).round(4).tolist()
            if high - low < _CROWDED:
                width = max((high - low) / 2, 1e-3)
                middle = min(axis.range[0] + axis.span * (low + high) / 2, axis.range[1])
                found[name] = [[middle], min(1 + 1 / width, 100.0), width]
        return found


def replanned(first: Plan, sizes: Sizes, gradings: Mapping[str, Any], comm: MPI.Intracomm) -> Plan:
    """A plan at what refinement has chosen. Gradings that the first plan has stay as they are."""
    chosen = {name: Grading(tuple(at), *rest) for name, (at, *rest) in gradings.items()}
    grid = replace(first.method.grid, gradings={**chosen, **first.method.grid.gradings})
    return first.remade(replace(first.method, grid=grid), sizes, comm)


def expected_need(plan: Plan, tried: list[dict[str, Any]]) -> float:
    """What the mesh before a plan's foretells of its error. The first is taken to be too coarse."""
    if not tried:
        return math.inf
    before, needs = tried[-1]["sizes"], tried[-1]["shares"]
    return sum(
        need * (before[name] / plan.sizes[name]) ** plan.method.order(plan.problem, name)[0]
        for name, need in needs.items()
    )


def _work(level: Level, search: Search, leaps: Mapping[str, float]) -> float:
    """As `Plan.seconds`, for a game that is as hard as the search has found this one.

    One that has needed many iterations will again. Where a kink has needed several policies in a
    step, it crosses more of finer cells.
    """
    assert search.divisions is not None
    if (policies := search.divisions.mean()) > 1:
        finer = max(leaps.get(name, 1.0) for name in level.plan.sharp)
        policies = max(policies * finer / leaps.get(TIME, 1.0), 1.0)
    effort = max(search.iterations / _USUAL_ITERATIONS, 1) * policies
    return float(effort * (_TIED if level.outline.tied else 1) * level.plan.seconds(leaps))


def _has_stalled(sizes: Sizes, needs: dict[str, float], tried: list[dict[str, Any]]) -> bool:
    """Whether the worst need has not halved in two meshes, on eight times the size."""
    name, last = max(needs, key=needs.__getitem__), tried[-2:]
    level = all(each["shares"].get(name, math.inf) < 2 * needs[name] for each in last)
    return len(last) == 2 and level and 8 * last[0]["sizes"][name] <= sizes[name]


def _leap(name: str, factor: float) -> float:
    """All the way to a factor, or else so far that the next mesh is much finer again."""
    most = _LEAP * (1 + (name in (TIME, SMOOTHING)))  # these are cheap
    return max(factor, _LEAST_LEAP) if factor <= most else min(factor / 2, most)


def _order(plan: Plan, name: str, share: float, tried: list[dict[str, Any]]) -> float:
    """The rate at which a direction's share falls: as last seen, within what the method can do."""
    (expected, best), size = plan.method.order(plan.problem, name), plan.sizes[name]
    smaller = [each for each in tried if name in each["shares"] and each["sizes"][name] < size]
    if not (smaller and share):
        return expected
    least = 0.5 if name == SMOOTHING else 1
    before, was = smaller[-1]["sizes"][name], smaller[-1]["shares"][name]
    return min(max(math.log(was / share + 1e-300) / math.log(size / before), least), best)


def _allocate(
    shares: dict[str, float], orders: dict[str, float], powers: Mapping[str, float], target: float
) -> dict[str, float]:
    """Factors for the sizes that bring the shares' sum to the target.

    The work is a product of `powers` of the sizes. It is least when each share is in proportion to
    its power over its order. A direction that is within its part already stays as it is.
    """
    claims = {name: powers[name] / orders[name] for name in shares}
    factors = dict.fromkeys(shares, 1.0)
    for name in sorted(shares, key=lambda name: shares[name] / claims[name]):
        part = min(target * claims[name] / sum(claims.values()), shares[name])
        if part < shares[name]:
            factors[name] = (shares[name] / part) ** (1 / orders[name])
        target -= part
        del claims[name]
    return factors

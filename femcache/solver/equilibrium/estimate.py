"""The errors of the cost and the aggregates, from the same game on finer or coarser meshes.

This is Richardson's extrapolation with a margin, as in Roache's grid convergence index (J. Fluids
Eng. 116, 1994). The errors of the directions add up, so each is measured by changing its size
alone. Coarse meshes converge erratically, and only a finer one can judge them; but they are also
the ones that can afford it. Fine meshes converge regularly, and are judged by coarser ones.

An error here is a vector: that of the cost with its sign, then each aggregate's at its worst time.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.solver.equilibrium.probes import Probe, Prober, Rehearsal
from femcache.solver.method import MESH, TIME, Plan

NOTABLE = 0.01
"""An error beyond this share of the cost is worth a warning."""

_BUDGET = 0.6  # seconds of an iteration on a finer mesh: more judges better, and delays the answer
# The error over the change of the cost, by the factor of the size. These allow for an order below
# 1, which games with a jump have. At second order they are about twice too large.
_TO_ERROR = {2: 2.5, 4: 2.0}
_ACROSS = 1.5  # for twice the cells along an axis with no control, where the value is smoother
_ORDERS = np.linspace(0.7, 2.7, 41)  # that may be assumed: a wider range trusts chance more
_REMEMBERED = 4  # times that the costliest direction may grow before the others are measured anew
_UNCANCELLED = 0.25  # of errors of opposite sign: trusting them to cancel further is riskier


class Estimate(NamedTuple):
    """Sizes of errors."""

    total: float
    """The cost's relative error."""
    shares: dict[str, float]
    """That error by direction. It is empty if they were refined together."""
    aggregates: dict[str, float]
    """The error of each aggregate at its worst time, in its own unit."""
    errors: dict[str, np.ndarray]
    """The vectors behind `shares`."""


def estimate_error(prober: Prober, by_direction: bool) -> Estimate:
    """Estimate the error, at a small part of a large solve's work.

    Args:
        by_direction: Always measure the shares, at the least work, and let none cancel.
    """
    # Under a constraint, a finer mesh would move the multiplier until the same means result. To
    # first order, the total cost then changes as the cost and the payment do at the present one.
    probers = [prober, prober.paying()] if prober.plan.problem.multiplier else [prober]
    found = max((_estimate(each, by_direction) for each in probers), key=lambda found: found.total)
    # Each of two solves that are compared is good only to the iteration's tolerance.
    return found._replace(total=max(found.total, 2 * prober.plan.method.tolerance))


def probe_plans(plan: Plan, accuracy: float | None, comm: MPI.Intracomm) -> list[Plan]:
    """The plans that `estimate_error` solves for a small error. It raises the same errors."""
    _estimate(rehearsal := Rehearsal(plan, accuracy, comm), bool(accuracy))
    return rehearsal.plans


def _estimate(prober: Prober, by_direction: bool) -> Estimate:
    own, method, along = prober.own, prober.plan.method, prober.plan.problem.controlled
    factors = {name: _finer(prober, name, by_direction) for name in own.sizes}
    large = method.limited and not any(factors.values())
    if large and not by_direction:
        total, *others = _by_halving(prober).tolist()
        if (total := _relative(total, own.cost)) <= NOTABLE:
            return Estimate(total, {}, dict(zip(prober.names, others, strict=True)), {})

    half = prober(own, {along: 0.5}) if factors.get(along) and method.limited else None
    bases = {along: prober.taught(own, half)} if half else {}
    errors = {n: _by_refining(prober, bases.get(n, own), n, k) for n, k in factors.items() if k}
    if half:
        # An error that stays level hides from a finer mesh. It seldom falls faster than at third
        # order from a coarser one.
        coarser = np.abs(_change(half.figures - own.figures))
        size = np.abs(errors[along])
        if factors[along] == 2:  # where the changes hardly shrink, allow for an order of 1/2
            size = np.where(coarser < size / 2, size / _TO_ERROR[2] / (1 - 0.5**0.5), size)
        errors[along] = np.copysign(np.maximum(size, coarser / 7), errors[along])
    errors |= _by_saving(prober, [name for name in own.sizes if name not in errors])
    main, summed = prober.plan.costliest, sum(abs(each[0]) for each in errors.values())
    if prober.accuracy and _relative(summed, own.cost) <= prober.accuracy:
        errors[main] = _confirmed(prober, main, errors[main])
    shares = {name: _relative(errors[name][0], own.cost) for name in own.sizes}
    net, *others = np.sum(list(errors.values()), axis=0).tolist()
    total = max(
        _relative(net, own.cost), sum(shares.values()) * (1 if by_direction else _UNCANCELLED)
    )
    return Estimate(total, shares, dict(zip(prober.names, others, strict=True)), errors)


def _change(difference: np.ndarray) -> np.ndarray:
    """The difference of two probes' figures, as an error."""
    return np.append(difference[0, 0], np.abs(difference[1:]).max(axis=1))


def _finer(prober: Prober, name: str, thrifty: bool) -> int | None:
    """The factor by which a direction can afford to be refined, if any."""
    sizes = prober.own.sizes
    budget = _BUDGET / (20 if thrifty else 2.5)
    if (
        name == prober.plan.costliest
    ):  # three sizes tell more than two, and refining it comes next anyway
        budget = 0 if thrifty else _BUDGET
    # From these sizes on, twice as many tell as much as four times as many.
    smooth = {prober.plan.problem.controlled: 128, MESH: 2, TIME: 1}.get(name, 24)
    factors = (2,) if sizes[name] >= smooth else (4, 2)
    work = {k: prober.plan.seconds({name: k}) for k in factors}
    return next((k for k in factors if work[k] <= budget), None)


def _by_refining(prober: Prober, base: Probe, name: str, factor: int) -> np.ndarray:
    across = name not in (prober.plan.problem.controlled, MESH, TIME)
    ratio = _ACROSS if across and factor == 2 else _TO_ERROR[factor]
    # A file's mesh can only be refined along all axes at once, so its iterations are slow.
    finer = prober(base, {name: factor}, 0.15 if name == MESH else 0.02)
    return ratio * _change(base.figures - finer.figures)


def _confirmed(prober: Prober, name: str, error: np.ndarray) -> np.ndarray:
    """An error that coarser meshes gave, unless a finer one belies it and can be afforded.

    Errors of first and second order can cancel on the coarser meshes, and pass for a fast fall.
    """
    if not (factor := _finer(prober, name, thrifty=False)):
        return error
    other = _by_refining(prober, prober.own, name, factor)
    belied = np.abs(other) / _TO_ERROR[factor] > np.abs(error) * (1 - factor**-2)
    return np.where(belied, other, error)


def _by_halving(prober: Prober) -> np.ndarray:
    """The error's size on a large box, from meshes that each take under a tenth of its work."""

    def size(difference: np.ndarray) -> np.ndarray:
        return np.abs(_change(difference))

    own, along = prober.own, prober.plan.problem.controlled
    half = prober(own, dict.fromkeys(own.sizes, 0.5))
    if prober.plan.problem.stationary:  # its error may be of first order along every axis
        long = prober(half, {along: own.sizes[along] / half.sizes[along]})
        return 1.5 * (size(half.figures - long.figures) + size(long.figures - own.figures))
    quarter = prober(half, {along: 0.5})
    # The other axes converge faster than the controlled one, so their part of the change is set
    # apart.
    across, rows = own.sizes.keys() - {along}, [quarter.figures] * 3
    if across:
        rows[:2] = (prober(quarter, dict.fromkeys(across, k)).figures for k in (2, 1.5))
    change = half.figures - own.figures - (rows[2] - rows[0])
    # That is the error itself at first order, and three times it at second. Where the error passes
    # a peak it hardly changes, which the coarser mesh still shows.
    error = np.maximum(size(change), size(quarter.figures - half.figures) / 3)
    return error + np.abs(_extrapolated(list(zip((4, 3, 2), rows, strict=True)), strict=False))


def _by_saving(prober: Prober, names: list[str]) -> dict[str, np.ndarray]:
    """The errors of directions that cannot afford a finer mesh.

    The costliest direction is coarsened. That gives its own error, and a base on which the others
    are cheap to refine. What earlier solves of this search have shown is not measured again.
    """
    own, main = prober.own, prober.plan.costliest
    tried = [each for each in own.search.tried if "errors" in each]  # format 2 may have none
    errors = {
        name: np.abs(each["errors"][name])
        for each in tried
        for name in names
        if each["sizes"][name] == own.sizes[name] and (name != main or main != TIME)
        if each["sizes"][main] * _REMEMBERED >= own.sizes[main]
    }
    parts = own.sizes[MESH] if MESH in names and main != MESH else 1
    if parts >= 4 or (parts == 2 and not prober.can_double(MESH)):  # it has coarser versions
        errors[MESH] = _by_coarsening(prober, own, MESH, (0.5, 0.25)[: parts // 2])
    others = [name for name in names if name != main and name not in errors]
    if main in names and main not in errors and _scouts(prober):
        finer, coarser = prober(own, {main: 2}), prober(own, {main: 0.5})
        points = [(probe.sizes[main], probe.figures) for probe in (finer, own, coarser)]
        errors[main] = _extrapolated(points, strict=True) + _change(own.figures - finer.figures)
    wanted = main in names and main not in errors
    base, points = own, [(own.sizes[main], own.figures)]
    for each in () if others else reversed(tried):
        size = each["sizes"][main]
        if each["sizes"] | {main: 0} == own.sizes | {main: 0} and 1.5 * size <= points[-1][0]:
            points.append((size, prober.figures(each["cost"], each["aggregates"])))
    # A coarser base would disturb the others' errors by its own.
    least = {prober.plan.problem.controlled: 32, TIME: 4}.get(main, 1)
    while (wanted or others) and len(points) < 3 and points[-1][0] >= (2 if wanted else 2 * least):
        # As a base, a probe's own residual must hide no smaller change.
        factor = points[-1][0] / 2 / base.sizes[main]
        probe = prober(base, {main: factor}, 1e-3 if others else 0.02)
        points.append((probe.sizes[main], probe.figures))
        base = probe if probe.sizes[main] >= least else base
    if wanted and len(points) > 1:
        errors[main] = _extrapolated(points[:3], strict=bool(prober.accuracy))
    for name in (name for name in names if name not in errors):
        # The base of an explicit scheme has fewer cells, so it can always be doubled.
        if main == TIME != name and own.sizes[name] >= 8 and not prober.can_double(name):
            errors[name] = _by_coarsening(prober, base, name, (0.7, 0.5))
        else:
            errors[name] = _by_refining(prober, base, name, 2)
    return errors


def _by_coarsening(prober: Prober, base: Probe, name: str, factors: Iterable[float]) -> np.ndarray:
    probes = (base, *(prober(base, {name: factor}) for factor in factors))
    points = [(probe.sizes[name], probe.figures) for probe in probes]
    return _extrapolated(points, strict=bool(prober.accuracy))


def _scouts(prober: Prober) -> bool:
    """Whether this is the first mesh for an accuracy, along an axis that is cheap to double.

    A quarter of its cells tell too little of how many are needed. A poor guess may lead to a mesh
    that just misses the accuracy, and so to a second that is nearly the same.
    """
    plan, first = prober.plan, not prober.own.search.tried
    cheap = plan.costliest == plan.problem.controlled and _finer(prober, plan.costliest, False)
    return bool(prober.accuracy and first and cheap)


def _extrapolated(points: list[tuple[int, np.ndarray]], strict: bool) -> np.ndarray:
    """The error of the first of two or three falling sizes with their figures, with a margin.

    Args:
        strict: Where the figures do not settle, fear the worst, as a finer solve can follow.
    """
    sizes = np.array([size for size, _ in points])
    changes = [_change(each) for each in np.diff([figures for _, figures in points], axis=0)]
    steps = np.diff((sizes[0] / sizes)[:, None] ** _ORDERS, axis=0)
    ratios = steps[-1] / steps[0]  # of the two changes, at each order

    def error(later: float, earlier: float = 0.0) -> float:
        if strict and later * earlier < ratios[0] * later**2:
            return math.copysign(3 * max(abs(later), abs(earlier)), later)
        # With no order to be seen, or too high a one, the last change may be small by chance.
        if later * earlier <= 0 or earlier / later > ratios[-1]:
            return math.copysign(max(3 * abs(later), abs(earlier) / 4), later)
        order = np.interp(earlier / later, ratios, _ORDERS)
        return 1.2 * richardson(later, sizes[0] / sizes[1], order)

    return np.array(list(map(error, *changes)))


def richardson(change: float, refinement: float, order: float) -> float:
    """The error that is left after a change, when a size has grown by the factor `refinement`.

    It goes on in the direction of the change, as the size to the power −order (Richardson, Philos.
    Trans. R. Soc. A 210, 1911).
    """
    return float(change / (refinement**order - 1))


def _relative(change: float, cost: float) -> float:
    return float(abs(change) / abs(cost)) if cost else float(change != 0)

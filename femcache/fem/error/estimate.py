"""The error of the cost, from the same game on finer or coarser meshes.

The errors of the directions add up, so each is measured by changing its size alone. Coarse meshes
converge erratically, and only a finer one can judge them; but they are also the ones that can
afford it. Fine meshes converge regularly, and are judged by coarser ones.
"""

import math
from typing import NamedTuple

import numpy as np

from femcache.case.states import AXES
from femcache.fem.error.probes import Probe, Prober
from femcache.fem.error.sizes import MESH, TIME, dearest, seconds

NOTABLE = 0.01
"""An error beyond this share of the cost is worth a warning."""

_BUDGET = 0.6  # seconds that an iteration on a finer mesh may take; less for the cheap directions
_SMOOTH = {"storage": 128, "channel": 24, "popularity": 24, MESH: 2, TIME: 1}
"""Sizes from which twice as many tell as much as four times as many."""
# The error over the change of the cost, by the factor of the size. These allow for an order below
# 1, which games with a jump have. At second order they are about twice too large.
_TO_ERROR = {2: 2.5, 4: 2.0}
_ACROSS = 1.5  # for twice the cells along channel or popularity, where the value is smoother
_ORDERS = np.linspace(0.7, 2.7, 41)  # that an extrapolation may assume
_LEAST_BASE = {"storage": 32, TIME: 4}  # below which its own error disturbs those of the others
_REMEMBERED = 3  # times that the dearest direction may grow before the others are measured anew
_UNCANCELLED = 0.15  # errors of opposite sign are trusted to cancel down to this share


class Estimate(NamedTuple):
    """Sizes of errors, relative to the cost."""

    total: float
    shares: dict[str, float]
    """By direction. It is empty if they were refined together."""


def estimate_error(prober: Prober, by_direction: bool) -> Estimate:
    """Estimate the error, at a small part of a large solve's work.

    Args:
        by_direction: Always measure the shares, at the least work, and let none cancel.
    """
    # Under a capacity, a finer mesh would move the price until the same space is taken. To first
    # order, the total cost then changes as the cost and the payment do at the present price.
    probers = [prober, prober.paying()] if prober.case.price else [prober]
    return max((_estimate(each, by_direction) for each in probers), key=lambda found: found.total)


def _estimate(prober: Prober, by_direction: bool) -> Estimate:
    own, case = prober.own, prober.case
    factors = {name: _finer(prober, name, by_direction) for name in own.sizes}
    large = not (any(factors.values()) or case.method == "galerkin" or case.mesh.file)
    if large and not by_direction:
        total = _relative(_by_halving(prober), own.cost)
        if total <= NOTABLE:
            return Estimate(total, {})

    errors = {name: _by_refining(prober, own, name, k) for name, k in factors.items() if k}
    if factors.get("storage") and case.method == "lattice":
        # Along storage the error can stay level over a wide range of cells, which hides it from a
        # finer mesh. It seldom falls faster than at third order from a coarser one.
        least = abs(prober(own, {"storage": 0.5}).cost - own.cost) / 7
        errors["storage"] = math.copysign(max(abs(errors["storage"]), least), errors["storage"])
    errors |= _by_saving(prober, [name for name in own.sizes if name not in errors])
    shares = {name: _relative(errors[name], own.cost) for name in own.sizes}
    net = _relative(sum(errors.values()), own.cost)
    return Estimate(max(net, sum(shares.values()) * (1 if by_direction else _UNCANCELLED)), shares)


def _finer(prober: Prober, name: str, thrifty: bool) -> int | None:
    """The factor by which a direction can afford to be refined, if any."""
    sizes = prober.own.sizes
    budget = _BUDGET / (20 if thrifty else 2.5)
    if name == dearest(sizes):  # three sizes tell more than two, and refining it comes next anyway
        budget = 0 if thrifty else _BUDGET
    factors = (2,) if sizes[name] >= _SMOOTH[name] else (4, 2)
    work = {k: seconds(prober.case, prober.plan, {name: k}) for k in factors}
    return next((k for k in factors if work[k] <= budget), None)


def _by_refining(prober: Prober, base: Probe, name: str, factor: int) -> float:
    ratio = _ACROSS if name in AXES[:2] and factor == 2 else _TO_ERROR[factor]
    # A file's mesh can only be refined along all axes at once, so its iterations are dear.
    return ratio * (base.cost - prober(base, {name: factor}, 0.15 if name == MESH else 0.02).cost)


def _by_halving(prober: Prober) -> float:
    """The error of a large lattice, from meshes that each take under a tenth of its work."""
    own = prober.own
    half = prober(own, dict.fromkeys(own.sizes, 0.5))
    if prober.case.time.stationary:  # its error may be of first order along every axis
        long = prober(half, {"storage": own.sizes["storage"] / half.sizes["storage"]})
        return 1.5 * (abs(half.cost - long.cost) + abs(long.cost - own.cost))
    quarter = prober(half, {"storage": 0.5})
    # Channel and popularity converge faster than storage, so their part of the change is set apart.
    across, costs = own.sizes.keys() - {"storage"}, [quarter.cost] * 3
    if across:
        costs[:2] = (prober(quarter, dict.fromkeys(across, k)).cost for k in (2, 1.5))
    change = half.cost - own.cost - (costs[2] - costs[0])
    # That is the error itself at first order, and three times it at second. Where the error passes
    # a peak it hardly changes, which the coarser mesh still shows.
    along = max(abs(change), abs(quarter.cost - half.cost) / 3)
    return along + abs(_richardson(list(zip((4, 3, 2), costs, strict=True)), strict=False))


def _by_saving(prober: Prober, names: list[str]) -> dict[str, float]:
    """The errors of directions that cannot afford a finer mesh.

    The dearest direction is coarsened. That gives its own error, and a base on which the others
    are cheap to refine. What earlier solves of this search have shown is not measured again.
    """
    own, dear = prober.own, dearest(prober.own.sizes)
    errors = {
        name: each["shares"][name] * abs(each["cost"])
        for each in own.search.tried
        for name in names
        if name != dear and each["sizes"][name] == own.sizes[name]
        if each["sizes"][dear] * _REMEMBERED >= own.sizes[dear]
    }
    if MESH in names and dear != MESH and own.sizes[MESH] >= 4:  # it has coarser versions
        coarser = (prober(own, {MESH: factor}) for factor in (0.5, 0.25))
        points = [(probe.sizes[MESH], probe.cost) for probe in (own, *coarser)]
        errors[MESH] = _richardson(points, strict=bool(prober.case.solver.accuracy))
    others = [name for name in names if name != dear and name not in errors]
    base, points = own, [(own.sizes[dear], own.cost)]
    for each in () if others else reversed(own.search.tried):
        size = each["sizes"][dear]
        if each["sizes"] | {dear: 0} == own.sizes | {dear: 0} and 1.5 * size <= points[-1][0]:
            points.append((size, each["cost"]))
    while (others or dear in names) and len(points) < 3 and points[-1][0] > 1:
        # As a base, a probe's own residual must hide no smaller change.
        factor = points[-1][0] / 2 / base.sizes[dear]
        probe = prober(base, {dear: factor}, 1e-3 if others else 0.02)
        points.append((probe.sizes[dear], probe.cost))
        base = probe if probe.sizes[dear] >= _LEAST_BASE.get(dear, 1) else base
    if dear in names and len(points) > 1:
        errors[dear] = _richardson(points[:3], strict=bool(prober.case.solver.accuracy))
    return errors | {n: _by_refining(prober, base, n, 2) for n in names if n not in errors}


def _richardson(points: list[tuple[int, float]], strict: bool) -> float:
    """The error of the first of two or three falling sizes with their costs, with a margin.

    Args:
        strict: Where the costs do not settle, fear the worst, as a finer solve can follow.
    """
    sizes, costs = np.transpose(points)
    later, earlier = np.append(np.diff(costs), 0.0)[:2]
    steps = np.diff((sizes[0] / sizes)[:, None] ** _ORDERS, axis=0)
    ratios = steps[-1] / steps[0]
    if strict and later * earlier < ratios[0] * later**2:
        return math.copysign(3 * max(abs(later), abs(earlier)), later)
    # With no order to be seen, or more than a scheme has, the last change may be small by chance.
    if later * earlier <= 0 or earlier / later > ratios[-1]:
        return math.copysign(max(3 * abs(later), abs(earlier) / 4), later)
    order = np.interp(earlier / later, ratios, _ORDERS)
    return float(1.2 * later / ((sizes[0] / sizes[1]) ** order - 1))


def _relative(change: float, cost: float) -> float:
    return abs(change) / abs(cost) if cost else float(change != 0)

"""The errors of the cost and the aggregates, from the same game on finer or coarser meshes.

The errors of the directions add up, so each is measured by changing its size alone. Coarse meshes
converge erratically, and only a finer one can judge them; but they are also the ones that can
afford it. Fine meshes converge regularly, and are judged by coarser ones.

An error here is a vector: that of the cost with its sign, then each aggregate's at its worst time.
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
_UNCANCELLED = 0.25  # errors of opposite sign are trusted to cancel down to this share


class Estimate(NamedTuple):
    """Sizes of errors."""

    total: float
    """That of the cost, relative to it."""
    shares: dict[str, float]
    """The same by direction. It is empty if they were refined together."""
    aggregates: dict[str, float]
    """That of each aggregate at its worst time, in its own unit."""
    errors: dict[str, np.ndarray]
    """The vectors behind `shares`."""


def estimate_error(prober: Prober, by_direction: bool) -> Estimate:
    """Estimate the error, at a small part of a large solve's work.

    Args:
        by_direction: Always measure the shares, at the least work, and let none cancel.
    """
    # Under a capacity, a finer mesh would move the price until the same space is taken. To first
    # order, the total cost then changes as the cost and the payment do at the present price.
    probers = [prober, prober.paying()] if prober.case.price else [prober]
    found = max((_estimate(each, by_direction) for each in probers), key=lambda found: found.total)
    # Each of two solves that are compared is good only to the iteration's tolerance.
    return found._replace(total=max(found.total, 2 * prober.case.solver.tolerance))


def _estimate(prober: Prober, by_direction: bool) -> Estimate:
    own, case = prober.own, prober.case
    factors = {name: _finer(prober, name, by_direction) for name in own.sizes}
    large = not (any(factors.values()) or case.method == "galerkin" or case.mesh.file)
    if large and not by_direction:
        total, *others = _by_halving(prober).tolist()
        if (total := _relative(total, own.cost)) <= NOTABLE:
            return Estimate(total, {}, dict(zip(prober.names, others, strict=True)), {})

    errors = {name: _by_refining(prober, own, name, k) for name, k in factors.items() if k}
    if factors.get("storage") and case.method == "lattice":
        # Along storage the error can stay level over a wide range of cells, which hides it from a
        # finer mesh. It seldom falls faster than at third order from a coarser one.
        coarser = np.abs(_change(prober(own, {"storage": 0.5}).figures - own.figures))
        size = np.abs(errors["storage"])
        if factors["storage"] == 2:  # where the changes hardly shrink, allow for an order of 1/2
            size = np.where(coarser < size / 2, size / _TO_ERROR[2] / (1 - 0.5**0.5), size)
        errors["storage"] = np.copysign(np.maximum(size, coarser / 7), errors["storage"])
    errors |= _by_saving(prober, [name for name in own.sizes if name not in errors])
    dear, summed = dearest(own.sizes), sum(abs(each[0]) for each in errors.values())
    if case.solver.accuracy and _relative(summed, own.cost) <= case.solver.accuracy:
        errors[dear] = _confirmed(prober, dear, errors[dear])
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
    if name == dearest(sizes):  # three sizes tell more than two, and refining it comes next anyway
        budget = 0 if thrifty else _BUDGET
    factors = (2,) if sizes[name] >= _SMOOTH[name] else (4, 2)
    work = {k: seconds(prober.case, prober.plan, {name: k}) for k in factors}
    return next((k for k in factors if work[k] <= budget), None)


def _by_refining(prober: Prober, base: Probe, name: str, factor: int) -> np.ndarray:
    ratio = _ACROSS if name in AXES[:2] and factor == 2 else _TO_ERROR[factor]
    # A file's mesh can only be refined along all axes at once, so its iterations are dear.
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
    """The error's size on a large lattice, from meshes that each take under a tenth of its work."""

    def size(difference: np.ndarray) -> np.ndarray:
        return np.abs(_change(difference))

    own = prober.own
    half = prober(own, dict.fromkeys(own.sizes, 0.5))
    if prober.case.time.stationary:  # its error may be of first order along every axis
        long = prober(half, {"storage": own.sizes["storage"] / half.sizes["storage"]})
        return 1.5 * (size(half.figures - long.figures) + size(long.figures - own.figures))
    quarter = prober(half, {"storage": 0.5})
    # Channel and popularity converge faster than storage, so their part of the change is set apart.
    across, rows = own.sizes.keys() - {"storage"}, [quarter.figures] * 3
    if across:
        rows[:2] = (prober(quarter, dict.fromkeys(across, k)).figures for k in (2, 1.5))
    change = half.figures - own.figures - (rows[2] - rows[0])
    # That is the error itself at first order, and three times it at second. Where the error passes
    # a peak it hardly changes, which the coarser mesh still shows.
    along = np.maximum(size(change), size(quarter.figures - half.figures) / 3)
    return along + np.abs(_richardson(list(zip((4, 3, 2), rows, strict=True)), strict=False))


def _by_saving(prober: Prober, names: list[str]) -> dict[str, np.ndarray]:
    """The errors of directions that cannot afford a finer mesh.

    The dearest direction is coarsened. That gives its own error, and a base on which the others
    are cheap to refine. What earlier solves of this search have shown is not measured again.
    """
    own, dear = prober.own, dearest(prober.own.sizes)
    tried = [each for each in own.search.tried if "errors" in each]  # format 2 may have none
    errors = {
        name: np.abs(each["errors"][name])
        for each in tried
        for name in names
        if name != dear and each["sizes"][name] == own.sizes[name]
        if each["sizes"][dear] * _REMEMBERED >= own.sizes[dear]
    }
    if MESH in names and dear != MESH and own.sizes[MESH] >= 4:  # it has coarser versions
        coarser = (prober(own, {MESH: factor}) for factor in (0.5, 0.25))
        points = [(probe.sizes[MESH], probe.figures) for probe in (own, *coarser)]
        errors[MESH] = _richardson(points, strict=bool(prober.case.solver.accuracy))
    others = [name for name in names if name != dear and name not in errors]
    base, points = own, [(own.sizes[dear], own.figures)]
    for each in () if others else reversed(tried):
        size = each["sizes"][dear]
        if each["sizes"] | {dear: 0} == own.sizes | {dear: 0} and 1.5 * size <= points[-1][0]:
            points.append((size, prober.figures(each["cost"], each["aggregates"])))
    while (others or dear in names) and len(points) < 3 and points[-1][0] > 1:
        # As a base, a probe's own residual must hide no smaller change.
        factor = points[-1][0] / 2 / base.sizes[dear]
        probe = prober(base, {dear: factor}, 1e-3 if others else 0.02)
        points.append((probe.sizes[dear], probe.figures))
        base = probe if probe.sizes[dear] >= _LEAST_BASE.get(dear, 1) else base
    if dear in names and len(points) > 1:
        errors[dear] = _richardson(points[:3], strict=bool(prober.case.solver.accuracy))
    return errors | {n: _by_refining(prober, base, n, 2) for n in names if n not in errors}


def _richardson(points: list[tuple[int, np.ndarray]], strict: bool) -> np.ndarray:
    """The error of the first of two or three falling sizes with their figures, with a margin.

    Args:
        strict: Where the figures do not settle, fear the worst, as a finer solve can follow.
    """
    sizes = np.array([size for size, _ in points])
    changes = [_change(each) for each in np.diff([figures for _, figures in points], axis=0)]
    steps = np.diff((sizes[0] / sizes)[:, None] ** _ORDERS, axis=0)
    ratios = steps[-1] / steps[0]

    def error(later: float, earlier: float = 0.0) -> float:
        if strict and later * earlier < ratios[0] * later**2:
            return math.copysign(3 * max(abs(later), abs(earlier)), later)
        # With no order to be seen, or too high a one, the last change may be small by chance.
        if later * earlier <= 0 or earlier / later > ratios[-1]:
            return math.copysign(max(3 * abs(later), abs(earlier) / 4), later)
        order = np.interp(earlier / later, ratios, _ORDERS)
        return float(1.2 * later / ((sizes[0] / sizes[1]) ** order - 1))

    return np.array(list(map(error, *changes)))


def _relative(change: float, cost: float) -> float:
    return float(abs(change) / abs(cost)) if cost else float(change != 0)

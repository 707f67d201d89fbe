"""The errors of a solve's figures, from the same game on finer or coarser meshes.

This is Richardson's extrapolation with a margin, as in Roache's grid convergence index (J. Fluids
Eng. 116, 1994). The errors of the directions add up, so each is measured by changing its size
alone. Coarse meshes converge erratically, and only a finer one can judge them; but they are also
the ones that can afford it. Fine meshes converge regularly, and are judged by coarser ones.

An error here is a vector. It has that of the cost with its sign, then that of each further row of a
`Probe`'s figures in the mean over time, and then those of the same rows at their worst times.
"""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.problem.structure import structure_of
from femcache.solver.equilibrium.probes import Probe, Prober, Rehearsal
from femcache.solver.method import MESH, SMOOTHING, TIME, Plan

NOTABLE = 0.01
"""An error beyond this share of the cost is worth a warning."""

LOOSER = 10
"""How many times the cost's relative error the means and the deviations may have."""

_BUDGET = 0.06  # seconds of an iteration on a finer mesh: more judges better, and delays the answer
# The error over the change of the cost, by the factor of the size. These allow for an order below
# 1, which games with a jump have. At second order they are about twice too large.
_TO_ERROR = {2: 2.5, 4: 2.0}
_ACROSS = 1.5  # for twice the cells along an axis with no control, where the value is smoother
_ORDERS = np.linspace(0.7, 2.7, 41)  # that may be assumed: a wider range trusts chance more
_TELLING = (
    0.1  # seconds of an iteration, up to which a figure that may be 0 is refined all the same
)
_WIDTH = 3  # standard deviations: a population that narrows to 2% of that counts as a point
_CELLS = "_cells"  # the direction of all axes together


class Estimate(NamedTuple):
    """Sizes of errors."""

    total: float
    """The cost's relative error."""
    shares: dict[str, float]
    """That error by direction. It is empty if the axes were refined together."""
    aggregates: dict[str, float]
    """The error of each aggregate at its worst time, in its own unit."""
    needs: dict[str, float]
    """By direction, the cost's error or the worst other one over `LOOSER`, each beside its size.
    Deviations count only in the directions that are free, and not under an accuracy."""
    spreads: dict[str, float]
    """Likewise, for the deviations alone."""
    worst: tuple[str, float]
    """The aggregate that is least accurate, with its error beside its size."""
    errors: dict[str, np.ndarray]
    """The vectors, by direction."""


def estimate_error(prober: Prober, free: Collection[str], target: float, shares: bool) -> Estimate:
    """Estimate the error, at a small part of a large solve's work.

    Args:
        free, target: The directions that refinement may change, and the need that it aims at.
        shares: Always measure each axis's share.
    """
    # Under a constraint, a finer mesh would move the multiplier until the same means result. To
    # first order, the total cost then changes as the cost and the payment do at the present one.
    probers = [prober, prober.paying()] if prober.plan.problem.multiplier else [prober]
    estimates = (_estimate(each, free, target, shares) for each in probers)
    found = max(estimates, key=lambda found: found.total)
    # Each of two solves that are compared is good only to the iteration's tolerance, and what the
    # residual leaves is a share of the cost's terms.
    share = prober.own.search.left(prober.outline.sizes)
    left = _relative(2 * share * prober.outline.cost_sizes[0], prober.own.cost)
    total = max(found.total, 2 * prober.plan.method.tolerance, left)
    # A mean is read between the steps too, where a chord errs three times as much as an average.
    chords = dict(zip(prober.names, 3 * np.abs(prober.averaging()[1:]).max(axis=1), strict=False))
    aggregates = {name: x + float(chords[name]) for name, x in found.aggregates.items()}
    return found._replace(total=total, aggregates=aggregates)


def probe_plans(plan: Plan, strict: bool, comm: MPI.Intracomm) -> list[Plan]:
    """The plans that `estimate_error` solves for a small error. It raises the same errors."""
    _errors(rehearsal := Rehearsal(plan, strict, comm), together=not strict)
    return rehearsal.plans


def _estimate(prober: Prober, free: Collection[str], target: float, shares: bool) -> Estimate:
    found = _summed(prober, _errors(prober, not (shares or prober.strict)), free, target)
    refinable = not set(free).isdisjoint(prober.plan.problem.axes)
    if _CELLS in found.needs and sum(found.needs.values()) > (target if refinable else NOTABLE):
        return _summed(prober, _errors(prober, together=False), free, target)
    return found


def _errors(prober: Prober, together: bool) -> dict[str, np.ndarray]:
    """The error of each direction. A large lattice's axes may be taken `together`."""
    own, plan = prober.own, prober.plan
    known = _remembered(prober)
    spatial = [name for name in own.sizes if name not in (TIME, SMOOTHING, *known)]
    factors = {name: _finer(prober, name) for name in spatial}
    together = together and not (known or prober.blind or any(factors.values()))
    if together and spatial and plan.method.limited:
        base, error = _by_halving(prober, spatial)
        errors = {_CELLS: error}
    else:
        errors = {n: _by_refining(prober, own, n, k) for n, k in factors.items() if k}
        for name in (name for name in plan.sharp if name in errors and plan.method.limited):
            errors[name] = _unhidden(prober, name, errors[name], factors[name] == 2)
        base, saved = _by_saving(prober, [name for name in spatial if name not in errors])
        errors |= saved
    errors |= known
    for name, share in prober.blind.items():
        missed = share * max(abs(own.cost), prober.outline.cost_sizes[0])
        errors[name][0] = max(errors[name][0], missed, key=abs)
    # The errors of the steps and the smoothing hardly depend on the cells, so any mesh serves. But
    # a cell widens a tie, which hides the latter, and on a coarse lattice the former too.
    tying = base
    for name in filter(factors.get, plan.sharp[-1:] if prober.outline.tied else ()):
        tying = prober(own, {name: factors[name]})
        base = tying if factors[name] > 2 and plan.method.limited else base
    if TIME in own.sizes:
        costly = plan.seconds({n: base.sizes[n] / own.sizes[n] for n in spatial}) > _BUDGET
        halving = costly and not plan.method.limited and own.sizes[TIME] >= 8
        errors[TIME] = (
            _by_coarsening(prober, base, TIME, (0.5, 0.25))
            if halving
            else _by_refining(prober, base, TIME, 2)
        )
        errors[TIME] *= (base.sizes[TIME] / own.sizes[TIME]) ** 1.5  # between the usual orders
        if not plan.method.limited:  # no other steps would show it
            errors[TIME] += np.copysign(_change(prober, prober.averaging()), errors[TIME])
        size = max(abs(errors[TIME][0]), 2 * prober.outline.sampling)
        errors[TIME][0] = math.copysign(size, errors[TIME][0])
    if prober.outline.tied:
        errors[SMOOTHING] = _by_refining(prober, tying, SMOOTHING, 4)
    return errors


def _remembered(prober: Prober) -> dict[str, np.ndarray]:
    """The errors of the axes that have not changed since the last mesh, if none has grown much."""
    sizes, last = prober.own.sizes, (prober.own.search.tried or [{}])[-1]
    axes = [name for name in last.get("vectors", ()) if name in prober.plan.problem.axes]
    if prober.plan.problem.multiplier or any(sizes[n] > 2 * last["sizes"][n] for n in axes):
        return {}
    if axes and sizes.get(TIME, 0) > 4 * last["sizes"].get(TIME, 0):  # long steps hid them
        return {}
    if prober.outline.tied:  # the error of the cells then depends on the other sizes
        axes = [name for name in axes if name not in prober.plan.sharp]
    return {
        name: np.array(last["vectors"][name]) for name in axes if sizes[name] == last["sizes"][name]
    }


def _summed(
    prober: Prober, errors: dict[str, np.ndarray], free: Collection[str], target: float
) -> Estimate:
    """The errors of the directions, beside the sizes of the figures."""
    cost, rows = prober.own.cost, len(prober.own.figures)
    whole = sum(map(np.abs, errors.values()), np.zeros(2 * rows - 1))
    sizes, names, spread = _sizes(prober, whole[:rows], free)
    shares = {name: _relative(error[0], cost) for name, error in errors.items()}
    worst = 1 + int(np.argmax((whole[:rows] / sizes)[1 : 1 + len(prober.names)]))
    # Refinement need not take a figure's error far below what the fixed directions leave.
    free = {*free, _CELLS} if set(free) & prober.plan.problem.axes.keys() else free
    fixed = sum(
        (np.abs(x[:rows]) for name, x in errors.items() if name not in free), np.zeros(rows)
    )
    measures = sizes * np.where(np.arange(rows), LOOSER, 1)
    relaxed = np.maximum(measures, fixed / target / 2)
    needs = {n: np.abs(x[:rows]) / (relaxed if n in free else measures) for n, x in errors.items()}
    spreads = {name: float(x[spread].max(initial=0.0)) for name, x in needs.items()}
    needs |= {n: x[~spread] for n, x in needs.items() if prober.strict}
    needs |= {n: x[: 1 + len(prober.names)] for n, x in needs.items() if n not in free}
    # Errors of opposite signs do not add up, but nor are they trusted to cancel.
    sides = [sum(x for n, x in shares.items() if sign * errors[n][0] > 0) for sign in (1, -1)]
    return Estimate(
        sum(sides) if prober.strict or _CELLS in errors else max(sides),
        {} if _CELLS in errors else shares,
        dict(zip(prober.names, whole[rows:].tolist(), strict=False)),
        {name: min(float(need.max()), 1e9) for name, need in needs.items()},
        spreads,
        (names[worst], float(whole[worst] / sizes[worst])),
        errors,
    )


def _sizes(
    prober: Prober, errors: np.ndarray, free: Collection[str]
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """The size and the name of each row of the figures, and whether it is a deviation.

    A size is the mean in time, or half of its peak. One that cannot be told from 0 is measured
    by what it is made of: a cost by its terms, a mean by its quantity, and a deviation by the
    population's greatest width.
    """
    outline, plan, search = prober.outline, prober.plan, prober.own.search
    figures = np.abs(prober.own.figures)
    own = np.maximum(lasting := figures @ prober.weights, figures.max(axis=1) / 2)
    # Parts that all fade to 0 may yet be those of a rare event, which only finer cells can tell.
    fading = (errors > own / 2) & (plan.seconds() > _TELLING)
    faded = {name for name, fades in zip(prober.names, fading[1:], strict=False) if fades}
    spreads = {n: max(outline.deviations[n].max(), x.std) for n, x in plan.problem.start.items()}

    def mean(name: str, which: str = "") -> tuple[str, float, float, bool]:
        floor = search.largest(name) if name in faded else search.floors.get(name, 0.0)
        parts = max(outline.sizes[name], spreads.get(name, 0.0), floor)
        return f"the {which}mean of {name}", parts, 0.0, False

    def deviation(name: str, which: str = "") -> tuple[str, float, float, bool]:
        least = 2 * plan.method.degree * plan.spacings[name] * (name not in free)
        return f"the {which}deviation of {name}", _WIDTH * spreads[name], least, True

    terms = outline.cost_sizes[0]
    if fading[0]:
        terms = max(*outline.cost_sizes, 1e-12 * structure_of(plan.problem).cost_scale)
    rows = [("the cost", terms, 0.0, False), *map(mean, prober.names)]
    rows += map(deviation, spreads)
    rows += [row(name, "final ") for name in outline.finals for row in (mean, deviation)]
    names, parts, least, spread = map(np.array, zip(*rows, strict=True))
    unsure = errors > np.where(spread, lasting, own) / 2
    sizes = np.maximum(own, np.where(unsure, parts, 0.01 * parts))
    # Cells that are to stay show no narrower population than two of them. A change of so narrow a
    # one counts by what it adds to the variance of that.
    sizes += 1e-300
    return np.maximum(sizes, least**2 / sizes), names.tolist(), spread


def _change(prober: Prober, difference: np.ndarray) -> np.ndarray:
    """The difference of two probes' figures, as an error."""
    sizes = np.abs(difference[1:])
    return np.hstack([difference[0, 0], sizes @ prober.weights, sizes.max(axis=1)])


def _finer(prober: Prober, name: str) -> int:
    """The factor by which a direction can afford to be refined, or 0."""
    # From these sizes on, twice as many tell as much as four times as many.
    smooth = 128 if name in prober.plan.sharp else 2 if name == MESH else 24
    factors = (2,) if prober.own.sizes[name] >= smooth else (4, 2)
    budget = _BUDGET * (1 if prober.plan.method.limited else 4)
    return next((k for k in factors if prober.plan.seconds({name: k}) <= budget), 0)


def _by_refining(prober: Prober, base: Probe, name: str, factor: int) -> np.ndarray:
    across = name in prober.plan.problem.axes and name not in prober.plan.sharp
    ratio = _ACROSS if across and factor == 2 else _TO_ERROR[factor]
    # A file's mesh can only be refined along all axes at once, so its iterations are slow.
    finer = prober(base, {name: factor}, 0.15 if name == MESH else 0.02)
    return ratio * _change(prober, base.figures - finer.figures)


def _unhidden(prober: Prober, name: str, error: np.ndarray, doubled: bool) -> np.ndarray:
    """An error that stays level hides from a finer mesh, but not from a coarser one.

    It seldom falls faster than at third order from that.
    """
    half = prober(prober.own, {name: 0.5})
    coarser, size = np.abs(_change(prober, half.figures - prober.own.figures)), np.abs(error)
    if doubled:  # where the changes hardly shrink, allow for an order of 1/2
        size = np.where(coarser < size / 2, size / _TO_ERROR[2] / (1 - 0.5**0.5), size)
    return np.asarray(np.copysign(np.maximum(size, coarser / 7), error))


def _by_halving(prober: Prober, axes: list[str]) -> tuple[Probe, np.ndarray]:
    """The error's size on a large box, and the cheapest of the meshes that have shown it."""

    def size(difference: np.ndarray) -> np.ndarray:
        return np.abs(_change(prober, difference))

    own, sharp = prober.own, prober.plan.sharp
    stepping = own.sizes.keys() & {TIME}
    half = prober(own, dict.fromkeys([*axes, *stepping], 0.5), 0.05)
    quarter = prober(half, dict.fromkeys([*sharp, *stepping], 0.5), 0.05)
    # The other axes converge faster than the steered ones, so their part of it is set apart.
    across, rows = [name for name in axes if name not in sharp], [quarter.figures] * 3
    if across:
        rows[:2] = (prober(quarter, dict.fromkeys(across, k), 0.05).figures for k in (2, 1.5))
    change = half.figures - own.figures - (rows[2] - rows[0])
    # That is the error itself at first order, and three times it at second. Where the error passes
    # a peak it hardly changes, which the coarser mesh still shows.
    error = np.maximum(size(change), size(quarter.figures - half.figures) / 3)
    points = list(zip((4, 3, 2), rows, strict=True))
    return quarter, error + np.abs(_extrapolated(prober, points))


def _by_saving(prober: Prober, names: list[str]) -> tuple[Probe, dict[str, np.ndarray]]:
    """The errors of directions that cannot afford a finer mesh, and a cheaper mesh if there is one.

    The steered axes are coarsened in turn. That gives their own errors, and a base on which the
    others are cheap to refine. Galerkin's scheme has a base with fewer steps.
    """
    base, errors, plan = prober.own, {}, prober.plan
    if names and not plan.method.limited and base.sizes.get(TIME, 0) >= 16:
        base = prober(base, {TIME: 0.25}, 1e-3)
    start = base
    for name in sorted(names, key=lambda name: name not in plan.sharp):
        size = base.sizes[name]
        if name == MESH and (size >= 4 or (size == 2 and not prober.can_double(MESH))):
            errors[name] = _by_coarsening(prober, base, name, (0.5, 0.25)[: size // 2])
        elif plan.method.limited and name in plan.sharp and size >= 24:
            errors[name] = _by_coarsening(prober, base, name, (0.5, 0.25))
            base = prober(base, {name: 0.5}, 1e-3)
        elif name != MESH and size >= 8 and base is start and not prober.can_double(name):
            errors[name] = _by_coarsening(prober, base, name, (0.7, 0.5))
        else:
            errors[name] = _by_refining(prober, base, name, 2)
    return (base if plan.method.limited else prober.own), errors


def _by_coarsening(prober: Prober, base: Probe, name: str, factors: Iterable[float]) -> np.ndarray:
    # Any of these may become a base, whose own residual must hide no smaller change.
    probes = (base, *(prober(base, {name: factor}, 1e-3) for factor in factors))
    return _extrapolated(prober, [(probe.sizes[name], probe.figures) for probe in probes])


def _extrapolated(prober: Prober, points: list[tuple[int, np.ndarray]]) -> np.ndarray:
    """The error of the first of two or three falling sizes with their figures, with a margin."""
    sizes = np.array([size for size, _ in points])
    changes = [_change(prober, x) for x in np.diff([figures for _, figures in points], axis=0)]
    steps = np.diff((sizes[0] / sizes)[:, None] ** _ORDERS, axis=0)
    ratios = steps[-1] / steps[0]  # of the two changes, at each order

    def error(later: float, earlier: float = 0.0) -> float:
        if prober.strict and later * earlier < ratios[0] * later**2:  # they do not settle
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

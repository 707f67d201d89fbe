"""The cells and the steps that meet `solver.accuracy` at the least work."""

import math
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.fem.error.sizes import MESH, TIME, Sizes, dearest, scaled, seconds
from femcache.fem.plan import Plan

_AIM = 0.8  # of the target, as a near miss costs a whole further solve
_LEAST_LEAP, _LEAP = 1.2, 2.5  # by which a size grows; a prediction is not trusted further
_HOURS = 3600  # an iteration that would take one rank longer is out of reach
_WORTH_ASKING = 2  # seconds of an iteration; coarser meshes predict too gloomily to give up on


def first_case(case: Case, ranks: int) -> Case:
    """The case on the coarse mesh that the choice of sizes starts from."""
    assert case.solver.accuracy
    # The iteration's own error must not pass for the mesh's.
    tolerance = min(case.solver.tolerance, case.solver.accuracy / 100)
    changes: dict[str, Any] = {"solver.tolerance": tolerance}
    degree, galerkin = case.solver.degree, case.method == "galerkin"
    for name, axis in () if case.mesh.file else case.states.meshed.items():
        # About one node to a deviation of the initial density.
        cells = math.ceil(min(max(np.ptp(axis.range) / axis.initial.std, 8), 16) / degree - 1e-9)
        if name == "storage":
            cells = max(32 // degree, 4 * ranks) if galerkin else max(40, ranks)
        changes[f"states.{name}.cells"] = cells
    return case.updated(changes)


def next_sizes(
    case: Case, plan: Plan, sizes: Sizes, shares: dict[str, float], tried: list[dict[str, Any]]
) -> Sizes | None:
    """Sizes nearer to the target, or None if it is out of reach.

    Args:
        tried: As in `Search`.
    """
    assert case.solver.accuracy
    orders = {name: _order(case, name, sizes[name], shares[name], tried) for name in sizes}
    factors = _allocate(case, shares, orders, _AIM * case.solver.accuracy)
    if seconds(case, plan, {}) > _WORTH_ASKING and seconds(case, plan, factors) > _HOURS:
        return None
    leaps = {name: min(max(k, _LEAST_LEAP), _LEAP) for name, k in factors.items() if k > 1}
    dear = dearest(sizes)
    # The cheap directions settle first, while that costs little.
    if dear == "storage" and any(k > 1.3 for name, k in factors.items() if name != dear):
        leaps = {name: min(k, 2) for name, k in leaps.items() if name != dear}
    return scaled(sizes, leaps)


def _order(case: Case, name: str, size: int, share: float, tried: list[dict[str, Any]]) -> float:
    """The rate at which a direction's share falls: as last seen, within what the scheme can do."""
    # The lattice's diffusion along channel and popularity fades fast once the tails are resolved.
    best = {"lattice": 2.5 if name == "storage" else 8, "upwind": 1}.get(case.method)
    best = best or (2 if name == TIME else 2 * case.solver.degree)
    smaller = [each for each in tried if each["sizes"][name] < size]
    if not (smaller and share):
        return min(best, 3) if case.method == "galerkin" else best
    before, was = smaller[-1]["sizes"][name], smaller[-1]["shares"][name]
    return min(max(math.log(was / share + 1e-300) / math.log(size / before), 1), best)


def _allocate(
    case: Case, shares: dict[str, float], orders: dict[str, float], target: float
) -> dict[str, float]:
    """Factors for the sizes that bring the shares' sum to the target.

    The work is a product of powers of the sizes. It is least when each share is in proportion to
    its power over its order. A direction that is within its part already stays as it is.
    """
    dimension, explicit = len(case.states.meshed), case.method != "galerkin"
    explicit = explicit and not case.time.stationary
    powers = {MESH: dimension + explicit, "storage": 1 + explicit}
    claims = {name: powers.get(name, 1) / orders[name] for name in shares}
    factors = dict.fromkeys(shares, 1.0)
    for name in sorted(shares, key=lambda name: shares[name] / claims[name]):
        part = min(target * claims[name] / sum(claims.values()), shares[name])
        if part < shares[name]:
            factors[name] = (shares[name] / part) ** (1 / orders[name])
        target -= part
        del claims[name]
    return factors

"""What a user should be told about a solve."""

import math
from typing import Any

from femcache.case import Case
from femcache.fem.error.estimate import NOTABLE, Estimate
from femcache.fem.error.sizes import MESH, TIME, Sizes, key_of, setting
from femcache.fem.options import SOURCES

_NEGATIVE_MASS, _LIMITED_MASS, _UNSETTLED = 0.01, 0.25, 0.02  # beyond which a warning is due

FAILED = (
    "Newton's method or a linear solve failed, even in short time steps, so the result is marked "
    f"as not converged. Check {SOURCES}, raise time.steps, add a little "
    'states.storage.volatility, or try solver.method = "lattice" or "upwind".'
)


def on_density(case: Case, summary: dict[str, Any]) -> list[str]:
    negative, limited = summary["negative_mass"], summary["limited_mass"]
    if negative <= _NEGATIVE_MASS and limited <= _LIMITED_MASS:
        return []
    before = f", and was {negative + limited:.1%} before limiting" if limited else ""
    finer = "mesh.refine" if case.mesh.file else "the cells of the states"
    return [
        f"the density oscillates: its negative mass is {negative:.1%}{before}. The population is "
        f"narrower than a cell, or piles up at a wall. Raise {finer}, or grade the mesh towards "
        "it. The lattice scheme's density is never negative."
    ]


def on_settling(unsettled: float) -> list[str]:
    if unsettled <= _UNSETTLED:
        return []
    return [
        f"the population settles very slowly: {unsettled:.0%} of it is still moving after 30,000 "
        "times the slowest axis's time scale, where the stored density is taken. Only rare "
        "events move it, so a long time.horizon describes it better than time.stationary."
    ]


def on_stability(eigenvalue: float) -> list[str]:
    if eigenvalue < 1:
        return []
    return [
        f"this equilibrium is unstable, with an eigenvalue of {eigenvalue:.3g}: a crowd that "
        "strays from it is led further away. There are probably stable ones too. Find them with "
        "femcache study equilibria."
    ]


def on_error(case: Case, sizes: Sizes, estimate: Estimate) -> list[str]:
    if estimate.total <= (case.solver.accuracy or NOTABLE):
        return []
    worst = max(estimate.shares, key=estimate.shares.__getitem__)
    where = {MESH: "the mesh", TIME: "the time steps"}.get(worst, f"the {worst} axis")
    error = f"the cost's estimated error is {_percent(estimate.total)}, mostly from {where}"
    if case.solver.accuracy:
        return [
            f"solver.accuracy = {case.solver.accuracy:g} is not reached: {error}. A mesh that "
            "meets it would not fit in memory, or would take hours an iteration. Ask for less, "
            "or give the cells yourself."
        ]
    return [
        f"{error}. Raise {key_of(worst)} to {setting(worst, 2 * sizes[worst])} or more, or set "
        "solver.accuracy to have the mesh chosen."
    ]


def _percent(share: float) -> str:
    return f"{100 * share:.{max(0, 1 - math.floor(math.log10(100 * share)))}f}%"

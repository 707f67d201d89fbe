"""What a user should be told about a solve."""

import math
from typing import Any

from femcache.case import Case
from femcache.case.schema import or_noise, with_unit
from femcache.fem.equilibrium.ladder import Rung
from femcache.fem.error.estimate import NOTABLE, Estimate
from femcache.fem.error.sizes import MESH, TIME, Sizes, key_of, setting
from femcache.fem.options import SOURCES

# Beyond these a warning is due.
_NEGATIVE_MASS, _LIMITED_MASS, _UNSETTLED, _MISPLACED = 0.01, 0.25, 0.02, 0.1  # of the population
_REFLECTED = 1e-4  # of the storage range


def on_solve(case: Case, rung: Rung) -> list[str]:
    """The reasons to doubt the equilibrium on one mesh, apart from the error of its cost."""
    if not rung.sound:
        return [_on_failure(case)]
    if is_supplied(case, rung):  # finer meshes and shorter steps would make it worse
        return [_on_reflection(case, rung.reflection), *_on_settling(rung.unsettled)]
    return _on_density(case, rung.summary) + _on_steps(rung) + _on_settling(rung.unsettled)


def is_supplied(case: Case, rung: Rung) -> bool:
    """Whether noise has undone the constraint at the walls."""
    low, high = case.states.storage.range
    return rung.reflection > _REFLECTED * (high - low)


def _on_failure(case: Case) -> str:
    other = ', or try solver.method = "lattice"' * (case.method == "galerkin")
    return (
        "Newton's method or a linear solve failed, even in short time steps, so the result is "
        f"marked as not converged. Check {SOURCES}, raise time.steps{or_noise(case)}{other}."
    )


def _on_reflection(case: Case, amount: float) -> str:
    supplied = with_unit(amount, case.states.storage.unit, ".2g")
    span = "per unit of time" if case.time.stationary else "over the horizon"
    return (
        "the noise along storage does not vanish at a constrained wall, so the wall reflects it, "
        f"and has supplied or removed about {supplied} of storage for each node {span}, for free. "
        "No control can prevent that, and a finer mesh leads towards the game with reflecting "
        "walls. Set states.storage.volatility = 0, or let the model's storage_volatility fall to 0 "
        'at the walls, or choose states.storage.walls = "reflect".'
    )


def _on_steps(rung: Rung) -> list[str]:
    if rung.fields.step_error <= _MISPLACED:
        return []
    steps = rung.summary["steps"]
    return [
        f"the {steps} time steps are too few for the stored fields: the density may be "
        f"{min(rung.fields.step_error, 2):.0%} off in L1. The cost needs them much less. To plot "
        f"the fields, raise time.steps to {4 * steps}, and list the times in output.times."
    ]


def _on_density(case: Case, summary: dict[str, Any]) -> list[str]:
    negative, limited = summary["negative_mass"], summary["limited_mass"]
    if negative <= _NEGATIVE_MASS and limited <= _LIMITED_MASS:
        return []
    before = f", and was {negative + limited:.1%} before limiting" if limited else ""
    cause = (
        f"the density oscillates: its negative mass is {negative:.1%}{before}. The population is "
        "narrower than a cell, or piles up at a wall."
    )
    if case.time.stationary:  # given endless time, the ripples reach everywhere on any mesh
        return [
            f"{cause} In a stationary game the oscillations also carry nodes between resting "
            'places, which cost_error does not see. Compare with solver.method = "lattice".'
        ]
    finer = "mesh.refine" if case.mesh.file else "the cells of the states"
    return [
        f"{cause} Raise {finer}, or grade the mesh towards it. The lattice scheme's density is "
        "never negative."
    ]


def _on_settling(unsettled: float) -> list[str]:
    if unsettled <= _UNSETTLED:
        return []
    return [
        f"the population settles very slowly: {min(unsettled, 1):.0%} of it is still moving after "
        "30,000 times the slowest axis's time scale, where the stored density is taken. Only rare "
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
    cure = f"Raise {key_of(worst)} to {setting(worst, 2 * sizes[worst])} or more"
    if case.method == "galerkin" and case.solver.degree == 1 and worst != TIME:
        cure = f"Set solver.degree=2, which usually gains most. {cure}"
    return [f"{error}. {cure}, or set solver.accuracy to have the mesh chosen."]


def _percent(share: float) -> str:
    return f"{100 * share:.{max(0, 1 - math.floor(math.log10(100 * share)))}f}%"

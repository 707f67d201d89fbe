"""What a user should be told of a mesh before a solve, and of the answer after it."""

import math
import warnings
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.case.schema import or_noise, with_unit
from femcache.case.states import Reverting
from femcache.models import Model
from femcache.models.agent import has_own
from femcache.problem.agent import AffineAgent
from femcache.problem.definition import Problem
from femcache.solver.equilibrium.estimate import NOTABLE, Estimate
from femcache.solver.equilibrium.sequencing import Level
from femcache.solver.equilibrium.solve import Equilibrium
from femcache.solver.lattice.generators import drift_dominates
from femcache.solver.method import MESH, TIME, Plan, Sizes
from femcache.solver.solvers import SOURCES
from femcache.support.errors import FemcacheWarning

# Beyond these a warning is due.
_NEGATIVE_MASS, _LIMITED_MASS, _UNSETTLED, _MISPLACED = 0.01, 0.25, 0.02, 0.1  # of the population
_REFLECTED = 1e-4  # of an axis's range
_WIDENING = 1.25  # of the final deviation, by a coarse mesh


def on_equilibrium(case: Case, solved: Equilibrium) -> list[str]:
    """The warnings that are stored with a result."""
    level, estimate, failures = solved.level, solved.estimate, solved.failures
    told = _on_solve(case, level)
    if "error" in failures:
        told.append(f"the cost's error could not be estimated. {failures['error']}")
    if "stability" in failures:
        told.append(f"the equilibrium's stability could not be checked. {failures['stability']}")
    told += _on_stability(level.summary["largest_eigenvalue"] or 0.0)
    if estimate and (case.solver.accuracy or not _supplied(level)):
        told += _on_error(case, level.plan.sizes, estimate)
    return told + solved.unheeded


def warn_if_coarse(case: Case, model: Any, plan: Plan) -> None:
    """Warn of each axis along which the mesh cannot keep the density's width."""
    for name in () if case.time.stationary else case.states.meshed:
        if case.method == "galerkin":
            told = _on_narrow(case, name, plan.spacings[name])
        else:
            told = _on_widening(case, model, plan, name)
        if told:
            message = f"{case.source}: the mesh is too coarse for {told}"
            warnings.warn(message, FemcacheWarning, stacklevel=2)


def _on_narrow(case: Case, name: str, spacing: float) -> str | None:
    axis = case.states.meshed[name]
    if axis.initial.std >= 0.4 * spacing or (axis.grading and not case.mesh.file):
        return None
    return (
        f"states.{name}.initial: its std of {axis.initial.std:.3g} is "
        f"{axis.initial.std / spacing:.2g} of the typical distance between unknowns, so the stored "
        f"density will be too wide. Raise {_key_of(MESH if case.mesh.file else name)} or "
        "solver.degree; the cost needs it much less."
    )


def _on_widening(case: Case, model: Model, plan: Plan, name: str) -> str | None:
    axis, horizon = case.states.meshed[name], case.time.horizon
    std, cell, spacing = axis.initial.std, axis.initial.std / 1.25, plan.spacings[name] * (1 - 1e-9)
    what = f"states.{name}.initial: its std of {std:.3g}"
    if isinstance(axis, Reverting) and axis.reversion > 0 and not has_own(type(model), name):
        limited = drift_dominates(plan.problem.axes[name], horizon)
        final, finest = _final_spread(axis, horizon, upwinded=not limited)
        if cell >= spacing > finest:
            std, what = final, f"states.{name}, whose noise is weak: its final std, {final:.3g},"
        cell = min(cell, finest)
    if cell >= spacing:
        return None
    ratio = min(spacing / max(cell, 1e-300), 1e30)
    return (
        f"{what} spans {std / spacing:.2g} cells, and the solved density will be wider. To keep "
        f"its width takes states.{name}.cells = {math.ceil(axis.cells * ratio)} or more."
    )


def _final_spread(axis: Reverting, horizon: float, upwinded: bool) -> tuple[float, float]:
    """The deviation at the horizon if there were no walls, and the longest cell that keeps it.

    Args:
        upwinded: Whether the scheme adds noise wherever the drift across a cell outweighs it.
    """
    rate, noise = axis.reversion, axis.volatility**2
    # Earlier than this, the axis has forgotten what happened.
    span = min(horizon, 10 / rate)
    times = np.linspace(horizon - span, horizon, 257)
    decay = np.exp(-rate * times)
    gathered = -np.expm1(-2 * rate * times) / (2 * rate)
    initial = min(axis.initial.std, np.ptp(axis.range) / math.sqrt(12))
    std = np.sqrt((initial * decay) ** 2 + noise * gathered)
    speed = rate * np.hypot((axis.initial.mean - axis.mean) * decay, 0.8 * std)
    kept = np.exp(-2 * rate * (horizon - times))

    def added(cell: float) -> float:
        return float(np.trapezoid(np.maximum(speed * cell - noise, 0.0) * kept, times))

    cell = final = float(std[-1])
    while upwinded and added(cell) > (_WIDENING**2 - 1) * final**2 > 0:
        cell *= 0.9
    return final, cell


def _on_solve(case: Case, level: Level) -> list[str]:
    """The reasons to doubt the equilibrium on one mesh, apart from the error of its cost."""
    if not level.sound:
        return [_on_failure(case)]
    if supplied := _supplied(level):  # finer meshes and shorter steps would make it worse
        told = [_on_reflection(case, level.plan.problem, *each) for each in supplied.items()]
        return told + _on_settling(level.unsettled)
    return _on_density(case, level.summary) + _on_steps(level) + _on_settling(level.unsettled)


def _supplied(level: Level) -> dict[str, float]:
    """The reflection along each axis on which noise has undone the constraint at the walls."""
    axes = level.plan.problem.axes
    return {n: x for n, x in level.reflection.items() if x > _REFLECTED * axes[n].span}


def _on_failure(case: Case) -> str:
    other = ', or try solver.method = "lattice"' * (case.method == "galerkin")
    return (
        "Newton's method or a linear solve failed, even in short time steps, so the result is "
        f"marked as not converged. Check {SOURCES}, raise time.steps{or_noise(case)}{other}."
    )


def _on_reflection(case: Case, problem: Problem, name: str, amount: float) -> str:
    supplied = with_unit(amount, case.states.meshed[name].unit, ".2g")
    span = "per unit of time" if case.time.stationary else "over the horizon"
    cure = "Let the agent's volatility"
    if isinstance(problem.agent, AffineAgent):
        cure = "Set states.storage.volatility = 0, or let the model's storage_volatility"
    return (
        f"the noise along {name} does not vanish at a constrained wall, so the wall reflects it, "
        f"and has supplied or removed about {supplied} of {name} for each node {span}, for free. "
        "No control can prevent that, and a finer mesh leads towards the game with reflecting "
        f'walls. {cure} fall to 0 at the walls, or choose states.{name}.walls = "reflect".'
    )


def _on_steps(level: Level) -> list[str]:
    if not level.record or level.record.step_error <= _MISPLACED:
        return []
    steps = level.summary["steps"]
    return [
        f"the {steps} time steps are too few for the stored fields: the density may be "
        f"{min(level.record.step_error, 2):.0%} off in L1. The cost needs them much less. To plot "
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


def _on_stability(eigenvalue: float) -> list[str]:
    if eigenvalue < 1:
        return []
    return [
        f"this equilibrium is unstable, with an eigenvalue of {eigenvalue:.3g}: a crowd that "
        "strays from it is led further away. There are probably stable ones too. Find them with "
        "femcache study equilibria."
    ]


def _on_error(case: Case, sizes: Sizes, estimate: Estimate) -> list[str]:
    if estimate.total <= (case.solver.accuracy or NOTABLE):
        return []
    worst = max(estimate.shares, key=estimate.shares.__getitem__)
    where = {MESH: "the mesh", TIME: "the time steps"}.get(worst, f"the {worst} axis")
    error = f"the cost's estimated error is {_percent(estimate.total)}, mostly from {where}"
    if case.solver.accuracy:
        cure = "Ask for less, or give the cells yourself."
        if estimate.total >= 1:
            cure = "The cost may be 0, and then no mesh meets it. Give the cells yourself."
        return [
            f"solver.accuracy = {case.solver.accuracy:g} is not reached: {error}. A mesh that "
            f"meets it would not fit in memory, or would take hours an iteration. {cure}"
        ]
    doubled = sizes[worst].bit_length() if worst == MESH else 2 * sizes[worst]
    cure = f"Raise {_key_of(worst)} to {doubled} or more"
    if case.method == "galerkin" and case.solver.degree == 1 and worst != TIME:
        cure = f"Set solver.degree=2, which usually gains most. {cure}"
    return [f"{error}. {cure}, or set solver.accuracy to have the mesh chosen."]


def _key_of(direction: str) -> str:
    return {MESH: "mesh.refine", TIME: "time.steps"}.get(direction, f"states.{direction}.cells")


def _percent(share: float) -> str:
    return f"{100 * share:.{max(0, 1 - math.floor(math.log10(100 * share)))}f}%"

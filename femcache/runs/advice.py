"""What a user should be told of a mesh before a solve, and of the answer after it."""

import math
from typing import Any

from femcache.case import Case
from femcache.case.schema import or_noise, with_unit
from femcache.problem.structure import structure_of
from femcache.runs.progress import warn
from femcache.solver.equilibrium.estimate import LOOSER, NOTABLE, Estimate
from femcache.solver.equilibrium.refining import MISPLACED
from femcache.solver.equilibrium.sequencing import Level
from femcache.solver.equilibrium.solve import Equilibrium
from femcache.solver.method import MESH, SMOOTHING, TIME, Plan
from femcache.solver.solvers import SOURCES

# Beyond these a warning is due, or the result is marked.
_NEGATIVE_MASS, _LIMITED_MASS, _UNSETTLED = 0.01, 0.25, 0.02  # of the population
_REFLECTED = 5e-3  # of the population's largest standard deviation along the axis


def judge(case: Case, solved: Equilibrium) -> list[str]:
    """Give a result's warnings, and mark it as not converged if it is no answer."""
    level, failures = solved.level, solved.failures
    supplied = _supplied(level)
    faults, told = _faults(case, level, supplied), []
    # Unless noise is everywhere, the error estimate has tried longer steps.
    if level.unsettled > _UNSETTLED and level.sound and structure_of(level.plan.problem).noisy:
        lattice = ', or use solver.method = "lattice"' * (case.method == "galerkin")
        faults.append(
            f"only rare events settle the population: {min(level.unsettled, 1):.0%} of it is still "
            "on its way after the longest time that the scheme can follow. So the result is marked "
            f"as not converged. Give a time.horizon in place of time.stationary{lattice}."
        )
    if level.gaps and "error" in failures and not faults:
        faults.append(
            "the steady density oscillates, and no other mesh confirms it. So the result is marked "
            'as not converged. Use solver.method = "lattice", or add noise.'
        )
    if "optimum" in failures:
        faults.append(
            f"this optimum is only local: another plan costs less than {failures['optimum']}, but "
            "the search could not settle near it. So the result is marked as not converged. Round "
            "off the corners and the steep ramps of the cost's dependence on the crowd."
        )
    if faults:
        level.summary["converged"] = False
    if level.record and level.record.step_error > MISPLACED and TIME not in solved.unmet:
        steps = level.summary["steps"]
        told.append(
            f"the {steps} time steps are too few for the stored fields: the density may be "
            f"{min(level.record.step_error, 2):.0%} off in L1. The cost needs them much less. "
            f"Raise time.steps to {4 * steps}, or leave it to the error estimate to choose them."
        )
    if "error" in failures:
        told.append(f"the cost's error could not be estimated. {failures['error']}")
    if "stability" in failures:
        told.append(f"the equilibrium's stability could not be checked. {failures['stability']}")
    if level.summary["stable"] is False:
        told.append(
            "this equilibrium is unstable, with an eigenvalue of "
            f"{level.summary['largest_eigenvalue']:.3g}: a crowd that strays from it is led "
            "further away. Look for stable ones with femcache study equilibria."
        )
    if not supplied:  # or finer meshes would make it worse
        told += _on_refinement(case, solved.unmet) or _on_error(case, level.plan, solved.estimate)
    return (faults or _on_density(case, level.summary)) + told + solved.unheeded


def _faults(case: Case, level: Level, supplied: dict[str, float]) -> list[str]:
    """The reasons why the equilibrium on a mesh is no answer to the game, whatever its error."""
    if not level.sound:
        other = ', or try solver.method = "lattice"' * (case.method == "galerkin")
        return [
            "Newton's method or a linear solve failed, even in short time steps, so the result is "
            f"marked as not converged. Check {SOURCES}, raise time.steps{or_noise(case)}{other}."
        ]
    told = [_on_reflection(case, *each) for each in supplied.items()]
    if (made := level.summary["mass_error"]) > 0.01:
        told.append(
            f"the scheme has gained or lost {made:.0%} of the population, so the result is marked "
            'as not converged. Give more cells, or use solver.method = "lattice".'
        )
    if case.time.stationary and level.strayed:
        told.append(
            "the density oscillates, and in a stationary game that has carried the population away "
            f"from where the lattice leaves it, along {level.strayed}. So the result is marked as "
            'not converged. Use solver.method = "lattice", or add noise.'
        )
    return told


def warn_if_coarse(case: Case, plan: Plan) -> None:
    """Warn of each axis whose given cells cannot hold the initial density."""
    if case.time.stationary or plan.problem.formulas.initial:
        return
    for name, axis in case.states.meshed.items():
        spacing, least = plan.spacings[name], 0.4 if case.method == "galerkin" else 1.25
        given = name not in case._open or case.mesh.file
        if given and axis.initial and 0 < axis.initial.std < least * spacing * (1 - 1e-9):
            cells = math.ceil(axis.cells * min(least * spacing / axis.initial.std, 1e30))
            cure = (
                "Raise mesh.refine" if case.mesh.file else f"states.{name}.cells = {cells} keeps it"
            )
            warn(
                case.source,
                f"the mesh is too coarse for states.{name}.initial: its std of "
                f"{axis.initial.std:.3g} spans {axis.initial.std / spacing:.2g} cells, so the "
                f"solved density will be wider. {cure}; the cost needs it much less.",
            )


def _supplied(level: Level) -> dict[str, float]:
    """The reflection along each axis on which noise has undone the constraint at the walls."""
    deviations = level.outline.deviations
    return {n: x for n, x in level.reflection.items() if x > _REFLECTED * deviations[n].max()}


def _on_reflection(case: Case, name: str, amount: float) -> str:
    supplied = with_unit(amount, case.states.meshed[name].unit, ".2g")
    span = "in each time scale" if case.time.stationary else "over the horizon"
    return (
        f"the noise along {name} does not vanish at a constrained wall, so the wall reflects it, "
        f"and has supplied or removed about {supplied} of {name} for each node {span}, for free. "
        "No control can prevent that, so the game has no answer, and the result is marked as not "
        f"converged. Let the volatility fall to 0 at the walls, or choose states.{name}.walls = "
        '"reflect".'
    )


def _on_density(case: Case, summary: dict[str, Any]) -> list[str]:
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


def _on_refinement(case: Case, unmet: dict[str, float]) -> list[str]:
    """What to say if refinement has stopped short."""
    if not unmet:
        return []
    worst, error = max(unmet, key=unmet.__getitem__), sum(unmet.values())
    errors = (
        f"the cost may be {_percent(error)} off, or a mean or a deviation "
        f"{_percent(LOOSER * error)}, mostly from {_in_words(worst)}"
    )
    if accuracy := case.solver.accuracy:
        return [
            f"solver.accuracy = {accuracy:g} is not reached: {errors}. A mesh that meets it would "
            "not fit in memory, or would take hours an iteration. Ask for less, or give the cells."
        ]
    return [
        f"refinement has stopped at its limit of work, and {errors}. Set solver.accuracy to go on, "
        "or narrow the ranges."
    ]


def _on_error(case: Case, plan: Plan, estimate: Estimate | None) -> list[str]:
    """What to say of a mesh that the case has given."""
    if not estimate or sum(estimate.needs.values()) <= NOTABLE or case.solver.accuracy:
        return []
    name, share = estimate.worst
    if share <= LOOSER * estimate.total:
        name, share = "the cost", estimate.total
    worst = max(estimate.needs, key=estimate.needs.__getitem__)
    doubled = plan.sizes[worst].bit_length() if worst == MESH else 2 * plan.sizes[worst]
    key = {MESH: "mesh.refine", TIME: "time.steps"}.get(worst, f"states.{worst}.cells")
    cure = f"Raise {key} to {doubled} or more"
    if case.method == "galerkin" and case.solver.degree == 1 and worst != TIME:
        cure = f"Set solver.degree=2, which usually gains most. {cure}"
    return [
        f"the estimated error of {name} is {_percent(share)}, mostly from {_in_words(worst)}. "
        f"{cure}, or set solver.accuracy to have the mesh chosen."
    ]


def _in_words(direction: str) -> str:
    words = {MESH: "the mesh", TIME: "the time steps", SMOOTHING: "the smoothing of ties"}
    return words.get(direction, f"the {direction} axis")


def _percent(share: float) -> str:
    return f"{100 * share:.{max(0, 1 - math.floor(math.log10(100 * share)))}f}%"

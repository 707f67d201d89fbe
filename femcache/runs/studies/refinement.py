"""Refinement studies: the observed order, extrapolated value and error of each summary figure."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from femcache.case import Case
from femcache.errors import FemcacheWarning, InputError
from femcache.runs.content import Problem
from femcache.runs.progress import Report
from femcache.runs.ranks.job import Job
from femcache.runs.studies.folder import FIGURES, Draw, Point, require_one_content, study_folder
from femcache.runs.verdict import warn

_SOLVER_TOLERANCE = 1e-7  # the iteration's error must stay below the differences between meshes


def refine(
    job: Job,
    case: Case,
    path: Path,
    coarser: int,
    finer: int,
    tolerance: float | None,
    resume: bool,
    force: bool,
    report: Report,
    draw: Draw | None = None,
    shares: bool = False,
) -> dict[str, Any]:
    """Solve on the case's mesh, on `coarser` ones below it and on up to `finer` above.

    Each mesh has twice the cells along every axis, and twice the steps. With a tolerance, the finer
    ones stop once every estimated error is within it: relative for the cost, else absolute.
    With `shares`, each row also has each direction's share of the cost's error.
    """
    require_one_content(case)
    if case.solver.accuracy:
        raise InputError(
            f"{case.source}: study refine chooses its own meshes. Remove solver.accuracy."
        )
    if case.mesh.file:  # it has no coarser versions than those of mesh.refine
        missing = max(coarser - case.mesh.refine, 0)
        coarser, finer = coarser - missing, finer + missing
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"--tolerance {tolerance}: give a number between 0 and 1, like 1e-4.")
    if coarser + finer < 2:
        raise InputError("an order takes three meshes. Make --coarser plus --finer 2 or more.")
    shrink, levels = 2**coarser, coarser + 1 + finer
    meshed = {} if case.mesh.file else case.states.meshed
    coarsest = {name: math.ceil(axis.cells / shrink) for name, axis in meshed.items()}
    if any(count < 2 for count in coarsest.values()):
        raise InputError(f"{case.source}: too few cells to halve {coarser} times. Raise the cells.")
    floor = min(case.solver.tolerance, _SOLVER_TOLERANCE, (tolerance or 1) / 10)
    settings = {"solver.tolerance": floor}

    def problem(level: int, steps: int) -> Problem:
        cells = {f"states.{name}.cells": count * 2**level for name, count in coarsest.items()}
        cells |= {"mesh.refine": case.mesh.refine - coarser + level} if case.mesh.file else {}
        refined = case.updated(cells | settings | {"time.steps": steps, "output": {"snapshots": 2}})
        with warnings.catch_warnings():
            if level != coarser:  # only the case's own mesh is the user's choice
                warnings.simplefilter("ignore", FemcacheWarning)
            return Problem.checked(refined, job.comm.size, job.memory, job.comm)

    steps = math.ceil(case.time.steps / shrink)
    problem(max(coarser, 2) if tolerance else levels - 1, steps)  # refuse before any work
    rows: list[dict[str, Any]] = []
    point: Point | None = None
    with study_folder(job, path, resume, force) as folder:
        for level in range(levels):
            try:
                current = problem(level, steps)
            except InputError as error:
                if level < 3:
                    raise
                warnings.warn(f"refinement stops here: {error}", FemcacheWarning, stacklevel=2)
                break
            point = folder.solve(job, current, point, shares)
            steps = 2 * (
                current.plan.steps if case.method == "galerkin" else point.summary["steps"]
            )
            cells = {f"{name}_cells": a.cells for name, a in current.case.states.meshed.items()}
            cells = {"refine": current.case.mesh.refine} if case.mesh.file else cells
            parts = {f"error_{name}": share for name, share in point.shares.items() if shares}
            rows.append(cells | point.summary | parts)
            report(
                "{nodes:>9,} unknowns  cost {cost:.8g}".format(**rows[-1]),
                len(rows) / levels,
            )
            if level >= 2 and tolerance and _within(_estimates(rows, floor), tolerance):
                break
        estimates = _estimates(rows, floor)
        met = tolerance is None or _within(estimates, tolerance)
        converged = met and all(row["converged"] for row in rows)
        study = {"kind": "refine", "converged": converged, "tolerance": tolerance}
        study |= {"estimates": estimates, "rows": rows}
        folder.finish(job, case, study, draw)
    warn(case.source, point.warnings if point else ())
    return study


def extrapolate(values: Sequence[float]) -> dict[str, Any]:
    """Richardson's estimate from the last three of a sequence whose mesh size halves.

    Where they do not approach a limit from one side there is no order, and the last change
    stands for the error.
    """
    coarse, middle, fine = values[-3:]
    earlier, later = middle - coarse, fine - middle
    if earlier * later <= 0 or abs(later) >= abs(earlier):
        return {"value": fine, "order": None, "extrapolated": fine, "error": abs(later)}
    order = math.log2(earlier / later)
    # An order that the scheme cannot have is chance, and would not go on.
    correction = later / (2 ** min(max(order, 0.5), 3.0) - 1)
    return {
        "value": fine,
        "order": order,
        "extrapolated": fine + correction,
        "error": abs(correction),
    }


def _estimates(rows: list[dict[str, Any]], floor: float) -> dict[str, dict[str, Any]]:
    """No error is put below `floor`, the tolerance that the iteration stopped at."""
    estimates = {name: extrapolate([row[name] for row in rows]) for name in FIGURES}
    for name, estimate in estimates.items():
        estimate["error"] = max(estimate["error"], floor * _scale(name, estimate))
    return estimates


def _within(estimates: dict[str, dict[str, Any]], tolerance: float) -> bool:
    return all(each["error"] <= tolerance * _scale(name, each) for name, each in estimates.items())


def _scale(name: str, estimate: dict[str, Any]) -> float:
    return abs(estimate["value"]) if name == "cost" else 1.0

"""Refinement studies: the observed order, extrapolated value and error of each summary figure."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from femcache.case.contents import list_contents
from femcache.case.states import Axis
from femcache.results.answer import figures_of
from femcache.runs.content import Subject
from femcache.runs.progress import warn
from femcache.runs.studies.study import Point, Study
from femcache.solver.equilibrium.estimate import richardson
from femcache.support.errors import FemcacheWarning, InputError

_SOLVER_TOLERANCE = 1e-7  # the iteration's error must stay below the differences between meshes
_ORDERS = (0.5, 3.0)  # any other is chance, and would not go on


def refine(
    study: Study, coarser: int, finer: int, tolerance: float | None, shares: bool = False
) -> dict[str, Any]:
    """Solve on the case's mesh, on `coarser` ones below it and on up to `finer` above.

    Each mesh has twice the cells along every axis, and twice the steps. With a tolerance, the finer
    ones stop once every estimated error is within it: relative for the cost, else absolute.
    With `shares`, each row also has each direction's share of the cost's error.
    """
    case = study.case
    if case.solver.accuracy:
        raise InputError(
            f"{case.source}: study refine chooses its own meshes. Remove solver.accuracy."
        )
    if case.time.stationary and not case.states.meshed:
        raise InputError(
            f"{case.source}: a stationary game with no continuous axis has no cells or steps to "
            "refine. Use femcache solve."
        )
    if case.mesh.file:  # it has no coarser versions than those of mesh.refine
        missing = max(coarser - case.mesh.refine, 0)
        coarser, finer = coarser - missing, finer + missing
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"--tolerance {tolerance}: give a number between 0 and 1, like 1e-4.")
    if coarser + finer < 2:
        raise InputError("an order takes three meshes. Make --coarser plus --finer 2 or more.")
    shrink, levels = 2**coarser, coarser + 1 + finer
    floor = min(case.solver.tolerance, _SOLVER_TOLERANCE, (tolerance or 1) / 10)
    settings: dict[str, Any] = {"solver.tolerance": floor}
    if case.catalogue and case.catalogue.capacity and tolerance:
        settings["solver.tolerance"] = min(floor, tolerance / 1000)  # the price's is 100 times it
    axes = {f"states.{name}": axis for name, axis in case.states.meshed.items()}
    if case.catalogue:
        # A content may bring an axis of its own, from a fit too, so those are written out.
        contents = list_contents(case) if case.catalogue.fit else case.catalogue.contents
        settings["catalogue.fit"] = None
        settings["catalogue.contents"] = [each.model_dump(exclude_none=True) for each in contents]
        for k, content in enumerate(contents):
            if isinstance(content.popularity, Axis):
                axes[f"catalogue.contents.{k}.popularity"] = content.popularity
    meshed = {} if case.mesh.file else axes
    coarsest = {key: math.ceil(axis.cells / shrink) for key, axis in meshed.items()}
    for key in (key for key, count in coarsest.items() if count < 2):
        raise InputError(
            f"{case.source}: too few cells to halve {coarser} times. Raise {key}.cells."
        )

    def problem(level: int, steps: int) -> Subject:
        cells = {f"{key}.cells": count * 2**level for key, count in coarsest.items()}
        cells |= {"mesh.refine": case.mesh.refine - coarser + level} if case.mesh.file else {}
        refined = case.updated(settings | cells | {"time.steps": steps, "output": {"snapshots": 2}})
        with warnings.catch_warnings():
            if level != coarser:  # only the case's own mesh is the user's choice
                warnings.simplefilter("ignore", FemcacheWarning)
            return study.checked(refined)

    def planned(subject: Subject) -> int:
        return max(each.plan.steps for each in subject.problems.values())

    steps = math.ceil(case.time.steps / shrink)
    if case.catalogue:  # all take the steps of the fastest, so that each one's steps double
        steps = planned(problem(0, steps))
    problem(max(coarser, 2) if tolerance else levels - 1, steps)  # refuse before any work
    rows: list[dict[str, Any]] = []
    point: Point | None = None
    with study.claimed():
        for level in range(levels):
            try:
                current = problem(level, steps)
            except InputError as error:
                if level < 3:
                    raise
                warnings.warn(f"refinement stops here: {error}", FemcacheWarning, stacklevel=2)
                break
            point = study.solve(study.run.job, current, point, shares)
            steps = 2 * planned(current)
            cells = {"refine": current.case.mesh.refine} if case.mesh.file else _cells(current)
            parts = {f"error_{n.lstrip('_')}": share for n, share in point.shares.items() if shares}
            rows.append(cells | point.summary | parts)
            line = "{nodes:>9,} unknowns  cost {cost:.8g}".format(**rows[-1])
            study.run.report(line, len(rows) / levels)
            if level >= 2 and tolerance and _within(_estimates(rows, floor), tolerance):
                break
        estimates = _estimates(rows, floor)
        met = tolerance is None or _within(estimates, tolerance)
        found = study.finish("refine", rows, met, tolerance=tolerance, estimates=estimates)
    warn(case.source, *(point.warnings if point else ()))
    return found


def extrapolate(values: Sequence[float]) -> dict[str, Any]:
    """Richardson's estimate from the last three of a sequence whose mesh size halves.

    Where they do not approach a limit from one side there is no order, and the last change
    stands for the error. That change may be small by chance, as errors in space and time cancel. So
    the error is at least what second order would leave of the change before.
    """
    coarse, middle, fine = values[-3:]
    earlier, later = middle - coarse, fine - middle
    order, change, error = None, 0.0, abs(later)
    if earlier * later > 0 and abs(later) < abs(earlier):
        order = math.log2(earlier / later)
        change = richardson(later, 2, np.clip(order, *_ORDERS))
        error = abs(change)
    error = max(error, abs(richardson(earlier / 4, 2, 2)))
    return {"value": fine, "order": order, "extrapolated": fine + change, "error": error}


def _cells(subject: Subject) -> dict[str, int]:
    """The cells along each axis; for a catalogue, the most that a content has."""
    cells: dict[str, int] = {}
    for problem in subject.problems.values():
        for name, axis in problem.case.states.meshed.items():
            cells[f"{name}_cells"] = max(axis.cells, cells.get(f"{name}_cells", 0))
    return cells


def _estimates(rows: list[dict[str, Any]], floor: float) -> dict[str, dict[str, Any]]:
    """No error is put below `floor`, the tolerance that the iteration stopped at."""
    floor = max(floor, rows[-1].get("price_residual", 0.0))
    estimates = {name: extrapolate([row[name] for row in rows]) for name in figures_of(rows[0])}
    for name, estimate in estimates.items():
        estimate["error"] = max(estimate["error"], floor * _scale(name, estimate))
    return estimates


def _within(estimates: dict[str, dict[str, Any]], tolerance: float) -> bool:
    return all(each["error"] <= tolerance * _scale(name, each) for name, each in estimates.items())


def _scale(name: str, estimate: dict[str, Any]) -> float:
    return abs(estimate["value"]) if name == "cost" else 1.0

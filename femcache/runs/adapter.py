"""From a case to the solver's `Method` and `Settings`, and back."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from femcache.case import Case
from femcache.mesh.grid import Grading, Grid
from femcache.runs.progress import warn
from femcache.support.errors import InputError

if TYPE_CHECKING:  # importing the solver starts MPI, which `femcache mesh` does without
    from femcache.solver.equilibrium.solve import Settings
    from femcache.solver.method import Method, Plan


def grid_of(case: Case) -> Grid:
    """The mesh that a case asks for."""
    mesh, meshed = case.mesh, case.states.meshed
    return Grid(
        cells={name: axis.cells for name, axis in meshed.items()},
        gradings={
            name: Grading(tuple(table.at), table.ratio, table.width)
            for name, axis in meshed.items()
            if (table := axis.grading)
        },
        simplices=mesh.simplices,
        file=None if mesh.file is None else Path(mesh.file),
        refinements=mesh.refine,
        fitted=frozenset(meshed if case.solver.accuracy else meshed.keys() & case._open),
        dual=case.method == "lattice",
    )


def warn_if_left_uniform(case: Case) -> None:
    """For a mesh that is built before any solve, and so cannot follow one."""
    for name in () if case.mesh.file else grid_of(case).adaptive:
        warn(
            case.source,
            f"states.{name} is left uniform, as grading is adaptive only in a solve without "
            "mesh.simplices. Give grading.at instead.",
        )


def method_of(case: Case) -> "Method":
    """The method that a case names, on its own mesh."""
    from femcache.solver.methods import Galerkin, Lattice

    if case.method == "upwind":
        raise InputError(
            f"{case.source}: the upwind scheme is no longer offered, though its results still "
            "open. Solve with Galerkin's scheme, which takes the same meshes: set "
            'solver.method = "galerkin".'
        )
    return (Galerkin if case.method == "galerkin" else Lattice)(
        grid=grid_of(case),
        degree=case.solver.degree,
        steps=case.time.steps,
        sharpness=max((64, *(axis.cells for axis in case.states.meshed.values()))),
        tolerance=case.solver.tolerance,
        options=case.solver.petsc,
        history=case.solver.history,
        times=tuple(case.output.times or ()),
        snapshots=case.output.snapshots,
    )


def settings_of(case: Case) -> "Settings":
    """How far a case wants its solve taken."""
    from femcache.solver.equilibrium.solve import Settings
    from femcache.solver.method import SMOOTHING

    free = [*case._open, SMOOTHING]
    return Settings(**{key: getattr(case.solver, key) for key in Settings._fields[:-1]}, free=free)


def as_solved(case: Case, plan: "Plan") -> Case:
    """A case with the sizes and the tolerance that its solve has chosen."""

    def keys(method: "Method") -> dict[str, Any]:
        cells = {f"states.{name}.cells": count for name, count in method.grid.cells.items()}
        sizes: dict[str, Any] = {"mesh.refine": method.grid.refinements, "time.steps": method.steps}
        for name, (at, ratio, width) in method.grid.gradings.items():
            sizes[f"states.{name}.grading"] = {"at": list(at), "ratio": ratio, "width": width}
        return cells | sizes | {"solver.tolerance": method.tolerance}

    given, grid = keys(method_of(case)), plan.method.grid
    chosen = {key: item for key, item in keys(plan.method).items() if item != given.get(key)}
    for name, axis in () if grid.file else plan.problem.axes.items():
        # With its cells given, only a graded axis still follows its peaks and thresholds.
        if (axis.peaks or axis.thresholds) and name in grid.fitted - grid.gradings.keys():
            chosen[f"states.{name}.grading"] = {"at": [axis.range[0]], "ratio": 1.0}
    return case.updated(chosen) if chosen else case

"""From a case to the solver's two objects, a `Problem` and a `Method`, and back."""

import warnings
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femcache.case import Case
from femcache.mesh.grid import Grading, Grid
from femcache.models import Agent, Model
from femcache.models.agent import ModelAgent, axes_of
from femcache.models.own.agents import StatedAgent
from femcache.problem.definition import Modes, Multiplier, Problem
from femcache.support.errors import FemcacheWarning, InputError

if TYPE_CHECKING:  # importing the solver starts MPI, which `femcache mesh` does without
    from femcache.solver.equilibrium.solve import Settings
    from femcache.solver.method import Method


def problem_of(case: Case, model: Model | Agent) -> Problem:
    """The game that a case states."""
    states, time, affine = case.states, case.time, model if isinstance(model, Model) else None
    modes = {n: Modes(tuple(x.values), tuple(x.initial)) for n, x in states.discrete.items()}
    axes: dict[str, Any] = {**states.frozen, **modes, **axes_of(states, affine)}
    multiplier = None
    if price := case.price:
        size = size_of(case, model)
        multiplier = Multiplier(
            "storage", lambda levels: size * price.means(levels), size * price.final
        )
    return Problem(
        name=case.source,
        states={name: axes[name] for name in states.ranges},
        agent=ModelAgent(model, states) if isinstance(model, Model) else StatedAgent(model),
        horizon=time.horizon,
        discount=time.discount,
        stationary=time.stationary,
        social=case.game.objective == "social",
        multiplier=multiplier,
    )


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
    )


def warn_if_left_uniform(case: Case) -> None:
    """For a mesh that is built before any solve, and so cannot follow one."""
    for name in () if case.mesh.file else grid_of(case).adaptive:
        warnings.warn(
            f"{case.source}: states.{name} is left uniform, as grading is adaptive only in a "
            "solve without mesh.simplices. Give grading.at instead.",
            FemcacheWarning,
            stacklevel=2,
        )


def method_of(case: Case, general: bool = False) -> "Method":
    """The method that a case names, on its own mesh, for an affine or a `general` agent."""
    from femcache.solver.methods import Galerkin, Lattice, SplitLattice

    lattice = SplitLattice if general else Lattice
    return (Galerkin if case.method == "galerkin" else lattice)(
        grid=grid_of(case),
        degree=case.solver.degree,
        steps=case.time.steps,
        tolerance=case.solver.tolerance,
        options=case.solver.petsc,
        history=case.solver.history,
        times=tuple(case.output.times or ()),
        snapshots=case.output.snapshots,
    )


def settings_of(case: Case) -> "Settings":
    """How far a case wants its solve taken."""
    from femcache.solver.equilibrium.solve import Settings

    return Settings(*(getattr(case.solver, key) for key in Settings._fields))


def as_solved(case: Case, method: "Method") -> Case:
    """A case with the sizes and the tolerance that its solve has chosen."""

    def keys(method: "Method") -> dict[str, Any]:
        cells = {f"states.{name}.cells": count for name, count in method.grid.cells.items()}
        sizes = {"mesh.refine": method.grid.refinements, "time.steps": method.steps}
        return cells | sizes | {"solver.tolerance": method.tolerance}

    chosen = dict(keys(method).items() - keys(method_of(case)).items())
    return case.updated(chosen) if chosen else case


def size_of(case: Case, model: Model | Agent) -> float:
    """The space that a whole copy takes: `file_size`, which any case may give, or else 1."""
    size = case.model.get("file_size", getattr(model, "file_size", 1.0))
    if not (isinstance(size, Real) and float(size) > 0):
        raise InputError(
            f"{case.source}: model.file_size: under catalogue.capacity or a price, a content's "
            "size must be one positive number, and no schedule. Give one size for all times."
        )
    return float(size)

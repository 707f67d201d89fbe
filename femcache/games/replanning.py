"""Solving again from wherever the nodes have got to, by a solver that the caller passes in."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.models import Model, State, build_model
from femcache.results import Solution
from femcache.support.errors import FemcacheWarning, InputError

type Solve = Callable[[Case], Solution]
"""Such as `femcache.solve`."""


def require_model[M: Model](case: Case, kind: type[M]) -> M:
    """The model of a case, which must be one content of the kind that a study is about."""
    model, name = build_model(case), kind.__name__.lower()
    if not isinstance(model, kind):
        raise InputError(f"{case.source}: model.name: this study needs the {name} model.")
    if case.catalogue:
        raise InputError(f"{case.source}: this study makes its own contents. Remove [catalogue].")
    if case.time.stationary or case.time.discount:
        raise InputError(
            f"{case.source}: this study adds up the costs of periods. Remove time.stationary and "
            "time.discount."
        )
    return model


def starting_from(case: Case, state: State) -> dict[str, Any]:
    """Overrides that give the initial density the nodes' means and spreads."""
    overrides = {}
    for name, axis in case.states.meshed.items():
        values, (low, high) = getattr(state, name), axis.range
        # The mesh cannot hold a narrower density than two cells.
        std = max(np.std(values), 2 * (high - low) / axis.cells)
        overrides[f"states.{name}.initial"] = {"mean": np.mean(values).clip(low, high), "std": std}
    return overrides


def solved(solve: Solve, case: Case) -> Solution:
    """Solve, and warn where the answer is no equilibrium."""
    unchecked = {"solver.estimate_error": False, "solver.check_stability": False}
    solution = solve(case.updated(unchecked))  # only its policy is read
    if not solution.summary["converged"]:
        warnings.warn(
            f"{case.source}: a solve did not converge, so its policy is not an equilibrium. "
            "Raise solver.max_iterations, or refine states.storage.cells.",
            FemcacheWarning,
            stacklevel=2,
        )
    return solution

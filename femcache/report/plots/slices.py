"""Reducing a field to the one or two axes that a figure shows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from femcache.case import Case
from femcache.errors import InputError, suggest
from femcache.results import Solution
from femcache.results.export.sampling import covered, lattice, sample
from femcache.results.format import FIELDS
from femcache.timeline import lengths_of

WALL = 0.02
"""The share of the storage range, at each end, that counts as the wall."""


class Section(NamedTuple):
    field: str
    times: np.ndarray
    shown: tuple[str, ...]
    points: list[np.ndarray]
    """Along each axis shown."""
    values: np.ndarray
    """By time, and then by each axis shown. Outside the mesh, a density is 0 and the rest NaN."""
    held: dict[str, float]
    """Where the slice lies on the other axes. A marginal holds none."""


def section(
    solution: Solution,
    field: str,
    times: np.ndarray,
    shown: tuple[str, ...],
    state: Mapping[str, float],
) -> Section:
    """A slice of the value or the control, or a marginal of the density.

    An axis that is not shown is held where `state` says. Failing that, the density is integrated
    over it, and the other fields are taken at the population's mean over the whole run.
    """
    if field not in FIELDS:
        raise InputError(f"there is no field {field!r}. {suggest(field, FIELDS)}")
    if not len(times):
        raise InputError("times is empty. Give at least one, or leave it out.")
    free = list(solution.axes)
    for axis in (*shown, *state):
        if axis not in free:
            raise InputError(
                f"{axis!r} is frozen, unknown or given twice. This result has the axes "
                f"{', '.join(solution.axes)}: show or hold each at most once."
            )
        free.remove(axis)
    if field == "density" and len(shown) == 1 and not state:
        along, values = solution.marginal(shown[0], times)
        return Section(field, times, shown, [along], values, {})

    held = dict(state)
    if field != "density":
        crowd = solution.aggregates()
        lengths = lengths_of(crowd["time"])
        held |= {axis: float(np.average(crowd[axis], weights=lengths)) for axis in free}
        free = []
    for axis, place in state.items():
        _require_inside(axis, place, *solution.case.states.meshed[axis].range)
    for time in () if solution.case.time.stationary else times:
        _require_inside("time", time, solution.times[0], solution.times[-1])
    nodes = lattice(solution)
    points = {axis: nodes[axis] for axis in (*shown, *free)}
    cut = points | {axis: np.array([place]) for axis, place in held.items()}
    outside = 0.0 if field == "density" else np.nan
    values = np.where(covered(solution, cut), sample(solution, field, times, cut), outside)
    values = values.reshape(len(times), *map(len, points.values()))
    for axis in reversed(free):
        values = values @ solution._grid.lengths(nodes[axis])
    return Section(field, times, shown, [nodes[axis] for axis in shown], values, held)


def lasting(case: Case, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values by time, along the last axis. Those of a stationary game last for the horizon."""
    if case.time.stationary:
        return np.array([0.0, case.time.horizon]), values.repeat(2, axis=-1)
    return times, values


def off_walls(points: np.ndarray) -> np.ndarray:
    """Which points lie clear of both walls."""
    return np.minimum(points - points[0], points[-1] - points) > WALL * np.ptp(points)


def _require_inside(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} = {value:g} lies outside [{low:g}, {high:g}]. Stay inside it.")

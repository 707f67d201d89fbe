"""Sampling a solution on a product of points, whatever its mesh."""

import math
from collections.abc import Mapping

import numpy as np

from femcache.results.fields import StoredFields
from femcache.results.grid import bracket


def lattice(solution: StoredFields) -> dict[str, np.ndarray]:
    """Points along each axis: the mesh's own if its nodes form a product, else evenly spaced."""
    count, columns = len(solution.points), dict(zip(solution.axes, solution.points.T, strict=True))
    own = {axis: np.unique(column) for axis, column in columns.items()}
    if math.prod(map(len, own.values())) == count:
        return own
    # Finer than the mean spacing, for such meshes are often graded.
    meshed = solution.case.states.meshed
    along = math.ceil((4 * count / (len(solution._modes) or 1)) ** (1 / len(meshed)))
    return own | {axis: np.linspace(own[axis][0], own[axis][-1], along) for axis in meshed}


def thinned(points: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the points, both ends among them."""
    return points[np.linspace(0, len(points) - 1, min(most, len(points))).round().astype(int)]


def sample(
    solution: StoredFields,
    field: str,
    times: np.ndarray,
    points: Mapping[str, np.ndarray],
    outside: float | None = None,
) -> np.ndarray:
    """A field on the product of times and points, with one array axis for each, in that order.

    Where a mesh does not fill its bounding box, the field is `outside`, or without that is carried
    on from the nearest cell.
    """
    state = dict(zip(points, np.meshgrid(*points.values(), indexing="ij"), strict=True))
    name = solution._field_name(field)
    values = np.array([solution._interpolate(name, time, state, True) for time in times])
    if outside is not None:
        covered = solution._grid.holds([state[axis].ravel() for axis in solution.axes])
        values[:, ~covered.reshape(values.shape[1:])] = outside
    return values


def interpolate(knots: np.ndarray, values: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
    """Values given at `knots` along one array axis, at `x` instead."""
    last = np.moveaxis(values, axis, -1)
    mixed = np.asarray(sum(last[..., i] * share for i, share in bracket(knots, x)))
    return np.moveaxis(mixed, -1, axis)

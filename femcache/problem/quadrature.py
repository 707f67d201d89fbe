"""The means of a function over the cells of a grid, by adaptive quadrature.

A cell is split for as long as its middle and its corners disagree. So a jump, a pole or a peak far
narrower than the cells counts for what it is, and not for what the samples happen to hit.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from femcache.problem.graph import Array

_SAMPLES = 2**18  # to begin with, as far as the cells leave a choice: small features against time
_MOST_PARTS = 1024  # of a cell along an axis, likewise
# The error that a part may keep, over the integral, for one row and for many: jumps against time.
_TOLERANCES = 1e-7, 1e-5
_SMOOTH = 0.1  # of a part's values, the most gap between them for which Simpson's rule is trusted
_LOOSER = 30  # times those for each axis beyond two, where a jump crosses far more parts
_FINEST = 1e-13  # of the coordinates: in a narrower part, rounding would give a mere point a mass
_MOST_SAMPLES = 2**24  # at one level, where splitting gives up too
_LEFT = 1e-3  # of the integral: a part that then still holds more is at a pole that has none


def cell_means(
    function: Callable[[dict[Any, np.ndarray]], Array],
    rows: Mapping[Any, np.ndarray],
    borders: Mapping[Any, np.ndarray],
    counts: tuple[int, int],
    integral: float | None = None,
) -> np.ndarray:
    """A function's mean in each cell, or NaN where it seems to have none.

    Args:
        function: Takes its arguments by the keys of `rows` and `borders`.
        rows: The value in each row, of every argument that is not integrated over.
        borders: Those of the cells, along every other.
        counts: The rows, and the cells of one, in a whole table of which this may be a part.
        integral: The size by which errors are judged. By default, each row's own.

    Returns:
        An array by row, and then by cell along each axis.
    """
    axes, count = tuple(range(1, len(borders) + 1)), max(map(len, rows.values()), default=1)
    parts = int(np.clip((_SAMPLES / math.prod(counts)) ** (1 / (len(axes) or 1)), 1, _MOST_PARTS))
    tolerance = min(_TOLERANCES[0] * counts[0], _TOLERANCES[1])
    tolerance *= _LOOSER ** max(len(axes) - 2, 0)
    least = np.full(count, tolerance * (integral or 0.0))
    widths = (np.diff(x).min() / parts / np.abs(x).max() for x in borders.values())
    deepest = math.log(min(widths, default=1.0) / _FINEST, 4)

    def along(lines: list[np.ndarray]) -> list[np.ndarray]:
        return [np.expand_dims(x, axes[:k] + axes[k + 1 :]) for k, x in enumerate(lines)]

    def values(row: np.ndarray, lines: list[np.ndarray]) -> np.ndarray:
        given = {key: np.expand_dims(x[row], axes) for key, x in rows.items()}
        found = function(given | dict(zip(borders, along(lines), strict=True)))
        return np.broadcast_to(found, (len(row), *(x.shape[1] for x in lines)))

    def means(row: np.ndarray, lines: list[np.ndarray], depth: int) -> np.ndarray:
        """Given the row of each of some grids, and along each axis their borders."""
        middle = values(row, [(x[:, 1:] + x[:, :-1]) / 2 for x in lines])
        corners = _finite(values(row, lines))
        for k in axes:
            corners = (corners[*[slice(None)] * k, 1:] + corners[*[slice(None)] * k, :-1]) / 2
        gap, sizes = corners - middle, np.fmin(np.abs(middle), np.abs(corners))
        volumes = math.prod(along([np.diff(x) for x in lines]))
        if integral is None:
            seen = np.bincount(row, (sizes * volumes).sum(axes), count)
            np.maximum(least, tolerance * seen, out=least)
        # Where the function is smooth, Simpson's rule leaves about the square of the gap.
        roughness = np.fmin(np.abs(gap) / sizes / _SMOOTH, 1.0)
        found = middle + gap / 3 * (roughness < 1)
        errors, allowed = np.abs(gap) * roughness * volumes, np.expand_dims(least[row], axes)
        grid, *cell = np.nonzero(~(errors <= allowed))
        if depth >= deepest or len(grid) * 5 ** len(axes) > _MOST_SAMPLES:
            slight = np.minimum(errors, np.abs(middle) * volumes) <= _LEFT * allowed / tolerance
            return np.where(slight, found, np.nan)
        if len(grid) and axes:
            ends = (np.broadcast_to(x, (len(row), x.shape[1])) for x in lines)
            split = [_cut(x[grid, [k, k + 1]].T, 4) for x, k in zip(ends, cell, strict=True)]
            found[grid, *cell] = means(row[grid], split, depth + 1).mean(axes)
        return np.asarray(found)

    with np.errstate(all="ignore"):
        found = means(np.arange(count), [_cut(x[None], parts) for x in borders.values()], 0)
    shape = (size for x in borders.values() for size in (len(x) - 1, parts))
    return np.asarray(found.reshape(count, *shape).mean(tuple(2 * k for k in axes)))


def _cut(borders: np.ndarray, parts: int) -> np.ndarray:
    """Rows of borders, with each cell in so many equal parts."""
    starts = borders[:, :-1, None] + np.diff(borders)[..., None] * np.arange(parts) / parts
    return np.hstack([starts.reshape(len(borders), -1), borders[:, -1:]])


def _finite(values: np.ndarray) -> np.ndarray:
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)

"""Time levels that land on the times at which a model's parameters jump or bend."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np


def time_levels(horizon: float, steps: int, knots: Iterable[float]) -> np.ndarray:
    """Levels at most horizon / steps apart, evenly spaced from each knot to the next."""
    ends, least = [0.0], 1e-12 * horizon
    for knot in sorted(knots):
        if ends[-1] + least < knot < horizon - least:
            ends.append(knot)
    spans = (
        np.linspace(start, stop, int(np.ceil(steps * (stop - start) / horizon * (1 - 1e-9))) + 1)
        for start, stop in pairwise([*ends, horizon])
    )
    return np.concatenate([[0.0], *(span[1:] for span in spans)])


def middles(levels: np.ndarray) -> np.ndarray:
    """The middle of each step."""
    return (levels[:-1] + levels[1:]) / 2


def horizon_of(midpoints: np.ndarray) -> float:
    """Where steps end that start at 0 and have these middles."""
    return 2 * float(np.diff(midpoints, prepend=0.0)[::-2].sum())


def interpolate(
    wanted: np.ndarray, times: np.ndarray, values: np.ndarray, knots: Iterable[float]
) -> np.ndarray:
    """Linear interpolation that mixes no values from the two sides of a knot."""
    knots = sorted(knots)
    if knots:
        spans, own = (np.searchsorted(knots, t, side="right") for t in (times, wanted))
        first, stop = (np.searchsorted(spans, own, side=side) for side in ("left", "right"))
        within = np.clip(wanted, times[first.clip(max=len(times) - 1)], times[stop - 1])
        wanted = np.where(stop > first, within, wanted)
    return np.interp(wanted, times, values)

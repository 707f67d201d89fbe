"""Time levels that land on the times at which an agent's formulas jump or bend."""

from collections.abc import Callable, Iterable

import numpy as np

from femcache.problem.fields import along
from femcache.problem.graph import Array

_RAMP_SHARE = 0.25  # of the steps, shared out by how much a parameter changes


def time_levels(
    horizon: float,
    steps: int,
    knots: Iterable[float],
    ramps: Iterable[Callable[[np.ndarray], np.ndarray]] = (),
) -> np.ndarray:
    """Levels at most horizon / steps apart, evenly spaced from each knot to the next.

    Args:
        ramps: Parameters that are linear between the knots. Where one is steep the levels are
            closer, so that a brief ramp too is refined as `steps` grows.
    """
    ends, least = [0.0], 1e-12 * horizon
    for knot in sorted(knots):
        if ends[-1] + least < knot < horizon - least:
            ends.append(knot)
    ends.append(horizon)
    shares = np.diff(ends) / horizon
    for ramp in ramps:
        changes = np.abs(np.diff(ramp(np.array(ends))))
        shares = np.maximum(shares, _RAMP_SHARE * changes / (changes.sum() or 1.0))
    counts = np.ceil(steps * shares * (1 - 1e-9)).astype(int)
    spans = map(np.linspace, ends, ends[1:], counts + 1)
    return np.concatenate([[0.0], *(span[1:] for span in spans)])


def middles(levels: np.ndarray) -> np.ndarray:
    """The middle of each step."""
    return (levels[:-1] + levels[1:]) / 2


def equalised(lengths: np.ndarray) -> np.ndarray:
    """The lengths of some steps, where neighbours that differ by rounding have become equal."""
    changed = np.abs(np.diff(lengths, prepend=np.inf)) > 1e-14 * lengths.sum()
    run = np.cumsum(changed) - 1
    return np.asarray((np.bincount(run, lengths) / np.bincount(run))[run])


def at_horizon(levels: np.ndarray, values: np.ndarray) -> Array:
    """What is known in the middle of each step, extrapolated from the last two to the end."""
    times = middles(levels[-3:])
    ahead = (levels[-1] - times[-1]) / (np.ptp(times) or np.inf)
    return values[-1] + ahead * (values[-1] - values[-2:][0])


def lengths_of(midpoints: np.ndarray) -> np.ndarray:
    """The lengths of the steps that start at 0 and have these middles."""
    signs = (-1.0) ** np.arange(len(midpoints))
    return np.asarray(2 * signs * np.cumsum(signs * np.diff(midpoints, prepend=0.0)))


def horizon_of(midpoints: np.ndarray) -> float:
    """Where those steps end."""
    return float(midpoints[-1] + lengths_of(midpoints)[-1] / 2)


def interpolate(
    wanted: np.ndarray, times: np.ndarray, values: np.ndarray, knots: Iterable[float]
) -> np.ndarray:
    """Linear interpolation along the first array axis that never mixes the sides of a knot."""
    knots = sorted(knots)
    if knots:
        spans, own = (np.searchsorted(knots, t, side="right") for t in (times, wanted))
        first, stop = (np.searchsorted(spans, own, side=side) for side in ("left", "right"))
        within = np.clip(wanted, times[first.clip(max=len(times) - 1)], times[stop - 1])
        wanted = np.where(stop > first, within, wanted)
    if np.ndim(values) == 1:
        return np.interp(wanted, times, values)
    return along(values, np.interp(wanted, times, np.arange(len(times))))


def extrapolate(
    wanted: np.ndarray, times: np.ndarray, values: np.ndarray, knots: Iterable[float]
) -> np.ndarray:
    """As `interpolate`, but the first and last lines between two knots go on to those knots."""
    times, values, knots = np.asarray(times), np.asarray(values), sorted(knots)
    spans, own = (np.searchsorted(knots, t, side="right") for t in (times, wanted))
    first, stop = (np.searchsorted(spans, own, side=side) for side in ("left", "right"))
    after = np.clip(np.searchsorted(times, wanted), first + 1, stop - 1).clip(0)
    before = np.maximum(after - 1, first).clip(max=after)
    lengths = np.where(after > before, times[after] - times[before], np.inf)
    changes = (wanted - times[after]) * (values[after] - values[before]).T / lengths
    return np.asarray(values[after] + changes.T)

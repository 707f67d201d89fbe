"""The control as a small table of bytes, which docs/viewing.md specifies."""

import base64
import functools
import json
import math
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from femcache.mesh.grid import dual_lengths
from femcache.results import Solution
from femcache.results.grid import box_grid
from femcache.results.sampling import interpolate, lattice, sample, thinned
from femcache.support.errors import FemcacheWarning, InputError

TOLERANCE = 0.005

_TOP = 255
_ROUNDING = 0.002  # half a step of one byte, as a share of the control's range
_MOST_SAMPLES = 8_000_000

type Knots = dict[str, np.ndarray]


def require_tolerance(tolerance: float) -> None:
    if not _ROUNDING <= tolerance <= 1:
        raise InputError(
            f"--tolerance {tolerance:g} is a share of the control's range, held in one byte. Give "
            f"a number from {_ROUNDING} to 1; the CSV and VTU files hold the exact control."
        )


def write_policy_table(
    solution: Solution, path: Path, tolerance: float, field: str = "control"
) -> dict[str, Any]:
    """Write the table, and return its size and its errors in the control's units."""
    stored = solution.field(field)
    low, high = float(stored.min()), float(stored.max())
    step, allowed = (high - low) / _TOP or 1.0, tolerance * (high - low)
    for knots, control in _fits(solution, field, allowed):
        codes = np.rint((control - low) / step).astype(np.uint8)
        errors = _errors(solution, field, knots, low + step * codes)
        if max(errors["rms"], errors["population_rms"]) <= allowed:
            break
    else:
        message = (
            f"{solution.path}: a table on a product of knots cannot follow this mesh to the "
            f"tolerance of {tolerance:g}. Its errors are reported as measured."
        )
        warnings.warn(message, FemcacheWarning, stacklevel=2)
    table = {
        "format": "femcache-policy-1",
        "model": Path(str(solution.case.model["name"])).name,
        "case_hash": solution.provenance["case_hash"],
        "converged": solution.summary["converged"],
        "frozen": solution.case.states.frozen,
        "error": errors,
        "axes": [{"name": name, "knots": points.tolist()} for name, points in knots.items()],
        "low": low,
        "high": high,
        "codes": base64.b64encode(zlib.compress(codes.tobytes(), 9)).decode(),
    }
    path.write_text(json.dumps(table, separators=(",", ":")) + "\n")
    return {
        "bytes": path.stat().st_size,
        "full_bytes": stored.nbytes,
        "knots": {name: len(points) for name, points in knots.items()},
        "range": [low, high],
        "error": errors,
    }


def _fits(solution: Solution, field: str, allowed: float) -> Iterator[tuple[Knots, np.ndarray]]:
    """Ever more knots, and the control there. The first choice nearly always serves."""
    candidates = _candidates(solution)
    times, *points = candidates.values()
    states = dict(zip(solution.axes, points, strict=True))
    control = sample(solution, field, times, states)
    volumes = functools.reduce(np.multiply.outer, map(_shares, candidates.values()))
    masses = volumes * sample(solution, "density", times, states).clip(0)
    weights = volumes + masses / masses.sum()
    for share in (1, 0.7, 0.5):
        each = (share * allowed) ** 2 / control.ndim  # the axes' errors nearly add in squares
        kept = [_thin(x, control, weights, k, each) for k, x in enumerate(candidates.values())]
        knots = {name: x[rows] for (name, x), rows in zip(candidates.items(), kept, strict=True)}
        yield knots, control[np.ix_(*kept)]


def _candidates(solution: Solution) -> Knots:
    """The stored times and the mesh's points, or as many of them as fit in little memory."""
    candidates = {"time": solution.times, **lattice(solution)}
    while math.prod(map(len, candidates.values())) > _MOST_SAMPLES:
        name = max(candidates, key=lambda name: len(candidates[name]))
        candidates[name] = thinned(candidates[name], len(candidates[name]) // 2 + 1)
    return candidates


def _shares(points: np.ndarray) -> np.ndarray:
    return dual_lengths(points) / np.ptp(points) if len(points) > 1 else np.ones(1)


def _thin(
    x: np.ndarray, values: np.ndarray, weights: np.ndarray, axis: int, allowed: float
) -> list[int]:
    """The points to keep along one axis, for a weighted squared error of at most `allowed`.

    As in the Douglas–Peucker rule, the worst interval is split at its worst point.
    """
    values, weights = (np.moveaxis(a, axis, 0).reshape(len(x), -1) for a in (values, weights))

    def interval(first: int, last: int) -> tuple[float, int, int, int]:
        ends, inner = [first, last], slice(first + 1, last)
        if last - first < 2:
            return 0.0, first, first, last
        squares = (interpolate(x[ends], values[ends], x[inner], 0) - values[inner]) ** 2
        worst = first + 1 + int(squares.sum(axis=1).argmax())
        return float(np.sum(weights[inner] * squares)), first, worst, last

    intervals = [interval(0, len(x) - 1)]
    while sum(error for error, *_ in intervals) > allowed:
        intervals.sort()
        _, first, worst, last = intervals.pop()
        intervals += [interval(first, worst), interval(worst, last)]
    return sorted({0, *(last for *_, last in intervals)})


def _errors(solution: Solution, field: str, knots: Knots, control: np.ndarray) -> dict[str, float]:
    """A table against the stored control, at every node of the mesh and every stored time."""
    times, *points = knots.values()
    # A product grid counts its first axis fastest, and the table its last.
    stencil = box_grid(points[::-1]).locate(list(solution.points.T[::-1]), True)
    volumes = solution._grid.volumes
    largest, squares = 0.0, []
    for row, time in enumerate(solution.times):
        now = interpolate(times, control, np.array([time]), 0).ravel()
        error = sum(now[node] * weight for node, weight in stencil) - solution.field(field)[row]
        masses = volumes * solution.field("density")[row].clip(0)
        squares.append([w @ error**2 / (w.sum() or 1.0) for w in (volumes, masses)])
        largest = max(largest, float(np.abs(error).max()))
    rms, population = np.sqrt(_shares(solution.times) @ squares).tolist()
    return {"max": largest, "rms": rms, "population_rms": population}

"""The control as a small table of bytes, which docs/viewing.md specifies."""

import base64
import functools
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from femcache.errors import InputError
from femcache.mesh.spacing import dual_lengths
from femcache.results import Solution
from femcache.results.export_lattice import interpolate, lattice, sample, thinned
from femcache.results.grid import ProductGrid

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


def write_policy_table(solution: Solution, path: Path, tolerance: float) -> dict[str, Any]:
    """Write the table, and return its size and its errors in the control's units."""
    stored = solution.field("control")
    low, high = float(stored.min()), float(stored.max())
    knots, control, errors = _fit(solution, low, high, tolerance * (high - low))
    errors["max"] = _largest_error(solution, knots, control)
    codes = np.rint((control - low) * _TOP / (high - low or 1)).astype(np.uint8)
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
        "codes": base64.b64encode(codes.tobytes()).decode(),
    }
    path.write_text(json.dumps(table, separators=(",", ":")) + "\n")
    return {
        "bytes": path.stat().st_size,
        "full_bytes": stored.nbytes,
        "knots": {name: len(points) for name, points in knots.items()},
        "range": [low, high],
        "error": errors,
    }


def _fit(
    solution: Solution, low: float, high: float, allowed: float
) -> tuple[Knots, np.ndarray, dict[str, float]]:
    """Knots, the rounded control there, and its RMS errors over the states and the population."""
    candidates = _candidates(solution)
    times, *points = candidates.values()
    states = dict(zip(solution.axes, points, strict=True))
    exact = sample(solution, "control", times, states)
    volumes = functools.reduce(np.multiply.outer, map(_shares, candidates.values()))
    masses = volumes * sample(solution, "density", times, states).clip(0)
    weights = {"rms": volumes, "population_rms": masses / masses.sum()}
    both, step = volumes + weights["population_rms"], (high - low) / _TOP or 1.0

    # The axes' errors nearly add in squares. Where they add up worse, try again with less each.
    for share in (1, 0.7, 0.5, 0.25, 0):
        each = (share * allowed) ** 2 / exact.ndim
        kept = [_thin(x, exact, both, k, each) for k, x in enumerate(candidates.values())]
        table = fitted = low + step * np.rint((exact[np.ix_(*kept)] - low) / step)
        for k, x in enumerate(candidates.values()):
            fitted = interpolate(x[kept[k]], fitted, x, k)
        errors = {key: math.sqrt(np.sum(w * (fitted - exact) ** 2)) for key, w in weights.items()}
        if max(errors.values()) <= allowed:
            break
    knots = {name: x[rows] for (name, x), rows in zip(candidates.items(), kept, strict=True)}
    return knots, table, errors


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


def _largest_error(solution: Solution, knots: Knots, control: np.ndarray) -> float:
    """Over every node of the mesh at every stored time."""
    times, *points = knots.values()
    # A product grid counts its first axis fastest, and the table its last.
    stencil = ProductGrid(points[::-1]).locate(list(solution.points.T[::-1]), True)
    rows, largest = control.reshape(len(times), -1), 0.0
    for time, exact in zip(solution.times, solution.field("control"), strict=True):
        row = interpolate(times, rows, np.array([time]), 0)[0]
        largest = max(largest, np.abs(sum(row[i] * w for i, w in stencil) - exact).max())
    return float(largest)

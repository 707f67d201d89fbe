"""The loops over cells that NumPy would do slowly. They serve every element and every agent."""

import functools
from typing import Any

import numpy as np

from femcache.support.jit import compile_kernel

_FIELD, _INDICES = "f8[:, ::1]", "i4[:, ::1]"


def add_at(sums: np.ndarray, places: np.ndarray, terms: np.ndarray) -> None:
    """`numpy.add.at`, for tables of places and terms."""
    _add_at_kernel()(sums, places, np.ascontiguousarray(terms))


@functools.cache
def _add_at_kernel() -> Any:
    def add(sums: Any, places: Any, terms: Any) -> None:
        for cell in range(places.shape[0]):
            for k in range(places.shape[1]):
                sums[np.uint32(places[cell, k])] += terms[cell, k]

    return compile_kernel(add, f"void(f8[::1], {_INDICES}, {_FIELD})")


@functools.cache
def cancelling_kernel() -> Any:
    """One pass of `Limiter.cancelled`, on the Bernstein coefficients of some densities.

    Each cell pays for its negative coefficients from its positive ones, and spreads evenly what it
    cannot pay. It adds the resulting masses to `masses`, and its negative ones to `work[0]`.
    """

    def cancel(coefficients: Any, nodes: Any, volumes: Any, masses: Any, work: Any) -> None:
        lanes, lacking, held, positive = coefficients.shape[1], work[0], work[1], work[2]
        for cell in range(nodes.shape[0]):
            size = 0.0
            for lane in range(lanes):
                held[lane] = positive[lane] = 0.0
            for k in range(nodes.shape[1]):
                node, volume = np.uint32(nodes[cell, k]), volumes[cell, k]
                size += volume
                for lane in range(lanes):
                    coefficient = coefficients[node, lane]
                    held[lane] += volume * coefficient
                    positive[lane] += volume * max(coefficient, 0.0)
            kept, spread, per_size = positive, held, 1 / size
            for lane in range(lanes):
                mass, surplus = held[lane], positive[lane]
                lacking[lane] += surplus - mass
                kept[lane] = max(mass, 0.0) / (surplus + 1e-300)
                spread[lane] = min(mass, 0.0) * per_size
            for k in range(nodes.shape[1]):
                node, volume = np.uint32(nodes[cell, k]), volumes[cell, k]
                for lane in range(lanes):
                    left = max(coefficients[node, lane], 0.0) * kept[lane]
                    masses[node, lane] += volume * (left + spread[lane])

    return compile_kernel(cancel, f"void({_FIELD}, {_INDICES}, {_FIELD}, {_FIELD}, {_FIELD})")

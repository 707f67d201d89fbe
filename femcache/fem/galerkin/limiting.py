"""Keeping stored fields within their bounds, through their coefficients in Bernstein's basis.

A polynomial that follows a jump overshoots. The solve is left to do so, since that is what keeps
its means accurate; only the fields that are stored are limited.
"""

import numpy as np

from femcache.fem.galerkin.geometry.averaging import Averaging
from femcache.fem.galerkin.geometry.domain import Domain

_SLIGHT = 1e-3  # a density with less negative mass is left as it is
_PASSES = 200  # which carry a deficit across about six cells


class Limiter:
    """Fields include the ghosts."""

    def __init__(self, domain: Domain, averaging: Averaging) -> None:
        self._domain, local = domain, domain.local
        self._nodes, self._volumes, self._joined = (
            averaging.nodes,
            averaging.volumes,
            averaging.joined,
        )
        self._basis = local.element.bernstein
        self._inverse = np.linalg.inv(self._basis)
        # A density that oscillates is negative in parts of cells, which takes many points to see.
        count = 2 * local.element.degree + 4 - local.element.dimension
        parts = list(local.samples(count, np.arange(domain.cells)))
        self._weights = np.concatenate([part.weights for part in parts])
        self._at_points = parts[0].basis.T

    def negative_mass(self, density: np.ndarray) -> float:
        values = density[self._nodes] @ self._at_points
        return self._domain.total(self._weights * np.maximum(-values, 0.0))

    def clipped(self, field: np.ndarray, low: float, high: float) -> np.ndarray:
        """A field that lies within some bounds everywhere, not only at its nodes."""
        coefficients = (field[self._nodes] @ self._inverse.T).clip(low, high)
        return self._joined(coefficients @ self._basis.T).clip(low, high)

    def cancelled(self, density: np.ndarray) -> np.ndarray:
        """A density whose negative parts are paid from the positive ones nearby. Mass is kept.

        A deficit that finds nothing within a few cells stays, as a sign of a coarse mesh.
        """
        if self.negative_mass(density) < _SLIGHT:
            return density
        coefficients, sizes = density[self._nodes] @ self._inverse.T, self._volumes.sum(axis=1)
        for _ in range(_PASSES):
            held = np.einsum("cn,cn->c", coefficients, self._volumes)
            kept = np.maximum(coefficients, 0.0)
            positive = np.einsum("cn,cn->c", kept, self._volumes)
            if self._domain.total(positive - held) < _SLIGHT:
                break
            kept *= (np.maximum(held, 0.0) / (positive + 1e-300))[:, None]
            coefficients = self._joined(kept + (np.minimum(held, 0.0) / sizes)[:, None])[
                self._nodes
            ]
        return self._joined(coefficients @ self._basis.T)

"""The implicit step along a short axis, as one product with a small dense matrix.

That is several times as fast as solving the axis's many tridiagonal systems, in which each row
waits for the one before.
"""

import functools

import numpy as np
from scipy.linalg import expm

MOST_NODES = 100
"""Along a longer axis, the product is the slower."""

_NEGLIGIBLE = 1e-30  # smaller entries would make subnormal products, which are slow


class DensePropagator:
    """As `Propagator`, for the generator of one axis whose nodes lie `stride` apart in a field."""

    def __init__(self, generator: np.ndarray, stride: int, size: int) -> None:
        count = len(generator)
        self._scratch = np.empty((size // (count * stride), count, stride))
        self._matrix = functools.lru_cache(8)(functools.partial(_step_matrix, generator))

    def advance(self, field: np.ndarray, dt: float, adjoint: bool) -> None:
        matrix, scratch = self._matrix(dt).T if adjoint else self._matrix(dt), self._scratch
        lines = field.reshape(scratch.shape)
        if scratch.shape[2] == 1:
            np.matmul(lines[..., 0], matrix.T, out=scratch[..., 0])
        else:
            np.matmul(matrix, lines, out=scratch)
        np.copyto(lines, scratch)

    def destroy(self) -> None:
        """There is nothing of PETSc's to free."""


def _step_matrix(generator: np.ndarray, dt: float) -> np.ndarray:
    """Crank-Nicolson's matrix where none of its entries is negative, and else the exact one."""
    identity, half = np.eye(len(generator)), dt / 2 * generator
    if half.diagonal().min() >= -1:
        matrix = np.linalg.solve(identity - half, identity + half)
    else:
        matrix = expm(dt * generator)
    matrix[matrix < _NEGLIGIBLE] = 0.0
    return np.asarray(matrix / matrix.sum(axis=1, keepdims=True))

"""Newton's matrix applied to a vector, without assembling it.

Assembly takes as long as 40 to 100 products with the matrix, and a solve needs fewer than 10. So
the term that changes is applied from the form's own quadrature points, and assembled only to
renew the preconditioner.
"""

from typing import Any

import numpy as np
from scipy import sparse

from femcache.fem.galerkin.geometry.domain import Domain
from femcache.fem.galerkin.geometry.points import Points, Walls


class Action:
    """The context of a PETSc matrix: `fixed`, less the derivative of the form's control term."""

    def __init__(self, domain: Domain, cells: Points, walls: Walls, fixed: Any) -> None:
        self._domain, self._cells, self._walls, self._fixed = domain, cells, walls, fixed
        self._values = sparse.vstack([cells.values, walls.values], format="csr")
        self._slopes = sparse.vstack([cells.slopes, walls.slopes], format="csr")
        self._from_values, self._from_slopes = self._values.T, self._slopes.T
        self._weights = np.append(cells.weights, walls.weights)
        self._normals = np.append(0 * cells.weights, walls.normals)
        self._inside = len(cells.weights)

    def damp(self, viscosity: np.ndarray) -> None:
        """Take the viscosity. By parts, it also adds to the drift."""
        at_points, inside = self._values @ viscosity, self._inside
        self._viscous = self._weights * at_points
        self._viscous[inside:] = 0.0
        self._by_parts = self._normals * at_points
        self._by_parts[:inside] = -self._cells.weights * (self._cells.slopes @ viscosity)

    def update(self) -> None:
        """Take the drift that the form now has."""
        drift = np.append(self._cells.drifts, self._walls.drifts)
        self._drift = self._weights * drift + self._by_parts

    def mult(self, _: Any, vector: Any, out: Any) -> None:
        slopes = self._slopes @ self._domain.with_ghosts(vector.array_r)
        terms = self._from_slopes @ (self._viscous * slopes)
        terms -= self._from_values @ (self._drift * slopes)
        self._fixed.mult(vector, out)
        out.array[:] += self._domain.from_ghosts(terms)

    def multTranspose(self, _: Any, vector: Any, out: Any) -> None:
        field = self._domain.with_ghosts(vector.array_r)
        fluxes = self._viscous * (self._slopes @ field) - self._drift * (self._values @ field)
        self._fixed.multTranspose(vector, out)
        out.array[:] += self._domain.from_ghosts(self._from_slopes @ fluxes)

"""Continuous fields from quantities that each cell has for itself."""

import numpy as np

from femcache.fem.galerkin.geometry.domain import Domain


class Averaging:
    """Fields include the ghosts. An array by cell has a row for each owned cell.

    Attributes:
        nodes: The nodes of each cell.
        volumes: The integral over each cell of each of Bernstein's polynomials. Unlike those of
            Lagrange's, they are all positive.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain, local, element = domain, domain.local, domain.local.element
        self.nodes, self._corners = local.elements[: domain.cells], local.corners[: domain.cells]
        parts = local.samples(element.degree + 1, np.arange(domain.cells))
        self.volumes = np.vstack([part.weights @ part.basis for part in parts]) @ element.bernstein
        self._totals = domain.summed(self.volumes)
        self._gradients = element.gradients(element.nodes).transpose(2, 1, 0).copy()
        jacobians = local.jacobians(element.nodes, slice(domain.cells))
        self._along_storage = np.linalg.inv(jacobians)[..., -1].transpose(2, 0, 1).copy()
        self._linear = element.linear.basis(element.nodes).T

    def joined(self, by_cell: np.ndarray) -> np.ndarray:
        """At each node, the mean of what its cells give it."""
        return self._domain.summed(by_cell * self.volumes) / self._totals

    def slopes(self, value: np.ndarray) -> np.ndarray:
        """A field's derivative along storage, made continuous."""
        return self.joined((value[self.nodes] @ self._gradients * self._along_storage).sum(axis=0))

    def blurred(self, numbers: np.ndarray) -> np.ndarray:
        """A field of degree 1 from a number for each cell. It stays within their range."""
        field = self.joined(numbers[:, None])
        if self._linear.shape[0] == self._linear.shape[1]:
            return field
        return self.joined(field[self._corners] @ self._linear)

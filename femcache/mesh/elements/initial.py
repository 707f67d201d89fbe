"""The initial density on a mesh of elements."""

import numpy as np

from femcache.case import Case
from femcache.case.states import Axis
from femcache.mesh.elements.locate import ElementLocator
from femcache.mesh.elements.mesh import ElementMesh
from femcache.mesh.initial import normalised

_REACH = 8.0  # deviations beyond which a normal density is taken to be 0
_WIDEST = 5.0  # deviations that a cell may span for Gauss's rule to see the density
_SAMPLES = 2**18


def initial_loads(mesh: ElementMesh, case: Case) -> np.ndarray:
    """The integral of each basis function against the initial density. They sum to 1."""
    axes = list(case.states.meshed.values())
    mean, std = np.transpose([(axis.initial.mean, axis.initial.std) for axis in axes])
    corners = (mesh.points[mesh.corners] - mean) / std
    low, high = corners.min(axis=1), corners.max(axis=1)
    distances = np.linalg.norm(np.maximum(np.maximum(low, -high), 0), axis=1)
    widest = (high - low)[distances < 4].max(initial=0)

    loads = np.zeros(len(mesh.points))
    if widest <= _WIDEST:
        count = mesh.element.degree + 3 + int(1.5 * widest)
        for part in mesh.samples(count, np.flatnonzero(distances < _REACH)):
            masses = part.weights * np.exp(-0.5 * (((part.points - mean) / std) ** 2).sum(axis=2))
            np.add.at(loads, part.elements, masses @ part.basis)
        return normalised(loads, case)

    # The cells' own points would miss so narrow a peak, so the points follow the density.
    wanted = np.maximum(32, 128 / np.median((high - low)[distances < 4], axis=0))
    counts = wanted * (_SAMPLES / wanted.prod()) ** (1 / len(axes))
    places, weights = zip(*map(_along, axes, counts.clip(32, 4096).astype(int)), strict=True)
    points = np.stack(np.meshgrid(*places), axis=-1).reshape(-1, len(axes))
    nodes, basis, inside = ElementLocator(mesh)(points)
    masses = np.prod(np.meshgrid(*weights), axis=0).ravel() * inside
    np.add.at(loads, nodes, masses[:, None] * basis)
    return normalised(loads, case)


def _along(axis: Axis, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About so many points of a composite Gauss rule on the density, and their masses."""
    mean, std = axis.initial.mean, axis.initial.std
    low, high = max(mean - 6.5 * std, axis.range[0]), min(mean + 6.5 * std, axis.range[1])
    edges = np.linspace(low, high, count // 4 + 1)
    x, w = np.polynomial.legendre.leggauss(4)
    places = (edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2).ravel()
    return places, np.tile(w, count // 4) * np.exp(-0.5 * ((places - mean) / std) ** 2)

"""The initial density on a simplicial mesh."""

import numpy as np
from scipy.special import ndtr, ndtri

from femcache.case import Case
from femcache.case.states import Axis
from femcache.errors import InputError
from femcache.mesh.geometry import extents, lumped_masses
from femcache.mesh.locate import Locator
from femcache.mesh.simplices import SimplexMesh

_SAMPLES = 2**16


def initial_masses(mesh: SimplexMesh, case: Case) -> np.ndarray:
    """Nodal masses of the product of normals, cut to the mesh. They sum to 1."""
    axes = list(case.states.meshed.values())
    mean, std = np.transpose([(axis.initial.mean, axis.initial.std) for axis in axes])
    distances = (((mesh.points - mean) / std) ** 2).sum(axis=1)
    nearest = mesh.cells[(mesh.cells == distances.argmin()).any(axis=1)]
    if np.all(std >= 0.6 * extents(mesh.points, nearest).mean(axis=0)) and distances.min() < 16:
        masses = lumped_masses(mesh.points, mesh.cells) * np.exp(-0.5 * distances)
    else:
        masses = _projected(mesh, axes)
    return normalised(masses, case)


def normalised(masses: np.ndarray, case: Case) -> np.ndarray:
    """The initial masses over their sum, unless the density has missed the mesh."""
    if not masses.any():
        raise InputError(
            f"{case.source}: the initial density lies outside the mesh {case.mesh.file}. "
            "Move the initial means of the states inside it."
        )
    return masses / masses.sum()


def _projected(mesh: SimplexMesh, axes: list[Axis]) -> np.ndarray:
    """Share equally likely points among the corners of their cells.

    The nodes would miss so narrow a peak, and this keeps at least its mean.
    """
    count = round(_SAMPLES ** (1 / len(axes)))
    quantiles = []
    for axis in axes:
        mean, std = axis.initial.mean, axis.initial.std
        low, high = ndtr((np.array(axis.range) - mean) / std)
        quantiles.append(mean + std * ndtri(low + (high - low) * (np.arange(count) + 0.5) / count))
    points = np.stack(np.meshgrid(*quantiles), axis=-1).reshape(-1, len(axes))
    cells, shares, inside = Locator(mesh.points, mesh.cells)(points)
    return np.bincount(mesh.cells[cells[inside]].ravel(), shares[inside].ravel(), len(mesh.points))

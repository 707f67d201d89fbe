"""The forms of the motion that no control affects. Vertex quadrature lumps the mass matrix."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from femcache.case.states import Axis, Reverting
from femcache.fem import compat
from femcache.fem.jit import compile_form

_VERTICES = {"quadrature_rule": "vertex", "quadrature_degree": 1}


def generator_form(space: Any, axes: list[Axis]) -> Any:
    """∫ (b · ∇u) w − ½ Σ σ² ∂u ∂w, with b = reversion (mean − x). Reflection is natural."""
    mesh = space.mesh
    u, w, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    # As constants, the parameters leave one compiled form to serve every case.
    values = [
        (axis.reversion, axis.mean, axis.volatility)
        if isinstance(axis, Reverting)
        else (0.0, 0.0, axis.volatility)
        for axis in axes
    ]
    reversion, mean, volatility = (
        fem.Constant(mesh, np.array(v)) for v in zip(*values, strict=True)
    )
    integrand = sum(
        reversion[k] * (mean[k] - x[k]) * u.dx(k) * w - volatility[k] ** 2 / 2 * u.dx(k) * w.dx(k)
        for k in range(len(axes))
    )
    return compile_form(integrand * ufl.dx(metadata=_VERTICES))


def input_numbers(space: Any) -> np.ndarray:
    """For each local row of an assembled form, the number of its node in the mesh's input."""
    dofs, geometry = space.dofmap.index_map, space.mesh.geometry
    numbers = np.empty(dofs.size_local + dofs.num_ghosts, dtype=PETSc.IntType)
    numbers[space.dofmap.list] = geometry.input_global_indices[compat.geometry_nodes(space.mesh)]
    return numbers

"""The forms of the motion that no control affects. Vertex quadrature lumps the mass matrix."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from femcache.fem import compat
from femcache.fem.forms import compile_form

_VERTICES = {"quadrature_rule": "vertex", "quadrature_degree": 1}


def generator_form(space: Any, drift: np.ndarray, diffusion: np.ndarray) -> Any:
    """∫ (drift · ∇u) w − Σ diffusion ∂u ∂w, with one number for each axis. Reflection is natural.

    A row is the generator at its node, so it can be scaled by coefficients that vary.
    """
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    # As constants, the parameters leave one compiled form to serve every case.
    b, d = (fem.Constant(space.mesh, np.array(each, float)) for each in (drift, diffusion))
    integrand = sum((b[k] * w - d[k] * w.dx(k)) * u.dx(k) for k in range(len(drift)))
    return compile_form(integrand * ufl.dx(metadata=_VERTICES))


def input_numbers(space: Any) -> np.ndarray:
    """For each local row of an assembled form, the number of its node in the mesh's input."""
    dofs, geometry = space.dofmap.index_map, space.mesh.geometry
    numbers = np.empty(dofs.size_local + dofs.num_ghosts, dtype=PETSc.IntType)
    numbers[space.dofmap.list] = geometry.input_global_indices[compat.geometry_nodes(space.mesh)]
    return numbers

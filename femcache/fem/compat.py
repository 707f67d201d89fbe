"""The software that an answer depends on, and every call that differs in DOLFINx 0.9 to 0.11."""

import functools
import importlib.metadata
import platform
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import common, fem, jit, mesh
from petsc4py import PETSc

from femcache.support.errors import InputError

RELEASE = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
OLDEST = (0, 9)


def form(ufl_form: Any, jit_options: dict[str, Any], jit_comm: MPI.Intracomm) -> Any:
    """`dolfinx.fem.form`, compiled or loaded by `jit_comm` rather than by all the mesh's ranks."""
    if RELEASE >= (0, 11):
        return fem.form(ufl_form, jit_options=jit_options, jit_comm=jit_comm)
    # create_form needs no patch, but in 0.9 it misnames coefficients once a derivative drops one.
    compiler = jit.ffcx_jit
    jit.ffcx_jit = lambda _, *arguments, **options: compiler(jit_comm, *arguments, **options)
    try:
        return fem.form(ufl_form, jit_options=jit_options)
    finally:
        jit.ffcx_jit = compiler


def create_mesh(
    comm: MPI.Intracomm, cells: np.ndarray, element: Any, points: np.ndarray, ghosts: bool = False
) -> Any:
    """`dolfinx.mesh.create_mesh`. With `ghosts`, a rank also has the cells across its facets."""
    partitioner = None
    if ghosts:
        cells_of_a_facet = (2,) if RELEASE >= (0, 11) else ()
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, *cells_of_a_facet)
    # 0.9 takes the points before the element.
    return mesh.create_mesh(comm, cells, e=element, x=points, partitioner=partitioner)


def custom_rule(places: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    """A measure's metadata. The UFL of 0.9 would key arrays by their printed form, and warn."""
    rule = {"quadrature_points": places.tolist(), "quadrature_weights": weights.tolist()}
    return {"quadrature_rule": "custom", **rule}


def geometry_nodes(grid: Any) -> np.ndarray:
    """For each cell of a mesh, its rows in the geometry's coordinates."""
    return grid.geometry.dofmaps[0] if RELEASE >= (0, 11) else grid.geometry.dofmap


def index_map(comm: MPI.Intracomm, owned: int, ghosts: np.ndarray, owners: np.ndarray) -> Any:
    """`dolfinx.common.IndexMap`, which from 0.10 takes a tag for its messages."""
    tag = (1,) if RELEASE >= (0, 10) else ()
    return common.IndexMap(comm, owned, ghosts, owners.astype(np.int32), *tag)


@functools.cache
def versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    return {
        **{name: importlib.metadata.version(name) for name in ("femcache", "numpy", "numba")},
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
    }


def require_supported() -> None:
    """Refuse a DOLFINx that femcache cannot run on."""
    if RELEASE < OLDEST or PETSc.ScalarType is not np.float64:
        raise InputError(
            f"DOLFINx {dolfinx.__version__} with {PETSc.ScalarType.__name__} scalars is installed. "
            "Use 0.9, 0.10 or 0.11, built for real double precision."
        )

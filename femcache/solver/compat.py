"""The software that an answer depends on, and every call that differs in DOLFINx 0.9 to 0.11."""

import ctypes
import functools
import importlib.metadata
import platform
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, jit, mesh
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


def coo_matrix(comm: MPI.Intracomm, owned: int, rows: np.ndarray, columns: np.ndarray) -> Any:
    """A square PETSc matrix, to whose entries at these places all ranks add by `set_entries`.

    PETSc may overwrite `rows` and `columns`.
    """
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(owned, None)] * 2)
    matrix.setType("aij")
    rows, columns = (np.ascontiguousarray(each, PETSc.IntType) for each in (rows, columns))
    if hasattr(matrix, "setPreallocationCOO"):
        matrix.setPreallocationCOO(rows, columns)
    else:
        _call(
            "MatSetPreallocationCOO", matrix, ctypes.c_int64(len(rows)), rows.ctypes, columns.ctypes
        )
    return matrix


def set_entries(matrix: Any, entries: np.ndarray) -> None:
    """Give a `coo_matrix` this rank's terms, in the order of its places."""
    if hasattr(matrix, "setValuesCOO"):
        matrix.setValuesCOO(entries)
    else:
        entries = np.ascontiguousarray(entries, float)
        _call("MatSetValuesCOO", matrix, entries.ctypes, int(PETSc.InsertMode.INSERT_VALUES))


@functools.cache
def _function(name: str) -> Any:
    return getattr(ctypes.CDLL(PETSc.__file__), name)


def address(name: str) -> int:
    """That of one of PETSc's functions, for C to call."""
    return ctypes.cast(_function(name), ctypes.c_void_p).value or 0


def _call(name: str, matrix: Any, *arguments: Any) -> None:
    """A function of PETSc's that the petsc4py of DOLFINx 0.9 does not wrap."""
    if error := _function(name)(ctypes.c_void_p(matrix.handle), *arguments):
        raise PETSc.Error(error)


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

"""A simplicial mesh shared out by DOLFINx, and the way between its node order and the input's."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from femcache.fem import compat
from femcache.fem.explicit.linear.operators import input_numbers
from femcache.fem.game import MeshPart
from femcache.mesh.geometry import SIMPLEX_TYPES


class Partition:
    """Every rank gives the whole mesh, and holds fields only on the nodes that it is dealt.

    Attributes:
        space: The degree-1 space.
        owned: The input number of each node that this rank owns.
        part: This rank's even share of the input.
    """

    def __init__(self, points: np.ndarray, cells: np.ndarray, comm: MPI.Intracomm) -> None:
        self._comm, dimension = comm, points.shape[1]
        runs = (np.array_split(array, comm.size)[comm.rank] for array in (points, cells))
        self.part = MeshPart(next(runs), next(runs), SIMPLEX_TYPES[dimension])
        shape = ("interval", "triangle", "tetrahedron")[dimension - 1]
        element = basix.ufl.element("Lagrange", shape, 1, shape=(dimension,))
        domain = compat.create_mesh(comm, self.part.cells, element, self.part.points)
        self.space = fem.functionspace(domain, ("Lagrange", 1))

        self.owned = input_numbers(self.space)[: self.space.dofmap.index_map.size_local]
        self._inputs = np.concatenate(comm.allgather(self.owned))

    def rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """This rank's rows of a matrix over the input's nodes, with DOLFINx's global columns."""
        return matrix[self.owned][:, self._inputs]

    def matrix(self, rows: sparse.csr_array) -> Any:
        """The PETSc matrix that has these rows on this rank, and acts on owned values."""
        rows.sort_indices()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        sizes = [(rows.shape[0], None), (len(self.owned), None)]
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._comm)

    def in_input_order(self, fields: np.ndarray) -> np.ndarray:
        """Fields of shape (times, owned nodes) as (times, nodes of `part`)."""
        comm = self._comm
        wanted = np.array_split(self._inputs.argsort(), comm.size)[comm.rank]
        entries = (np.ones(len(wanted)), wanted, np.arange(len(wanted) + 1))
        permutation = self.matrix(sparse.csr_array(entries, (len(wanted), len(self._inputs))))
        source, target = permutation.createVecs()
        ordered = np.empty((len(fields), len(wanted)))
        for field, row in zip(fields, ordered, strict=True):
            source.array[:] = field
            permutation.mult(source, target)
            row[:] = target.array_r
        for item in (permutation, source, target):
            item.destroy()
        return ordered

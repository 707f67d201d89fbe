"""The mesh of a case, shared out among the ranks."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la

from femcache.case import Case
from femcache.fem.collective import on_root
from femcache.fem.galerkin.geometry.space import create_space, input_numbers, local_mesh, runs
from femcache.fem.game import MeshPart
from femcache.mesh.initial import initial_loads
from femcache.mesh.simplices import element_mesh, forget_mesh
from femcache.support.errors import InputError


class Domain:
    """The first rank reads the mesh and numbers its nodes. Afterwards each holds only its share.

    Attributes:
        space: The DOLFINx function space.
        local: This rank's cells and nodes. It owns the first `cells` and the first `owned`.
        initial: The integral of each owned basis function against the initial density.
        part: This rank's run of the mesh in input order, to write.
        axes: The nodes along each axis of a generated box; empty for any other mesh.
    """

    def __init__(self, case: Case, comm: MPI.Intracomm, indicators: dict[str, np.ndarray]) -> None:
        self.comm, self._alone = comm, comm.size == 1
        whole: Any = None
        loads: Any = None

        def read() -> None:
            nonlocal whole, loads
            whole = element_mesh(case, indicators)
            loads = initial_loads(whole, case)

        on_root(comm, read)
        if comm.size > 1:
            forget_mesh()

        run = comm.scatter(whole and runs(whole, comm.size))
        self.part = MeshPart(run.points, run.pieces(), run.element.cell_type, run.elements)
        self.space = create_space(run, comm)
        self.local = local_mesh(self.space, run.element)
        topology = self.space.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_entity_permutations()
        self.cells = topology.index_map(topology.dim).size_local
        self.owned = self.space.dofmap.index_map.size_local
        self._vector = la.vector(self.space.dofmap.index_map)
        self.nodes = self.space.dofmap.index_map.size_global
        if comm.allreduce(min(self.owned, self.cells), MPI.MIN) == 0:
            raise InputError(
                f"{case.source}: a mesh of {self.nodes} unknowns is too small for {comm.size} "
                "ranks, as one would own none. Use fewer ranks, or a finer mesh."
            )

        inputs = self._fetch(whole and whole.elements, topology.original_cell_index)
        self._numbers = input_numbers(self.local, inputs)[: self.owned]
        self.initial = self._fetch(loads, self._numbers)
        self.axes: dict[str, np.ndarray] = {}
        if not case.mesh.unstructured:
            names = case.states.meshed
            self.axes = on_root(
                comm, lambda: dict(zip(names, map(np.unique, whole.points.T), strict=True))
            )

    def in_input_order(self, fields: np.ndarray) -> np.ndarray:
        """Fields of shape (times, owned nodes) as (times, nodes of `part`)."""
        comm = self.comm
        starts = np.cumsum([0, *comm.allgather(len(self.part.points))])
        ranks = np.searchsorted(starts, self._numbers, side="right") - 1
        leaving = [np.flatnonzero(ranks == rank) for rank in range(comm.size)]
        places = np.concatenate(comm.alltoall([self._numbers[nodes] for nodes in leaving]))
        ordered = np.empty((len(fields), len(places)))
        for field, row in zip(fields, ordered, strict=True):
            arriving = comm.alltoall([field[nodes] for nodes in leaving])
            row[places - starts[comm.rank]] = np.concatenate(arriving)
        return ordered

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """A new array of nodal values, with those of other ranks' nodes after the owned ones."""
        if self._alone:
            return owned.copy()
        self._vector.array[: self.owned] = owned
        self._vector.scatter_forward()
        return self._vector.array.copy()

    def from_ghosts(self, terms: np.ndarray) -> np.ndarray:
        """For each owned node, the sum of what all ranks have for it."""
        if self._alone:
            return terms
        self._vector.array[:] = terms
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self.owned].copy()

    def summed(self, by_cell: np.ndarray) -> np.ndarray:
        """For each node, ghosts too, the sum of what each owned cell gives each of its nodes."""
        nodes = self.local.elements[: self.cells].ravel()
        terms = np.bincount(nodes, by_cell.ravel(), len(self.local.points))
        return self.with_ghosts(self.from_ghosts(terms))

    def total(self, local: Any) -> float:
        """The sum of an array over all ranks."""
        part = float(np.sum(local))
        return part if self._alone else self.comm.allreduce(part)

    def _fetch(self, array: Any, rows: np.ndarray) -> np.ndarray:
        """Some rows of an array that only the first rank has."""
        wanted = self.comm.gather(np.asarray(rows))
        return self.comm.scatter(wanted and [array[each] for each in wanted])

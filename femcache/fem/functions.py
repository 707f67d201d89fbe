"""Stored fields as DOLFINx functions."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from femcache.fem.galerkin.geometry.space import create_space, input_numbers, local_mesh, runs
from femcache.mesh.elements import ElementMesh


class StoredSpace:
    """A function space on a stored mesh, of which each rank reads only what it needs."""

    def __init__(self, mesh: ElementMesh, comm: MPI.Intracomm) -> None:
        self._space = create_space(runs(mesh, comm.size)[comm.rank], comm)
        inputs = mesh.elements[self._space.mesh.topology.original_cell_index]
        self.numbers = input_numbers(local_mesh(self._space, mesh.element), inputs)
        """The stored number of each of this rank's nodes, ghosts too."""

    def function(self, name: str, values: np.ndarray) -> Any:
        """A new function that has these values at the nodes of `numbers`."""
        function = fem.Function(self._space, name=name)
        function.x.array[:] = values
        return function

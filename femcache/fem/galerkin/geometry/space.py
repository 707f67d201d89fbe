"""A mesh of elements as a DOLFINx function space, and the way between their orders of nodes."""

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from femcache.fem import compat
from femcache.mesh.elements import ElementMesh, Lagrange

_SIMPLICES = ("interval", "triangle", "tetrahedron")
_BOXES = ("interval", "quadrilateral", "hexahedron")


def runs(whole: ElementMesh, count: int) -> list[ElementMesh]:
    """A mesh's nodes and elements, each cut into even runs. The nodes keep their numbers."""
    arrays = (np.array_split(array, count) for array in (whole.points, whole.elements))
    return [
        ElementMesh(points, elements, whole.element)
        for points, elements in zip(*arrays, strict=True)
    ]


def create_space(part: ElementMesh, comm: MPI.Intracomm) -> Any:
    """Let DOLFINx share out a mesh, of whose nodes and elements each rank gives a run."""
    element = part.element
    cell = (_SIMPLICES if element.simplex else _BOXES)[element.dimension - 1]
    coordinates = basix.ufl.element("Lagrange", cell, 1, shape=(element.dimension,))
    corners, points = np.ascontiguousarray(part.corners, np.int64), np.array(part.points, order="C")
    # Integrals over inner facets need the cells on both sides.
    domain = compat.create_mesh(comm, corners, coordinates, points, ghosts=True)
    even = basix.LagrangeVariant.equispaced
    return fem.functionspace(domain, basix.ufl.element("Lagrange", cell, element.degree, even))


def local_mesh(space: Any, element: Lagrange) -> ElementMesh:
    """This rank's cells, ghosts last, with the space's own numbers for their nodes."""
    order = np.abs(element.nodes[:, None] - space.element.basix_element.points).sum(axis=2)
    elements = space.dofmap.list[:, order.argmin(axis=1)]
    points = space.tabulate_dof_coordinates()[:, : element.dimension]
    return ElementMesh(points, elements, element)


def input_numbers(local: ElementMesh, inputs: np.ndarray) -> np.ndarray:
    """The input's number for each node of a `local_mesh`, given the input's rows for its cells."""
    numbers = np.empty(len(local.points), np.int64)
    numbers[local.elements] = inputs
    return numbers

"""A mesh of elements as a DOLFINx function space, shared out among the ranks."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la

from femcache.fem import compat
from femcache.fem.game import MeshPart
from femcache.fem.method import Plan, require_shares
from femcache.fem.moments import total
from femcache.mesh.elements import ElementMesh, Lagrange
from femcache.mesh.initial import initial_loads
from femcache.mesh.simplices import element_mesh, forget_mesh
from femcache.problem.agent import Position
from femcache.problem.definition import Problem
from femcache.support.launcher import on_root

_SIMPLICES = ("interval", "triangle", "tetrahedron")
_BOXES = ("interval", "quadrilateral", "hexahedron")


class Domain:
    """The first rank reads the mesh and numbers its nodes. Afterwards each holds only its share.

    Each mode of a discrete axis has its own copy of the mesh, as in `ElementMesh.copies`.

    Attributes:
        space, plain: The DOLFINx function space, and this rank's cells and nodes, in one copy.
        local: Those in all copies. The rank owns the first `cells` and the first `owned`.
        state: The coordinates of those nodes.
        initial: The integral of each owned basis function against the initial density.
        part: This rank's run of the mesh in input order, to write.
        axes: The nodes along each axis of a generated box; empty for any other mesh.
    """

    def __init__(self, plan: Plan, comm: MPI.Intracomm) -> None:
        problem, method = plan.problem, plan.method
        self.comm, self._alone = comm, comm.size == 1
        whole: Any = None
        loads: Any = None

        def read() -> None:
            nonlocal whole, loads
            whole = element_mesh(method.grid, problem.axes, method.degree, plan.indicators)
            loads = initial_loads(whole, list(problem.axes.values()))

        on_root(comm, read)
        if comm.size > 1:
            forget_mesh()

        run = comm.scatter(whole and runs(whole, comm.size))
        copied = run.copies(count := problem.mode_count)
        modes = {name: np.array(each.values) for name, each in problem.modes.items()}
        columns = [*(np.resize(x, len(copied.points)) for x in modes.values()), *copied.points.T]
        self.part = MeshPart(
            np.transpose(columns), copied.pieces(), run.element.cell_type, copied.elements
        )
        self.space = create_space(run, comm)
        self.plain = local_mesh(self.space, run.element)
        self.local = self.plain.copies(count)
        self.state = state_at(problem, self.local.points, np.arange(len(self.local.points)))
        topology, nodes = self.space.mesh.topology, self.space.dofmap.index_map
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_entity_permutations()
        self.cells = count * topology.index_map(topology.dim).size_local
        self.owned, self.unknowns = count * nodes.size_local, count * nodes.size_global
        self._vector = la.vector(nodes, count)
        require_shares(problem, comm, min(self.owned, self.cells), self.unknowns)

        inputs = self._fetch(whole and whole.elements, topology.original_cell_index)
        numbers = input_numbers(self.plain, inputs)[: nodes.size_local]
        self._numbers = (count * numbers[:, None] + np.arange(count)).ravel()
        shares = next((np.divide(x.initial, sum(x.initial)) for x in problem.modes.values()), 1.0)
        self.initial = np.outer(self._fetch(loads, numbers), shares).ravel()
        self.axes: dict[str, np.ndarray] = {}
        if not method.grid.unstructured:
            names = problem.axes
            self.axes = modes | on_root(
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

    def global_numbers(self) -> np.ndarray:
        """For each node, ghosts too, its row in the ranks' matrices."""
        nodes, count = self.space.dofmap.index_map, len(self.local.points) // len(self.plain.points)
        plain = np.append(np.arange(*nodes.local_range), nodes.ghosts)
        return np.asarray(count * plain[:, None] + np.arange(count)).ravel()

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
        return total(self.comm, local)

    def _fetch(self, array: Any, rows: np.ndarray) -> np.ndarray:
        """Some rows of an array that only the first rank has."""
        wanted = self.comm.gather(np.asarray(rows))
        return self.comm.scatter(wanted and [array[each] for each in wanted])


def state_at(problem: Problem, points: np.ndarray, numbers: np.ndarray) -> Position:
    """Points as an agent takes them. The numbers of their nodes or cells tell their modes."""
    modes = {n: np.take(x.values, numbers % len(x.values)) for n, x in problem.modes.items()}
    return problem.position(dict(zip(problem.axes, points.T.copy(), strict=True)) | modes)


def runs(whole: ElementMesh, count: int) -> list[ElementMesh]:
    """A mesh's nodes and elements, each cut into even runs. The nodes keep their numbers."""
    arrays = (np.array_split(array, count) for array in (whole.points, whole.elements))
    return [
        ElementMesh(points, elements, whole.element)
        for points, elements in zip(*arrays, strict=True)
    ]


def create_space(part: ElementMesh, comm: MPI.Intracomm, components: int = 1) -> Any:
    """Let DOLFINx share out a mesh, of whose nodes and elements each rank gives a run."""
    element = part.element
    cell = (_SIMPLICES if element.simplex else _BOXES)[element.dimension - 1]
    coordinates = basix.ufl.element("Lagrange", cell, 1, shape=(element.dimension,))
    corners, points = np.ascontiguousarray(part.corners, np.int64), np.array(part.points, order="C")
    # Integrals over inner facets need the cells on both sides.
    domain = compat.create_mesh(comm, corners, coordinates, points, ghosts=True)
    even = basix.LagrangeVariant.equispaced
    shape = (components,) if components > 1 else None
    return fem.functionspace(
        domain, basix.ufl.element("Lagrange", cell, element.degree, even, shape=shape)
    )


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


class Averaging:
    """Continuous fields from quantities that each cell has for itself.

    Fields include the ghosts. An array by cell has a row for each owned cell.

    Args:
        axes: The numbers of those along which a `gradient` may be asked for.

    Attributes:
        nodes: The nodes of each cell.
        volumes: The integral over each cell of each of Bernstein's polynomials. Unlike those of
            Lagrange's, they are all positive.
    """

    def __init__(self, domain: Domain, axes: Iterable[int]) -> None:
        self._domain, local, element = domain, domain.local, domain.local.element
        self.nodes, self._corners = local.elements[: domain.cells], local.corners[: domain.cells]
        parts = local.samples(element.degree + 1, np.arange(domain.cells))
        self.volumes = np.vstack([part.weights @ part.basis for part in parts]) @ element.bernstein
        self._totals = domain.summed(self.volumes)
        self._gradients = element.gradients(element.nodes).transpose(2, 1, 0).copy()
        inverses = np.linalg.inv(local.jacobians(element.nodes, slice(domain.cells)))
        self._along = {k: inverses[..., k].transpose(2, 0, 1).copy() for k in axes}
        self._linear = element.linear.basis(element.nodes).T

    def joined(self, by_cell: np.ndarray) -> np.ndarray:
        """At each node, the mean of what its cells give it."""
        return self._domain.summed(by_cell * self.volumes) / self._totals

    def gradient(self, value: np.ndarray, axis: int) -> np.ndarray:
        """A field's derivative along an axis, made continuous."""
        return self.joined((value[self.nodes] @ self._gradients * self._along[axis]).sum(axis=0))

    def blurred(self, numbers: np.ndarray) -> np.ndarray:
        """A field of degree 1 from a number for each cell. It stays within their range."""
        field = self.joined(numbers[:, None])
        if self._linear.shape[0] == self._linear.shape[1]:
            return field
        return self.joined(field[self._corners] @ self._linear)


class StoredSpace:
    """A function space on a stored mesh, of which each rank reads only what it needs.

    Args:
        modes: The number of the functions' components, if there is a discrete axis.
    """

    def __init__(self, mesh: ElementMesh, comm: MPI.Intracomm, modes: int = 1) -> None:
        self._space = space = create_space(runs(mesh, comm.size)[comm.rank], comm, modes)
        inputs = mesh.elements[space.mesh.topology.original_cell_index]
        nodes = input_numbers(local_mesh(space, mesh.element), inputs)
        self.numbers = (modes * nodes[:, None] + np.arange(modes)).ravel()
        """The stored number of each of this rank's unknowns, ghosts too."""

    def function(self, name: str, values: np.ndarray) -> Any:
        """A new function that has these values at the unknowns of `numbers`."""
        function = fem.Function(self._space, name=name)
        function.x.array[:] = values
        return function

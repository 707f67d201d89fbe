"""A mesh of elements as a DOLFINx function space, shared out among the ranks."""

import math
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la

from femcache.mesh import distributed
from femcache.mesh.building import element_mesh
from femcache.mesh.elements import ElementMesh, Lagrange, subdivided
from femcache.mesh.initial import initial_loads
from femcache.problem.definition import Problem
from femcache.problem.formulas import Position
from femcache.solver import compat
from femcache.solver.galerkin.kernels import add_at
from femcache.solver.method import Plan, require_shares
from femcache.solver.moments import total
from femcache.solver.recording import Piece, Recorder

_SIMPLICES = ("interval", "triangle", "tetrahedron")
_BOXES = ("interval", "quadrilateral", "hexahedron")


class Domain:
    """Each rank builds a run of the mesh, and DOLFINx deals the cells anew. None holds them all.

    Each mode of a discrete axis has its own copy of the mesh, as in `ElementMesh.copies`.

    Attributes:
        space, plain: The DOLFINx function space, and this rank's cells and nodes, in one copy.
        local: Those in all copies. The rank owns the first `cells` and the first `owned`.
        nodes: Those of each owned cell.
        state: The coordinates of the nodes.
        initial: The integral of each owned basis function against the initial density.
        axes: The nodes along each axis of a generated box; empty for any other mesh.
    """

    def __init__(self, plan: Plan, comm: MPI.Intracomm) -> None:
        problem, method = plan.problem, plan.method
        self.comm, self._alone, count = comm, comm.size == 1, problem.mode_count
        self._copies = count
        self._modes = {name: np.array(each.values) for name, each in problem.modes.items()}
        self._run = run = element_mesh(
            method.grid, problem.axes, method.degree, plan.indicators, comm
        )
        self.space = create_space(run, comm)
        self.plain = local_mesh(self.space, run.element)
        self.local = self.plain.copies(count)
        self.state = state_at(problem, self.local.points, np.arange(len(self.local.points)))
        topology, nodes = self.space.mesh.topology, self.space.dofmap.index_map
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_entity_permutations()
        self.cells = count * topology.index_map(topology.dim).size_local
        self.nodes = np.ascontiguousarray(self.local.elements[: self.cells], np.int32)
        self.owned, self.unknowns = count * nodes.size_local, count * nodes.size_global
        self._vectors: dict[int, Any] = {}
        require_shares(problem, comm, min(self.owned, self.cells), self.unknowns)

        inputs = distributed.take(comm, run.elements, np.asarray(topology.original_cell_index))
        numbers = input_numbers(self.plain, inputs)
        self._numbers = numbers
        self._stored = distributed.Rows(comm, numbers[: nodes.size_local], nodes.size_global)
        # In the input's order, the nodes let every rank cut a bent face into triangles alike.
        order, places = numbers.argsort(), numbers.argsort().argsort()
        mesh = ElementMesh(self.plain.points[order], places[self.plain.elements], run.element)
        self.initial = self.from_ghosts(
            initial_loads(mesh, problem, comm, self.cells // count)[places].ravel()
        )
        self.axes: dict[str, np.ndarray] = {}
        if not method.grid.unstructured:
            lines = method.grid.vertices(problem.axes, plan.indicators)
            self.axes = self._modes | {n: subdivided(x, method.degree) for n, x in lines.items()}

    def piece(self, field: np.ndarray) -> Piece:
        """A field as it is stored."""
        by_node = field[: self.owned].reshape(len(self._stored.distinct), -1)
        return Piece.run(self.comm, self._stored.collect(by_node).ravel())

    def stored_numbers(self) -> np.ndarray:
        """Each node's number in a stored field, or −1 for a ghost."""
        numbers = (self._copies * self._numbers[:, None] + np.arange(self._copies)).ravel()
        numbers[self.owned :] = -1
        return numbers

    def record_mesh(self, recorder: Recorder) -> str:
        """Hand over the points, the elements and their pieces, and give the cells' type."""
        run = self._run.copies(self._copies)
        columns = [*(np.resize(x, len(run.points)) for x in self._modes.values()), *run.points.T]
        arrays = {"points": np.transpose(columns), "cells": run.pieces(), "elements": run.elements}
        for name, array in arrays.items():
            recorder.array(name, Piece.run(self.comm, array))
        return run.element.cell_type

    def global_numbers(self) -> np.ndarray:
        """For each node, ghosts too, its row in the ranks' matrices."""
        nodes, count = self.space.dofmap.index_map, self._copies
        plain = np.append(np.arange(*nodes.local_range), nodes.ghosts)
        return np.asarray(count * plain[:, None] + np.arange(count)).ravel()

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """A new array of nodal values or rows, with those of other ranks' nodes after the owned."""
        if self._alone:
            return owned.copy()
        vector = self._vector(owned)
        vector.array[: owned.size] = owned.ravel()
        vector.scatter_forward()
        return np.array(vector.array.reshape(-1, *owned.shape[1:]))

    def from_ghosts(self, terms: np.ndarray) -> np.ndarray:
        """For each owned node, the sum of what all ranks have for it."""
        if self._alone:
            return terms
        vector = self._vector(terms)
        vector.array[:] = terms.ravel()
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array.reshape(terms.shape)[: self.owned])

    def summed(self, by_cell: np.ndarray) -> np.ndarray:
        """For each node, ghosts too, the sum of what each owned cell gives each of its nodes."""
        add_at(terms := np.zeros(len(self.local.points)), self.nodes, by_cell)
        return self.with_ghosts(self.from_ghosts(terms))

    def total(self, local: Any) -> float:
        """The sum of an array over all ranks."""
        return total(self.comm, local)

    def _vector(self, rows: np.ndarray) -> Any:
        """One that has room for such a row at each node."""
        if (width := self._copies * math.prod(rows.shape[1:])) not in self._vectors:
            self._vectors[width] = la.vector(self.space.dofmap.index_map, width)
        return self._vectors[width]


def state_at(problem: Problem, points: np.ndarray, numbers: np.ndarray) -> Position:
    """Points as an agent takes them. The numbers of their nodes or cells tell their modes."""
    modes = {n: np.take(x.values, numbers % len(x.values)) for n, x in problem.modes.items()}
    return problem.position(dict(zip(problem.axes, points.T.copy(), strict=True)) | modes)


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
        volumes: The integral over each cell of each of Bernstein's polynomials. Unlike those of
            Lagrange's, they are all positive.
        totals: Their sum at each node.
    """

    def __init__(self, domain: Domain, axes: Iterable[int]) -> None:
        self._domain, local, element = domain, domain.local, domain.local.element
        self._corners = local.corners[: domain.cells]
        parts = local.samples(element.degree + 1, np.arange(domain.cells))
        self.volumes = np.vstack([part.weights @ part.basis for part in parts]) @ element.bernstein
        self.totals = domain.summed(self.volumes)
        self._gradients = element.gradients(element.nodes).transpose(2, 1, 0).copy()
        inverses = np.linalg.inv(local.jacobians(element.nodes, slice(domain.cells)))
        self._along = {k: inverses[..., k].transpose(2, 0, 1).copy() for k in axes}
        self._linear = element.linear.basis(element.nodes).T

    def joined(self, by_cell: np.ndarray) -> np.ndarray:
        """At each node, the mean of what its cells give it."""
        return self._domain.summed(by_cell * self.volumes) / self.totals

    def gradient(self, value: np.ndarray, axis: int) -> np.ndarray:
        """A field's derivative along an axis, made continuous."""
        slopes = value.take(self._domain.nodes) @ self._gradients
        return self.joined(np.einsum("kcn,kcn->cn", slopes, self._along[axis]))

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
        run = [x[distributed.own_rows(comm, len(x))] for x in (mesh.points, mesh.elements)]
        self._space = space = create_space(ElementMesh(run[0], run[1], mesh.element), comm, modes)
        inputs = mesh.elements[space.mesh.topology.original_cell_index]
        nodes = input_numbers(local_mesh(space, mesh.element), inputs)
        self.numbers = (modes * nodes[:, None] + np.arange(modes)).ravel()
        """The stored number of each of this rank's unknowns, ghosts too."""

    def function(self, name: str, values: np.ndarray) -> Any:
        """A new function that has these values at the unknowns of `numbers`."""
        function = fem.Function(self._space, name=name)
        function.x.array[:] = values
        return function

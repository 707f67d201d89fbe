"""The first-order upwind scheme on triangle and tetrahedron meshes.

A node's storage derivative is taken on the cell that its drift points into. That makes transport a
Markov chain with the exact mean velocity, and masses move by its transpose, so none is lost.
"""

import functools
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import petsc
from scipy import sparse

from femcache.case.states import AXES
from femcache.fem.explicit.coefficients import COST
from femcache.fem.explicit.hamiltonian import hamiltonian
from femcache.fem.explicit.linear.diffusion import Generator
from femcache.fem.explicit.linear.operators import generator_form
from femcache.fem.explicit.scheme import Family, Field, Scheme
from femcache.fem.game import MeshPart
from femcache.fem.lattice import stencils
from femcache.fem.upwind.partition import Partition
from femcache.mesh.geometry import lumped_masses
from femcache.mesh.initial import initial_masses
from femcache.mesh.simplices import SimplexMesh, jump_rates, simplex_mesh
from femcache.models import ControlCost, State
from femcache.models.motion import Motion
from femcache.models.rules.terms import Rules
from femcache.support.errors import InputError
from femcache.support.jit import compile_kernel

_FIELD = "f8[:, ::1]"


class Upwind(Scheme):
    """An unstructured mesh, as one layer of nodes."""

    def __init__(self, rules: Rules, comm: MPI.Intracomm) -> None:
        mesh = simplex_mesh(case := rules.case)
        self.comm, self.axes, self.nodes, self.reach = comm, {}, len(mesh.points), mesh.reach
        self._partition = partition = Partition(mesh.points, mesh.cells, comm)
        owned = partition.owned
        if comm.allreduce(len(owned), MPI.MIN) == 0:
            raise InputError(
                f"{case.source}: a mesh of {self.nodes} unknowns is too small for {comm.size} "
                "ranks, as one would own none. Use fewer ranks, or a finer mesh."
            )
        self.shape = (1, len(owned))
        self.weights = (np.ones((1, 1)), lumped_masses(mesh.points, mesh.cells)[None, owned])
        coordinates = {name: np.full((1, 1), value) for name, value in case.states.frozen.items()}
        coordinates |= {name: mesh.points[owned, k][None] for k, name in enumerate(mesh.axes)}
        self.state = State(*(coordinates[name] for name in AXES))
        self._initial = initial_masses(mesh, case)[None, owned]
        self.generators = self._generators(mesh, list(rules.motions.values()))

        # One product gives the slopes above and below; its transpose takes the two outflows.
        up, down = map(partition.rows, mesh.storage_rates)
        self._derivatives = partition.matrix(sparse.vstack([up, -down], format="csr"))
        self._vectors = self._derivatives.createVecs()
        self._nodal, self._sided = (v.array.reshape(-1, len(owned)) for v in self._vectors)
        self._drift = np.zeros(self.shape)

    def field(self) -> Field:
        return Field(self._partition.space.dofmap.index_map, 1, self.shape)

    def initial_mass(self) -> np.ndarray:
        return self._initial.copy()

    def value_stage(
        self,
        source: Field,
        target: np.ndarray,
        control: np.ndarray,
        family: Family,
        table: np.ndarray,
        cost: np.ndarray,
        dt: float,
        keep: float,
        follow: bool,
    ) -> None:
        np.copyto(self._nodal, source.owned)
        self._vectors[0].stateIncrease()  # or PETSc takes it to be 0 still, and skips clearing it
        self._derivatives.mult(*self._vectors)
        kernel = _value_kernel(family, len(table) - COST, follow, control.itemsize)
        kernel(source.owned, self._sided, target, control, table, cost, dt, keep)

    def steer(self, table: np.ndarray, control: np.ndarray) -> None:
        stencils.drift_kernel(control.itemsize)(table, control, self._drift)

    def mass_stage(self, source: Field, target: np.ndarray, dt: float, keep: float) -> None:
        outflows, blend = _mass_kernels()
        outflows(source.owned, self._drift, self._sided)
        self._derivatives.multTranspose(*self._vectors[::-1])
        blend(source.owned, self._nodal, target, dt, keep)

    def part(self) -> MeshPart:
        return self._partition.part

    def in_input_order(self, fields: np.ndarray) -> np.ndarray:
        return self._partition.in_input_order(fields[:, 0])

    def destroy(self) -> None:
        super().destroy()
        for item in (self._derivatives, *self._vectors):
            item.destroy()

    def _generators(self, mesh: SimplexMesh, motions: list[Motion]) -> list[Generator]:
        """Galerkin diffusion, and the drift of channel and popularity upwind as for storage."""
        partition, terms = self._partition, []
        for k, (motion, unit) in enumerate(zip(motions, np.eye(len(motions)), strict=True)):
            drift, volatility = (each[partition.owned] for each in motion(mesh.points[:, k]))
            if self.comm.allreduce(volatility.any(), MPI.LOR):
                assembled = petsc.assemble_matrix(generator_form(partition.space, 0 * unit, unit))
                assembled.assemble()
                rows = sparse.csr_array(assembled.getValuesCSR()[::-1], (self.shape[1], self.nodes))
                assembled.destroy()
                terms.append(sparse.diags_array(volatility**2 / 2 / self.weights[1][0]) @ rows)
            if self.comm.allreduce(drift.any(), MPI.LOR):
                sides = zip((1, -1), jump_rates(mesh.points, mesh.cells, k), strict=True)
                terms += [
                    sparse.diags_array(np.maximum(sign * drift, 0)) @ partition.rows(rates)
                    for sign, rates in sides
                ]
        if not terms:
            return []
        # A node that nothing moves must still have its entry on the diagonal.
        first = self.comm.exscan(self.shape[1]) or 0
        total = sum(terms, 1e-300 * sparse.eye_array(self.shape[1], self.nodes, k=first))
        return [Generator(partition.matrix(sparse.csr_array(total)), chains=False)]


@functools.cache
def _value_kernel(family: type[ControlCost], count: int, follow: bool, itemsize: int) -> Any:
    at_node = hamiltonian(family, count, follow)

    def value_stage(
        source: Any, slopes: Any, target: Any, control: Any, table: Any, cost: Any,
        dt: float, keep: float,
    ) -> None:  # fmt: skip
        for i in range(target.shape[1]):
            given = np.float64(control[0, i])
            rate, best = at_node(table, 0, i, slopes[0, i], slopes[1, i], given)
            moved = source[0, i] + dt * (rate + cost[0, i])
            target[0, i] = keep * target[0, i] + (1 - keep) * moved
            if not follow:
                control[0, i] = keep * given + (1 - keep) * best

    arguments = f"{_FIELD}, {_FIELD}, {_FIELD}, f{itemsize}[:, ::1], f8[:, :, ::1], {_FIELD}"
    return compile_kernel(value_stage, f"void({arguments}, f8, f8)")


@functools.cache
def _mass_kernels() -> tuple[Any, Any]:
    def outflows(mass: Any, drift: Any, flows: Any) -> None:
        for i in range(mass.shape[1]):
            flows[0, i] = max(drift[0, i], 0.0) * mass[0, i]
            flows[1, i] = min(drift[0, i], 0.0) * mass[0, i]

    def blend(source: Any, rate: Any, target: Any, dt: float, keep: float) -> None:
        for i in range(target.shape[1]):
            mass = keep * target[0, i] + (1 - keep) * (source[0, i] + dt * rate[0, i])
            # Drained nodes would sink to subnormal numbers, which are slow.
            target[0, i] = mass if abs(mass) > 1e-200 else 0.0

    fields = ", ".join([_FIELD] * 3)
    return (
        compile_kernel(outflows, f"void({fields})"),
        compile_kernel(blend, f"void({fields}, f8, f8)"),
    )

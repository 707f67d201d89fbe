"""The baseline: one implicit HJB step as a DOLFINx tutorial would write it.

The control changes the operator, so each step assembles a streamline-stabilised form anew and
solves it with GMRES and ILU. It runs on one rank, on the mesh of the fran-3d example.
"""

import statistics
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import femcache

STEPS_PER_SOLVE = 200 * 2 * 15  # time steps, sweeps, and iterations of a typical equilibrium


def step_seconds() -> tuple[float, int]:
    """The median time of a step, and the number of nodes."""
    axes = list(femcache.read_case("fran-3d").states.meshed.values())
    corners = np.transpose([axis.range for axis in axes])
    cells = [axis.cells for axis in axes]
    domain = mesh.create_box(MPI.COMM_SELF, corners, cells, mesh.CellType.hexahedron)
    space = fem.functionspace(domain, ("Lagrange", 1))
    later = fem.Function(space)
    later.interpolate(lambda x: x[1] * (1 - x[2]) ** 2 / x[0])

    dt, x = 1 / 200, ufl.SpatialCoordinate(domain)
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    control = ufl.max_value(0, ufl.min_value(1, -later.dx(2)))
    velocity = ufl.as_vector([1 - x[0], 0.5 - x[1], control - 0.1])
    upwinded = test - dt * ufl.dot(velocity, ufl.grad(test))
    noise = sum(a.volatility**2 / 2 * trial.dx(k) * test.dx(k) for k, a in enumerate(axes[:2]))
    problem = LinearProblem(
        ((trial / dt - ufl.dot(velocity, ufl.grad(trial))) * upwinded + noise) * ufl.dx(degree=3),
        (later / dt + control**2 / 2) * upwinded * ufl.dx(degree=3),
        petsc_options_prefix="textbook_",
        petsc_options={"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-8},
    )
    times = []
    for _ in range(5):
        began = time.perf_counter()
        problem.solve()
        times.append(time.perf_counter() - began)
    return statistics.median(times), space.dofmap.index_map.size_global


if __name__ == "__main__":
    seconds, nodes = step_seconds()
    print(seconds * STEPS_PER_SOLVE, seconds / nodes)

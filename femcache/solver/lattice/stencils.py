"""The lattice's kernels: transport along one axis, of second order where the fields are smooth.

Gradients and fluxes are upwind, reconstructed with Koren's limiter (in Numerical Methods for
Advection-Diffusion Problems, Vieweg, 1993). Each kernel makes one stage of Heun's step:
target ← keep · target + (1 − keep) · (source + dt · rate). Layer j of the target is layer
`rows[j + 2]` of the source, which also has ghosts. `edges[j + 2]` is the length of the edge above
it and `duals[j + 2]` its share of the axis; the inverses of both are 0 at and beyond a wall.
"""

import functools
from typing import Any

import numpy as np

from femcache.mesh.grid import dual_lengths
from femcache.problem.control import ControlCost
from femcache.solver.control.hamiltonian import hamiltonian, hamiltonian_parts, wall_hamiltonian
from femcache.support.jit import compile_kernel, inline

# Rows of the geometry array.
EDGE, PER_EDGE, PER_DUAL, PER_INNER_DUAL = range(4)

WALL_ROWS = 4
"""The drift and the surplus cost at the lower wall, and then at the upper one."""

_FIELD, _TABLE = "f8[:, ::1]", "f8[:, :, ::1]"
_TRANSPORT = f"void({', '.join([_FIELD] * 5)}, u8[::1], {_FIELD}, f8, f8)"


def geometry_of(vertices: np.ndarray, layers: range) -> np.ndarray:
    """The geometry array of an axis, for some of its layers and two more on each side."""
    geometry = np.zeros((4, len(vertices) + 4))
    geometry[EDGE, 2:-3] = np.diff(vertices)
    geometry[PER_EDGE, 2:-3] = 1 / np.diff(vertices)
    geometry[PER_DUAL, 2:-2] = 1 / dual_lengths(vertices)
    geometry[PER_INNER_DUAL, 3:-3] = 1 / dual_lengths(vertices)[1:-1]
    return geometry[:, layers.start : layers.stop + 4].copy()


@inline
def _koren(near: float, far: float) -> float:
    """Koren's limiter: third-order where the two differences agree, 0 where their signs differ."""
    smooth = (2 * near + far) * (1 / 3)
    return max(min(2 * min(near, far), smooth), 0.0) + min(max(2 * max(near, far), smooth), 0.0)


@inline
def _gradients(value: Any, rows: Any, geometry: Any, j: int, above: Any, below: Any) -> None:
    """The one-sided derivatives of a layer, from above and from below."""
    per_edge, per_dual = geometry[PER_EDGE], geometry[PER_INNER_DUAL]
    r0, r1, r2, r3, r4 = rows[j], rows[j + 1], rows[j + 2], rows[j + 3], rows[j + 4]
    e0, e1, e2, e3 = per_edge[j], per_edge[j + 1], per_edge[j + 2], per_edge[j + 3]
    w1, w2, w3 = per_dual[j + 1], per_dual[j + 2], per_dual[j + 3]
    half_below, half_above = geometry[EDGE, j + 1] / 2, geometry[EDGE, j + 2] / 2
    # A wall has no second difference of its own, and takes that of its neighbour.
    wall1, wall2, wall3 = 1.0 * (w1 == 0), 1.0 * (w2 == 0), 1.0 * (w3 == 0)
    for i in range(value.shape[1]):
        g0, g1 = (value[r1, i] - value[r0, i]) * e0, (value[r2, i] - value[r1, i]) * e1
        g2, g3 = (value[r3, i] - value[r2, i]) * e2, (value[r4, i] - value[r3, i]) * e3
        lower, upper = (g1 - g0) * w1, (g3 - g2) * w3
        second = (g2 - g1) * w2 + wall2 * (lower + upper)
        above[i] = g2 - half_above * _koren(second, upper + wall3 * second)
        below[i] = g1 + half_below * _koren(second, lower + wall1 * second)


@functools.cache
def value_kernel(
    family: type[ControlCost], count: int, follow: bool, itemsize: int, constrained: bool
) -> Any:
    """A stage of the HJB equation, which blends the control as it does the value.

    If the control has `WALL_ROWS` more rows than the target, they hold the walls' mixtures.
    """
    at_vertex = hamiltonian(family, count, follow)
    total, choices = hamiltonian_parts(family, count)
    at_wall = wall_hamiltonian(family, count, follow, constrained)

    def value_stage(
        source: Any, target: Any, control: Any, table: Any, cost: Any,
        work: Any, rows: Any, geometry: Any, dt: float, keep: float,
    ) -> None:  # fmt: skip
        layers, plane = target.shape
        above, below, rate, best, torn = work[0], work[1], work[2], work[3], work[4]
        # Short loops over a layer vectorise, where one long loop does not.
        for j in range(layers):
            _gradients(source, rows, geometry, j, above, below)
            row, layer = rows[j + 2], j if table.shape[1] > 1 else 0
            lower, upper = geometry[PER_EDGE, j + 1] == 0, geometry[PER_EDGE, j + 2] == 0
            if (lower or upper) and control.shape[0] > layers:
                drift = layers if lower else layers + 2
                for i in range(plane):
                    held = (
                        1.0 * control[j, i],
                        1.0 * control[drift, i],
                        1.0 * control[drift + 1, i],
                    )
                    rate[i], mixed = at_wall(table, layer, i, above[i], below[i], held, lower)
                    best[i] = mixed[0]
                    for k in range(0 if follow else 2):
                        control[drift + k, i] = keep * held[k + 1] + (1 - keep) * mixed[k + 1]
            else:
                pending = 0.0
                for i in range(plane):
                    if follow:
                        best[i] = control[j, i]
                    else:
                        up, still, down = choices(table, layer, i, above[i], below[i])
                        best[i] = up if up != still else down
                        torn[i] = (up != still) & (down != still)
                        pending += torn[i]
                for i in range(plane):
                    rate[i] = total(table, layer, i, above[i], below[i], best[i])
                for i in range(plane if pending else 0):
                    if torn[i]:
                        rate[i], best[i] = at_vertex(table, layer, i, above[i], below[i], 0.0)
            for i in range(plane):
                moved = source[row, i] + dt * (rate[i] + cost[j, i])
                target[j, i] = keep * target[j, i] + (1 - keep) * moved
                if not follow:
                    control[j, i] = keep * control[j, i] + (1 - keep) * best[i]

    fields = f"{_FIELD}, {_FIELD}, f{itemsize}[:, ::1], {_TABLE}, {_FIELD}, {_FIELD}"
    return compile_kernel(value_stage, f"void({fields}, u8[::1], {_FIELD}, f8, f8)")


@functools.cache
def carry_kernel() -> Any:
    """A stage for a value that a given drift carries. It takes what `mass_kernel` takes."""

    def carry_stage(
        source: Any, target: Any, drift: Any, above: Any, below: Any,
        rows: Any, geometry: Any, dt: float, keep: float,
    ) -> None:  # fmt: skip
        for j in range(target.shape[0]):
            _gradients(source, rows, geometry, j, above[0], below[0])
            row = rows[j + 2]
            for i in range(target.shape[1]):
                gradient = above[0, i] if drift[row, i] > 0 else below[0, i]
                moved = source[row, i] + dt * drift[row, i] * gradient
                target[j, i] = keep * target[j, i] + (1 - keep) * moved

    return compile_kernel(carry_stage, _TRANSPORT)


@functools.cache
def mass_kernel() -> Any:
    """A stage of the Fokker-Planck equation for masses, which it keeps non-negative."""

    def mass_stage(
        source: Any, target: Any, drift: Any, up: Any, down: Any,
        rows: Any, geometry: Any, dt: float, keep: float,
    ) -> None:  # fmt: skip
        edge, per_edge, per_dual = geometry[EDGE], geometry[PER_EDGE], geometry[PER_DUAL]
        # What leaves each layer, upward and downward, is kept for the last three layers.
        for k in range(1, target.shape[0] + 3):
            r0, r1, r2, slot = rows[k - 1], rows[k], rows[k + 1], k % 3
            w0, w1, w2 = dt * per_dual[k - 1], dt * per_dual[k], dt * per_dual[k + 1]
            e0, e1, half_below, half_above = (
                per_edge[k - 1],
                per_edge[k],
                edge[k - 1] / 2,
                edge[k] / 2,
            )
            for i in range(target.shape[1]):
                mass = source[r1, i]
                flux = drift[r1, i] * mass * w1
                below = (flux - drift[r0, i] * source[r0, i] * w0) * e0
                above = (drift[r2, i] * source[r2, i] * w2 - flux) * e1
                rising = min(max(flux + half_above * _koren(above, below), 0.0), mass)
                sinking = min(max(half_below * _koren(below, above) - flux, 0.0), mass - rising)
                up[slot, i] = rising if e1 > 0 and w1 > 0 else 0.0
                down[slot, i] = sinking if e0 > 0 and w1 > 0 else 0.0
            if k >= 3:
                j, middle, lowest = k - 3, (k - 1) % 3, (k - 2) % 3
                for i in range(target.shape[1]):
                    mass = source[r0, i] - up[middle, i] - down[middle, i]
                    mass = keep * target[j, i] + (1 - keep) * (mass + up[lowest, i] + down[slot, i])
                    # Drained vertices would sink to subnormal numbers, which are slow.
                    target[j, i] = mass if abs(mass) > 1e-200 else 0.0

    return compile_kernel(mass_stage, _TRANSPORT)

"""The lattice: a box of intervals, quadrilaterals or hexahedra, cut into slabs.

The ranks cut it across the controlled axis. Vertices are numbered with the first axis fastest and
that one slowest, so a slab is a run of them.
"""

import itertools
import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import common

from femcache.fem import compat
from femcache.fem.explicit.scheme import Family, Field, Scheme, drift_kernel
from femcache.fem.game import MeshPart
from femcache.fem.hamiltonian import COST
from femcache.fem.lattice import stencils
from femcache.fem.lattice.generators import Transport, axis_generators, drift_dominates
from femcache.mesh.grid import dual_lengths, normal_masses, normal_weights
from femcache.problem.definition import Normal, Problem

_VTK_CELLS = (("line", [0, 1]), ("quad", [0, 1, 3, 2]), ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]))

_GHOST_LAYERS = 2  # what a limited gradient reaches


class LatticeScheme(Scheme):
    """A product of one-dimensional meshes, each uniform or graded, after any discrete axis.

    Args:
        axes: The vertices along each continuous axis.
    """

    policy_rows = stencils.WALL_ROWS

    def __init__(self, problem: Problem, axes: dict[str, np.ndarray], comm: MPI.Intracomm) -> None:
        axes = {name: np.array(modes.values) for name, modes in problem.modes.items()} | axes
        self.comm, self.axes, self._problem = comm, axes, problem
        self._constrained = problem.controlled_axis.constrained
        self.slab = slab = Slab(list(axes.values()), comm)
        self.shape = (len(slab.layers), slab.plane)
        self.unknowns = math.prod(slab.sizes)
        # A limited gradient at most doubles a flux, so half a cell keeps every mass non-negative.
        self.cfl = np.diff(axes[problem.controlled]).min() / 2
        ones = {name: np.ones_like(vertices) for name, vertices in axes.items()}
        self.weights = self._product(
            ones | {name: dual_lengths(axes[name]) for name in problem.axes}
        )

        coordinates = {}
        for name, vertices in axes.items():
            line, plane = self._product(ones | {name: vertices})
            coordinates[name] = line if name == problem.controlled else plane
        self.state = problem.position(coordinates)

        self._index_map, self.rows = slab.halo()
        self.geometry = stencils.geometry_of(axes[problem.controlled], slab.layers)
        self._drift = self.field()
        self._work = tuple(np.zeros((2, 5, slab.plane)))
        self.generators, self.transports = [], []
        if not problem.stationary:
            self._split_motion(problem)

    def field(self) -> Field:
        return Field(self._index_map, self.shape[1], self.shape)

    def neighbours(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        """A field in the layer below each of this rank's, and in that above. A wall repeats."""
        field.update_ghosts()
        return field.ghosted[self.rows[1:-3]], field.ghosted[self.rows[3:-1]]

    def initial_mass(self) -> np.ndarray:
        return self._initial(normal_masses)

    def cost_weights(self) -> np.ndarray:
        return self._initial(normal_weights)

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
        source.update_ghosts()
        kind = (family, len(table) - COST, follow, control.itemsize, self._constrained)
        kernel = stencils.value_kernel(*kind)
        terms = (control, table, cost, self._work[0], self.rows, self.geometry)
        kernel(source.ghosted, target, *terms, dt, keep)

    def steer(self, table: np.ndarray, control: np.ndarray) -> None:
        drift, layers = self._drift.owned, self.slab.layers
        drift_kernel(control.itemsize)(table, control, drift)
        mixed = len(control) > len(drift)
        if layers.start == 0:
            np.maximum(control[-4] if mixed else drift[0], 0.0, out=drift[0])
        if layers.stop == self.slab.sizes[-1]:
            np.minimum(control[-2] if mixed else drift[-1], 0.0, out=drift[-1])
        self._drift.update_ghosts()

    def mass_stage(self, source: Field, target: np.ndarray, dt: float, keep: float) -> None:
        source.update_ghosts()
        flow = (self._drift.ghosted, *self._work)
        stencils.mass_kernel()(source.ghosted, target, *flow, self.rows, self.geometry, dt, keep)

    def part(self) -> MeshPart:
        """Its cells lie along the last three continuous axes, which is all that VTK can show."""
        dimension = min(len(self._problem.axes), 3)
        cell_type, order = _VTK_CELLS[dimension - 1]
        return MeshPart(self.slab.points(), self.slab.cells(dimension)[:, order], cell_type)

    def in_input_order(self, fields: np.ndarray) -> np.ndarray:
        return fields.reshape(len(fields), -1)

    def indicators(self, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """For each axis of a uniform box, the density of vertices that it wants.

        The cost's error is the value's local error weighted by the population: about h² times the
        value's curvature times the density. The sum is least where the vertices lie as densely as
        the cube root of that product. Both factors are taken as profiles along the axis.
        """
        comm = self.comm
        sizes = [len(vertices) for vertices in self.axes.values()]
        shape = (len(fields["value"]), self.shape[0], *sizes[-2::-1])
        masses = (fields["density"] * np.multiply(*self.weights)).reshape(shape)
        values = fields["value"].reshape(shape)

        def profile(array: np.ndarray, kept: int) -> np.ndarray:
            local = array.sum(axis=tuple(k for k in range(1, array.ndim) if k != kept))
            return (
                np.concatenate(comm.allgather(local), axis=1)
                if kept == 1
                else comm.allreduce(local)
            )

        indicators = {}
        for kept, name in enumerate(reversed(self._problem.axes), start=1):
            elsewhere = masses.sum(axis=kept, keepdims=True)
            value = profile(values * (comm.allreduce(elsewhere) if kept == 1 else elsewhere), kept)
            curvature = np.pad(np.abs(np.diff(value, 2)), ((0, 0), (1, 1)), mode="edge")
            wanted = np.cbrt((np.abs(profile(masses, kept)) * curvature).sum(axis=0))
            # Rounding makes the mesh the same on any number of ranks.
            indicators[name] = np.round(wanted / (wanted.max() or 1.0), 2)
        return indicators

    def _initial(self, shares: Callable[[np.ndarray, Normal], np.ndarray]) -> np.ndarray:
        problem = self._problem
        factors = {name: shares(self.axes[name], x.initial) for name, x in problem.axes.items()}
        factors |= {name: np.array(modes.initial) for name, modes in problem.modes.items()}
        return np.multiply(*self._product({name: factors[name] for name in self.axes}))

    def _split_motion(self, problem: Problem) -> None:
        """Make the motion that no control affects implicit, but for drifts that outweigh noise."""
        implicit, transports = [], []
        for name, stride in zip(self.axes, self.slab.strides, strict=True):
            if (axis := problem.axes.get(name)) is None:
                implicit.append((np.zeros(1), np.zeros(1)))
                continue
            drift, volatility = axis.motion(vertices := self.axes[name])
            if drift_dominates(axis, problem.horizon):
                transports.append(Transport(vertices, drift, stride, math.prod(self.shape)).advance)
                drift = 0 * drift
            implicit.append((drift, volatility))
        self.generators = axis_generators(self.comm, self.slab.axes, self.slab.owned, implicit)
        self.transports = transports

    def _product(self, factors: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The product of one factor for each axis, as this rank's line and plane."""
        *others, last = factors.values()
        plane = np.ones(1)
        for factor in others:
            plane = np.kron(factor, plane)
        return last[self.slab.layers, None], plane[None, :]


class Slab:
    """The layers that one rank owns, with the cells above them."""

    def __init__(self, axes: list[np.ndarray], comm: MPI.Intracomm) -> None:
        self.axes, self.comm = axes, comm
        self.sizes = [len(vertices) for vertices in axes]
        self.strides = [math.prod(self.sizes[:k]) for k in range(len(axes))]
        self.plane = self.strides[-1]
        # The top layer has no cells above it and joins the last rank.
        self._starts = np.arange(comm.size + 1) * (self.sizes[-1] - 1) // comm.size
        self._starts[-1] += 1
        self.layers = range(*self._starts[comm.rank : comm.rank + 2])
        self.owned = range(self.layers.start * self.plane, self.layers.stop * self.plane)

    def points(self) -> np.ndarray:
        """The coordinates of the owned vertices."""
        owned = [*self.axes[:-1], self.axes[-1][self.layers]]
        return np.stack(np.meshgrid(*owned[::-1], indexing="ij")[::-1], axis=-1).reshape(
            -1, len(owned)
        )

    def cells(self, dimension: int) -> np.ndarray:
        """This rank's cells along the last few axes, in DOLFINx's tensor-product order."""
        joined = [k >= len(self.axes) - dimension for k in range(len(self.axes))]
        lowest = [np.arange(size - step) for size, step in zip(self.sizes, joined, strict=True)]
        lowest[-1] = lowest[-1][self.layers.start : self.layers.stop]
        strides = self.strides[::-1]
        first = sum(np.ix_(*(k * step for k, step in zip(lowest[::-1], strides, strict=True))))
        corners = np.array(list(itertools.product((0, 1), repeat=dimension))) @ strides[:dimension]
        return np.reshape(first, (-1, 1)) + corners

    def halo(self) -> tuple[common.IndexMap, np.ndarray]:
        """The layers as an index map, and the local row of each layer that the stencil reaches.

        Beyond a wall the wall's layer repeats.
        """
        start, stop = self.layers.start, self.layers.stop
        reached = np.arange(start - _GHOST_LAYERS, stop + _GHOST_LAYERS).clip(0, self.sizes[-1] - 1)
        owned = (start <= reached) & (reached < stop)
        ghosts = np.unique(reached[~owned])
        owners = np.searchsorted(self._starts, ghosts, side="right") - 1
        index_map = compat.index_map(self.comm, stop - start, ghosts, owners)
        rows = np.where(owned, reached - start, stop - start + np.searchsorted(ghosts, reached))
        return index_map, rows.astype(np.uint64)

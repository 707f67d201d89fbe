"""The second-order scheme on generated interval, quadrilateral and hexahedral meshes."""

import math

from mpi4py import MPI

import numpy as np

from femcache.case.states import AXES
from femcache.fem.explicit.coefficients import COST
from femcache.fem.explicit.scheme import Family, Field, Scheme
from femcache.fem.game import MeshPart
from femcache.fem.lattice import stencils
from femcache.fem.lattice.chains import axis_generators
from femcache.fem.lattice.reversion import Reversion
from femcache.fem.lattice.slabs import Slab
from femcache.fem.spread import drift_dominates
from femcache.mesh.spacing import dual_lengths, normal_masses, normal_weights
from femcache.models import State
from femcache.models.rules.terms import Rules

_VTK_CELLS = (("line", [0, 1]), ("quad", [0, 1, 3, 2]), ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]))


class Lattice(Scheme):
    """A product of one-dimensional meshes, each uniform or graded."""

    policy_rows = stencils.WALL_ROWS

    def __init__(self, rules: Rules, axes: dict[str, np.ndarray], comm: MPI.Intracomm) -> None:
        case, states, self._constrained = rules.case, rules.case.states, rules.constrained
        self.comm, self.axes, self._states = comm, axes, states
        self.slab = slab = Slab(list(axes.values()), comm)
        self.shape = (len(slab.layers), slab.plane)
        self.nodes = math.prod(slab.sizes)
        # A limited slope at most doubles a flux, so half a cell keeps every mass non-negative.
        self.reach = np.diff(axes["storage"]).min() / 2
        self.weights = self._product({name: dual_lengths(nodes) for name, nodes in axes.items()})

        ones = {name: np.ones_like(nodes) for name, nodes in axes.items()}
        coordinates = {name: np.full((1, 1), value) for name, value in states.frozen.items()}
        for name, nodes in axes.items():
            line, plane = self._product(ones | {name: nodes})
            coordinates[name] = line if name == "storage" else plane
        self.state = State(*(coordinates[name] for name in AXES))

        self._index_map, self._rows = slab.halo()
        self._geometry = stencils.geometry_of(axes["storage"], slab.layers)
        self._drift = self.field()
        self._work = tuple(np.zeros((2, 5, slab.plane)))
        self.generators, self.transports = [], []
        if not case.time.stationary:
            self._split_motion(rules)

    def field(self) -> Field:
        return Field(self._index_map, self.shape[1], self.shape)

    def neighbours(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        """A field in the layer below each of this rank's, and in that above. A wall repeats."""
        field.update_ghosts()
        return field.ghosted[self._rows[1:-3]], field.ghosted[self._rows[3:-1]]

    def initial_mass(self) -> np.ndarray:
        meshed = self._states.meshed
        masses = {name: normal_masses(x, meshed[name].initial) for name, x in self.axes.items()}
        return np.multiply(*self._product(masses))

    def cost_weights(self) -> np.ndarray:
        meshed = self._states.meshed
        weights = {name: normal_weights(x, meshed[name].initial) for name, x in self.axes.items()}
        return np.multiply(*self._product(weights))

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
        terms = (control, table, cost, self._work[0], self._rows, self._geometry)
        kernel(source.ghosted, target, *terms, dt, keep)

    def steer(self, table: np.ndarray, control: np.ndarray) -> None:
        drift, layers = self._drift.owned, self.slab.layers
        stencils.drift_kernel(control.itemsize)(table, control, drift)
        mixed = len(control) > len(drift)
        if layers.start == 0:
            np.maximum(control[-4] if mixed else drift[0], 0.0, out=drift[0])
        if layers.stop == self.slab.sizes[-1]:
            np.minimum(control[-2] if mixed else drift[-1], 0.0, out=drift[-1])
        self._drift.update_ghosts()

    def mass_stage(self, source: Field, target: np.ndarray, dt: float, keep: float) -> None:
        source.update_ghosts()
        flow = (self._drift.ghosted, *self._work)
        stencils.mass_kernel()(source.ghosted, target, *flow, self._rows, self._geometry, dt, keep)

    def part(self) -> MeshPart:
        cell_type, order = _VTK_CELLS[len(self.axes) - 1]
        return MeshPart(self.slab.points(), self.slab.cells()[:, order], cell_type)

    def in_input_order(self, fields: np.ndarray) -> np.ndarray:
        return fields.reshape(len(fields), -1)

    def _split_motion(self, rules: Rules) -> None:
        """Make the motion that no control affects implicit, but for drifts that outweigh noise."""
        implicit, transports = [], []
        for (name, motion), stride in zip(rules.motions.items(), self.slab.strides, strict=True):
            drift, volatility = motion(nodes := self.axes[name])
            if drift_dominates(motion, rules.case.time.horizon):
                transports.append(Reversion(nodes, drift, stride, math.prod(self.shape)).advance)
                drift = 0 * drift
            implicit.append((drift, volatility))
        self.generators, self.transports = axis_generators(self.slab, implicit), transports

    def _product(self, factors: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The product of one factor for each axis, as this rank's line and plane."""
        *others, storage = factors.values()
        plane = np.ones(1)
        for factor in others:
            plane = np.kron(factor, plane)
        return storage[self.slab.layers, None], plane[None, :]

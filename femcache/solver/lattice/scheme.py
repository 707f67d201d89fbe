"""The lattice: a box of intervals, quadrilaterals or hexahedra, of which each rank has a block."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.mesh.blocks import cut
from femcache.mesh.grid import dual_lengths, normal_masses, normal_weights
from femcache.problem.agent import Array, Population
from femcache.problem.definition import Normal, Problem
from femcache.problem.equations import Equations
from femcache.problem.general import GeneralEquations, Policy
from femcache.solver.control.hamiltonian import COST
from femcache.solver.lattice import stencils
from femcache.solver.lattice.block import Block, Ghosted
from femcache.solver.lattice.coefficients import drift_kernel
from femcache.solver.lattice.generators import OwnDrift, axis_rates, drift_dominates
from femcache.solver.lattice.implicit import Implicit, implicit_step
from femcache.solver.moments import population
from femcache.solver.recording import Piece, Recorder
from femcache.solver.separable import separable_state


class LatticeScheme:
    """A product of one-dimensional meshes, each uniform or graded, after any discrete axis.

    Args:
        axes: The vertices along each continuous axis.
        comm: As many ranks as `cut` has blocks for.

    Attributes:
        axes: The vertices along each axis, the discrete one too.
        span: The span of the controlled axis.
        shape: (layers, plane) of the vertices that this rank owns.
        state: Their coordinates, as arrays of shape (layers, 1), (1, plane) or (1, 1).
        weights: The lumped mass matrix, as the product of a line and a plane.
        unknowns: The number of vertices on all ranks.
        cfl: The CFL bound: the furthest drift along the controlled axis in one stable step.
        transports: The explicit parts of the motion that no control affects.
        walls: Those of the controlled axis that this rank has: 0 below, 1 above.
    """

    def __init__(self, problem: Problem, axes: dict[str, np.ndarray], comm: MPI.Intracomm) -> None:
        axes = {name: np.array(modes.values) for name, modes in problem.modes.items()} | axes
        self.comm, self.axes, self._problem = comm, axes, problem
        self._constrained, sizes = (
            problem.controlled_axis.constrained,
            tuple(map(len, axes.values())),
        )
        self.block = Block(axes, cut(sizes, comm.size, len(problem.modes)), comm)
        self.span = span = self.block.spans[problem.controlled]
        self.shape, self.unknowns = span.view[1:], math.prod(sizes)
        self.walls = range(1 if span.ghosts[0] else 0, 1 if span.ghosts[1] else 2)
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

        self._drift = self.field()
        self._work = tuple(np.zeros((2, 5, self.shape[1])))
        self._rates: dict[str, np.ndarray] = {}
        self.transports: list[OwnDrift] = []
        if not problem.stationary:
            self._split_motion(problem)

    def destroy(self) -> None:
        self.block.free()

    def field(self) -> Ghosted:
        """A new field of zeros."""
        return Ghosted(self.span, self.shape)

    def implicit_steps(self, lengths: Collection[float], options: str) -> list[Implicit]:
        """The implicit steps to take in turn, for these lengths and the user's PETSc options."""
        last = self._problem.controlled
        return [
            implicit_step(self.block, name, rates, lengths, options, exact=name != last)
            for name, rates in self._rates.items()
        ]

    def initial_mass(self) -> np.ndarray:
        """The initial density times the weights, up to a constant factor."""
        return self._initial(normal_masses)

    def cost_weights(self) -> np.ndarray:
        """Weights that take a value's mean over the initial density, up to a constant factor."""
        return self._initial(normal_weights)

    def value_stage(
        self,
        source: Ghosted,
        target: np.ndarray,
        control: np.ndarray,
        family: Any,
        table: np.ndarray,
        cost: np.ndarray,
        dt: float,
        keep: float,
        follow: bool,
    ) -> None:
        """target ← keep · target + (1 − keep) · (source + dt · (Hamiltonian + cost)).

        The best control is blended into `control` alike; with `follow`, `control` is obeyed.
        `family` is the subclass of `ControlCost` that the table has the coefficients of.
        """
        source.update_ghosts()
        kind = (family, len(table) - COST, follow, control.itemsize, self._constrained)
        kernel = stencils.value_kernel(*kind)
        terms = (control, table, cost, self._work[0], *self.span.mesh)
        kernel(source.ghosted, target, *terms, dt, keep)

    def steer(self, table: np.ndarray, control: np.ndarray) -> None:
        """Set the drift that `mass_stage` moves with."""
        drift = self._drift.owned
        drift_kernel(control.itemsize)(table, control, drift)
        mixed = len(control) > len(drift)
        if 0 in self.walls:
            np.maximum(control[-4] if mixed else drift[0], 0.0, out=drift[0])
        if 1 in self.walls:
            np.minimum(control[-2] if mixed else drift[-1], 0.0, out=drift[-1])
        self._drift.update_ghosts()

    def mass_stage(self, source: Ghosted, target: np.ndarray, dt: float, keep: float) -> None:
        """target ← keep · target + (1 − keep) · (source, moved by that drift for dt)."""
        source.update_ghosts()
        flow = (self._drift.ghosted, *self._work)
        stencils.mass_kernel()(source.ghosted, target, *flow, *self.span.mesh, dt, keep)

    def density(self, masses: np.ndarray) -> np.ndarray:
        return np.asarray(masses / np.multiply(*self.weights))

    def reflection_rates(
        self, equations: Equations | GeneralEquations, time: float, axis: str
    ) -> np.ndarray:
        """For a unit mass at each vertex, the rate of `DiscreteGame.reflection`."""
        x, vertices = self.state[axis], self.axes[axis]
        per_dual = (x == vertices[0]) / np.ptp(vertices[:2]) + (x == vertices[-1]) / np.ptp(
            vertices[-2:]
        )
        return np.asarray(2 * per_dual * equations.diffusion(time, self.state, axis))

    def population(
        self, problem: Problem, time: Array, masses: np.ndarray, control: Array
    ) -> Population:
        """Masses as agents. An array of controls is like them, with any rows for the walls."""
        if isinstance(control, Policy):
            return population(problem, self.comm, time, self.state, control, masses)
        layers = self.shape[0]
        surplus: Array = 0.0
        if np.ndim(control) and control.shape[-2] > layers:
            surplus = np.zeros(masses.shape)  # the rows are 0 on a rank without that wall
            surplus[..., 0, :] += control[..., layers + 1, :]
            surplus[..., -1, :] += control[..., layers + 3, :]
            control = control[..., :layers, :]
        agents = population(problem, self.comm, time, separable_state(self.state), control, masses)
        return agents._replace(surplus=agents.mean(surplus)) if np.ndim(surplus) else agents

    def piece(self, field: np.ndarray) -> Piece:
        """A field as it is stored."""
        return self.block.piece(field)

    def wall_piece(self, array: np.ndarray) -> Piece:
        """An array by time, by wall, by quantity and by vertex of a layer, as it is stored."""
        values, start, whole, _ = self.block.piece(self._drift.owned)
        times, walls, quantities, _ = array.shape
        return Piece(
            array.reshape(times, walls, quantities, *values.shape[1:]),
            (0, self.walls.start, 0, *start[1:]),
            (times, 2, quantities, *whole[1:]),
            (times, 2, quantities, math.prod(whole[1:])),
        )

    def record_mesh(self, recorder: Recorder) -> str:
        """Store the mesh. Its cells lie along the last three continuous axes, as VTK needs."""
        return self.block.record_mesh(recorder, min(len(self._problem.axes), 3))

    def indicators(self, record: Callable[[Recorder], object]) -> dict[str, np.ndarray]:
        """For each axis of a uniform box, the density of vertices that it wants.

        The cost's error is the value's local error weighted by the population: about h² times the
        value's curvature times the density. The sum is least where the vertices lie as densely as
        the cube root of that product. Both factors are taken as profiles along the axis.
        """
        record(held := _Held())
        values, masses = (np.array(held.rows(name)) for name in ("value", "density"))
        masses *= np.multiply(*self.weights).reshape(self.block.shape)

        def profile(array: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(array), len(span.vertices)))
            whole[:, span.owned] = array.sum(axis=(1, 3))
            self.comm.Allreduce(MPI.IN_PLACE, whole)
            return whole

        indicators = {}
        for name in self._problem.axes:
            span = self.block.spans[name]
            lines = masses.reshape(-1, *span.view)
            elsewhere = lines.sum(axis=2, keepdims=True)
            span.comm.Allreduce(MPI.IN_PLACE, elsewhere)
            value = profile(values.reshape(lines.shape) * elsewhere)
            curvature = np.pad(np.abs(np.diff(value, 2)), ((0, 0), (1, 1)), mode="edge")
            wanted = np.cbrt((np.abs(profile(lines)) * curvature).sum(axis=0))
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
        for name, axis in problem.axes.items():
            drift, volatility = axis.motion(vertices := self.axes[name])
            if drift_dominates(axis, problem.horizon):
                self.transports.append(OwnDrift(self.block.spans[name], drift))
                drift = 0 * drift
            if np.any((drift, volatility)):
                self._rates[name] = axis_rates(vertices, drift, volatility)

    def _product(self, factors: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The product of one factor for each axis, as this rank's line and plane."""
        *others, last = (factors[name][span.owned] for name, span in self.block.spans.items())
        plane = np.ones(1)
        for factor in others:
            plane = np.kron(factor, plane)
        return last[:, None], plane[None, :]


class _Held(Recorder):
    """Keeps a rank's own values and densities."""

    def __init__(self) -> None:
        self._fields: dict[str, dict[int, np.ndarray]] = defaultdict(dict)

    def field(self, name: str, row: int, piece: Piece) -> None:
        if name in ("value", "density"):
            self._fields[name][row] = piece.values.copy()

    def rows(self, name: str) -> list[np.ndarray]:
        return [field for _, field in sorted(self._fields.pop(name).items())]

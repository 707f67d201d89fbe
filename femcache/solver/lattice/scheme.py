"""The lattice: a box of intervals, quadrilaterals or hexahedra, of which each rank has a block."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from femcache.mesh.blocks import cut
from femcache.mesh.grid import normal_masses, normal_weights
from femcache.problem.definition import Normal, Problem
from femcache.problem.equations import Equations
from femcache.problem.fields import dual_borders
from femcache.problem.population import Policy, Population
from femcache.solver.lattice.block import Block
from femcache.solver.moments import population
from femcache.solver.recording import Piece, Recorder
from femcache.support.errors import InputError


class LatticeScheme:
    """A product of one-dimensional meshes, each uniform or graded, after any discrete axis.

    Args:
        axes: The points along each continuous axis.
        comm: As many ranks as `cut` has blocks for.

    Attributes:
        axes: The points along each axis, the discrete one too.
        shape: (layers, plane) of the vertices that this rank owns.
        state: Their coordinates, as arrays of shape (layers, 1), (1, plane) or (1, 1).
        weights: The lumped mass matrix, as the product of a line and a plane.
        unknowns: The number of vertices on all ranks.
    """

    def __init__(self, problem: Problem, axes: dict[str, np.ndarray], comm: MPI.Intracomm) -> None:
        axes = {name: np.array(modes.values) for name, modes in problem.modes.items()} | axes
        self.comm, self.axes, self._problem = comm, axes, problem
        sizes = tuple(len(x) - (n in problem.periodic) for n, x in axes.items())
        self.block = Block(axes, cut(sizes, comm.size, len(problem.modes)), comm)
        self.shape, self.unknowns = self.block.spans[problem.last].view[1:], math.prod(sizes)
        ones = {name: np.ones_like(vertices) for name, vertices in axes.items()}
        self.weights = self._product(ones | {n: self.block.spans[n].duals for n in problem.axes})

        coordinates = {}
        for name, vertices in axes.items():
            line, plane = self._product(ones | {name: vertices})
            coordinates[name] = line if name == problem.last else plane
        self.state = problem.position(coordinates)

    def destroy(self) -> None:
        self.block.free()

    def initial_mass(self) -> np.ndarray:
        """The initial density times the weights, up to a constant factor."""
        return self._initial(normal_masses)

    def cost_weights(self) -> np.ndarray:
        """Weights that take a value's mean over the initial density, up to a constant factor."""
        return self._initial(normal_weights)

    def density(self, masses: np.ndarray) -> np.ndarray:
        return np.asarray(masses / np.multiply(*self.weights))

    def reflection_rates(self, equations: Equations, time: float, axis: str) -> np.ndarray:
        """For a unit mass at each vertex, the rate of `DiscreteGame.reflection`."""
        x, vertices = self.state[axis], self.axes[axis]
        sides = 1.0 * (x == vertices[-1]) - (x == vertices[0])
        edges = np.where(sides < 0, np.ptp(vertices[:2]), np.ptp(vertices[-2:]))
        per_dual = np.abs(self._problem.axes[axis].facing(sides, "constrain")) / edges
        return np.asarray(2 * per_dual * equations.diffusion(time, self.state, axis))

    def population(self, time: float, masses: np.ndarray, policy: Policy) -> Population:
        """Masses as agents."""
        return population(self._problem, self.comm, time, self.state, policy, masses)

    def piece(self, field: np.ndarray) -> Piece:
        """A field as it is stored."""
        return self.block.piece(field)

    def record_mesh(self, recorder: Recorder) -> str:
        """Store the mesh. Its cells lie along the last three continuous axes, as VTK needs."""
        return self.block.record_mesh(recorder, min(len(self._problem.axes), 3) or 1)

    def indicators(self, record: Callable[[Recorder], object]) -> dict[str, np.ndarray]:
        """For each axis of a uniform box, the density of vertices that it wants.

        The cost's error is the value's local error weighted by the population: about h² times the
        value's curvature times the density. The sum is least where the vertices lie as densely as
        the cube root of that product. Both factors are taken as profiles along the axis.
        """
        record(held := _Held())
        owned = (slice(None), *map(slice, self.block.shape))
        values, masses = (np.array(held.rows(name))[owned] for name in ("value", "density"))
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
        problem, factors = self._problem, {}
        if problem.formulas.initial:
            return self._own_initial.copy()
        for name, axis in problem.axes.items():
            points = self.axes[name]
            if not axis.periodic:
                factors[name] = shares(points, axis.initial)
                continue
            turns = axis.span * np.arange(-6, 7)[:, None]
            unrolled = np.append(turns + points[:-1], points[-1] + turns[-1])
            vertices = np.arange(len(unrolled)) % (len(points) - 1)
            factors[name] = np.bincount(vertices, shares(unrolled, axis.initial))
        factors |= {name: np.array(modes.initial) for name, modes in problem.modes.items()}
        return np.multiply(*self._product({name: factors[name] for name in self.axes}))

    @functools.cached_property
    def _own_initial(self) -> np.ndarray:
        """The masses that the agent's own density has in the vertices' shares of the box."""
        problem, borders = self._problem, {}
        for name, axis in problem.axes.items():
            span, whole = self.block.spans[name], dual_borders(self.axes[name])
            whole[0] = whole[-2] - axis.span if axis.periodic else whole[0]
            borders[name] = whole[span.owned.start : span.owned.stop + 1]
        masses = problem.initial_masses(borders, self.unknowns, problem.histogram.sum())
        masses = masses.T.reshape(self.shape).clip(0)
        if not self.comm.allreduce(int(masses.any())):
            raise InputError(
                f"{problem.name}: initial_density is too narrow for the cells to see it. "
                "Give more cells, or start from a point with initial.std = 0."
            )
        return masses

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

"""One implicit stage of the HJB equation, and its adjoint.

Where the value has a kink, an artificial viscosity of first order selects the viscosity solution.
It fades where the value is smooth.
"""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from femcache.fem.galerkin.domain import Averaging, Domain
from femcache.fem.galerkin.form import hjb_terms
from femcache.fem.galerkin.operator import LaggedNewton, Operator
from femcache.fem.galerkin.points import Interior, Walls
from femcache.fem.hamiltonian import Mixture, boundary_hamiltonian
from femcache.fem.method import Method
from femcache.problem.agent import Array, Crowd, Position
from femcache.problem.equations import Equations, Terms
from femcache.support.errors import InputError

_MARGIN = 1e-3  # of the solves' errors below the equilibrium's tolerance: noise against work
_VISCOSITY = 6.0  # more smears a kink, less lets it ring; a gap of 40% gets twice upwinding's
_SMOOTH = 2.0  # times the mean curvature: the most that a quadratic shows on Gmsh's tetrahedra


class Choice(NamedTuple):
    """What agents do at some points."""

    control: np.ndarray
    drift: np.ndarray


class Options:
    """The Hamiltonian at some points, in NumPy, so that one compiled form serves every agent."""

    def __init__(self, terms: Terms, constrained: bool) -> None:
        self._base, self._gain, self.low, self.high, self._cost, self._toll, self.rest = terms
        self._tolled = bool(np.any(self._toll))
        self._at_wall = boundary_hamiltonian(self._cost.cost, self._cost.minimiser, constrained)

    def cost(self, control: Array) -> Array:
        """What a control costs, with any toll on it."""
        return self._cost(control) + self._toll * control if self._tolled else self._cost(control)

    def best(self, gradients: Array) -> Choice:
        """The control that minimises cost + drift · gradient."""
        gradients = self._gain * gradients + self._toll if self._tolled else self._gain * gradients
        control = self._cost.minimiser(gradients, *self._cost.coefficients)
        control = np.minimum(np.maximum(control, self.low), self.high)
        return Choice(control, self._base + self._gain * control)

    def at_wall(self, gradients: np.ndarray, outward: np.ndarray) -> Mixture:
        """The best that agents can do where drift in the direction `outward` is lost."""
        rows = self._base, self._gain, self.low, self.high, self._toll
        return self._at_wall(rows, self._cost.coefficients, gradients, outward)


class Decisions(NamedTuple):
    """A policy at the quadrature points."""

    inside: Choice
    unwalled: Choice
    """What the points on the walls would do without them."""
    walled: Mixture
    gradients: tuple[np.ndarray, np.ndarray]
    """The value's, inside and on the walls."""


class Equation:
    """Arrays of nodal values include the ghosts. Masses, their integrals against the basis, do not.

    Attributes:
        failed: Set when a solve has not converged; the caller clears it.
    """

    def __init__(self, equations: Equations, method: Method, domain: Domain) -> None:
        problem, axes = equations.problem, list(equations.problem.axes.values())
        self.domain, self.failed, self._equations = domain, False, equations
        self.cells, self.walls = Interior(domain, problem), Walls(domain, problem)
        self._outward = np.sign(self.walls.normals)
        self._value = fem.Function(domain.space)
        self._viscosity, self._speed = fem.Function(domain.space), 0.0
        self.averaging = Averaging(domain)
        self._shares = self.averaging.volumes.sum(axis=1) / domain.total(self.averaging.volumes)
        self._spacings = domain.local.widths()[: domain.cells, -1] / domain.local.element.degree
        volatility = axes[-1].motion(self.cells.state[problem.controlled])[1]
        self._diffusion = volatility.reshape(domain.cells, -1).min(axis=1) ** 2 / 2
        terms = hjb_terms(self._value, domain, axes, self.cells, self.walls, self._viscosity)
        self._operator = Operator(terms, self._value, domain, self.cells, self.walls)
        self._newton = LaggedNewton(self._operator, len(axes), method.options, self._steer_by)
        self._unknown, self._load = self._operator.mass.createVecs()
        self._tolerance = max(_MARGIN * min(method.tolerance, 1e-6), 1e-13)
        self.volumes = self.masses(np.ones(domain.owned))
        self._size = domain.total(self.volumes**2) ** 0.5
        try:
            self._newton.configure()
        except InputError:
            self.destroy()
            raise

    def destroy(self) -> None:
        for item in (self._newton, self._operator, self._unknown, self._load):
            item.destroy()

    def face(self, time: float, crowd: Crowd) -> None:
        """Take the agent and the crowd of a time step."""
        self._inside, self._on_walls = (
            self.options(time, points.state, crowd) for points in (self.cells, self.walls)
        )

    def options(self, time: float, state: Position, crowd: Crowd) -> Options:
        constrained = self._equations.problem.controlled_axis.constrained
        return Options(self._equations.terms(time, state, crowd), constrained)

    def begin(self, value: np.ndarray, length: float, renewal: float = 1.0) -> None:
        """Prepare stages of some length, with the damping that a value calls for.

        Args:
            renewal: The share of the way from the last damping to that one.
        """
        choice = self._inside.best(self.cells.gradients @ value)
        costs = self._inside.cost(choice.control) + self._inside.rest
        largest = np.array([np.abs(each).max() for each in (choice.drift, costs, value)])
        self.domain.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        speed, cost, worth = largest
        self._length = length
        kinks = self._kinks(value, choice.drift)
        damping = np.minimum(_VISCOSITY * kinks**2 / (speed + 1e-300), speed)
        lacking = np.maximum(self._spacings * damping - self._diffusion, 0.0)
        viscosity = self._viscosity.x.array
        viscosity[:] = renewal * self.averaging.blurred(lacking) + (1 - renewal) * viscosity
        self._speed = renewal * speed + (1 - renewal) * self._speed
        self._operator.action.damp(viscosity)
        rounding = 1e-14 * worth * self._operator.prepare(length, self._speed)
        self._negligible = self._tolerance * cost * self._size + rounding + 1e-300

    def solve(self, later: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The value one stage before `later`."""
        self._load.array[:] = self.masses(later) / self._length
        self._unknown.array[:] = guess[: self.domain.owned]
        if not self._newton.primal(self._load, self._unknown, self._negligible):
            self.failed = True
            if not np.isfinite(self._unknown.norm()):
                return later
        return self.domain.with_ghosts(self._unknown.array_r)

    def adjoint(self, masses: np.ndarray, slack: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The density one stage after some masses, and its own, under the policy of `steer`.

        Args:
            slack: A factor on the tolerance, for a stage so long that its load is nearly 0.
        """
        self._load.array[:] = masses / self._length
        residual = self._newton.adjoint(self._load, self._unknown, slack * self._tolerance)
        if residual is None:
            self.failed = True
            return self.density(masses), masses
        density = self.domain.with_ghosts(self._unknown.array_r)
        # What an iterative solve leaves over stays where it is, so that no mass is lost.
        return density, self._length * residual.array_r + self.masses(density)

    def masses(self, field: np.ndarray) -> np.ndarray:
        self._unknown.array[:] = field[: self.domain.owned]
        self._operator.mass.mult(self._unknown, self._load)
        return self._load.array_r.copy()

    def density(self, masses: np.ndarray) -> np.ndarray:
        """The field that has these masses."""
        self._load.array[:] = masses
        self._operator.project(self._load, self._unknown)
        return self.domain.with_ghosts(self._unknown.array_r)

    def steer(self, value: np.ndarray) -> Decisions:
        """Give the form the best policy for a value."""
        cells, walls, gradients = self.cells, self.walls, self.walls.gradients @ value
        inner = cells.gradients @ value
        inside, unwalled = self._inside.best(inner), self._on_walls.best(gradients)
        walled = self._on_walls.at_wall(gradients, self._outward)
        cost = self._inside.cost(inside.control) + self._inside.rest
        added = walled.cost + walled.penalty - self._on_walls.cost(unwalled.control)
        cells.assign(cost, inside.drift)
        walls.assign(added, walled.drift - unwalled.drift)
        return Decisions(inside, unwalled, walled, (inner, gradients))

    def _kinks(self, value: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """In each cell, how far the drift jumps by more than a smooth value would explain.

        A kink shows as a gap between a cell's own drift and that of the averaged gradient. Elements
        of degree 1 leave a gap on any curved value, but that one is of like size everywhere.
        """
        smooth = self._inside.best(self.cells.values @ self.averaging.gradient(value))
        gaps = np.abs(smooth.drift - drift).reshape(self.domain.cells, -1).max(axis=1)
        if self.domain.local.element.degree > 1:
            return np.asarray(gaps)
        curvature = self.domain.total(self._shares * gaps / self._spacings)
        return np.asarray(np.maximum(gaps - _SMOOTH * curvature * self._spacings, 0.0))

    def _steer_by(self, vector: Any) -> None:
        self._value.x.array[:] = value = self.domain.with_ghosts(vector.array_r)
        self.steer(value)

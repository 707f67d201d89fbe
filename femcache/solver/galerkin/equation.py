"""One implicit stage of the HJB equation, and its adjoint.

Where the value has a kink, an artificial viscosity of first order selects the viscosity solution.
It fades where the value is smooth.
"""

import functools
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.problem.equations import Equations
from femcache.problem.formulas import Crowd, Move
from femcache.problem.graph import Array
from femcache.problem.population import Policy
from femcache.solver.control.moves import require_rates, switch_costate
from femcache.solver.galerkin.domain import Averaging, Domain
from femcache.solver.galerkin.form import fixed_terms
from femcache.solver.galerkin.operator import LaggedNewton, Operator
from femcache.solver.galerkin.options import Choice, Options
from femcache.solver.galerkin.points import Interior, Points, Walls
from femcache.solver.galerkin.varying import Steering, VaryingTerms
from femcache.solver.method import Plan
from femcache.support.errors import InputError

_MARGIN = 1e-3  # of the solves' errors below the equilibrium's tolerance: noise against work
_VISCOSITY = 6.0  # more smears a kink, less lets it ring; a gap of 40% gets twice upwinding's
_ABSORBING = 1e3  # times noise's own rate in a wall's layer: the wall's place against rounding
_SMOOTH = 2.0  # times the mean curvature: the most that a quadratic shows on Gmsh's tetrahedra


class Decision(NamedTuple):
    """A choice at some of the quadrature points."""

    points: Points
    sign: int
    """A point on a wall counts twice: with −1 for what its cell does there, and then for itself."""
    choice: Choice
    leaving: Array = 0.0
    """The rate at which a wall absorbs agents."""
    exit_cost: Array = 0.0


class Damping(NamedTuple):
    """What a value calls for against oscillations."""

    viscosities: dict[str, np.ndarray]
    spreads: dict[str, np.ndarray]
    """In each cell, how far the gradient along each axis changes from a node to the next."""
    speeds: np.ndarray
    """The fastest drift along each axis, for the penalty."""
    cost: float
    """The largest running cost; with the largest value, it sets the solves' tolerance."""
    value: float


class Equation:
    """Arrays of nodal values include the ghosts. Masses, their integrals against the basis, do not.

    Attributes:
        moves: Those in the Hamiltonian. The form has the motion along the other axes.
        axes: The axes among them, with their numbers.
        walls: Their walls, as far as this rank has any.
        speeds: The largest size of each of those moves, at the latest `damping`.
        failed: Set when a solve has not converged; the caller clears it.
    """

    def __init__(self, equations: Equations, plan: Plan, domain: Domain) -> None:
        self._equations, self.domain, self.failed = equations, domain, False
        problem = equations.problem
        structure, self.moves = equations.structure, equations.structure.varying
        axes = structure.own_axes(problem.axes.keys() - set(self.moves))
        self._noisy = [name for name in axes if name not in structure.own_volatilities]
        self.axes = {name: k for k, name in enumerate(axes) if name in self.moves}
        self.cells = Interior(domain, problem)
        self.averaging = Averaging(domain, self.axes.values())
        walls = {name: Walls(domain, problem, name) for name in self.axes}
        self.walls = {name: points for name, points in walls.items() if points.weights.size}
        self._options: dict[Points, Options] = {
            at: Options(equations, at.state, {name: np.sign(at.normals) * (at.exits == 0)})
            for name, at in self.walls.items()
        }
        self._options[self.cells] = Options(equations, self.cells.state, {})
        self._shares = self.averaging.volumes.sum(axis=1) / domain.total(self.averaging.volumes)
        self._spacings = (
            domain.local.widths()[: domain.cells].T.copy() / domain.local.element.degree
        )

        self._switches, links = structure.switches, np.eye(problem.mode_count, dtype=bool)
        for ends in self._switches.values():
            links[np.arange(len(ends)), ends] = True
        form = fixed_terms(domain, list(axes.values()))
        self._operator = operator = Operator(form, domain, self.axes.values(), links)
        self._varying = VaryingTerms(operator.fixed, self.cells, self.walls, self._switches)
        self._newton = LaggedNewton(operator, self._varying, plan, self._steer_by)
        self._unknown, self._load = self._operator.mass.createVecs()
        self._tolerance = max(_MARGIN * min(plan.method.tolerance, 1e-6), 1e-13)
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
        self._time, self._crowd = time, crowd
        for options in self._options.values():
            options.face(time, crowd)

    def policy(self, time: float, crowd: Crowd, value: np.ndarray) -> Policy:
        """The best one at the nodes."""
        nodes, gradients = self.at_nodes, self._averaged(value)
        nodes.spreads = {n: self.averaging.blurred(x) for n, x in self._spreads(gradients).items()}
        nodes.face(time, crowd)
        nodes.best(gradients, walled=True)
        return nodes.kernels.read()

    def take_tied(self) -> bool:
        """Whether the smoothing has changed any choice since this was last called."""
        tied = [options.kernels.take_tied() for options in self._options.values()]
        return bool(self.domain.comm.allreduce(any(tied), MPI.LOR))

    @functools.cached_property
    def at_nodes(self) -> Options:
        state, outward = self.domain.state, {}
        for name in self.axes:
            axis = self._equations.problem.axes[name]
            place = (state[name] - axis.range[0]) / axis.span
            sides = 1.0 * (place > 1 - 1e-9) - (place < 1e-9)
            outward[name] = axis.facing(sides, "reflect", "constrain")
        return Options(self._equations, state, outward)

    def damping(self, value: np.ndarray) -> Damping:
        cells, options, diffusion = self.cells, self._options[self.cells], self._equations.diffusion
        self._spread(spreads := self._spreads(gradients := self._averaged(value)))
        choice = options.best(self._costates(cells, value))
        smooth = options.best({k: cells.values(x) for k, x in gradients.items()})
        require_rates(self._equations.problem, self.domain.comm, choice.moves)
        sizes = (choice.cost, value, *choice.moves.values())
        largest = np.array([np.abs(each).max() for each in sizes])
        self.domain.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        (cost, size), speeds, viscosities = largest[:2], largest[2 : 2 + len(self.axes)], {}
        self.speeds = dict(zip(choice.moves, largest[2:].tolist(), strict=True))
        for (name, k), speed in zip(self.axes.items(), speeds, strict=True):
            kinks = self._kinks(smooth.moves[name] - choice.moves[name], self._spacings[k])
            damping = np.minimum(_VISCOSITY * kinks**2 / (speed + 1e-300), speed)
            if name in self.walls and (walls := self.walls[name]).exits.any():
                # Agents who flee an exit leave a layer there, and an unresolved one makes mass.
                fled, _ = self._on_walls(name, value, self._costates(walls, value))
                fleeing = -np.sign(walls.exits) * fled.choice.moves[name] * (fled.leaving > 0)
                np.maximum.at(damping, walls.from_cells(np.arange(len(damping))), fleeing)
            noise = cells.by_place(diffusion(self._time, cells.state, name)).min(axis=0)
            lacking = np.maximum(self._spacings[k] * damping - noise, 0.0)
            viscosities[name] = self.averaging.blurred(lacking)
        return Damping(viscosities, spreads, speeds, cost, size)

    def begin(self, damping: Damping, length: float) -> None:
        """Prepare stages of some length."""
        self._length, state, diffusion = length, self.domain.state, self._equations.diffusion
        self._spread(damping.spreads)
        rounding = 1e-14 * damping.value * self._operator.prepare(length, list(damping.speeds))
        rounding *= _ABSORBING if self._equations.problem.absorbs else 1
        noises = {name: diffusion(self._time, state, name) for name in self._noisy}
        self._varying.subtract_diffusion(self._operator.fixed.data, damping.viscosities, noises)
        self._negligible = self._tolerance * damping.cost * self._size + rounding + 1e-300

    def solve(self, later: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The value one stage before `later`."""
        self._load.array[:] = self.masses(later) / self._length
        self._unknown.array[:] = guess[: self.domain.owned]
        if not self._newton.primal(self._load, self._unknown, self._negligible):
            self.failed = True
            if not np.isfinite(self._unknown.norm()):
                return later
        return self.domain.with_ghosts(self._unknown.array_r)

    def adjoint(
        self, masses: np.ndarray, guess: np.ndarray, slack: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The density one stage after some masses, and its own, under the policy of `steer`.

        Args:
            slack: A factor on the tolerance, for a stage so long that its load is nearly 0.
        """
        self._load.array[:] = masses / self._length
        self._unknown.array[:] = guess[: self.domain.owned]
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

    def steer(self, value: np.ndarray) -> list[Decision]:
        """Give the form the best policy for a value."""
        costates = self._costates(self.cells, value)
        inside = self._options[self.cells].best(costates)
        decisions = [Decision(self.cells, 1, inside)]
        self._varying.steerings = [Steering(self.cells, inside.cost, inside.moves, costates)]
        for name, walls in self.walls.items():
            costates = self._costates(walls, value)
            free = self._options[walls].best(costates)
            walled, changes = self._on_walls(name, value, costates)
            decisions += [Decision(walls, -1, free), walled]
            cost = walled.choice.cost - free.cost + changes
            added = {move: walled.choice.moves[move] - free.moves[move] for move in costates}
            leaving = walled.leaving if walls.exits.any() else None
            self._varying.steerings.append(Steering(walls, cost, added, costates, leaving))
        return decisions

    def _on_walls(
        self, name: str, value: np.ndarray, costates: dict[Move, np.ndarray]
    ) -> tuple[Decision, Array]:
        """The decision on an axis's walls, and what leaving changes the value by.

        A drift through an absorbing wall also meets the step to the exit cost, across the wall's
        layer. Noise takes agents out at so high a rate that the value there is that cost.
        """
        walls, equations = self.walls[name], self._equations
        if not (exits := walls.exits).any():
            return Decision(walls, 1, self._options[walls].best(costates, walled=True)), 0.0
        (paid,) = equations.at("exit", equations.given(self._time, self._crowd), walls.state)
        gap = paid - walls.values(value)
        met = costates[name] + exits.clip(max=0) * gap, costates[name] + exits.clip(0) * gap
        choice = self._options[walls].best(costates, True, {name: met})
        # Noise that fades towards a wall may still reach it.
        near = {**walls.state, name: walls.state[name] - 1 / np.where(exits, exits, np.inf)}
        rate = _ABSORBING * equations.diffusion(self._time, near, name) * exits**2
        pull = equations.wall_pull(self._time, walls.state, name, np.sign(exits))
        rate *= pull > np.maximum(-np.sign(exits) * choice.moves[name], 0.0)
        rate += (np.abs(exits) * choice.speeds[name] + exits * choice.moves[name]) / 2
        return Decision(walls, 1, choice, rate, paid), rate * gap

    def _spreads(self, gradients: dict[Move, np.ndarray]) -> dict[str, np.ndarray]:
        """As in `Damping`."""
        nodes, degree = self.domain.nodes, self.domain.local.element.degree
        steered = (name for name in self.axes if name in self._equations.structure.steered)
        return {name: np.ptp(gradients[name].take(nodes.T), axis=0) / degree for name in steered}

    def _spread(self, spreads: dict[str, np.ndarray]) -> None:
        for points, options in self._options.items():
            options.spreads = {name: points.from_cells(x) for name, x in spreads.items()}

    def _costates(self, points: Points, value: np.ndarray) -> dict[Move, np.ndarray]:
        return {move: points.costate(value, move) for move in self.moves}

    def _averaged(self, value: np.ndarray) -> dict[Move, np.ndarray]:
        """The costates as continuous fields."""
        return {
            move: self.averaging.gradient(value, self.axes[move])
            if isinstance(move, str)
            else switch_costate(value, self._switches[move])
            for move in self.moves
        }

    def _kinks(self, gap: np.ndarray, spacings: np.ndarray) -> np.ndarray:
        """In each cell, how far the drift jumps by more than a smooth value would explain.

        A kink shows as a gap between a cell's own drift and that of the averaged gradient. Elements
        of degree 1 leave a gap on any curved value, but that one is of like size everywhere.
        """
        gaps = self.cells.by_place(np.abs(gap)).max(axis=0)
        if self.domain.local.element.degree > 1:
            return np.asarray(gaps)
        curvature = self.domain.total(self._shares * gaps / spacings)
        return np.asarray(np.maximum(gaps - _SMOOTH * curvature * spacings, 0.0))

    def _steer_by(self, vector: Any) -> np.ndarray:
        self.steer(value := self.domain.with_ghosts(vector.array_r))
        return value

"""One implicit stage of the HJB equation, and its adjoint.

Where the value has a kink, an artificial viscosity of first order selects the viscosity solution.
It fades where the value is smooth.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.problem.equations import Equations
from femcache.problem.formulas import Crowd, Move, Position
from femcache.problem.graph import Array
from femcache.problem.population import Policy
from femcache.solver.control.kernels import Costates, Kernels, Outcome
from femcache.solver.control.moves import require_rates, switch_costate
from femcache.solver.galerkin.domain import Averaging, Domain
from femcache.solver.galerkin.form import fixed_terms
from femcache.solver.galerkin.operator import LaggedNewton, Operator
from femcache.solver.galerkin.points import Interior, Points, Quadrature, Walls
from femcache.solver.galerkin.varying import Steering, VaryingTerms
from femcache.solver.method import Plan
from femcache.support.errors import InputError

_MARGIN = 1e-3  # of the solves' errors below the equilibrium's tolerance: noise against work
_VISCOSITY = 6.0  # more smears a kink, less lets it ring; a gap of 40% gets twice upwinding's
_ABSORBING = 1e3  # times noise's own rate in a wall's layer: the wall's place against rounding
_SMOOTH = 2.0  # times the mean curvature: the most that a quadratic shows on Gmsh's tetrahedra


class Options:
    """The choices at some points, as the game's kernels find them. So one form serves every agent.

    Args:
        outward: By axis, the direction of its wall at each point, or else 0.

    Attributes:
        spreads: By axis, how far the value's gradient changes near each point.
    """

    def __init__(self, equations: Equations, state: Position, outward: Mapping[str, Array]) -> None:
        self.kernels = Kernels(equations, state, equations.structure.varying, outward)
        self.spreads: dict[str, np.ndarray] = {}

    def face(self, time: float, crowd: Crowd) -> None:
        """Take a time and its crowd."""
        self._tables = self.kernels.tabulate(time, crowd)

    def best(
        self, costates: Mapping[Move, np.ndarray], rising: Mapping[str, np.ndarray] = {}
    ) -> Outcome:
        """The outcome of the best choice. Its cost includes the smoothing's penalty.

        Args:
            rising: For an axis whose walls absorb, the gradient that a rise meets.
        """
        kernels, outcome = self.kernels, Outcome(self.kernels, costates, rising)
        kernels.choose(self._tables, Costates(kernels, costates, rising, self.spreads), outcome)
        outcome.cost += kernels.penalties
        return outcome


class Decision(NamedTuple):
    """What agents do at the points of the `Quadrature`."""

    policy: Policy
    penalty: np.ndarray
    leaving: Array
    """The rate at which a wall absorbs agents."""
    exit_cost: Array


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
        points: Those of the walls and of the `cells` together.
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
        self.points = points = Quadrature(problem, self.cells, self.walls)
        self._exits = {name: at.exits for name, at in self.walls.items() if at.exits.any()}
        outward = {
            name: points.on_wall(name, np.sign(at.normals) * (at.exits == 0))
            for name, at in self.walls.items()
        }
        self._options = Options(equations, points.state, outward)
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
        self._options.face(time, crowd)

    def policy(self, time: float, crowd: Crowd, value: np.ndarray) -> Policy:
        """The best one at the nodes."""
        nodes, gradients = self.at_nodes, self._averaged(value)
        nodes.spreads = {n: self.averaging.blurred(x) for n, x in self._spreads(gradients).items()}
        nodes.face(time, crowd)
        nodes.best(gradients)
        return nodes.kernels.read()

    def take_tied(self) -> bool:
        """Whether the smoothing has changed any choice since this was last called."""
        return bool(self.domain.comm.allreduce(self._options.kernels.take_tied(), MPI.LOR))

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
        cells, points, diffusion = self.cells, self.points, self._equations.diffusion
        self._spread(spreads := self._spreads(gradients := self._averaged(value)))
        smooth = self._options.best(
            {k: points.joined(Points.values, x) for k, x in gradients.items()}
        )
        outcome, _, leaving, _ = self._choose(value)
        moves = {move: x[points.inside] for move, x in outcome.moves.items()}
        require_rates(self._equations.problem, self.domain.comm, moves)
        sizes = (outcome.cost[points.inside], value, *moves.values())
        largest = np.array([np.abs(each).max() for each in sizes])
        self.domain.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        (cost, size), speeds, viscosities = largest[:2], largest[2 : 2 + len(self.axes)], {}
        self.speeds = dict(zip(moves, largest[2:].tolist(), strict=True))
        for (name, k), speed in zip(self.axes.items(), speeds, strict=True):
            kinks = self._kinks(smooth.moves[name][points.inside] - moves[name], self._spacings[k])
            damping = np.minimum(_VISCOSITY * kinks**2 / (speed + 1e-300), speed)
            if name in self._exits:
                # Agents who flee an exit leave a layer there, and an unresolved one makes mass.
                walls, walled = self.walls[name], points.walled[name]
                fleeing = -np.sign(walls.exits) * (outcome.moves[name] * (leaving > 0))[walled]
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
        """The density one stage after some masses, and its own, under the policy of `decide`.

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

    def decide(self, value: np.ndarray) -> Decision:
        """Give the form the best policy for a value, and say what agents then do."""
        leaving, paid = self._steer(value)
        kernels = self._options.kernels
        return Decision(kernels.read(), kernels.penalties.copy(), leaving, paid)

    def _steer(self, value: np.ndarray) -> tuple[Array, Array]:
        """Give the form the best policy for a value. The results are as in `Decision`."""
        outcome, costates, leaving, paid = self._choose(value)
        points, cost, moves = self.points, outcome.cost, outcome.moves

        def part(arrays: Mapping[Move, np.ndarray], which: slice) -> dict[Move, np.ndarray]:
            return {move: x[which] for move, x in arrays.items()}

        inside = points.inside
        steerings = [
            Steering(self.cells, cost[inside], part(moves, inside), part(costates, inside))
        ]
        for name, walls in self.walls.items():
            free, walled = points.free[name], points.walled[name]
            change, rate = cost[walled] - cost[free], None
            if name in self._exits:
                rate = leaving[walled]
                change += rate * (paid[walled] - walls.values(value))
            added = {move: x[walled] - x[free] for move, x in moves.items()}
            steerings.append(Steering(walls, change, added, part(costates, walled), rate))
        self._varying.steerings = steerings
        return leaving, paid

    def _choose(self, value: np.ndarray) -> tuple[Outcome, dict[Move, np.ndarray], Array, Array]:
        """The outcome of the best choice, the costates, the rate of leaving and the exit cost.

        A drift through an absorbing wall also meets the step to the exit cost, across the wall's
        layer. Noise takes agents out at so high a rate that the value there is that cost.
        """
        points, equations, time = self.points, self._equations, self._time
        costates = {move: points.joined(Points.costate, value, move) for move in self.moves}
        falling, rising, leaving, paid = dict(costates), {}, 0.0, 0.0
        for name, exits in self._exits.items():
            walls = self.walls[name]
            (cost,) = equations.at("exit", equations.given(time, self._crowd), walls.state)
            steps = exits * (cost - walls.values(value))
            falling[name] = costates[name] + points.on_wall(name, steps * (exits < 0))
            rising[name] = costates[name] + points.on_wall(name, steps * (exits > 0))
            paid += points.on_wall(name, cost)
        outcome = self._options.best(falling, rising)
        for name, exits in self._exits.items():
            state, walled, sides = self.walls[name].state, points.walled[name], np.sign(exits)
            drift, speed = outcome.moves[name][walled], outcome.speeds[name][walled]
            reached = equations.wall_pull(time, state, name, sides) > np.maximum(-sides * drift, 0)
            # Noise that fades towards a wall may still reach it.
            near = {**state, name: state[name] - 1 / np.where(exits, exits, np.inf)}
            rate = _ABSORBING * reached * equations.diffusion(time, near, name) * exits**2
            leaving += points.on_wall(name, rate + (np.abs(exits) * speed + exits * drift) / 2)
        return outcome, costates, leaving, paid

    def _spreads(self, gradients: dict[Move, np.ndarray]) -> dict[str, np.ndarray]:
        """As in `Damping`."""
        nodes, degree = self.domain.nodes, self.domain.local.element.degree
        steered = (name for name in self.axes if name in self._equations.structure.steered)
        return {name: np.ptp(gradients[name].take(nodes.T), axis=0) / degree for name in steered}

    def _spread(self, spreads: dict[str, np.ndarray]) -> None:
        joined = self.points.joined
        self._options.spreads = {name: joined(Points.from_cells, x) for name, x in spreads.items()}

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
        self._steer(value := self.domain.with_ghosts(vector.array_r))
        return value

"""The rates at which agents jump to neighbouring vertices in a Markov chain approximation.

Differences are central where that leaves both rates positive, and upwind elsewhere (Wang and
Forsyth, SIAM J. Numer. Anal. 46, 2008).
"""

from typing import NamedTuple

import numpy as np

from femcache.mesh.grid import dual_lengths
from femcache.problem.agent import Array, Crowd, Population
from femcache.problem.equations import Equations
from femcache.problem.formulas import Move
from femcache.problem.general import GeneralEquations
from femcache.solver.control.hamiltonian import leaving_share
from femcache.solver.control.kernels import Outcome
from femcache.solver.control.moves import require_rates, switch_costate
from femcache.solver.lattice.generators import axis_rates
from femcache.solver.lattice.lines import Lines
from femcache.solver.lattice.scheme import LatticeScheme

_TIE = 1e-6  # of the cost scale: less is nearer to the exact policy, and harder on the iteration

type Rates = dict[tuple[str, int], Array]
"""By axis and step along it. Steps along the discrete axis are upward, and wrap around."""


class Jumps(NamedTuple):
    """A policy at the vertices of a block."""

    down: np.ndarray
    up: np.ndarray
    control: np.ndarray
    cost: np.ndarray
    """Of the control, with any toll on it."""
    gradient: np.ndarray
    """The value's derivative that multiplies the drift."""


class AffineJumps:
    """The jumps of an affine agent, whose Hamiltonian is linear in the drift on three pieces.

    Attributes:
        fixed: The rates that never change.
    """

    def __init__(self, scheme: LatticeScheme, equations: Equations) -> None:
        problem = equations.problem
        self._scheme, self._equations = scheme, equations
        *others, name = problem.axes
        self.fixed: Rates = {}
        for other in others:
            vertices = scheme.axes[other]
            rates = axis_rates(vertices, *problem.axes[other].motion(vertices))
            down, up = rates[:, np.searchsorted(vertices, scheme.state[other])]
            self.fixed |= {(other, -1): down, (other, 1): up}

        vertices, constrained = scheme.axes[name], problem.controlled_axis.constrained
        diffusion = problem.controlled_axis.motion(vertices)[1] ** 2 / 2
        per_edge = 1 / np.diff(vertices, prepend=-np.inf, append=np.inf)
        lines = (per_edge[:-1], per_edge[1:], 1 / dual_lengths(vertices), diffusion)
        self._per_down, self._per_up, self._per_dual, self._diffusion = (
            line[scheme.span.owned, None] for line in lines
        )
        self._lower, self._upper = self._per_down == 0, self._per_up == 0
        first, last = -2 * self._diffusion * self._per_up, 2 * self._diffusion * self._per_down
        # The drifts at which the pieces end.
        least = np.where(self._lower & constrained, 0.0, -np.inf)
        most = np.where(self._upper & constrained, 0.0, np.inf)
        self._ends = [least, np.maximum(first, least), np.minimum(last, most), most]

    def face(self, crowd: Crowd) -> None:
        self._terms = self._equations.terms(0.0, self._scheme.state, crowd)

    def best(self, value: np.ndarray) -> tuple[Rates, Array]:
        """The rates and the running cost that minimise the Hamiltonian."""
        below, above = (each[0] - value for each in self._scheme.span.neighbours(value[None]))
        self._options, self._hamiltonians = self._pieces(below, above)
        least = self._hamiltonians.argmin(axis=0)[None, None]
        policy = Jumps(*np.take_along_axis(self._options, least, 0)[0])
        return self._named(policy), policy.cost + self._terms.rest

    def followed(self) -> Rates:
        """The population's rates after `best`, which are continuous in the value.

        Where going up and going down both beat resting, a vertex's mass is shared between them.
        """
        options, hamiltonians = self._options, self._hamiltonians
        tie = _TIE * (self._equations.problem.sample.cost_scale or 1.0)
        down, up = (np.maximum(hamiltonians[1] - hamiltonians[k], 0.0) for k in (0, 2))
        # A wall holds mass for long, so there only a clear gain makes agents leave.
        for wall, leave, wait in ((self._lower, up, down), (self._upper, down, up)):
            rows = wall[:, 0]
            whole = np.maximum(leave[rows], wait[rows])
            share, _ = leaving_share(-wait[rows], -leave[rows], 0.0)
            leave[rows], wait[rows] = share * whole, (1 - share) * whole
        moved = np.maximum(down + up, tie)
        shares = np.array([down / moved, np.maximum(1 - (down + up) / moved, 0.0), up / moved])
        self._policy = Jumps(*np.einsum("p...,pf...->f...", shares, options))
        return self._named(self._policy)

    def population(self, masses: np.ndarray) -> Population:
        """Masses as agents that jump at the `followed` rates."""
        policy, equations = self._policy, self._equations
        agents = self._scheme.population(equations.problem, 0.0, masses, policy.control)
        return agents._replace(
            gradient=policy.gradient if equations.needs_gradients else 0.0,
            surplus=agents.mean(policy.cost - self._terms.effort(policy.control)),
        )

    def _named(self, policy: Jumps) -> Rates:
        name = self._equations.problem.controlled
        return {(name, -1): policy.down, (name, 1): policy.up}

    def _pieces(self, below: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best `Jumps` on each piece as one array, and their Hamiltonians.

        Args:
            below, above: The value in the next layer, less that in this one; 0 beyond a wall.
        """
        terms, central = self._terms, (above - below) * self._per_dual / 2
        gradients = (-below * self._per_down, central, above * self._per_up)
        gain = np.where(terms.gain == 0, 1e-100, terms.gain)
        found = np.empty((3, len(Jumps._fields), *below.shape))
        for piece, gradient in enumerate(gradients):
            ends = [(end - terms.base) / gain for end in self._ends[piece : piece + 2]]
            control = terms.cost.minimiser(gain * gradient + terms.toll, *terms.cost.coefficients)
            control = np.clip(control, np.minimum(*ends), np.maximum(*ends))
            control = np.clip(control, terms.low, terms.high)
            cost = terms.effort(control)
            found[piece] = *self._rates(terms.base + terms.gain * control), control, cost, gradient
        return found, found[:, 3] + found[:, 0] * below + found[:, 1] * above

    def _rates(self, drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def rate(per_edge: np.ndarray, towards: np.ndarray) -> np.ndarray:
            central = (self._diffusion * per_edge + (per_edge > 0) * towards / 2) * self._per_dual
            return np.maximum(np.maximum(central, towards * per_edge), 0.0)

        return rate(self._per_down, -drift), rate(self._per_up, drift)


class GeneralJumps:
    """The jumps of a general agent, with the methods of `AffineJumps`.

    Across an edge of length h the rate is (speed ± drift) / 2h. The speed is the larger of |drift|
    and the floor that the noise sets.
    """

    def __init__(self, scheme: LatticeScheme, equations: GeneralEquations) -> None:
        self._scheme, self._equations = scheme, equations
        self.fixed: Rates = {}
        self._lines = lines = Lines(scheme, equations)
        self._floors = {
            name: 2 * equations.diffusion(0.0, scheme.state, name) * line.per_dual
            for name, line in lines.items()
        }
        self._kernels = lines.kernels(lines, self._floors)
        self._outcome = Outcome(self._kernels, self._kernels.moves, lines)

    def face(self, crowd: Crowd) -> None:
        self._tables = self._kernels.tabulate(0.0, crowd)

    def best(self, value: np.ndarray) -> tuple[Rates, Array]:
        problem, outcome = self._equations.problem, self._outcome
        costates: dict[Move, np.ndarray] = {}
        gaps: dict[str, np.ndarray] = {}
        for move in self._lines.weighed:
            if not isinstance(move, str):
                costates[move] = switch_costate(value, problem.mode_values, move)
                continue
            above, below = self._lines[move].differences(value)
            wall = np.abs(self._lines[move].outward)  # where only the inward gradient counts
            costates[move] = (above + below) * ((1 + wall) / 2)
            gaps[move] = (above - below) * ((1 - wall) / 2)
        self._penalty = self._kernels.choose(self._tables, costates, gaps, outcome)

        self._rates: Rates = {}
        for name, line in self._lines.items():
            # On a wall the one rate carries the whole drift.
            drift = outcome.moves[name] * (1 + np.abs(line.outward))
            speed = np.where(line.outward, self._floors[name], outcome.speeds[name])
            for step, per_edge in zip((1, -1), line.per_edge, strict=True):
                self._rates[name, step] = (speed + step * drift) * (per_edge / 2)
        require_rates(problem, self._scheme.comm, outcome.moves)
        for name, (values, _) in problem.modes.items():
            for switch in self._equations.structure.switches:
                link = name, (values.index(switch[1]) - values.index(switch[0])) % len(values)
                self._rates[link] = self._rates.get(link, 0.0) + outcome.moves[switch]
        return self._rates, outcome.cost + self._penalty

    def followed(self) -> Rates:
        return self._rates

    def population(self, masses: np.ndarray) -> Population:
        agents = self._scheme.population(self._equations.problem, 0.0, masses, self._kernels.read())
        return agents._replace(penalty=agents.mean(self._penalty))

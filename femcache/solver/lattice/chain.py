"""The rates at which agents hop to neighbouring vertices in a Markov chain approximation.

Across an edge of length h the rate is (speed ± drift) / 2h. The speed is the larger of |drift| and
a floor that the noise sets. So differences are central where that leaves both rates positive, and
upwind elsewhere (Wang and Forsyth, SIAM J. Numer. Anal. 46, 2008).

The speed beyond the floor acts as noise that the game does not have, an error of first order.
Defect correction (Stetter, Numer. Math. 29, 1978) takes it out wherever an earlier answer is
smooth. For the value that changes the cost, and for the masses it scales the rates. So each solve
is still that of a chain, and no mass is negative.
"""

from mpi4py import MPI

import numpy as np

from femcache.problem.equations import Equations
from femcache.problem.formulas import Crowd, Move
from femcache.problem.graph import Array
from femcache.solver.control.kernels import Costates, Outcome
from femcache.solver.control.moves import require_rates
from femcache.solver.lattice.jumps import Jumps
from femcache.solver.lattice.lines import Lines
from femcache.solver.lattice.scheme import LatticeScheme

type Rates = dict[tuple[Move, int], Array]
"""By axis and step along it, or by jump and 0."""


class Hops:
    """The chain of a policy at the vertices of a block.

    Attributes:
        kernels: They hold the latest policy.
        jumps: The game's own.
    """

    def __init__(self, scheme: LatticeScheme, equations: Equations) -> None:
        self._scheme, self._equations = scheme, equations
        self._lines = lines = Lines(scheme, equations)
        self._floors = {
            name: 2 * equations.diffusion(0.0, scheme.state, name) * line.per_dual
            for name, line in lines.items()
        }
        self.kernels = lines.kernels(lines, self._floors)
        self._outcome = Outcome(self.kernels, self.kernels.moves, lines)
        self.jumps = Jumps(scheme, equations, equations.structure.jumps)
        self._smooth_gaps: dict[str, np.ndarray] = {}

    def face(self, crowd: Crowd) -> bool:
        """Take a crowd, and say whether that has moved the ends of the jumps."""
        self._tables = self.kernels.tabulate(0.0, crowd)
        return self.jumps.face(self._tables.given)

    def correct(self, value: np.ndarray | None) -> None:
        """Take an earlier value's curvature to correct the Hamiltonian by, or none."""
        self._smooth_gaps = {}
        for name, line in () if value is None else self._lines.items():
            above, below = line.differences(value)  # type: ignore[arg-type]
            gaps = (above - below) / 2
            # A wall has no gap of its own, and must not limit its neighbour's.
            gaps = np.where(line.outward, sum(line.neighbours(gaps)) - gaps, gaps)
            self._smooth_gaps[name] = line.limited(gaps) * (line.outward == 0)

    def choose(self, value: np.ndarray, smoothed: bool) -> tuple[Rates, Array]:
        """The rates and the running cost of the very best policy, or of the population's."""
        below: dict[Move, np.ndarray] = {}
        above, spreads = {}, {}
        for move in self._lines.weighed:
            if not isinstance(move, str):
                below[move] = self.jumps.at_end(move, value) - value
                continue
            line, gap = self._lines[move], self._smooth_gaps.get(move, 0.0)
            rise, fall = line.differences(value)
            above[move], below[move] = rise - gap, fall + gap
            if smoothed:
                spreads[move] = np.abs(line.limited((rise - fall) / 2 * (line.outward == 0)))
        self._tables.points.smoothing = self._equations.smoothing * smoothed
        self.kernels.choose(
            self._tables, Costates(self.kernels, below, above, spreads), self._outcome
        )
        return self._chain()

    def follow(self) -> tuple[Rates, Array]:
        """Those of the latest policy, against the crowd that is faced now."""
        self.kernels.follow(self._tables, self._outcome)
        return self._chain()

    def speeds(self) -> dict[Move, float]:
        """The largest of each move under the latest policy. Noise counts by its reach."""
        largest = {move: np.abs(x).max() for move, x in self._outcome.moves.items()}
        for name, axis in self._equations.problem.axes.items():
            noise = np.max(self._floors[name] / self._lines[name].per_dual) / axis.span
            largest[name] = max(largest[name], noise)
        self._scheme.comm.Allreduce(MPI.IN_PLACE, found := np.array([*largest.values()]), MPI.MAX)
        return dict(zip(largest, found.tolist(), strict=True))

    def is_upwind(self, masses: np.ndarray) -> bool:
        """Whether the latest policy adds any noise where some masses lie."""
        added = sum(np.sum(masses * (self._excess(name) > 0)) for name in self._lines)
        return bool(self._scheme.comm.allreduce(added) > 1e-6)

    def sharpened(self, rates: Rates, masses: np.ndarray) -> Rates:
        """The latest rates, less the flow that the added noise would give to some masses."""
        found = dict(rates)
        for name, line in self._lines.items():
            # Flows are those through the edge above each vertex.
            added, per_edge = self._excess(name) * masses / 2, line.per_edge[0]
            excess = line.limited((added - line.neighbours(added)[1]) * per_edge)
            excess *= (line.outward == 0) & (line.neighbours(line.outward + 0 * masses)[1] == 0)
            rising, sinking = rates[name, 1] * masses, line.neighbours(rates[name, -1] * masses)[1]
            # The larger of the two carries the change. It never stops, which would trap mass.
            change = np.clip(excess / (np.maximum(rising, sinking) + 1e-300), -0.9, 0.9)
            found[name, 1] = rates[name, 1] * (1 - change * (rising >= sinking))
            found[name, -1] = rates[name, -1] * (
                1 + line.neighbours(change * (rising < sinking))[0]
            )
        return found

    def _excess(self, name: str) -> np.ndarray:
        """The speed beyond the floor."""
        inside = self._lines[name].outward == 0
        return np.asarray((self._outcome.speeds[name] - self._floors[name]) * inside)

    def _chain(self) -> tuple[Rates, Array]:
        problem, outcome = self._equations.problem, self._outcome
        rates: Rates = {}
        for name, line in self._lines.items():
            # On a wall the one rate carries the whole drift.
            drift = outcome.moves[name] * (1 + np.abs(line.outward))
            speed = np.where(line.outward, self._floors[name], outcome.speeds[name])
            for step, per_edge in zip((1, -1), line.per_edge, strict=True):
                rates[name, step] = (speed + step * drift) * (per_edge / 2)
        require_rates(problem, self._scheme.comm, outcome.moves)
        rates |= {(jump, 0): outcome.moves[jump].copy() for jump in self.jumps.landings}
        defects = (self._excess(name) * gaps for name, gaps in self._smooth_gaps.items())
        return rates, outcome.cost - sum(defects)

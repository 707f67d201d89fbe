"""From a response in Galerkin's scheme to the fields that are stored."""

from collections import deque

from mpi4py import MPI

import numpy as np

from femcache.problem.definition import Problem
from femcache.solver.galerkin.domain import Averaging, Domain
from femcache.solver.galerkin.equation import Equation
from femcache.solver.galerkin.kernels import cancelled
from femcache.solver.galerkin.stepping import ERROR_CONSTANT
from femcache.solver.game import Aggregates, in_step
from femcache.solver.recording import Piece, Policies, Record, Recorder, Snapshots

_SLIGHT = 1e-3  # negative mass that is left as it is: limiting less would smear more
_OSCILLATING = 0.05  # negative mass. If long steps made so much, their error has passed its limit
_PASSES = 200  # which carry a deficit across about six cells; further would hide a coarse mesh
_LANES = 32  # densities that are limited at once: vector instructions and fewer sums against memory


class Recording:
    """Stores the fields of one forward sweep, which gives `add` each time level in turn.

    Args:
        crowds: The aggregates at `times`.
    """

    def __init__(
        self,
        recorder: Recorder,
        equation: Equation,
        problem: Problem,
        times: np.ndarray,
        crowds: Aggregates,
        levels: np.ndarray,
    ) -> None:
        self._recorder, self._equation, self._domain = recorder, equation, equation.domain
        self._problem, self._times, self._crowds, self._levels = problem, times, crowds, levels
        self._limiter = Limiter(self._domain, equation.averaging)
        self._policies = Policies(recorder, self._domain.stored_numbers())
        self._leaps = np.zeros(len(equation.at_nodes.kernels.take_leaps()))
        self._snapshots = Snapshots(times, levels, self._take)
        self._moments = np.empty((len(times), len(problem.modes) + len(problem.axes), 2))
        self._figures = {"density_min": np.inf, "negative_mass": 0.0, "limited_mass": 0.0}
        self._waiting: list[tuple[int, np.ndarray, float]] = []
        self._recent = deque[np.ndarray](maxlen=4)
        self._resolved: list[bool] = []
        self._differences: dict[int, list[float]] = {2: [], 3: []}

    def add(self, level: int, value: np.ndarray, density: np.ndarray) -> None:
        self._snapshots.add(level, np.array([value, density]))
        self._recent.append(density)
        self._resolved.append(self._limiter.negative_mass(density) < _OSCILLATING)
        cells = self._equation.cells
        for order in range(2, len(self._recent)):
            near = self._levels[level - order : level + 1]
            weights = 1 / (near[:, None] - near + np.eye(order + 1)).prod(axis=1)
            difference = cells.values(weights @ list(self._recent)[-order - 1 :])
            self._differences[order].append(self._domain.total(cells.weights @ np.abs(difference)))

    def finish(self) -> Record:
        self._limit()
        domain, figures = self._domain, self._figures
        figures["density_min"] = domain.comm.allreduce(figures["density_min"], MPI.MIN)
        moments = self._moments[: None if domain.comm.rank == 0 else 0]
        self._recorder.array("moments", Piece.run(domain.comm, moments))
        leaps = self._policies.finish(domain.comm, self._leaps.tolist())
        cell_type = domain.record_mesh(self._recorder)
        return Record(cell_type, domain.axes, figures, leaps, self._step_error())

    def _take(self, row: int, fields: np.ndarray) -> None:
        (value, density), time, limiter = fields, self._times[row], self._limiter
        self._recorder.field("value", row, self._domain.piece(value))
        policy = self._equation.policy(time, in_step(self._crowds, row), value)
        self._leaps = np.maximum(self._leaps, self._equation.at_nodes.kernels.take_leaps())
        # Where a control leaps, limiting would make it a mean of two wells.
        if not self._domain.total(self._leaps):
            ranges = self._problem.formulas.bounds(time)
            control = {
                name: limiter.clipped(x, *ranges[name]) for name, x in policy.control.items()
            }
            policy = policy._replace(control=control)
        self._policies.add(row, policy, self._domain.piece)
        self._moments[row] = axis_moments(self._equation, self._problem, density)
        if (negative := limiter.negative_mass(density)) < _SLIGHT:
            self._store(row, density, negative, negative)
            return
        self._waiting.append((row, density.copy(), negative))
        if len(self._waiting) == _LANES:
            self._limit()

    def _limit(self) -> None:
        limited = self._limiter.cancelled([density for _, density, _ in self._waiting])
        for (row, _, before), density in zip(self._waiting, limited, strict=True):
            self._store(row, density, before, self._limiter.negative_mass(density))
        self._waiting.clear()

    def _store(self, row: int, density: np.ndarray, before: float, after: float) -> None:
        """Given its negative mass before limiting and after."""
        self._recorder.field("density", row, self._domain.piece(density))
        figures = self._figures
        figures["density_min"] = min(figures["density_min"], float(density.min()))
        figures["negative_mass"] = max(figures["negative_mass"], after)
        figures["limited_mass"] = max(figures["limited_mass"], before - after)

    def _step_error(self) -> float:
        """The error in L1 that the steps leave in the stored densities, by divided differences.

        The local errors of the steps add up, and a time between two levels has that of a chord.
        A step from a density that oscillates does not count, as shorter ones would not mend that.
        """
        if not self._differences[3]:
            return 0.0
        starts, ends, times = self._levels[:-1], self._levels[1:], self._times[:, None]
        seconds = np.pad(self._differences[2], (0, 1), mode="edge") * self._resolved[:-1]
        thirds = np.pad(self._differences[3], 1, mode="edge") * self._resolved[:-1]
        local = 6 * ERROR_CONSTANT * (ends - starts) ** 3 * thirds
        chords = ((times - starts) * (ends - times)).max(axis=0, initial=0.0) * seconds
        return float(max(local[starts < times.max(initial=0.0)].sum(), chords.max()))


def axis_moments(equation: Equation, problem: Problem, density: np.ndarray) -> np.ndarray:
    """The mean and the variance along each meshed axis, kept to what they can be."""
    cells, total, moments = equation.cells, equation.domain.total, []
    masses = cells.weights * cells.values(density)
    masses /= (total(masses) or 1.0) if problem.absorbs else 1.0
    for name in (*problem.modes, *problem.axes):
        x = cells.state[name]
        mean = total(masses @ x)
        moments.append(
            (np.clip(mean, *problem.ranges[name]), max(total(masses @ (x - mean) ** 2), 0.0))
        )
    return np.array(moments)


class Limiter:
    """Keeps fields, with their ghosts, within bounds through their Bernstein coefficients.

    A polynomial lies between the least and the greatest of those (Farouki, Comput. Aided Geom.
    Design 29, 2012). One that follows a jump overshoots. The solve is left to do so, since that is
    what keeps its means accurate; only the fields that are stored are limited.
    """

    def __init__(self, domain: Domain, averaging: Averaging) -> None:
        self._domain, self._averaging, local = domain, averaging, domain.local
        self._basis = local.element.bernstein
        self._inverse = np.linalg.inv(self._basis)
        # A density that oscillates is negative in parts of cells, which takes many points to see.
        count, self._parts = 2 * local.element.degree + 4 - local.element.dimension, []
        for part in local.samples(count, np.arange(domain.cells)):
            self._parts.append((part.elements, part.weights))
            self._at_points = part.basis.T

    def negative_mass(self, density: np.ndarray) -> float:
        return self._domain.total([
            np.vdot(weights, np.maximum(-density.take(nodes) @ self._at_points, 0.0))
            for nodes, weights in self._parts
        ])  # fmt: skip

    def clipped(self, field: np.ndarray, low: float, high: float) -> np.ndarray:
        """A field that lies within some bounds everywhere, not only at its nodes."""
        coefficients = (field.take(self._domain.nodes) @ self._inverse.T).clip(low, high)
        return self._averaging.joined(coefficients @ self._basis.T).clip(low, high)

    def cancelled(self, densities: list[np.ndarray]) -> list[np.ndarray]:
        """Densities with their negative parts paid from the positive ones nearby.

        Mass is kept. A deficit that finds nothing within a few cells stays, as a sign of a coarse
        mesh. The densities share each pass's exchange of ghosts and its sum over the ranks.
        """
        domain, averaging = self._domain, self._averaging
        coefficients = np.zeros((len(domain.local.points), len(densities)))
        for lane, density in enumerate(densities):
            coefficients[:, lane] = self._converted(density, self._inverse)
        for _ in range(_PASSES if densities else 0):
            masses, negative = cancelled(coefficients, domain.nodes, averaging.volumes)
            domain.comm.Allreduce(MPI.IN_PLACE, negative)
            if not (lacking := negative >= _SLIGHT).any():
                break
            masses = domain.with_ghosts(domain.from_ghosts(masses))
            np.divide(masses, averaging.totals[:, None], out=coefficients, where=lacking)
        return [self._converted(lane, self._basis) for lane in coefficients.T]

    def _converted(self, field: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return self._averaging.joined(field.take(self._domain.nodes) @ matrix.T)

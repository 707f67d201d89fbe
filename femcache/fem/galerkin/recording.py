"""From a response in Galerkin's scheme to the fields that are stored."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from femcache.fem.galerkin.domain import Averaging, Domain
from femcache.fem.galerkin.equation import Equation
from femcache.fem.galerkin.stepping import ERROR_CONSTANT
from femcache.fem.game import Aggregates, Fields, in_step
from femcache.problem.definition import Problem

_SLIGHT = 1e-3  # negative mass that is left as it is: limiting less would smear more
_PASSES = 200  # which carry a deficit across about six cells; further would hide a coarse mesh


def record(
    equation: Equation,
    problem: Problem,
    times: np.ndarray,
    crowds: Aggregates,
    levels: np.ndarray,
    values: list[np.ndarray],
    densities: list[np.ndarray],
) -> Fields:
    """The fields at some times, from those at the time levels.

    Args:
        crowds: The aggregates at `times`.
    """
    domain = equation.domain
    limiter = Limiter(domain, equation.averaging)
    stored: dict[str, np.ndarray] = defaultdict(lambda: np.empty((len(times), domain.owned)))
    moments = np.empty((len(times), len(problem.modes) + len(problem.axes), 2))
    limited = negative = 0.0
    for row, time in enumerate(times):
        n = min(int(np.searchsorted(levels, time, side="right")), len(levels) - 1)
        share = (levels[n] - time) / (levels[n] - levels[n - 1])
        value, density = (share * f[n - 1] + (1 - share) * f[n] for f in (values, densities))
        moments[row] = axis_moments(equation, problem, density)
        before = limiter.negative_mass(density)
        density = limiter.cancelled(density)
        after = limiter.negative_mass(density)
        limited, negative = max(limited, before - after), max(negative, after)
        controls = equation.controls(time, in_step(crowds, row), value)
        bounds = zip(controls.items(), problem.agent.at(time).controls().values(), strict=True)
        controls = {name: limiter.clipped(field, *ends) for (name, field), ends in bounds}
        for name, field in {"value": value, **controls, "density": density}.items():
            stored[name][row] = field[: domain.owned]

    least = min(domain.comm.allgather(float(stored["density"].min())))
    figures = {"density_min": least, "negative_mass": negative, "limited_mass": limited}
    arrays = {name: domain.in_input_order(array) for name, array in stored.items()}
    misplaced = _step_error(equation, times, levels, densities)
    return Fields(domain.part, arrays, domain.axes, {"moments": moments}, figures, misplaced)


def _step_error(
    equation: Equation, times: np.ndarray, levels: np.ndarray, densities: list[np.ndarray]
) -> float:
    """The error in L1 that the steps leave in the density at some times, by divided differences.

    The local errors of the steps add up, and a time between two levels has that of a chord.
    """

    def size(first: int, order: int) -> float:
        near, cells = levels[first : first + order + 1], equation.cells
        weights = 1 / (near[:, None] - near + np.eye(order + 1)).prod(axis=1)
        difference = weights @ densities[first : first + order + 1]
        return equation.domain.total(cells.weights * np.abs(cells.values(difference)))

    stepping = chord = 0.0
    for n, (start, end) in enumerate(pairwise(levels) if len(levels) > 3 else ()):
        first = min(max(n - 1, 0), len(levels) - 4)
        if start < times.max(initial=0.0):
            stepping += 6 * ERROR_CONSTANT * (end - start) ** 3 * size(first, 3)
        if (apart := np.max((times - start) * (end - times), initial=0.0)) > 0:
            chord = max(chord, apart * size(min(n, len(levels) - 3), 2))
    return max(stepping, chord)


def axis_moments(equation: Equation, problem: Problem, density: np.ndarray) -> np.ndarray:
    """The mean and the variance along each meshed axis, kept to what they can be."""
    cells, total, moments = equation.cells, equation.domain.total, []
    masses = cells.weights * cells.values(density)
    for name in (*problem.modes, *problem.axes):
        x = cells.state[name]
        mean = total(masses * x)
        moments.append(
            (np.clip(mean, *problem.ranges[name]), max(total(masses * (x - mean) ** 2), 0.0))
        )
    return np.array(moments)


class Limiter:
    """Keeps fields, with their ghosts, within bounds through their Bernstein coefficients.

    A polynomial lies between the least and the greatest of those (Farouki, Comput. Aided Geom.
    Design 29, 2012). One that follows a jump overshoots. The solve is left to do so, since that is
    what keeps its means accurate; only the fields that are stored are limited.
    """

    def __init__(self, domain: Domain, averaging: Averaging) -> None:
        self._domain, local = domain, domain.local
        self._nodes, self._volumes, self._joined = (
            averaging.nodes,
            averaging.volumes,
            averaging.joined,
        )
        self._basis = local.element.bernstein
        self._inverse = np.linalg.inv(self._basis)
        # A density that oscillates is negative in parts of cells, which takes many points to see.
        count = 2 * local.element.degree + 4 - local.element.dimension
        parts = list(local.samples(count, np.arange(domain.cells)))
        self._weights = np.concatenate([part.weights for part in parts])
        self._at_points = parts[0].basis.T

    def negative_mass(self, density: np.ndarray) -> float:
        values = density[self._nodes] @ self._at_points
        return self._domain.total(self._weights * np.maximum(-values, 0.0))

    def clipped(self, field: np.ndarray, low: float, high: float) -> np.ndarray:
        """A field that lies within some bounds everywhere, not only at its nodes."""
        coefficients = (field[self._nodes] @ self._inverse.T).clip(low, high)
        return self._joined(coefficients @ self._basis.T).clip(low, high)

    def cancelled(self, density: np.ndarray) -> np.ndarray:
        """A density whose negative parts are paid from the positive ones nearby. Mass is kept.

        A deficit that finds nothing within a few cells stays, as a sign of a coarse mesh.
        """
        if self.negative_mass(density) < _SLIGHT:
            return density
        coefficients, sizes = density[self._nodes] @ self._inverse.T, self._volumes.sum(axis=1)
        for _ in range(_PASSES):
            held = np.einsum("cn,cn->c", coefficients, self._volumes)
            kept = np.maximum(coefficients, 0.0)
            positive = np.einsum("cn,cn->c", kept, self._volumes)
            if self._domain.total(positive - held) < _SLIGHT:
                break
            kept *= (np.maximum(held, 0.0) / (positive + 1e-300))[:, None]
            coefficients = self._joined(kept + (np.minimum(held, 0.0) / sizes)[:, None])[
                self._nodes
            ]
        return self._joined(coefficients @ self._basis.T)

"""From a response to the fields that are stored."""

from itertools import pairwise

import numpy as np

from femcache.case import Case
from femcache.fem.galerkin.choices import Options
from femcache.fem.galerkin.equation import Equation
from femcache.fem.galerkin.geometry.points import state_at
from femcache.fem.galerkin.limiting import Limiter
from femcache.fem.galerkin.stepping import ERROR_CONSTANT
from femcache.fem.game import Aggregates, Fields
from femcache.models.rules.terms import Rules


def record(
    equation: Equation,
    rules: Rules,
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
    case, domain = rules.case, equation.domain
    limiter = Limiter(domain, equation.averaging)
    state = state_at(domain.local.points, case.states)
    stored = {
        name: np.empty((len(times), domain.owned)) for name in ("value", "control", "density")
    }
    moments = np.empty((len(times), len(case.states.meshed), 2))
    limited = negative = 0.0
    for row, time in enumerate(times):
        n = min(int(np.searchsorted(levels, time, side="right")), len(levels) - 1)
        share = (levels[n] - time) / (levels[n] - levels[n - 1])
        value, density = (share * f[n - 1] + (1 - share) * f[n] for f in (values, densities))
        moments[row] = axis_moments(equation, case, density)
        before = limiter.negative_mass(density)
        density = limiter.cancelled(density)
        after = limiter.negative_mass(density)
        limited, negative = max(limited, before - after), max(negative, after)
        terms = rules.terms(time, state, {name: means[row] for name, means in crowds.items()})
        options, slopes = Options(terms, rules.constrained), equation.averaging.slopes(value)
        control = _control(options, slopes, state.storage, case)
        control = limiter.clipped(control, terms.low, terms.high)
        for name, field in zip(stored, (value, control, density), strict=True):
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
        return equation.domain.total(cells.weights * np.abs(cells.values @ difference))

    stepping = chord = 0.0
    for n, (start, end) in enumerate(pairwise(levels) if len(levels) > 3 else ()):
        first = min(max(n - 1, 0), len(levels) - 4)
        if start < times.max(initial=0.0):
            stepping += 6 * ERROR_CONSTANT * (end - start) ** 3 * size(first, 3)
        if (apart := np.max((times - start) * (end - times), initial=0.0)) > 0:
            chord = max(chord, apart * size(min(n, len(levels) - 3), 2))
    return max(stepping, chord)


def axis_moments(equation: Equation, case: Case, density: np.ndarray) -> np.ndarray:
    """The mean and the variance along each meshed axis, kept to what they can be."""
    cells, total, moments = equation.cells, equation.domain.total, []
    masses = cells.weights * (cells.values @ density)
    for name, axis in case.states.meshed.items():
        x = getattr(cells.state, name)
        mean = total(masses * x)
        moments.append(
            (np.clip(mean, axis.range[0], axis.range[1]), max(total(masses * (x - mean) ** 2), 0.0))
        )
    return np.array(moments)


def _control(options: Options, slopes: np.ndarray, storage: np.ndarray, case: Case) -> np.ndarray:
    """The best control at the nodes. At a wall it is the mean of waiting and leaving."""
    low, high = case.states.storage.range
    place = (storage - low) / (high - low)
    outward = 1.0 * (place > 1 - 1e-9) - (place < 1e-9)
    free = options.best(slopes).control
    wall = options.at_wall(slopes, free, outward)
    return np.where(outward, wall.waiting + wall.share * (wall.leaving - wall.waiting), free)

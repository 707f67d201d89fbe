"""Alexander's two-stage diagonally implicit Runge-Kutta step, and its adjoint.

It is of second order and L-stable (SIAM J. Numer. Anal. 14, 1977), so it has no limit on its length
and does not ring on fine cells. The agent and the crowd are those of the step's middle.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.structure import structure_of
from femcache.solver.galerkin.equation import Damping, Decision, Equation

STAGE = 1 - math.sqrt(0.5)
"""A stage's length, as a share of the step's."""
ERROR_CONSTANT = 3 * STAGE**2 - 2 * STAGE**3 - 1 / 6
"""A step's error, over its length cubed times the third derivative in time."""
_LEAP = (1 - STAGE) / STAGE  # how far the second stage carries on the change of the first

_MOST_PARTS = 64  # of a step: more rescue a harder one, and delay the report of a hopeless one


class Step(NamedTuple):
    """The value as a step leads it back in time. The stages' values define the policy."""

    length: float
    later: np.ndarray
    between: np.ndarray
    earlier: np.ndarray
    damping: Damping
    densities: list[np.ndarray]
    """The densities of the two stages when the step, or a similar one, was last taken forward."""


class Stage(NamedTuple):
    """What a population did in a stage."""

    decision: Decision
    presence: np.ndarray
    """The density times the time that the stage stands for."""


def step_levels(problem: Problem, steps: int, listed: Iterable[float]) -> np.ndarray:
    """The time levels: so many even steps, and more at listed times or where the value bends."""
    horizon = problem.horizon
    if problem.stationary:
        return np.array([0.0, horizon])
    ends = list(listed)
    if problem.ends_in_a_corner:
        # The value meets a wall at a slope, and so starts from a corner, which even steps resolve
        # only at first order. So over the second half they shrink steadily to 0.
        ends.extend(horizon * (1 - (np.arange(1, steps + 1) / steps) ** 2 / 2))
    return structure_of(problem).levels(steps, ends)


def step_back(
    equation: Equation,
    value: np.ndarray,
    length: float,
    count: int,
    similar: list[Step],
    trend: np.ndarray | float,
) -> list[Step]:
    """Take a step, in as many equal parts as Newton's method needs. They come latest first.

    Args:
        count: The least number of parts: that of the last time, so that the answer varies smoothly.
        similar: The same step against a similar crowd, if it is held. It gives the first guesses.
        trend: The value's recent change per unit of time, which gives the guesses otherwise.
    """
    lost = equation.failed
    while True:
        parts = list(_parts(equation, value, length, count, similar, trend))
        if lost or not equation.failed or count >= _MOST_PARTS:
            return parts
        count, similar, trend, equation.failed = 2 * count, [], 0.0, False


def _parts(
    equation: Equation,
    value: np.ndarray,
    whole: float,
    count: int,
    similar: list[Step],
    trend: np.ndarray | float,
) -> Iterator[Step]:
    length = whole / count
    for part in range(count):
        old = similar[part] if similar else None
        equation.begin(damping := equation.damping(value), STAGE * length)
        expected = old.between - old.later if old else STAGE * length * trend
        between = equation.solve(value, value + expected)
        change = between - value
        onward = old.earlier - old.between + _LEAP * (change - expected) if old else _LEAP * change
        earlier = equation.solve(value + _LEAP * change, between + onward)
        yield Step(length, value, between, earlier, damping, old.densities if old else [])
        value, trend = earlier, (earlier - between) / ((1 - STAGE) * length)


def step_forward(
    equation: Equation, density: np.ndarray, masses: np.ndarray, step: Step
) -> tuple[np.ndarray, np.ndarray, list[Stage]]:
    """The transpose of a step, with its policy held fixed: the density, its masses, the stages."""
    length = STAGE * step.length
    equation.begin(step.damping, length)
    decision = equation.decide(step.earlier)
    first, first_masses = equation.adjoint(masses, (step.densities or [density])[0])
    stages = [Stage(decision, length * first)]
    decision = equation.decide(step.between)
    guess = step.densities[1] if step.densities else _LEAP * (2 * first - density)
    second, second_masses = equation.adjoint(_LEAP * first_masses, guess)
    step.densities[:] = first, second
    stages.append(Stage(decision, length * second))
    return (1 - _LEAP) * first + second, (1 - _LEAP) * first_masses + second_masses, stages

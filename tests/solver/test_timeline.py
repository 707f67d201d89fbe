"""Uneven time levels, and the aggregates that live on them."""

import numpy as np
import pytest

from femcache.problem.timeline import extrapolate, horizon_of, interpolate, middles, time_levels
from femcache.solver.equilibrium.fixed_point import Anderson
from femcache.solver.equilibrium.search import Search


@pytest.mark.parametrize("steps", [1, 2, 7, 8])
@pytest.mark.parametrize("knots", [[], [0.01], [0.505, 0.51, 2.999]])
def test_the_horizon_follows_from_the_middles_of_any_steps(steps, knots):
    assert horizon_of(middles(time_levels(3.0, steps, knots))) == pytest.approx(3.0, abs=1e-13)


def test_interpolation_keeps_a_jump_at_a_knot():
    def pulse(t):
        return np.where((t >= 0.505) & (t < 0.51), 100.0, 3.0)

    old, new = (middles(time_levels(1.0, steps, [0.505, 0.51])) for steps in (8, 1000))
    assert np.array_equal(interpolate(new, old, pulse(old), [0, 0.505, 0.51, 2]), pulse(new))
    # Knots that the given times do not separate leave plain interpolation.
    given = np.array([0.0, 1.0])
    assert interpolate(np.array([0.5]), given, given, [0.4, 0.6]) == pytest.approx([0.5])


def test_the_residual_weighs_each_step_by_its_length():
    guess = np.zeros(2)
    search = Search({"control": 1.0}, np.array([0, 0.01, 1]), Anderson.starting_at(guess), guess)
    assert search.size(np.array([1.0, 0.0])) == pytest.approx(0.1)


def test_extrapolation_continues_each_line_up_to_its_knot():
    def bent(t):
        return np.where(t < 0.4, 1 + 2 * t, 7 - 3 * t)

    given, wanted = middles(time_levels(1.0, 5, [0.4])), np.linspace(0, 1, 102)
    assert extrapolate(wanted, given, bent(given), [0.4]) == pytest.approx(bent(wanted))
    assert extrapolate(wanted, [0.5], [3.0], []) == pytest.approx(3.0)

"""Kernels and starts that are far narrower than a cell, and fields that are 0 or huge."""

import numpy as np
import pytest
from fields.stating import SCHEMES, UNIT, agent, assert_cost, case, solved
from hypothesis import given
from hypothesis import strategies as st

from femcache import InputError, solve
from femcache.models import Conditional, Density, Nonlocal
from femcache.problem.quadrature import cell_means
from femcache.results.export import export
from femcache.runs.content import CheckedCase


def feeling(field, **methods):
    return agent(
        aggregates=lambda self, x, c: {"felt": field(x, c)},
        costs=lambda self, x, c, z: {"all": c.u**2 / 2 + z["felt"]},
        **methods,
    )


@given(st.floats(0.3, 0.7), st.floats(0.3, 0.7), st.floats(0.01, 0.3), st.integers(1, 40))
def test_the_cells_of_a_disc_add_up_to_its_area(x, y, radius, cells):
    borders = dict.fromkeys("xy", np.linspace(0, 1, cells + 1))
    means = cell_means(
        lambda at: 1.0 * (np.hypot(at["x"] - x, at["y"] - y) < radius), {}, borders, (1, cells**2)
    )
    assert means.mean() == pytest.approx(np.pi * radius**2, rel=1e-4)


@pytest.mark.parametrize("cells", [16, 17])
@pytest.mark.parametrize("matrix", [False, True])
@pytest.mark.parametrize(
    ("profile", "integral"),
    [
        (lambda r: r < 1e-4, np.pi * 1e-8),
        (lambda r: 1 / (1 + (r / 1e-4) ** 4), np.pi**2 / 2 * 1e-8),
        (lambda r: np.maximum(r / 1e-4, 1) ** -4, 2 * np.pi * 1e-8),
    ],
    ids=["disc", "smooth path loss", "bounded path loss"],
)
def test_a_metre_of_reach_in_ten_kilometres(profile, integral, matrix, cells):
    def kernel(here, there):
        found = profile(np.hypot(here.x - there.x, here.y - there.y))
        return found * (1 + 0 * here.x) if matrix else found

    model = feeling(lambda x, c: Nonlocal(1.0, "x", "y", kernel=kernel))
    states = dict.fromkeys("xy", UNIT | {"cells": cells})
    solution = solved(model, states, None, solver__estimate_error=False)
    assert solution.crowd("felt", 0, x=0.5, y=0.5) == pytest.approx(integral, rel=1e-3)


def test_a_kernel_with_a_pole():
    model = feeling(lambda x, c: Nonlocal(1.0, "x", kernel=lambda a, b: abs(a.x - b.x) ** -0.5))
    assert_cost(solved(model, {"x": UNIT}), 8 / 3)


def test_a_pole_that_has_no_integral_is_refused():
    model = feeling(lambda x, c: Nonlocal(1.0, "x", kernel=lambda a, b: 1 / abs(a.x - b.x)))
    with pytest.raises(InputError, match="kernel"):
        solved(model, {"x": UNIT})


@pytest.mark.parametrize(
    ("density", "square"),
    [
        (lambda x: (x + 1e-100) ** -0.7, 0.3 / 2.3),
        (lambda x: 1 + 1e4 * (abs(x - 0.9) < 5e-5), (1 / 3 + 0.81) / 2),
    ],
    ids=["pole", "spike"],
)
def test_a_sharp_initial_density(density, square):
    model = agent(
        initial_density=lambda self, x: density(x.x),
        costs=lambda self, x, c, z: {"all": c.u**2 + x.x**2},
    )
    assert_cost(solved(model, {"x": UNIT}), square)


@pytest.mark.parametrize("method", SCHEMES)
@pytest.mark.parametrize(
    "field",
    [
        lambda x, c: Nonlocal(1.0, "x", kernel=lambda a, b: 0 * np.exp(a.x - b.x)),
        lambda x, c: Density("x", weight=0.0),
        lambda x, c: Conditional(0 * c.u, "x"),
    ],
    ids=["nonlocal", "density", "conditional"],
)
def test_a_field_that_is_switched_off_leaves_a_stable_game(field, method):
    solution = solved(feeling(field), {"x": UNIT}, solver__method=method)
    assert solution.summary["stable"] and solution.summary["cost"] == 0


def test_agents_who_have_all_left_are_solved_and_exported(tmp_path):
    """They leave at a speed of 50, after 0.01 on average, and until then the mean is 1."""
    model = feeling(
        lambda x, c: Conditional(1 + 0 * x.x, "x"),
        drift=lambda self, x, c, z: {"x": 50.0},
        volatility=lambda self, x: {"x": 1.0},
    )
    start = {"mean": 0.5, "std": 0.1}
    axis = UNIT | {"walls": "absorb", "cells": 64, "initial": start}
    solution = solved(model, {"x": axis}, time__steps=2000, solver__estimate_error=False)
    assert solution.summary["cost"] == pytest.approx(0.01, rel=0.02)
    assert np.isnan(solution.quantile("x", 0.5, 1.0)) and np.isnan(solution.mean("x", 1.0))
    assert export(solution, tmp_path, formats=["policy"])["policy"]["error"]["population_rms"] == 0


@pytest.mark.parametrize("half", [3.0, 40.0])
def test_a_field_that_is_huge_where_nobody_is(half):
    """The kernel makes the game linear-quadratic, with a gain of 2 and a variance of 1/16."""
    spread = Nonlocal(1.0, "x", kernel=lambda a, b: 1.5 * (a.x - b.x) ** 2)
    model = agent(
        drift=lambda self, x, c, z: {"x": c.u},
        volatility=lambda self, x: {"x": 0.5},
        aggregates=lambda self, x, c: {"spread": spread},
        costs=lambda self, x, c, z: {"all": (c.u**2 + x.x**2) / 2 + z["spread"]},
    )
    axis = {"range": [-half, half], "initial": {"mean": 1.0, "std": 0.3}}
    assert_cost(solved(model, {"x": axis}, None), 5.5 / 16)


def test_a_ball_of_agents_in_three_axes_on_any_ranks():
    """Blocks are split alike, whatever the cells that a rank has."""
    model = agent(initial_density=lambda self, x: 1.0 * (x.x**2 + x.y**2 + x.z**2 < 0.7))
    problem = CheckedCase.checked(case(model, dict.fromkeys("xyz", UNIT)), 1, 1e10).plan.problem
    borders, whole = problem.even_cells(24**3), problem.histogram.sum()
    halves = [borders | {"x": x} for x in (borders["x"][:10], borders["x"][9:])]
    together, *apart = (problem.initial_masses(x, 24**3, whole) for x in (borders, *halves))
    assert np.array_equal(together, np.concatenate(apart, axis=1))
    assert together.sum() == pytest.approx(np.pi / 6 * 0.7**1.5, rel=1e-3)


@pytest.mark.parametrize(
    "behind", [lambda here, there: there.x <= here.x, lambda here, there: there.x + 9 <= here.x + 9]
)
def test_a_prize_by_rank_although_nobody_is_behind_the_wall(behind):
    """Bayraktar, Cvitanić and Zhang (2019): with unit noise, the value is log ∫ exp(−R(r)) dr."""
    model = agent(
        controls=lambda self: {"u": (-15.0, 15.0)},
        drift=lambda self, x, c, z: {"x": c.u},
        volatility=lambda self, x: {"x": 1.0},
        aggregates=lambda self, x, c: {"rank": Nonlocal(1, "x", kernel=behind)},
        terminal_cost=lambda self, x, z: -2 * z["rank"],
    )
    states = {"x": {"range": [0, 12], "initial": {"mean": 5, "std": 0}}}
    assert_cost(solved(model, states), np.log((1 - np.exp(-2)) / 2))


def test_agents_who_attract_each_other_leave_the_even_crowd_for_a_soliton():
    """The steady density is that of Schrödinger's cubic equation, at a cost of −1 / (8 σ⁴)."""
    model = agent(
        drift=lambda self, x, c, z: {"x": c.u},
        volatility=lambda self, x: {"x": 0.5},
        aggregates=lambda self, x, c: {"here": Density("x")},
        costs=lambda self, x, c, z: {"all": c.u**2 / 2 - z["here"]},
    )
    solution = solved(model, {"x": {"range": [0, 2], "walls": "periodic"}}, None)
    assert solution.summary["stable"]
    assert_cost(solution, -2.0)


def test_a_kernel_that_is_zero_over_zero_at_a_distance_of_zero():
    """On an even crowd the mean direction from the others is 2 x − 1."""
    direction = Nonlocal(1, "x", kernel=lambda a, b: (a.x - b.x) / np.abs(a.x - b.x))
    model = agent(
        aggregates=lambda self, x, c: {"away": direction},
        costs=lambda self, x, c, z: {"all": c.u**2 + x.x * z["away"]},
    )
    assert_cost(solved(model, {"x": UNIT}), 1 / 6)


@pytest.mark.parametrize("std", [0.0, 0.003])
def test_agents_feel_the_density_of_a_narrow_start_as_it_flattens(std):
    """A normal density of variance v has the mean 1 / √(4 π v)."""
    model = agent(
        volatility=lambda self, x: {"x": 0.1},
        aggregates=lambda self, x, c: {"here": Density("x")},
        costs=lambda self, x, c, z: {"all": c.u**2 + z["here"]},
    )
    solution = solved(model, {"x": UNIT | {"initial": {"mean": 0.5, "std": std}}})
    assert_cost(solution, (np.hypot(std, 0.1) - std) / np.sqrt(np.pi) / 0.1**2)
    assert solution.summary["steps"] < 1000


@pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")
@pytest.mark.parametrize(
    ("kernel", "converged"),
    [(lambda a, b: a.x - b.x >= 0, False), (lambda a, b: np.abs(a.x - b.x) < 0.1, True)],
    ids=["rank", "range"],
)
def test_a_pile_has_neighbours_but_no_ranks(kernel, converged):
    """Everyone ends at the wall, where both fields are 1. Cells would make the rank 1 / 2."""
    model = agent(
        drift=lambda self, x, c, z: {"x": 2.0},
        aggregates=lambda self, x, c: {"felt": Nonlocal(1, "x", kernel=kernel)},
        terminal_cost=lambda self, x, z: z["felt"],
    )
    summary = solve(case(model, {"x": UNIT})).summary
    assert summary["converged"] == converged
    assert summary["cost"] == pytest.approx(1, rel=2 * summary["cost_error"])

"""The global minimum over a box of controls, against fine searches."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from femcache.fem import quadratic
from femcache.fem.minimiser import minimise


class Family:
    """A formula of the controls and of some rows of coefficients, one column for each vertex."""

    def __init__(self, formula, rows):
        self.formula, self.rows, self.shape = formula, rows, rows.shape[-1:]

    def __call__(self, shares):
        return self.formula(*shares, *self.rows)

    def take(self, chosen):
        return Family(self.formula, self.rows[..., chosen])


ONE_CONTROL = {
    "two wells": lambda u, a, b, c: 40 * (u - a / 2) ** 2 * (u - 0.5 - b / 2) ** 2 + (c - 0.5) * u,
    "shannon": lambda u, a, b, c: u - 2 * a * np.log2(1 + 20 * b * u),
    "waves": lambda u, a, b, c: np.sin(12 * a * u + 6 * b) + 4 * (u - c) ** 2,
    "concave": lambda u, a, b, c: b * u - (u - a) ** 2,
    "barrier": lambda u, a, b, c: -a * np.log(1.001 - u) - 20 * b * u,
    "linear": lambda u, a, b, c: (a - 0.5) * u,
}


@pytest.mark.parametrize("name", ONE_CONTROL)
def test_one_control_matches_a_fine_search_to_a_millionth_of_the_scale(name):
    family = Family(ONE_CONTROL[name], np.random.default_rng(0).uniform(size=(3, 400)))
    searched = family([np.linspace(0, 1, 20_001)[:, None]])
    excess = family(minimise(family, 1).best) - searched.min(axis=0)
    assert np.all(excess <= 1e-6 * np.ptp(searched, axis=0))


def test_a_corner_is_found_to_the_width_of_the_differences():
    rows = np.random.default_rng(0).uniform(size=(2, 400))
    family = Family(lambda u, a, b: np.abs(u - a) + (b - 0.5) * u + u**2 / 8, rows)
    assert np.abs(minimise(family, 1).best[0] - rows[0]).max() < 2e-5


@given(st.integers(2, 3), st.integers(0, 10**6))
def test_several_controls_match_bounded_least_squares(count, seed):
    random = np.random.default_rng(seed)
    matrix, targets = random.normal(size=(count + 2, count)), random.normal(size=(count + 2, 5))

    def squares(*arguments):
        rows = zip(matrix, arguments[count:], strict=True)
        return sum((sum(map(np.multiply, row, arguments)) - target) ** 2 for row, target in rows)

    exact = [lsq_linear(matrix, target, (0, 1), "bvls").x for target in targets.T]
    np.testing.assert_allclose(minimise(Family(squares, targets), count).best.T, exact, atol=1e-6)


def test_a_nan_anywhere_in_the_box_is_passed_on():
    family = Family(lambda u, a: np.where(u > a, np.nan, u), np.array([[0.5, 2.0]]))
    np.testing.assert_array_equal(minimise(family, 1).best, [[np.nan, 0.0]])


def test_the_second_well_is_given_with_its_excess():
    family = Family(
        lambda u, a: ((u - 0.2) * (u - 0.8)) ** 2 + a * (u > 0.5), np.array([[0.003, -0.002]])
    )
    best, second, excess = minimise(family, 1)
    np.testing.assert_allclose(
        [best[0], second[0], excess], [[0.2, 0.8], [0.8, 0.2], [0.003, 0.002]], atol=1e-7
    )


@given(st.integers(1, 3), st.integers(0, 10**6))
def test_the_quadratic_kernel_is_as_good_as_the_scan(count, seed):
    """One drift has a convex or a concave corner, as at the two kinds of kink."""
    random, size = np.random.default_rng(seed), 40
    root, gains = random.normal(size=(count + 2, count)), random.normal(size=(2, count))
    rows = random.normal(size=(5, size))
    floor, rounding = 0.1, 0.05

    def parts(shares, base, other):
        cost = sum(sum(map(np.multiply, row, shares)) ** 2 for row in root)
        return cost, [
            x + sum(map(np.multiply, gain, shares))
            for x, gain in zip((base, other), gains, strict=True)
        ]

    def hamiltonian(*arguments):
        base, other, worth, others_worth, gap = arguments[count:]
        cost, (drift, rate) = parts(arguments[:count], base, other)
        return (
            cost
            + drift * worth
            + rate * others_worth
            + gap * quadratic.rounded_speed(drift, floor, rounding)[0]
        )

    table = quadratic.fit(
        count, *parts(quadratic.stencil(count)[..., None, None], *rows[:2, None]), 2
    )
    corners = np.array([floor, rounding])[:, None, None]
    found = quadratic.minimise_quadratic(count, table, rows[2:4, None], rows[4:, None], corners)
    family, solved = Family(hamiltonian, rows), found.excess != quadratic.UNSOLVED
    assert solved.mean() > 0.9
    assert np.all((family(found.best) <= family(minimise(family, count).best) + 1e-9)[solved])


def test_a_cubic_cost_or_a_curved_drift_is_not_taken_for_a_quadratic():
    (u,) = quadratic.stencil(1)[..., None]
    assert quadratic.fit(1, u**2, [u], 1) is not None
    assert quadratic.fit(1, u**2 + 1e-6 * u**3, [u], 1) is None
    assert quadratic.fit(1, u**2, [u + 1e-6 * u**2], 1) is None

"""The global minimum over a box of controls, against fine searches."""

import numpy as np
import pytest
from agents.kernels import choose, kernels_of
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, minimize
from scipy.special import xlogy
from scipy.stats import norm

pytestmark = pytest.mark.filterwarnings("ignore:overflow")

ROWS = np.random.default_rng(0).uniform(size=(3, 400))


def minimised(formula, rows, controls="u", box=(0.0, 1.0), **options):
    """The best policy for a cost of the controls and of coefficients, one column for each point."""
    state = dict(zip("abc", rows, strict=False))

    def costs(self, state, control, crowd):
        return {"all": formula(*vars(control).values(), *vars(state).values())}

    kernels = kernels_of(state, controls, options=options, box=box, costs=costs)
    choose(kernels)
    return kernels.read()


def shannon(u, a, b, c):
    return u - 2 * a * np.log2(1 + 20 * b * u)


ONE_CONTROL = {
    "two wells": lambda u, a, b, c: 40 * (u - a / 2) ** 2 * (u - 0.5 - b / 2) ** 2 + (c - 0.5) * u,
    "shannon": shannon,
    "not recorded": lambda u, *rows: shannon(np.asarray(u), *rows),
    "waves": lambda u, a, b, c: np.sin(12 * a * u + 6 * b) + 4 * (u - c) ** 2,
    "concave": lambda u, a, b, c: b * u - (u - a) ** 2,
    "barrier": lambda u, a, b, c: -a * np.log(1.001 - u) - 20 * b * u,
    "root": lambda u, a, b, c: u - 3 * a * np.sqrt(u),
    "overflowing": lambda u, a, b, c: (u - a) ** 2 + b / (1 + np.exp(1e4 * (2 - u))),
    "linear": lambda u, a, b, c: (a - 0.5) * u,
    "convex or not": lambda u, a, b, c: np.exp(6 * u) * (a - 0.5) - 30 * np.log(u + 0.01 + a) * a,
    "pole": lambda u, a, b, c: u**2 + 1e-3 / ((u - 0.5) * (u - 0.5) + 1e-6) - 2 * a * u,
    "narrow well": lambda u, a, b, c: u**2 - np.exp(-(((u - a) / 1e-3) ** 2)),
    "narrow window": lambda u, a, b, c: u**2 - b * ((u > a) & (u < a + 1e-3)),
    "narrow well, not recorded": lambda u, a, b, c: u**2 - a * norm.pdf(u, 0.4713, 0.005),
    "table": lambda u, a, b, c: a * u - np.interp(u, [0, 0.46, 0.47, 0.48, 1], [0, 0, 1, 0, 0.9]),
    "stairs": lambda u, a, b, c: a * u**2 - np.floor(50.3 * u) / 50,
}


@pytest.mark.parametrize("formula", ONE_CONTROL.values(), ids=ONE_CONTROL)
def test_one_control_matches_a_fine_search_to_a_millionth_of_the_scale(formula):
    searched = formula(np.linspace(0, 1, 20_001)[:, None], *ROWS)
    excess = formula(minimised(formula, ROWS).control["u"], *ROWS) - searched.min(axis=0)
    assert np.all(excess <= 1e-6 * np.ptp(searched, axis=0))


@pytest.mark.parametrize("width", [20, 1e3, 1e7])
@pytest.mark.parametrize(
    "formula",
    [
        lambda u, a, b, c: u - (8 + 4 * a) / (1 + np.exp(-4 * (u - 2 - b))),
        lambda u, a, b, c: (5 + a) * u - np.log(u + 1e-9),
        lambda u, a, b, c: (u - 1.2) ** 2 / 2 - 5 * a * np.maximum(1 - np.abs(u - 0.5) / 0.3, 0),
    ],
    ids=["threshold", "logarithm", "rebate"],
)
def test_the_minimum_is_found_in_a_box_that_is_far_too_wide(formula, width):
    searched = formula(np.linspace(0, 8, 80_001)[:, None], *ROWS[:, :60]).min(axis=0)
    found = minimised(formula, ROWS[:, :60], box=(0.0, width)).control["u"]
    assert np.all(formula(found, *ROWS[:, :60]) <= searched + 1e-6)


def test_a_narrow_well_in_two_controls_is_found():
    def well(u, v, a, b):
        return u**2 + v - 3 * np.exp(-((u - a) ** 2 + (v - b) ** 2) / 1e-8)

    found = minimised(well, ROWS[:2], "uv").control
    np.testing.assert_allclose([found["u"], found["v"]], ROWS[:2], atol=1e-6)


def test_a_corner_is_found():
    policy = minimised(lambda u, a, b: np.abs(u - a) + (b - 0.5) * u + u**2 / 8, ROWS[:2])
    assert np.abs(policy.control["u"] - ROWS[0]).max() < 2e-5


@given(st.sampled_from(["uv", "uvw"]), st.booleans(), st.integers(0, 10**6))
def test_several_controls_match_bounded_least_squares(controls, recorded, seed):
    random, count = np.random.default_rng(seed), len(controls)
    matrix, mixing = random.normal(size=(count + 2, count)), random.normal(size=(count + 2, 3))

    def squares(*arguments):
        arguments = arguments if recorded else [np.asarray(each) for each in arguments]
        rows = np.hstack([matrix, -mixing])
        return sum(sum(map(np.multiply, row, arguments)) ** 2 for row in rows)

    exact = [lsq_linear(matrix, target, (0, 1), "bvls").x for target in (mixing @ ROWS[:, :9]).T]
    found = minimised(squares, ROWS[:, :9], controls).control
    np.testing.assert_allclose(np.transpose([*found.values()]), exact, atol=1e-6)


def test_a_nan_anywhere_in_the_box_is_passed_on():
    policy = minimised(lambda u, a: np.where(u * a > 1.5, np.nan, u), np.array([[2.0, 0.5]]))
    np.testing.assert_array_equal(policy.control["u"], [np.nan, 0.0])


def test_agents_mix_two_wells_that_nearly_tie():
    def wells(u, a):
        return ((u - 0.2) * (u - 0.8)) ** 2 + (a - 0.5) * (u > 0.5)

    # A tie is a share of the ridge, 0.3⁴, and of the excess. The second's share falls across it.
    excesses = np.array([3e-4, -2e-4, 5e-3])
    policy = minimised(wells, 0.5 + excesses[None], smoothing=0.05)
    ties = 0.05 * (0.3**4 + np.array([1, 2]) * np.abs(excesses[:2]))
    np.testing.assert_allclose(policy.control["u"], [0.2, 0.8, 0.2], atol=1e-7)
    places, shares, control, _ = policy.minority
    np.testing.assert_allclose(
        [places, shares, control["u"]],
        [[0, 1], (1 - np.abs(excesses[:2]) / ties) / 2, [0.8, 0.2]],
        atol=1e-2,
    )


@given(st.sampled_from(["u", "uv"]), st.integers(0, 10**6))
def test_a_quadratic_game_is_solved_at_both_kinds_of_kink(controls, seed):
    """The upwind Hamiltonian has a convex or a concave corner where the drift turns."""
    random, count, size = np.random.default_rng(seed), len(controls), 40
    root, gains = random.normal(size=(count + 2, count)), random.normal(size=count)
    base, (costate, gap) = random.uniform(size=size), random.normal(size=(2, size))
    floor = 0.1 * (seed % 2)

    def parts(base, *shares):
        cost = sum(sum(map(np.multiply, row, shares)) ** 2 for row in root)
        return cost, base - 0.5 + sum(map(np.multiply, gains, shares))

    def hamiltonian(*shares):
        cost, drift = parts(base, *shares)
        return cost + drift * costate + np.maximum(np.abs(drift), floor) * gap

    kernels = kernels_of(
        {"a": base},
        controls,
        ["a"],
        {"floors": {"a": floor}},
        costs=lambda self, state, control, _: {"all": parts(state.a, *vars(control).values())[0]},
        drift=lambda self, state, control, _: {"a": parts(state.a, *vars(control).values())[1]},
    )
    assert kernels.equations.structure.quadratic
    choose(kernels, {"a": costate - gap}, {"a": costate + gap})
    grid = np.meshgrid(*[np.linspace(0, 1, 101)] * count)
    searched = hamiltonian(*(each.reshape(-1, 1) for each in grid)).min(axis=0)
    assert np.all(hamiltonian(*kernels.read().control.values()) <= searched + 1e-9)


@given(st.sampled_from(["reflect", "constrain"]), st.integers(0, 10**6))
def test_the_conditions_of_two_walls_hold_together_where_they_meet(walls, seed):
    random, size = np.random.default_rng(seed), 30
    cross, prices = random.uniform(-0.9, 0.9), random.normal(size=2)
    gradients = dict(zip("ab", random.normal(size=(2, size)), strict=True))
    outward = dict(zip("ab", random.choice([-1, 0, 1], size=(2, size)), strict=True))

    def cost(u, v):
        return (u**2 + v**2) / 2 + cross * u * v + prices[0] * u + prices[1] * v

    kernels = kernels_of(
        dict.fromkeys("ab", np.zeros(size)),
        "uv",
        ["a", "b"],
        {"walls": walls, "outward": outward},
        (-1.0, 1.0),
        costs=lambda self, state, control, _: {"all": cost(control.u, control.v)},
        drift=lambda self, state, control, _: {"a": control.u, "b": control.v},
    )
    outcome = choose(kernels, gradients)
    grid = [x.reshape(-1, 1) for x in np.meshgrid(*[np.linspace(-1, 1, 201)] * 2)]
    searched, stopped = cost(*grid), np.inf if walls == "constrain" else 0.0
    for name, drift in zip("ab", grid, strict=True):
        searched = searched + np.where(drift * outward[name] > 0, stopped, drift * gradients[name])
    found = outcome.cost + sum(outcome.moves[name] * gradients[name] for name in "ab")
    excess, mixed = found - searched.min(axis=0), kernels.read().minority
    if mixed and walls == "reflect":  # alternating between two controls may beat any one
        excess[mixed.places] = np.maximum(excess[mixed.places], 0)
    np.testing.assert_allclose(excess, 0, atol=1e-4)


def beyond(gap):
    return np.maximum(gap, 0)


# A cost, some limits that are to be at least 0, and the range of each control.
CREASES = {
    "sum": (lambda u, v: 0.3 * (u**2 + v**2), lambda u, v: [1 - u - v], (0, 1)),
    "disc": (lambda u, v: 0.0, lambda u, v: [1 - u**2 - v**2], (-3, 3)),
    "two limits": (
        lambda u, v, w: 0.2 * (u**2 + v**2) - np.log(0.1 + w) / 2,
        lambda u, v, w: [1 - u - v - w, 2 * w - u],
        (0, 1),
    ),
}
PENALTIES = {
    "corner": lambda gap: 1e3 * beyond(gap),
    "jump": lambda gap: 1e3 * (gap > 0),
    "not recorded": lambda gap: 1e3 * beyond(np.asarray(gap)),
}


@pytest.mark.parametrize(
    ("crease", "penalty"),
    [(c, p) for c in CREASES for p in PENALTIES if c != "two limits" or p == "corner"],
)
def test_a_limit_on_several_controls_matches_sequential_quadratic_programming(crease, penalty):
    (cost, limits, box), rows = CREASES[crease], 3 * ROWS[:2, :20] - 1
    names = "uvw"[: cost.__code__.co_argcount]

    def paid(u, a, b):
        return cost(*u) - a * u[0] - b * u[1]

    def penalised(*given):
        *u, a, b = given
        return paid(u, a, b) + sum(PENALTIES[penalty](-x) for x in limits(*u))

    options = {"constraints": {"type": "ineq", "fun": lambda u: limits(*u)}, "tol": 1e-11}
    start, options["bounds"] = np.full(len(names), 0.1), [box] * len(names)
    exact = [minimize(paid, start, tuple(row), **options).fun for row in rows.T]
    found = minimised(penalised, rows, names, box).control.values()
    np.testing.assert_allclose(penalised(*found, *rows), exact, atol=1e-7)


@pytest.mark.parametrize(
    ("cost", "exact"),
    [
        (
            lambda u, v: np.abs(u) + np.abs(v) + (u**2 + v**2) / 2,
            lambda *prices: np.sign(prices) * beyond(np.abs(prices) - 1),
        ),
        (
            lambda u, v: 1e7 * (u + v - 3) ** 2 + (u**2 + v**2) / 2,
            lambda a, b: np.clip([3 + a - b, 3 + b - a], 2, 4) / 2,
        ),
        (
            lambda u, v: (
                sum(xlogy(x, x) for x in (u, v, beyond(1 - u - v))) + 99 * beyond(u + v - 1)
            ),
            lambda a, b: np.exp([a, b]) / (1 + np.exp(a) + np.exp(b)),
        ),
    ],
    ids=["soft threshold", "steep valley", "softmax"],
)
def test_two_controls_meet_a_closed_form(cost, exact):
    rows = 5 * ROWS[:2] - 2.5
    box = (-2.0, 2.0) if np.isfinite(cost(-1.0, -1.0)) else (0.0, 1.0)
    found = minimised(lambda u, v, a, b: cost(u, v) - a * u - b * v, rows, "uv", box).control
    np.testing.assert_allclose([*found.values()], exact(*rows), atol=1e-5)

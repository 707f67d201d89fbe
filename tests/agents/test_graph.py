"""Recorded formulas: their kernels against NumPy, their derivatives, and what they tell."""

import numpy as np
import pytest
from agents.kernels import choose, kernels_of
from conftest import UNCHECKED
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.interpolate import CubicSpline

import femcache
from femcache.models import Agent, parameter
from femcache.models.check import formulas_of
from femcache.problem.calculus import derivative
from femcache.problem.formulas import Values
from femcache.problem.graph import Program, Traced, node_of, symbol
from femcache.solver.control.generating import IN_C, source_of
from femcache.solver.control.kernels import pointer

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, size=(3, 50))


def squashed(x):
    """Within every function's domain."""
    return 0.5 + 0.4 * np.sin(x)


UFUNCS = [each for each in IN_C if isinstance(each, np.ufunc)]
OPERATIONS = [
    *(lambda x, y, f=f: 1.0 * f(*map(squashed, (x, y)[: f.nin])) for f in UFUNCS),
    lambda x, y: np.where(x > 0.4, x, y),
    lambda x, y: np.select([x < 0.3, (x < 0.6) & ~(y > 0.5)], [y, x * y], 2),
    lambda x, y: np.clip(x, 0.2, 0.7) + y**2 + y**3,
    lambda x, y: 1.0 * ((x > 0.5) + (y > 0.5)),
    lambda x, y: np.polyval([0.3, -1.0, 0.5], x) - y,
    lambda x, y: special.expit(x) + special.logit(squashed(y)) * special.xlogy(x, squashed(y)),
    lambda x, y: np.fmax(x, 0.4) - np.fmin(x, y) + np.float_power(squashed(x), 1.5),
    lambda x, y: np.sum([x, y**2], axis=0) + np.dot([1, 2], [x, y]) + np.zeros(x.shape),
    lambda x, y: np.divide(x, y, out=np.ones_like(x, dtype=float), where=y > 0.5),
    lambda x, y: (3 * x).astype(int) + np.isclose(x, 0.5, atol=0.2) * y,
]


def drawn_formula(random, depth):
    """A function of three arrays."""
    if not depth:
        k, factor = random.integers(3), random.uniform(0.5, 2)
        return lambda *given: factor * given[k]
    operation = OPERATIONS[random.integers(len(OPERATIONS))]
    first, second = (drawn_formula(random, random.integers(depth)) for _ in range(2))
    return lambda *given: operation(first(*given), second(*given))


def in_kernels(formulas):
    """Those of two axes and a control, at each of the points."""

    def aggregates(self, state, control):
        return {f"f{k}": each(state.a, state.b, control.u) for k, each in enumerate(formulas)}

    kernels = kernels_of({"a": POINTS[0], "b": POINTS[1]}, "u", aggregates=aggregates)
    assert kernels.has_measure
    kernels.policy.controls, tables = pointer(POINTS[2]), kernels.tabulate(0.0, {})
    sums = np.zeros((POINTS.shape[1], kernels.bin()))
    for masses, row in zip(np.eye(len(sums)), sums, strict=True):
        for which in (kernels.compiled.RESTING, kernels.compiled.ACTING):
            given = kernels.policy, which, pointer(masses), pointer(row)
            kernels.compiled.measure(tables.points, 0, *given)
    return sums.T[3 : 3 + len(formulas)]


def test_each_operation_is_compiled_as_numpy_has_it():
    formulas = [lambda a, b, u, f=f: f(3 * u, a + b) for f in OPERATIONS]
    expected = [each(*POINTS) for each in formulas]
    np.testing.assert_allclose(in_kernels(formulas), expected, rtol=1e-12, atol=1e-14)


@settings(max_examples=2)
@given(st.integers(0, 10**6))
def test_random_formulas_are_compiled_as_numpy_has_them(seed):
    random = np.random.default_rng(seed)
    formulas = [drawn_formula(random, 4) for _ in range(30)]
    expected = [each(*POINTS) for each in formulas]
    np.testing.assert_allclose(in_kernels(formulas), expected, rtol=1e-10, atol=1e-12)


@settings(max_examples=300)
@given(st.integers(0, 10**6))
def test_derivatives_match_differences(seed):
    formula, step = drawn_formula(np.random.default_rng(seed), 4), 1e-6
    symbols = [symbol("state", name) for name in "abc"]
    node = node_of(formula(*map(Traced, symbols)))
    for _ in range(2):
        slope = derivative(node, symbols[0])
        shifted = (np.add(POINTS, [[k * step], [0], [0]]) for k in (-1, 0, 1))
        (below, _), (_, exact), (above, _) = (
            Program([node, slope])(dict(zip(symbols, each, strict=True))) for each in shifted
        )
        close = np.isclose(exact, (above - below) / (2 * step), rtol=1e-5, atol=1e-7)
        assert np.size(close) - np.sum(close) <= 1 and np.any(close)  # one may lie at a jump
        node = slope


def structure(cost, drift=lambda state, control, crowd: control.u):
    return kernels_of(
        {"a": POINTS[0], "b": POINTS[1]},
        "u",
        costs=lambda self, *given: {"all": cost(*given)},
        drift=lambda self, *given: {"a": drift(*given), "b": -given[0].b},
    ).equations.structure


def test_a_dependence_that_no_sample_would_meet_is_read():
    def rare(state, control, crowd):
        narrow = np.abs(state.a - 0.5) < 1e-9
        return control.u**2 + np.where(narrow, crowd["b"] * control.u**3, 0)

    found = structure(rare)
    assert found.in_costs == {"b"} and not found.quadratic and list(found.own_drifts) == ["b"]


def test_a_spline_of_the_state_leaves_a_game_quadratic():
    spline = CubicSpline([0, 0.4, 1], [1, 3, 2])
    assert structure(lambda state, control, _: spline(state.a) * control.u**2).quadratic
    assert not structure(lambda state, control, _: spline(control.u)).quadratic


class Cache(Agent):
    weight: float = parameter("Of misses.", default=6.0)

    def controls(self):
        return {"download": (0.0, 1.0)}

    def drift(self, state, control, crowd):
        return {"storage": control.download - 0.5 * state.storage}

    def costs(self, state, control, crowd):
        link = self.link(control.download, state.storage) * (1 + crowd["download"])
        return {"link": link, "misses": self.misses(state.storage)}

    def link(self, download, storage):
        return download**2

    def misses(self, storage):
        return self.weight * (1 - storage) ** 2


def test_an_axis_that_is_frozen_where_it_rests_leaves_the_formulas_recorded():
    class Resting(Cache):
        def drift(self, state, control, crowd):
            return super().drift(state, control, crowd) | {"demand": 0.4 - state.demand}

    states = {"demand": {"value": 0.4}, "storage": {"range": [0, 1]}}
    case = femcache.read_case({"model": Resting(), "time": {"horizon": 1.0}, "states": states})
    assert formulas_of(case, Resting()).stored()


def test_a_lookup_by_mode_is_recorded_as_the_comparisons_that_it_stands_for():
    class Comparing(Cache):
        def pick(self, mode, *entries):
            return np.select([mode == k for k in range(3)], entries)

        def switches(self, state, control, crowd):
            return {(0, 1): 1.0, (1, 2): control.download, (2, 0): self.pick(state.m, 0, 0, 2.0)}

        def costs(self, state, control, crowd):
            gap = state.storage - self.pick(state.m, 0.2, 0.9, 0.5)
            return {"all": self.pick(state.m, 1.0, 3.0, 2.0) * control.download**2 + gap**2}

    class Indexing(Comparing):
        def pick(self, mode, *entries):
            return np.array(entries)[mode.astype(int)]

    states = {"m": {"values": [0, 1, 2]}, "storage": {"range": [0, 1]}}
    found = []
    for agent in (Comparing(), Indexing()):
        case = femcache.read_case({"model": agent, "time": {"horizon": 1.0}, "states": states})
        formulas = formulas_of(case, agent)
        assert formulas.stored()
        modes = np.arange(50.0) % 3
        given = Values(0.0, {"m": modes, "storage": POINTS[0]}, {"download": POINTS[1]})
        found.append([*formulas("costs", given).values(), *formulas("moves", given).values()])
    np.testing.assert_allclose(*found, rtol=1e-14)


@pytest.mark.parametrize(
    "entropy",
    [special.xlogy, lambda u, _: np.where(u > 0, u * np.log(u), 0)],
    ids=["xlogy", "where"],
)
def test_an_entropy_is_least_just_beside_0(entropy):
    class Soft(Cache):
        def costs(self, state, control, crowd):
            return {"all": entropy(control.download, control.download) + 6 * control.download}

    assert solved(Soft()) == pytest.approx(-2 * np.exp(-7), rel=1e-9)


class Spline(Cache):
    def misses(self, storage):
        cost = CubicSpline([0, 0.3, 0.6, 1], [6, 3, 1, 0])(storage)
        cost[cost < 0.2] = 0.2
        return cost


class Masked(Spline):
    def link(self, download, storage):
        cost = download**2
        cost[download > 2] = 0.0
        return cost


class Branching(Spline):
    def link(self, download, storage):
        return download**2 if np.any(np.asarray(storage) > 0.5) else download * download + 0


class Special(Spline):
    def link(self, download, storage):
        return special.powm1(download + 1, 2) - 2 * download


def solved(agent, **keys):
    axis = {"range": [0, 1], "cells": 128, "initial": {"mean": 0.3, "std": 0.1}}
    case = {"model": agent, "time": {"horizon": 2.0}, "states": {"storage": axis}}
    return femcache.solve(case, overrides=UNCHECKED | keys).summary["cost"]


@pytest.mark.parametrize(
    "kind",
    [Spline, Masked, *(pytest.param(x, marks=pytest.mark.slow) for x in (Branching, Special))],
)
def test_formulas_that_cannot_be_recorded_give_the_cost_that_numpy_alone_gave(kind):
    assert solved(kind()) == pytest.approx(
        2.7695256, rel=1e-5
    )  # by release 0.2.0, whose error was 3e-5


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param(
            {"solver.method": "galerkin", "game.objective": "social", "time.horizon": 0.2},
            marks=pytest.mark.slow,
        ),
        {"time.stationary": True, "time.discount": 1.0, "game.objective": "social"},
    ],
)
def test_each_way_of_recording_gives_the_same_cost(keys):
    keys = keys | {"states.storage.cells": 16}
    assert solved(Masked(), **keys) == pytest.approx(solved(Spline(), **keys), rel=1e-6)


def test_a_toll_is_found_where_its_exact_derivative_overflows():
    class Steep(Cache):
        def costs(self, state, control, crowd):
            never = 1 / (1 + np.exp(1e4 * (2 - crowd["download"])))
            return super().costs(state, control, crowd) | {"outage": never}

    keys = {"game.objective": "social", "states.storage.cells": 16}
    assert solved(Steep(), **keys) == pytest.approx(solved(Cache(), **keys), rel=1e-6)


def test_the_c_holds_no_parameter_and_no_name_of_the_users():
    def source(weight, name):
        def costs(self, state, control, crowd):
            return {name: weight * getattr(control, name) ** 2 + weight * state.a * state.b}

        kernels = kernels_of({"a": POINTS[0], "b": POINTS[1]}, [name], costs=costs)
        return kernels.compiled, source_of(kernels.equations.problem, (), False).text

    assert source(0.0, "u") == source(1.0, "u") == source(2.5, "system")


def test_an_error_in_a_formula_that_c_has_called_reaches_the_caller():
    failing = []

    def costs(self, state, control, crowd):
        if failing:
            raise failing[0]
        return {"all": np.asarray(control.u, float) ** 2}

    kernels = kernels_of({"a": POINTS[0]}, "u", costs=costs)
    failing.append(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        choose(kernels)

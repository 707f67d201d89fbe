import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from femcache import read_case
from femcache.games.population.dynamics import Dynamics
from femcache.models import State, build_model
from femcache.models.check import formulas_of


def dynamics_of(case):
    return Dynamics(case, formulas_of(case, build_model(case)))


def frames(case, policy, nodes=1, steps=50, start=None):
    noise, choices = np.random.default_rng(0).spawn(2)
    dynamics = dynamics_of(case)
    state = start or dynamics.initial((nodes,), noise)
    return list(dynamics.walk(policy, state, dynamics.levels(steps), noise, choices))


@pytest.mark.parametrize(("mean", "std"), [(0.3, 0.1), (0.0, 0.2), (0.9, 1e9), (0.5, 1e-9)])
def test_initial_states_are_a_cut_normal(mean, std):
    case = read_case("fran-1d", {"states.storage.initial": {"mean": mean, "std": std}})
    drawn = dynamics_of(case).initial((20_000,), np.random.default_rng(0)).storage
    law = stats.truncnorm(-mean / std, (1 - mean) / std, mean, std) if std < 1 else stats.uniform()
    assert stats.kstest(drawn, law.cdf).pvalue > 0.01


def test_storage_and_the_integral_over_time_are_second_order():
    case = read_case("lq-1d", {"states.storage.volatility": 0.0})
    start, errors = State(1.0, 0.5, np.ones(1)), []
    for steps in (80, 160, 320):
        path = frames(case, lambda time, state, _: -2 * time * state.storage, 1, steps, start)
        area = sum(frame.weight * frame.state.storage[0] for frame in path)
        exact = np.sqrt(np.pi) * (stats.norm.cdf(np.sqrt(2)) - 0.5)
        errors.append([path[-1].state.storage[0] - np.exp(-1), area - exact])
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.2)


def test_a_reflecting_wall_is_exact_even_in_long_steps():
    case = read_case("lq-1d", {"states.storage.range": [0.0, 9.0]})
    drift, noise = -0.3, case.states.storage.volatility
    final = frames(case, lambda *_: drift, steps=2, start=State(1.0, 0.5, np.zeros(20_000)))[-1]

    def reflected(x):
        mirror = np.exp(2 * drift * x / noise**2) * stats.norm.cdf((-x - drift) / noise)
        return stats.norm.cdf((x - drift) / noise) - mirror

    assert stats.kstest(final.state.storage, reflected).pvalue > 0.01


def test_popularity_settles_to_a_cut_normal_between_its_walls():
    axis = {"range": [0.4, 0.9], "volatility": 0.3, "reversion": 4.0, "initial.mean": 0.8}
    overrides = {f"states.popularity.{key}": value for key, value in axis.items()}
    case = read_case("fran-2d", overrides | {"time.horizon": 2.0})
    final = frames(case, lambda *_: 0.0, 10_000, 100)[-1].state.popularity
    mean, std = case.states.popularity.mean, 0.3 / np.sqrt(8)
    law = stats.truncnorm((0.4 - mean) / std, (0.9 - mean) / std, mean, std)
    assert stats.kstest(final, law.cdf).pvalue > 0.01


@given(st.floats(-50, 50), st.floats(0, 5), st.integers(1, 6))
def test_nodes_and_controls_stay_in_their_ranges(control, volatility, steps):
    case = read_case("pricing-3d", {f"states.{a}.volatility": volatility for a in State._fields})
    path = frames(case, lambda *_: control, 50, steps)
    assert sum(frame.weight for frame in path) == pytest.approx(case.time.horizon)
    for frame in path:
        assert np.all(frame.control["control"] == np.clip(control, 0, 1))
        for name, axis in case.states:
            values = getattr(frame.state, name)
            assert axis.range[0] <= values.min() <= values.max() <= axis.range[1]


def test_steps_follow_the_dynamics_and_not_the_mesh():
    def steps(overrides):
        return dynamics_of(read_case("fran-2d", overrides)).steps

    assert steps({"states.storage.cells": 4096}) == steps({}) == 200
    assert steps({"time.horizon": 10.0}) >= 900
    assert steps({"states.popularity.reversion": 100.0}) == 1000

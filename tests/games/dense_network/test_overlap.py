import numpy as np
import pytest
from conftest import UNCHECKED
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import femcache
from femcache import InputError, read_case
from femcache.games import (
    baselines,
    exported,
    misinformed,
    overlap_per_storage,
    play,
    play_periods,
    simulate_network,
)
from femcache.models import build_model
from femcache.models.radio import Radio, rayleigh_rate

NETWORK = {
    "station_density": 0.03,
    "user_density": 0.01,
    "power_dbm": 23.0,
    "noise_dbm": -10.0,
    "antennas": 4,
    "path_loss": 3.0,
    "radius": 6.0,
}


@pytest.fixture(scope="module")
def solution():
    return femcache.solve("udcn-1d", overrides=UNCHECKED | {"states.storage.cells": 48})


def test_the_sinr_is_equations_10_and_12_as_printed():
    power, noise = 10**2.3, 10**-1.0
    interference = (0.01 * np.pi * 6) ** 2 * 4**-0.5 * 0.03**-1.5 * (1 + (1 - 1 / 6)) * power
    sinr = power / (noise / (4 * 0.03**1.5) + interference)
    assert Radio(**NETWORK).sinr == pytest.approx(sinr)
    overrides = {"model.sinr": None, "model.radio": NETWORK}
    frozen, moving = (build_model(read_case(name, overrides)) for name in ("udcn-1d", "udcn-3d"))
    assert frozen.rate(1.0) == pytest.approx(rayleigh_rate(sinr))
    assert moving.rate(0.5) == pytest.approx(np.log1p(sinr / 4))


@given(st.floats(-8, 6))
def test_the_rayleigh_rate_is_the_integral(exponent):
    sinr = 10.0**exponent

    def integrand(log_gain):
        return np.log1p(sinr * np.exp(log_gain)) * np.exp(log_gain - np.exp(log_gain))

    assert rayleigh_rate(sinr) == pytest.approx(quad(integrand, -40, 5, epsabs=0)[0], rel=1e-7)


def test_the_simulated_network_has_the_exact_rate_and_interference():
    """By the Laplace transform of Poisson interference, and by Campbell's theorem."""
    active = 0.03 * (1 - (1 + 0.01 / (3.5 * 0.03)) ** -3.5)
    distance = np.linspace(0, 6, 1201)
    gain = np.maximum(distance, 1.0) ** -3.0
    nearest = distance * np.exp(-0.03 * np.pi * distance**2)
    nearest /= np.trapezoid(nearest, distance)

    def beyond(values):
        ring = 2 * np.pi * active * distance * values
        return np.append(np.cumsum((ring[:0:-1] + ring[-2::-1]) / 2)[::-1], 0) * distance[1]

    def integrand(log_z):
        z = np.exp(log_z)
        quiet = np.exp(-z * 10**-3.3 - beyond(1 - 1 / (1 + 2 * z * gain)))
        return np.trapezoid(nearest * quiet * (1 - 1 / (1 + 4 * z * gain)), distance)

    rate, interference = simulate_network(Radio(**NETWORK), 400_000)
    assert rate.mean == pytest.approx(quad(integrand, -15, 12)[0], abs=4 * rate.stderr)
    mean = np.trapezoid(nearest * beyond(gain), distance)
    assert interference.mean == pytest.approx(mean, abs=4 * interference.stderr)


@pytest.mark.parametrize("extreme", [{"station_density": 1e300}, {"station_density": 1e-300}])
def test_a_network_without_a_usable_sinr_is_refused(extreme):
    overrides = {"model.sinr": None, "model.radio": NETWORK | extreme}
    with pytest.raises(InputError, match=r"model\.radio: its SINR"):
        build_model(read_case("udcn-1d", overrides))


@pytest.mark.parametrize("bias", [0.0, 0.2])
def test_the_popularity_baseline_costs_what_the_formulas_say(solution, bias):
    rate = np.log(11)
    control = 1 - 1 / (1 + rate * (0.4 + bias))
    policy = misinformed(baselines(solution.model)["popularity"], bias, 0.0)
    outcome = play(solution, 100, policy=policy, steps=10)
    overlap, start = 19 * control / 20, outcome.aggregates["storage"][0, 0]
    stored = start + (control - 0.1) / 2
    assert outcome.parts == pytest.approx(
        {
            "control": -np.log(1 - control) * (1 + overlap) / (rate * 0.4),
            "storage": 0.5 * stored,
            "terminal": 2 * (1 - start - (control - 0.1)),
        }
    )
    assert overlap_per_storage(solution.model, outcome) == pytest.approx(overlap / stored)


def test_the_other_baselines(solution):
    policies = baselines(solution.model)
    for name, control in (("idle", 0.0), ("hold", 0.1), ("random", 0.5)):
        outcome = play(solution, 2000, policy=policies[name], steps=20)
        assert outcome.aggregates["control"].mean() == pytest.approx(control, abs=0.006)


def test_as_printed_nobody_caches_and_so_nothing_overlaps():
    overrides = UNCHECKED | {"model.terminal_weight": 0.0, "states.storage.cells": 48}
    solution = femcache.solve("udcn-1d", overrides=overrides)
    outcome = play(solution, 100, policy=misinformed(exported(solution)), steps=10)
    assert overlap_per_storage(solution.model, outcome) == 0


@pytest.mark.parametrize("name", ["udcn-1d", "udcn-2d"])
def test_periods_carry_the_nodes_over_and_follow_the_restaurant(name):
    cases = []

    def solve(case):
        cases.append(case)
        return femcache.solve(case)

    case = read_case(name, {"states.storage.cells": 32})
    if name == "udcn-2d":
        case = case.updated({"states.popularity.cells": 16})
    first, second = play_periods(case, solve, periods=2, contents=2, nodes=200, steps=10)
    assert first.means.sum() == pytest.approx(1) == second.means.sum()
    assert not np.array_equal(first.means, second.means)
    for k, (before, after) in enumerate(zip(first.outcomes, second.outcomes, strict=True)):
        storage, states = before.final.storage.mean(), cases[2 + k].states
        assert after.aggregates["storage"][0, 0] == pytest.approx(storage)
        assert states.storage.initial.mean == pytest.approx(storage)
        level = states.popularity.mean if name == "udcn-2d" else states.popularity.value
        assert level == second.means[k]


def test_the_studies_refuse_another_model():
    with pytest.raises(InputError, match="needs the udcn model"):
        play_periods("fran-1d", femcache.solve)

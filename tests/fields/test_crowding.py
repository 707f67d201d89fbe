"""Agents who shun each other and have little noise, on whom mixing alone fails."""

import json

import numpy as np
import pytest
from fields.stating import CASES, UNIT, agent, assert_cost, shared, solved
from scipy.optimize import root

import femcache
from femcache.models import Density
from femcache.runs.storing.checkpoint import load_checkpoint
from femcache.solver.equilibrium.fixed_point import Descent

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")

DIFFUSION = 0.01
RING = UNIT | {"walls": "periodic"}


def attraction(x):
    return np.sin(2 * np.pi * x) + np.cos(4 * np.pi * x)


def shunning(aversion):
    return agent(
        controls=lambda self: {"u": (-10.0, 10.0)},
        drift=lambda self, x, c, z: {"x": c.u},
        volatility=lambda self, x: {"x": (2 * DIFFUSION) ** 0.5},
        aggregates=lambda self, x, c: {"here": Density("x")},
        costs=lambda self, x, c, z: {"all": c.u**2 / 4 - attraction(x.x) + aversion(z["here"])},
    )


def ground_state(aversion, places):
    """The cost and the density. Its root solves a Schrödinger equation (Hopf and Cole)."""
    waves = 2 * np.pi * np.fft.fftfreq(len(places), 1 / len(places))

    def residual(unknowns):
        cost, wave = unknowns[0], unknowns[1:]
        bending = np.fft.ifft(waves**2 * np.fft.fft(wave)).real
        excess = DIFFUSION**2 * bending + (aversion(wave**2) - attraction(places) - cost) * wave
        return np.append(excess, np.mean(wave**2) - 1)

    guess = np.exp(attraction(places)) if aversion is np.log else attraction(places) + 1.1
    found = root(residual, np.append(0.5, np.sqrt(guess.clip(1e-3))))
    assert found.success and found.x[1:].min() > -1e-9
    return found.x[0], found.x[1:] ** 2


@pytest.mark.parametrize(
    "aversion", [np.square, *(pytest.param(x, marks=pytest.mark.slow) for x in (np.log, np.abs))]
)
def test_a_steady_crowd_spreads_as_the_ground_state_does(aversion):
    cost, density = ground_state(aversion, places := np.arange(256) / 256)
    solution = solved(shunning(aversion), {"x": RING}, time__stationary=True)
    assert_cost(solution, cost)
    assert np.mean(np.abs(solution.density(0, x=places) - density)) < 0.02


def test_a_loose_tolerance_is_met_by_a_small_gain():
    keys = {"solver__tolerance": 0.02, "solver__estimate_error": False}
    summary = shared("hotspot", model__crowding=5.0, **keys).summary
    assert summary["converged"] and summary["residual"] <= 0.02


@pytest.mark.slow
def test_descent_resumes_on_other_ranks(cli, tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(
        f'model.name = "{CASES}/games.py:Hotspot"\nmodel.crowding = 10.0\ntime.stationary = true\n'
        "states.place = { range = [0, 1], cells = 64 }\n"
    )
    whole = femcache.solve(case).summary
    cli(
        "solve",
        case,
        "-o",
        out := tmp_path / "out",
        "--set=solver.max_iterations=30",
        ranks=3,
        code=3,
    )
    assert isinstance(load_checkpoint(out / "checkpoint.npz").mixing, Descent)
    resumed = json.loads(cli("solve", case, "-o", out, "--resume", "--json", ranks=2).stdout)
    assert resumed["cost"] == pytest.approx(whole["cost"], rel=1e-5)


def wanted(x):
    return np.exp(-((x - 0.7) ** 2) / 0.02) / (0.02 * np.pi) ** 0.5


def bridge(penalty, volatility):
    """The cost and the last density, from Schrödinger's system with the heat kernel of a box."""
    x, waves = (np.arange(200) + 0.5) / 200, np.pi * np.arange(200)
    modes = np.cos(np.outer(x, waves)) * np.where(waves, 2**0.5, 1)
    kernel = modes * np.exp(-((volatility * waves) ** 2) / 2) @ modes.T / 200
    first = np.exp(-((x - 0.3) ** 2) / 0.02)
    first /= first.mean()

    def residual(charge):
        end = np.exp(-charge / volatility**2)
        return end * (kernel @ (first / (kernel @ end))) - wanted(x) - charge / penalty

    found = root(residual, -(volatility**2) * np.log(wanted(x) + 1e-3), method="lm")
    assert np.abs(found.fun).max() < 1e-9
    value = -(volatility**2) * np.log(kernel @ np.exp(-found.x / volatility**2))
    return np.mean(first * value), x, wanted(x) + found.x / penalty


@pytest.mark.parametrize(
    ("penalty", "scheme"),
    [
        (1.0, "lattice"),
        pytest.param(3.0, "lattice", marks=pytest.mark.slow),
        pytest.param(1.0, "galerkin", marks=pytest.mark.slow),
    ],
)
def test_a_terminal_cost_draws_the_density_to_a_target(penalty, scheme):
    model = agent(
        drift=lambda self, x, c, z: {"x": c.u},
        controls=lambda self: {"u": (-10.0, 10.0)},
        volatility=lambda self, x: {"x": 0.3},
        aggregates=lambda self, x, c: {"here": Density("x")},
        terminal_cost=lambda self, x, z: penalty * (z["here"] - wanted(x.x)),
    )
    states = {"x": UNIT | {"initial": {"mean": 0.3, "std": 0.1}}}
    solution = solved(model, states, solver__method=scheme)
    cost, x, density = bridge(penalty, 0.3)
    assert_cost(solution, cost)
    assert np.mean(np.abs(solution.density(1.0, x=x) - density)) < 0.01

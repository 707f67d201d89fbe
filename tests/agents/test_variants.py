"""Agents under every variant and in both schemes, against exact answers and against models."""

import json
from pathlib import Path

import numpy as np
import pytest
from agents.restated import restated
from conftest import ROOT, UNCHECKED
from scipy.optimize import brentq, minimize_scalar

import femcache
from femcache.games import play
from femcache.models import Agent, Linear, Model, parameter

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")

CASES = ROOT / "tests" / "variants" / "cases"
REFERENCE = json.loads((CASES / "reference.json").read_text())
OWN = Path(ROOT, "tests", "crosscheck", "own_games.py")
SCHEMES = {"lattice": {}, "galerkin": {"solver.method": "galerkin", "solver.degree": 2}}

both_schemes = pytest.mark.parametrize("scheme", SCHEMES)


def axis(low, high, cells, mean, std, **keys):
    return {"range": [low, high], "cells": cells, "initial": {"mean": mean, "std": std}, **keys}


def solve(agent, time, states, scheme="lattice", **tables):
    if scheme == "galerkin":
        states = {
            n: x | {"cells": x["cells"] // 2} if "cells" in x else x for n, x in states.items()
        }
    case = {"model": agent, "time": time, "states": states, **tables}
    limit = {"solver.max_iterations": 60}
    solution = femcache.solve(case, overrides=UNCHECKED | SCHEMES[scheme] | limit)
    assert solution.summary["converged"] and solution.summary["mass_error"] < 1e-9
    return solution


@both_schemes
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("lq-discounted", "lq-social")))
        for name in REFERENCE
        if name.startswith("lq")
    ],
)
def test_lq_restated_meets_the_references_of_its_variants(name, scheme):
    case = femcache.read_case(CASES / f"{name}.toml")
    cells = {"popularity": 8, "storage": 24} if scheme == "galerkin" else {}
    keys = {f"states.{n}.cells": x for n, x in cells.items() if n in case.states.meshed}
    summary = femcache.solve(restated(case, UNCHECKED | SCHEMES[scheme] | keys)).summary
    assert summary["converged"] and abs(summary["exploitability"]) < 1e-5
    assert summary["cost"] == pytest.approx(REFERENCE[name]["cost"], rel=1e-3)
    for key in ("storage_mean_final", "storage_std_final", "control_mean"):
        assert summary[key] == pytest.approx(REFERENCE[name][key], abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("walls", ["reflect", "constrain"])
@pytest.mark.parametrize("stationary", [False, True])
def test_a_planner_prices_a_drift_that_reads_the_crowd_as_for_a_model(walls, stationary):
    """The battery runs empty. There its drift is worth the gradient less the wall's multiplier."""
    keys = UNCHECKED | {"model": {"name": f"{OWN}:Battery"}, "game.objective": "social"}
    keys |= {"states.storage.walls": walls, "states.storage.volatility": 0.0, "time.horizon": 2.0}
    keys |= {"states.storage.cells": 48, "time.stationary": stationary, "model.charging": 0.3}
    model, agent = (
        femcache.solve("udcn-1d", overrides=keys),
        femcache.solve(restated("udcn-1d", keys)),
    )
    assert agent.summary["converged"]
    assert agent.summary["cost"] == pytest.approx(model.summary["cost"], rel=2e-3)
    tolls = [each.aggregates(1.5)["toll_control"] for each in (agent, model)]
    assert tolls[0] == pytest.approx(tolls[1], abs=5e-3)


class Mines(Agent):
    """Cournot's exhaustible resource, once for each axis. Each control works both mines."""

    twist: float = parameter("What a control takes from the other mine.", default=0.0)

    def controls(self):
        return {"a": (-1.0, 1.0), "b": (-1.0, 1.0)}

    def aggregates(self, state, control):
        return {
            "first": control.a + self.twist * control.b,
            "second": control.b - self.twist * control.a,
        }

    def drift(self, state, control, crowd):
        sold = self.aggregates(state, control)
        return {"x": -sold["first"], "y": -sold["second"]}

    def costs(self, state, control, crowd):
        return {k: -c * (1 - c - crowd[k] / 2) for k, c in self.aggregates(state, control).items()}


@pytest.mark.slow
@pytest.mark.parametrize("twist", [0.0, 0.5])
def test_constrained_walls_hold_two_controls_in_a_corner(twist):
    """The value has a corner, so the order is 1, and two meshes give the limit."""
    mines = (axis(0, 0.8, cells, 0.3, 0.1, walls="constrain") for cells in (16, 32))
    coarse, fine = (
        solve(Mines(twist=twist), {"horizon": 2.0}, {"x": mine, "y": mine}).summary["cost"]
        for mine in mines
    )
    assert 2 * fine - coarse == pytest.approx(2 * -0.227810, rel=2e-3)


class Machine(Agent):
    """It breaks (1) at the rate 1, and repairs slow each other down. Its place does not matter."""

    def controls(self):
        return {"repair": (0.0, 5.0)}

    def drift(self, state, control, crowd):
        return {}

    def volatility(self, state):
        return {"x": 0.5}

    def switches(self, state, control, crowd):
        return {(0, 1): 1.0, (1, 0): control.repair / (1 + 2 * crowd["repair"])}

    def costs(self, state, control, crowd):
        return {"idle": 3 * state.broken, "effort": control.repair**2 / 2}


def steady_machine(social):
    """The mean cost, from the balance of the two modes."""

    def broken(repair, mean):
        return 1 / (1 + repair / (1 + 2 * mean))

    def cost(repair, mean):
        return broken(repair, mean) * (3 + repair**2 / 2)

    def least(function):
        return minimize_scalar(function, bounds=(0, 5), options={"xatol": 1e-9}).x

    def mean_of(repair):
        return brentq(lambda mean: broken(repair, mean) * repair - mean, 0, 5)

    if social:
        repair = least(lambda u: cost(u, mean_of(u)))
    else:
        repair = brentq(lambda u: least(lambda own: cost(own, mean_of(u))) - u, 0.01, 4.9)
    return cost(repair, mean_of(repair))


@both_schemes
@pytest.mark.parametrize("objective", ["nash", "social"])
def test_a_steady_game_of_switches_is_exact(objective, scheme):
    states = {"broken": {"values": [0, 1], "initial": [1, 0]}, "x": axis(0, 1, 8, 0.5, 0.3)}
    solution = solve(Machine(), {"stationary": True}, states, scheme, game={"objective": objective})
    assert solution.summary["cost"] == pytest.approx(
        steady_machine(objective == "social"), rel=1e-5
    )


class Herds(Agent):
    """Two populations that never mix. Each pays u²/2 + x²/2, under its own noise σ: σ²/2 in all."""

    def controls(self):
        return {"u": (-4.0, 4.0)}

    def drift(self, state, control, crowd):
        return {"x": control.u}

    def volatility(self, state):
        return {"x": 0.1 * state.herd}

    def costs(self, state, control, crowd):
        return {"all": control.u**2 / 2 + state.x**2 / 2}


@pytest.mark.slow
@both_schemes
def test_ergodic_populations_keep_their_shares_and_have_a_relative_value_each(scheme):
    states = {
        "herd": {"values": [2, 4, 5], "initial": [0.75, 0.25, 0]},
        "x": axis(-2, 2, 128, 0, 0.3),
    }
    solution = solve(Herds(), {"stationary": True}, states, scheme)
    assert solution.summary["cost"] == pytest.approx((0.75 * 0.04 + 0.25 * 0.16) / 2, rel=1e-3)
    assert solution.marginal("herd", 0.0)[1] == pytest.approx([0.75, 0.25, 0], abs=1e-6)
    assert solution.value(0.0, herd=[2, 4], x=0.0) == pytest.approx([-0.01, -0.04], abs=2e-4)
    assert abs(play(solution, 2000).cost - solution.summary["cost"]) < 2e-3


class Tariff(Model):
    def drift(self, state):
        return -0.2, 1.0

    def control_cost(self, state, crowd):
        return Linear(0.2 + 0.5 * crowd["control"])

    def state_costs(self, state, crowd):
        return {"misses": 2 * (1 - state.storage) ** 2}


class Lumpy(Agent):
    """`Tariff`, with a hump between off and on. Agents avoid it by switching fast."""

    hump: float = parameter("Its height.")

    def controls(self):
        return {"u": (0.0, 1.0)}

    def drift(self, state, control, crowd):
        return {"storage": control.u - 0.2}

    def volatility(self, state):
        return {"storage": 0.15}

    def costs(self, state, control, crowd):
        hump = self.hump * np.sin(np.pi * control.u)
        return {
            "fee": (0.2 + 0.5 * crowd["u"]) * control.u + hump,
            "misses": 2 * (1 - state.storage) ** 2,
        }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time", "scheme"),
    [
        *(({"stationary": True}, scheme) for scheme in SCHEMES),
        ({"horizon": 1.0}, "lattice"),
        ({"horizon": 1.0}, "galerkin"),
    ],
)
@pytest.mark.parametrize("hump", [0.0, 0.3])
def test_a_linear_or_a_concave_cost_converges_to_the_game_of_its_convex_hull(hump, time, scheme):
    storage = axis(0, 1, 48 if "horizon" in time else 256, 0.3, 0.1)
    fine = {"storage": storage | {"cells": 256, "volatility": 0.15}}
    wanted, found = (
        solve(Tariff(), time, fine),
        solve(Lumpy(hump=hump), time, {"storage": storage}, scheme),
    )
    assert found.summary["cost"] == pytest.approx(wanted.summary["cost"], rel=3e-3)
    assert found.summary["u_mean"] == pytest.approx(wanted.summary["control_mean"], abs=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["lattice", "galerkin"])
def test_contents_share_a_capacity_at_the_exact_price(scheme):
    keys = UNCHECKED | SCHEMES[scheme] | {"states.storage.cells": 64 if scheme == "lattice" else 16}
    wanted = femcache.solve("lq-capacity", overrides=UNCHECKED).summary
    found = femcache.solve(restated("lq-capacity", keys)).summary
    assert found["converged"] and found["capacity_excess"] < 1e-3
    assert found["cost"] == pytest.approx(wanted["cost"], rel=3e-3)
    assert found["price_mean"] == pytest.approx(wanted["price_mean"], rel=5e-3)


def test_adaptive_grading_follows_the_population():
    keys = UNCHECKED | {"states.storage.cells": 32}
    adaptive = femcache.solve(
        "flash-crowd", overrides=keys | {"states.storage.grading.adaptive": True}
    )
    vertices = adaptive.marginal("storage")[0]
    assert 0 < vertices[np.diff(vertices).argmin()] < 0.6
    assert adaptive.summary["cost"] == pytest.approx(0.4519490, rel=1e-3)

"""Games that are stated as agents, against exact answers and independent solvers."""

import json
import math
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from agents.restated import restated
from conftest import ROOT, UNCHECKED
from evidence import cells
from tutorial import blocks

import femcache
from femcache.games import play
from femcache.models import Agent
from femcache.runs.content import CheckedCase
from femcache.solver.equilibrium.solve import Settings, find_equilibrium

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")

REFERENCES = json.loads(Path(__file__).with_name("reference.json").read_text())


def pairs():
    quick = {"lattice": {"flash-crowd", "freshness"}, "galerkin": set()}
    for method, names in quick.items():
        for name in REFERENCES:
            if (name, method) != ("harvesting", "galerkin"):
                yield pytest.param(name, method, marks=[pytest.mark.slow] * (name not in names))


@pytest.mark.parametrize(("name", "method"), list(pairs()))
def test_an_accuracy_is_met_the_error_bar_holds_and_nodes_confirm_it(name, method):
    solution = femcache.solve(name, overrides={"solver.accuracy": 1e-3, "solver.method": method})
    summary, reference = solution.summary, REFERENCES[name]
    error = abs(summary["cost"] / reference["cost"] - 1)
    assert error <= cells("agent-errors", name)[method == "galerkin"]
    assert error < summary["cost_error"] < 1e-3
    for key in (key for key in reference if "_mean" in key):
        assert summary[key] == pytest.approx(reference[key], abs=2e-3), key
    assert summary["converged"] and summary["stable"] and abs(summary["exploitability"]) < 1e-5
    assert summary["mass_error"] < 1e-12 and (method == "galerkin" or summary["density_min"] >= 0)
    outcome = play(solution, 5000)
    assert abs(outcome.cost - reference["cost"]) < 3 * outcome.stderr < 0.04 * reference["cost"]
    if (name, method) == ("two-contents", "galerkin"):
        # These few cells suffice for the cost alone. The solve says so, and its advice must help.
        assert "the density oscillates" in solution.warnings[0]
        keys = {f"states.{x}.cells": 3 * summary[f"{x}_cells"] // 2 for x in outcome.distances}
        keys |= {"solver.method": method, "solver.degree": 2, "time.steps": summary["steps"]}
        outcome = play(femcache.solve(name, overrides=UNCHECKED | keys, start=solution), 5000)
    assert max(outcome.distances.values()) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "across"),
    [("day-cycle", "popularity"), ("delivery", "channel")],
)
def test_the_order_is_two(name, across):
    case, errors = femcache.read_case(name), []
    for k in (1, 2, 4):
        sizes = {
            f"states.{axis}.cells": (12 if axis == across else 24) * k
            for axis in case.states.meshed
        }
        keys = UNCHECKED | sizes | {"time.steps": 40 * k, "output.snapshots": 2}
        errors.append(
            femcache.solve(case, overrides=keys).summary["cost"] / REFERENCES[name]["cost"] - 1
        )
    assert -np.polyfit(np.log([1, 2, 4]), np.log(np.abs(errors)), 1)[0] > 1.8


@pytest.mark.slow
@pytest.mark.parametrize("example", ["lq-2d", "udcn-2d", "fran-2d", "pricing-2d"])
def test_a_packaged_model_restated_meets_its_reference(example):
    """The value of fran has a kink that moves, and its population gathers on a wall."""
    wanted = json.loads((ROOT / "tests" / "solver" / "reference.json").read_text())[example]
    summary = femcache.solve(restated(example, UNCHECKED)).summary
    assert summary["converged"] and summary["cost"] == pytest.approx(wanted["cost"], rel=1e-3)
    assert summary["storage_mean_final"] == pytest.approx(wanted["storage_mean_final"], abs=3e-3)


def test_the_density_pays_the_named_costs_that_the_value_promises():
    plan = CheckedCase.checked(femcache.read_case("delivery"), 1, 1e10).plan
    settings = Settings(estimate_error=False, check_stability=False)
    level = find_equilibrium(plan, settings, MPI.COMM_SELF).level
    assert level.parts.keys() == {"energy", "delay", "terminal"}
    assert level.parts["energy"] == pytest.approx(level.summary["power_mean"])
    assert sum(level.parts.values()) == pytest.approx(level.summary["cost"], rel=2e-3)


class Shaken(Agent):
    """The noise of x grows with the time and with y, and its variance by 0.09 E y² t³ / 3."""

    def controls(self):
        return {"u": (-1.0, 1.0)}

    def drift(self, state, control, crowd):
        return {}

    def volatility(self, state):
        return {"x": 0.3 * self.time * state.y}

    def costs(self, state, control, crowd):
        return {"two wells": (control.u**2 - 0.25) ** 2 + 0.1 * np.abs(control.u - 0.5) ** 3}

    def terminal_cost(self, state, crowd):
        return state.x**2


@pytest.mark.parametrize(
    ("order", "method"), [("xy", "lattice"), ("yx", "lattice"), ("xy", "galerkin")]
)
def test_a_volatility_may_depend_on_the_time_and_on_other_axes(order, method):
    axes = {
        "x": {"range": [-2, 2], "cells": 40, "initial": {"mean": 0, "std": 0.2}},
        "y": {"range": [0, 2], "cells": 16, "initial": {"mean": 1, "std": 0.2}},
    }
    time = {"horizon": 1.0, "discount": 0.5}
    case = {"model": Shaken(), "time": time, "states": {name: axes[name] for name in order}}
    keys = {"solver.degree": 2, "states.x.cells": 12, "states.y.cells": 5, "time.steps": 32}
    keys = UNCHECKED | {"solver.method": method} | (keys if method == "galerkin" else {})
    summary, variance = femcache.solve(case, overrides=keys).summary, 0.04 + 0.09 * 1.04 / 3
    assert summary["x_std_final"] ** 2 == pytest.approx(variance, rel=2e-4)
    assert summary["cost"] == pytest.approx(math.exp(-0.5) * variance, rel=2e-4)
    assert summary["u_mean"] == pytest.approx(0.5, abs=1e-6)


EVERYTHING = """
import numpy as np
from femcache.models import Agent

class Everything(Agent):
    def controls(self):
        return {"a": (0.0, 1.0), "b": (-1.0, 1.0)}

    def drift(self, state, control, crowd):
        return {"x": np.log1p(control.a) - 0.3, "y": control.b - 0.5 * control.a + crowd["x"] / 4}

    def volatility(self, state):
        return {"x": 0.1, "y": 0.2 * (state.x + state.mode)}

    def switches(self, state, control, crowd):
        return {(0, 1): control.a, (1, 0): 1 + state.y}

    def costs(self, state, control, crowd):
        effort = control.a * (control.a + crowd["a"]) + control.b**2
        return {"effort": effort, "gap": 3 * (state.x - state.mode) ** 2 + 2 * state.y}
"""
AXIS = "{ range = [0, 1], cells = 9, initial = { mean = 0.3, std = 0.2 } }"


PROGRAM = """
import json, sys, warnings, femcache
warnings.simplefilter("ignore")
for number, keys in enumerate(json.loads(sys.argv[1])):
    femcache.solve("case.toml", f"{sys.argv[2]}-{number}", overrides=keys)
"""
GALERKIN = {"solver.method": "galerkin", "solver.tolerance": 1e-9, "states.x.cells": 4}
VARIANTS = [
    {"time.horizon": 0.1, "solver.tolerance": 1e-3, "states.x.walls": "constrain"},
    {"time.stationary": True, "time.discount": 0.5},
    {"game.objective": "social"},
    GALERKIN,
    GALERKIN | {"time.stationary": True, "game.objective": "social"},
]


@pytest.mark.slow
def test_one_to_three_ranks_agree(launch, tmp_path):
    (tmp_path / "mine.py").write_text(EVERYTHING)
    (tmp_path / "case.toml").write_text(
        'model.name = "mine.py:Everything"\ntime.horizon = 0.5\noutput.snapshots = 3\n'
        "solver = { estimate_error = false, check_stability = false }\n"
        f"states.x = {AXIS}\nstates.y = {AXIS}\n"
        "states.mode = { values = [0, 1], initial = [0.6, 0.4] }\n"
    )
    for ranks in (counts := (1, 2, 3)):
        launch(
            sys.executable, "-c", PROGRAM, json.dumps(VARIANTS), ranks, ranks=ranks, cwd=tmp_path
        )
    for number in range(len(VARIANTS)):
        alone, *others = (femcache.load(tmp_path / f"{ranks}-{number}") for ranks in counts)
        for other in others:
            assert other.summary["cost"] == pytest.approx(alone.summary["cost"], rel=1e-8)
            for name in ("value", "density", "a", "b"):
                np.testing.assert_allclose(
                    other.field(name), alone.field(name), rtol=1e-7, atol=1e-7
                )
    assert alone.control(0.1, x=0.5, y=0.5, mode=1).keys() == {"a", "b"}


def test_the_manuals_example_runs():
    exec(blocks("docs/agents.md", "python")[0], names := {"__name__": "page"})
    solution = names["solution"]
    assert solution.summary["cost"] == pytest.approx(REFERENCES["freshness"]["cost"], rel=1e-3)

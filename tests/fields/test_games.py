"""Eight games with fields, jumps, exits and a given policy, against independent answers."""

import json
import warnings
from functools import cache

import numpy as np
import pytest
from conftest import UNCHECKED
from evidence import row
from fields.stating import CASES, assert_cost, shared

from femcache.games import play
from femcache.games.population.policies import baselines
from femcache.results.answer import figures_of

ANSWERS = json.loads((CASES / "reference.json").read_text())
default = cache(shared)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_default_solve_meets_the_answer(name):
    solution, answer = default(name), ANSWERS[name]
    summary, ranges = solution.summary, solution.case.states.ranges | solution.model.controls()
    assert summary["converged"] and not solution.warnings
    assert_cost(solution, answer["cost"])
    figures = answer.keys() & summary.keys() - {"cost"}
    for key in figures:
        assert summary[key] == pytest.approx(answer[key], rel=0.02), key
        span = np.ptp(ranges.get(key.split("_")[0], (0, 1)))
        assert abs(summary[key] - answer[key]) <= 2 * summary["aggregates_error"] * span + 1e-6, key
    assert summary["mass_error"] < 1e-10 and summary["density_min"] >= 0
    assert sum(solution.cost_parts.values()) == pytest.approx(summary["cost"], rel=3e-3)

    printed = row("field-errors", name)
    assert abs(summary["cost"] / answer["cost"] - 1) <= printed["error of the cost"]
    assert summary["cost_error"] == printed["its estimate"]


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "aversion")) for x in ANSWERS]
)
def test_nodes_confirm_it(name):
    solution = default(name)
    outcome = play(solution, 4000, steps=800 if name == "aversion" else None)
    assert outcome.cost == pytest.approx(ANSWERS[name]["cost"], abs=3.5 * outcome.stderr)
    assert outcome.stderr < 0.04 * abs(outcome.cost) and max(outcome.distances.values()) < 0.02
    assert outcome.parts.keys() >= solution.cost_parts.keys()


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("hotspot", {}),
        ("depletion", {}),
        pytest.param(
            "neighbours",
            {"states__place__walls": "reflect", "states__storage__cells": 24},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_schemes_agree(name, keys):
    keys |= {"states__place__cells": 16} if keys else {}
    other = shared(name, solver__method="galerkin", **keys).summary
    lattice = shared(name, **{key: x for key, x in keys.items() if "cells" not in key}).summary
    assert other["converged"] and other["mass_error"] < 1e-9
    errors = lattice["cost_error"] + other["cost_error"]
    assert other["cost"] == pytest.approx(lattice["cost"], rel=min(errors, 3e-3))
    for key in ANSWERS[name].keys() & lattice.keys():
        assert other[key] == pytest.approx(lattice[key], rel=0.01), key


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("hotspot", {"place": 32}),
        pytest.param("neighbours", {"place": 8, "storage": 48}, marks=pytest.mark.slow),
        ("aversion", {"x": 32}),
    ],
)
def test_the_order_is_two(name, cells):
    errors, exact = [], {"neighbours": 0.2720566}.get(name, ANSWERS[name]["cost"])
    for factor in (1, 2, 4):
        keys = {f"states.{axis}.cells": factor * count for axis, count in cells.items()}
        keys |= {"time.steps": 128 * factor, "solver.tolerance": 1e-8} | UNCHECKED
        errors.append(shared(name, **keys).summary["cost"] - exact)
    order = -np.polyfit(np.log([1, 2, 4]), np.log(np.abs(errors)), 1)[0]
    assert order >= 1.8 and order == row("field-orders", name)["order"]


def test_the_stored_fields_are_what_the_density_makes():
    hotspot, places = default("hotspot"), np.linspace(0, 1, 11)
    for time in (0.0, 0.4, 1.0):
        felt = hotspot.crowd("here", time, place=places)
        assert felt == pytest.approx(hotspot.density(time, place=places), rel=0.01)
    square = hotspot.field("density", 0.5) ** 2 @ hotspot._grid.weights
    assert hotspot.aggregates(0.5)["here"] == pytest.approx(square, rel=1e-3)

    road = default("neighbours")
    places, weights = np.arange(32) / 32, road._grid.weights
    held = road.field("density", 0.5) * weights * road.points[:, 1]
    heard = np.exp(
        -((np.sin(np.pi * (places[:, None] - road.points[:, 0])) / np.pi / 0.1) ** 2) / 2
    )
    assert road.crowd("nearby", 0.5, place=places) == pytest.approx(heard @ held / 0.25, abs=1e-3)
    assert road.crowd("link", 0.5, place=1.25) == road.crowd("link", 0.5, place=0.25)
    assert "crowd.nearby" in road.to_xarray()


def test_the_exact_value_and_density_of_aversion():
    solution, x = default("aversion"), np.linspace(0, 1, 41)
    density = np.exp(2 * np.sin(2 * np.pi * x)) / np.i0(2)
    assert solution.density(0, x=x) == pytest.approx(density, rel=5e-3)
    assert np.ptp(solution.value(0, x=x) + np.sin(2 * np.pi * x)) < 2e-3
    assert solution.summary["x_mean_final"] == pytest.approx(0.25, abs=1e-6)
    assert solution.std("x", 0) == pytest.approx(solution.summary["x_std_final"], rel=1e-6)


def test_an_agent_s_policy_is_a_baseline_of_play():
    solution = default("neighbours")
    outcome = play(solution, 2000, policy=baselines(solution.model)["alone"])
    excess = outcome.minus(play(solution, 2000))
    wanted = ANSWERS["neighbours-alone"]["cost"] - ANSWERS["neighbours"]["cost"]
    assert excess.mean == pytest.approx(wanted, abs=4 * excess.stderr) and excess.stderr < 0.01


_RANKS = """
import json, sys, femcache
from mpi4py import MPI
cases = zip(sys.argv[1::2], map(json.loads, sys.argv[2::2]))
found = [femcache.solve(path, overrides=keys) for path, keys in cases]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([[x.summary, [x.field(name).sum() for name in x._fields]] for x in found]))
"""


@pytest.mark.parametrize(
    ("ranks", "checked"),
    [(2, False), *(pytest.param(n, True, marks=pytest.mark.slow) for n in (2, 3))],
)
def test_ranks_agree(launch, ranks, checked):
    # The other axis is cut too, and a graded axis makes the kernel a matrix.
    cases = [(name, {}) for name in ANSWERS] + [
        ("neighbours", {"states.storage.cells": 4, "states.place.grading": {"at": [0.5]}}),
        ("hotspot", {"solver.method": "galerkin", "game.objective": "social"}),
        ("depletion", {"solver.method": "galerkin"}),
    ]
    cases = cases if checked else [x for x in cases if x[0] in ("age", "neighbours", "depletion")]
    cases = [(name, keys | UNCHECKED if keys or not checked else keys) for name, keys in cases]
    arguments = [x for name, keys in cases for x in (CASES / f"{name}.toml", json.dumps(keys))]
    found = json.loads(
        launch("python", "-W", "ignore", "-c", _RANKS, *arguments, ranks=ranks).stdout
    )
    for (name, keys), (summary, sums) in zip(cases, found, strict=True):
        with warnings.catch_warnings(action="ignore"):
            alone = shared(name, **keys) if keys else default(name)
        for key in figures_of(summary):
            assert summary[key] == pytest.approx(alone.summary[key], rel=1e-7, abs=1e-9), (
                name,
                key,
            )
        own = [alone.field(each).sum() for each in alone._fields]
        assert sums == pytest.approx(own, rel=1e-6, abs=1e-5), name

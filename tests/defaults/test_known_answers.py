"""With default settings, ordinary games get their known answers. `cases/games.py` derives them."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from conftest import invoke

import femcache
from femcache.games import play

CASES = Path(__file__).parent / "cases"
ANSWERS = json.loads((CASES / "answers.json").read_text())
# Each kind of fault that does not lie in one scheme alone.
IN_GALERKIN = (
    *("small-aggregate", "small-aggregate-model", "wide-box-mean", "wide-box-well"),
    *("idle-axis", "flash-hour", "rebate", "fast-switch", "narrowing"),
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(oscillates|too coarse|estimated error)")


@functools.cache
def solved(name, **overrides):
    return femcache.solve(CASES / f"{name}.toml", overrides=overrides)


def assert_meets(solution, answer):
    summary = solution.summary
    assert summary["converged"], solution.warnings
    for key in answer.keys() & summary.keys():
        bound = min(5e-3, 2 * summary["cost_error"]) if key == "cost" else 0.03
        assert summary[key] == pytest.approx(answer[key], rel=bound), key
    for state, value in answer.get("values", ()):
        assert solution.value(0, **state) == pytest.approx(value, rel=0.03, abs=1e-6)
    if answer.get("played"):
        played = play(solution, 4000)
        assert played.cost == pytest.approx(summary["cost"], rel=0.01, abs=4 * played.stderr)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name == "long-horizon"))
        for name, x in ANSWERS.items()
        if "must_fail" not in x
    ],
)
def test_a_default_solve_meets_the_answer(name):
    assert_meets(solved(name), ANSWERS[name])


@pytest.mark.parametrize("name", IN_GALERKIN)
def test_so_does_galerkin_s_scheme(name):
    assert_meets(solved(name, **{"solver.method": "galerkin"}), ANSWERS[name])


@pytest.mark.parametrize("method", ["lattice", "galerkin"])
def test_noise_that_a_constrained_wall_supplies_exits_3(tmp_path, method):
    case, chosen = CASES / "noisy-battery.toml", f"solver.method={method}"
    done = invoke(["solve", str(case), "-o", str(tmp_path), "--set", chosen])
    assert done.exit_code == 3
    assert any("noise along x" in each for each in femcache.load(tmp_path).warnings)


def test_a_control_is_an_action_that_is_taken():
    places = np.random.default_rng(0).uniform(0.05, 0.95, 500)
    on_off = solved("on-off", **{"states.x.cells": 64}).control(1.0, x=np.append(places, 0.5))
    assert np.minimum(on_off, 1 - on_off).max() < 1e-6
    heading = solved("heading").control(1.0, x=places, y=(places - 0.5) / 10)
    assert np.cos(heading).max() < -0.95


def test_cells_that_a_case_gives_are_kept_and_a_large_error_warns():
    with pytest.warns(femcache.FemcacheWarning) as told:
        solution = solved("on-off", **{"states.x.cells": 12})
    assert solution.summary["nodes"] == 13
    assert any("Raise states.x.cells" in str(each.message) for each in told)


def test_a_stationary_game_without_noise_along_an_axis_is_of_second_order():
    keys = ({"states.x.cells": n, "states.speed.cells": n} for n in (24, 48, 96))
    errors = [abs(solved("swing", **each).summary["cost"] - 0.5) for each in keys]
    assert np.log2(errors[0] / errors[2]) / 2 > 1.8


def test_a_steady_population_holds_still_by_switching_on_and_off():
    summary = solved("on-off", **{"time.stationary": True}).summary
    assert summary["converged"]
    assert (summary["cost"], summary["u_mean"]) == pytest.approx((0.5, 0.5), rel=2e-3)

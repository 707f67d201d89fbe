"""Features that are right alone are right together."""

from functools import cache

import pytest
from crosscheck.draws import (
    AGENTS,
    COUNT,
    FEATURES,
    FIELDS,
    case_of,
    features_of,
    mesh_keys,
    pairs_missing,
)
from crosscheck.verdicts import REFLECTED, against_nash, against_play, against_scheme, judge
from evidence import figure

import femcache

QUICK = (77, 114, 127, 134, 138, 157, 161, 162, 172, 174)
# Tolls and means that fade to 0, means that divide others, a pile at a wall, a jump in demand.
HARD = (14, 26, 53, 68, 78, 81, 88, 116, 151)
QUICK_AGENTS = (214, 237, 269)
# Warnings that mark an answer as not converged, and say why it is further off than its errors.
CAUSES = (REFLECTED, "carried the population away")

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")
verdict_of = cache(judge)


def test_the_draws_cover_every_pair_of_features_and_the_quick_ones_every_feature():
    assert pairs_missing(20) and not pairs_missing(COUNT)
    values = {(name, value) for name, odds in FEATURES.items() for value in odds}
    assert {item for seed in QUICK for item in features_of(seed).items()} == values


def test_every_comparison_tells_a_slightly_different_game_apart():
    case = femcache.read_case("udcn-1d", mesh_keys("lattice", 1))
    right, wrong = (femcache.solve(case, overrides={"model.terminal_weight": w}) for w in (2, 2.1))
    assert min(against_scheme(wrong, right).values()) > 1
    assert against_nash(wrong, right)["nash"] > 1
    right.summary["cost"] = wrong.summary["cost"]
    assert against_play(right, seed=0)["play"] > 1


def marked(seed):
    return pytest.param(seed, marks=[] if seed in QUICK + QUICK_AGENTS else [pytest.mark.slow])


@pytest.mark.parametrize("seed", [marked(seed) for seed in (*range(COUNT), *AGENTS, *FIELDS)])
def test_no_draw_is_wrong_without_a_warning_that_names_the_cause(seed):
    verdict = verdict_of(seed)
    assert verdict.converged or seed not in (*QUICK, *HARD, *AGENTS, *FIELDS)
    for name, miss in verdict.misses.items():
        # Of two schemes that differ, the one that warns is the wrong one.
        told = verdict.warnings + verdict.others * (name in ("cost", "means"))
        assert miss <= 1 or any(cause in each for cause in CAUSES for each in told), verdict


@pytest.mark.slow
def test_nearly_all_draws_converge():
    failed = [seed for seed in range(COUNT) if not verdict_of(seed).converged]
    assert COUNT - len(failed) >= figure("draws.converged") and len(failed) <= 0.03 * COUNT, failed
    assert all(features_of(seed)["stationary"] for seed in failed)


@pytest.mark.slow
def test_a_cost_of_zero_is_found_and_claims_no_small_relative_error():
    # Without noise every node comes to rest on its target, where nothing costs anything.
    keys = {"time.stationary": True, "time.discount": 1.2, "solver.accuracy": 0.01}
    keys |= {"states.storage.range": [0.0, 1.0], "states.storage.volatility": 0.0}
    keys |= {"states.storage.walls": "constrain", "solver.method": "galerkin", "solver.degree": 1}
    keys |= {"model.congestion_cost": 0.42, "model.crowd_weight": 0.296, "model.max_control": 1.5}
    keys |= {"model.popularity_weight": 0.5588}
    solution = femcache.solve("lq-1d", overrides=keys)
    assert solution.summary["converged"] and abs(solution.summary["cost"]) < 1e-8
    assert solution.summary["cost_error"] > 0.25


@pytest.mark.slow
def test_an_oscillating_steady_density_that_no_finer_mesh_confirms_is_no_answer(monkeypatch):
    def failing(*_):  # as it does on this game with some roundings
        raise femcache.InputError("Newton's method failed on the mesh to compare with.")

    monkeypatch.setattr("femcache.solver.equilibrium.probes.Prober._solve", failing)
    solution = femcache.solve(case_of(143))
    assert not solution.summary["converged"] and "no other mesh confirms" in solution.warnings[0]


@pytest.mark.slow
def test_a_small_jump_across_the_capacity_counts_in_the_errors():
    coarse, fine = (
        femcache.solve(case_of(151), overrides={"states.storage.cells": n}) for n in (48, 768)
    )
    summary = coarse.summary
    assert summary["converged"] and summary["capacity_excess"] == 0
    assert 1e-3 < summary["price_residual"] <= 1e-2 and fine.summary["converged"]
    assert summary["cost"] == pytest.approx(fine.summary["cost"], rel=summary["cost_error"])
    for name, content in coarse.items():
        storage = fine[name].summary["storage_mean_final"]
        assert abs(content.summary["storage_mean_final"] - storage) < summary["aggregates_error"]

"""The iteration that takes over when mixing is stuck."""

import json

import numpy as np
import pytest
from conftest import UNCHECKED
from random_cases import random_case
from scipy.optimize import brentq

import femcache
from femcache.runs.storing.checkpoint import load_checkpoint, save_checkpoint
from femcache.solver.equilibrium.fixed_point import Bracketing, Continuation
from femcache.solver.equilibrium.search import Search

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")

LEVELS = np.linspace(0.2, 0.8, 6)
# Nodes that start empty and leave bit by bit, which mixing alone takes long to settle.
WAITING = {"states.storage.initial": {"mean": 0, "std": 1e-4}, "states.storage.cells": 64}


def crowded(x, levels=LEVELS):
    """Everyone enters if the crowd is below a level, and almost nobody if it is above."""
    return (1 - np.tanh(300 * (x - levels))) / 2 - x


def test_it_solves_a_map_that_is_nearly_a_step():
    iteration = Continuation.starting_at(np.zeros(len(LEVELS)))
    for _ in range(400):
        if np.abs(residual := crowded(iteration.guess)).max() < 1e-10:
            break
        iteration.update(residual)
    exact = [brentq(crowded, 0, 1, (level,)) for level in LEVELS]
    assert iteration.guess == pytest.approx(exact, abs=1e-9)


def test_bracketing_finds_the_unknown_that_tips_and_the_point_on_its_jump():
    def residual(x):
        """A share stays. The first unknown is 0 on either side of the jump, and large within."""
        share = (1 - np.tanh(1e4 * (x[1] + x[0] / 5 - 0.8))) / 2
        return np.array([share * (1 - share), share]) - x

    iteration = Bracketing.starting_at(np.array([0.5, 0.5]))
    for _ in range(150):
        if np.abs(left := residual(iteration.guess)).max() < 1e-9:
            break
        iteration.update(left)
    share = brentq(lambda s: residual(np.array([s * (1 - s), s]))[1], 0, 1)
    assert iteration.guess == pytest.approx([share * (1 - share), share], abs=1e-8)


@pytest.mark.parametrize("kind", [Continuation, Bracketing])
def test_a_checkpoint_after_any_iteration_resumes_to_the_same_bits(tmp_path, kind):
    start, path = np.zeros(len(LEVELS)), tmp_path / "checkpoint.npz"
    straight = kind.starting_at(start)
    search = Search({"control": 1.0}, np.linspace(0, 1, 7), kind.starting_at(start), start)
    for _ in range(40):
        save_checkpoint(path, "case", search)
        search = load_checkpoint(path)
        for iteration in (straight, search.mixing):
            iteration.update(crowded(iteration.guess))
        assert np.array_equal(search.mixing.guess, straight.guess)


@pytest.mark.parametrize("seed", [109, 233])
def test_games_in_which_mixing_cycles_reach_an_equilibrium(seed):
    summary = femcache.solve(random_case(seed, cells=(24, 64))).summary
    assert summary["converged"] and abs(summary["exploitability"]) < 1e-2


def test_a_ratio_of_two_means_does_not_lead_the_search_astray():
    # Nobody downloads. Against a wrong mean storage, pricing's few sellers would earn a fortune.
    summary = femcache.solve(random_case(394, cells=(24, 64)), overrides=UNCHECKED).summary
    assert summary["converged"] and summary["iterations"] < 10 and summary["control_mean"] < 1e-6


@pytest.mark.slow
def test_it_resumes_on_other_ranks_to_the_same_answer(cli, tmp_path):
    whole = femcache.solve("udcn-1d", overrides=WAITING).summary
    solve = ["solve", "udcn-1d", "-o", tmp_path, "--set", "states.storage.cells=64"]
    solve += ["--set", "states.storage.initial={mean=0,std=1e-4}"]
    cli(*solve, "--set", "solver.max_iterations=30", ranks=3, code=3)
    assert isinstance(load_checkpoint(tmp_path / "checkpoint.npz").mixing, Continuation)
    cli(*solve, "--resume", ranks=2)
    resumed = json.loads((tmp_path / "summary.json").read_text())
    for key in ("cost", "control_mean"):
        assert resumed[key] == pytest.approx(whole[key], abs=1e-5)
    alone = femcache.solve("udcn-1d", overrides=WAITING)._extras["mixtures"]
    assert femcache.load(tmp_path)._extras["mixtures"] == pytest.approx(alone, abs=1e-3)


def test_a_search_that_strays_into_an_overflow_stores_its_best_iterate(monkeypatch):
    from femcache.solver.lattice.game import LatticeGame

    costs = []

    def respond(self, *arguments, usual=LatticeGame.respond):
        costs.append((response := usual(self, *arguments)).cost)
        return response._replace(cost=np.inf) if len(costs) == 3 else response

    monkeypatch.setattr(LatticeGame, "respond", respond)
    summary = femcache.solve("lq-1d", overrides=UNCHECKED | {"solver.coarse_start": False}).summary
    assert not summary["converged"] and summary["cost"] == pytest.approx(costs[1])

"""Both error bars on every packaged example, against exact answers and much finer solves."""

import json

import numpy as np
import pytest
from conftest import ROOT, UNCHECKED
from reference.answers import NAMES, stored
from reference.capacity import exact

import femcache
from femcache.case.reading import examples

GAMES = [*NAMES, "fran-catalogue", "lq-capacity"]
LEAN = {"output.snapshots": 2, "solver.check_stability": False}
MEANS = ("control", "channel", "popularity", "storage")
# The finer solves have cells a quarter as wide, so they keep a quarter of a first-order error.
MARGIN = 4 / 3


def contents(result):
    return list(result.values()) if isinstance(result, femcache.results.Catalogue) else [result]


def finer_solves(default):
    """Solves with their weights, which sum to the case with every axis refined."""
    case, axes = default.case, default.case.states.meshed
    parts = []
    for name, axis in axes.items():
        finer = UNCHECKED | {f"states.{name}.cells": (4 if name == "storage" else 2) * axis.cells}
        parts.append((1, femcache.solve(case, overrides=finer, start=default)))
    return [*parts, (1 - len(axes), default)]


def true_aggregates_error(result, parts):
    worst = 0.0
    for k, solution in enumerate(contents(result)):
        middles = solution.aggregates()["time"]  # a curve is read between these too
        own = solution.aggregates(
            times := np.interp(np.arange(0, len(middles), 0.25), range(len(middles)), middles)
        )
        finer = [(weight, contents(each)[k].aggregates(times)) for weight, each in parts]
        ranges = {name: axis.range for name, axis in solution.case.states.meshed.items()}
        for name, ends in (ranges | {"control": solution.model.control_range()}).items():
            truth = sum(weight * means[name] for weight, means in finer)
            worst = max(worst, np.abs(own[name] - truth).max() / np.ptp(ends))
    return MARGIN * worst


def true_cost(name, default, parts):
    if name in NAMES:
        return stored()[name]["cost"]
    if default.case.catalogue.capacity:
        return exact(default.case).cost
    own = default.summary["cost"]
    return own + MARGIN * (sum(weight * each.summary["cost"] for weight, each in parts) - own)


def test_every_packaged_game_is_among_them():
    agents = json.loads((ROOT / "tests" / "agents" / "reference.json").read_text())  # held there
    assert {*GAMES, *agents, "tiers-paper"} == set(examples())


@pytest.mark.parametrize(
    "name",
    [n if n in ("fran-1d", "lq-1d") else pytest.param(n, marks=pytest.mark.slow) for n in GAMES],
)
def test_both_errors_are_at_least_half_the_true_ones(name):
    default = femcache.solve(name, overrides=LEAN)
    parts, ratios = finer_solves(default), []
    cost = true_cost(name, default, parts)
    for result in (default, femcache.solve(name, overrides=LEAN | {"solver.accuracy": 1e-3})):
        summary = result.summary
        truths = abs(summary["cost"] / cost - 1), true_aggregates_error(result, parts)
        for key, truth in zip(("cost_error", "aggregates_error"), truths, strict=True):
            print(f"{name} {key}: {summary[key]:.1e} for {truth:.1e}")
            ratios.append(summary[key] / truth)
    print(f"| `{name}` |", *(f"{ratio:.2g} |" for ratio in ratios))
    assert min(ratios) >= 0.5
    assert max(ratios[1::2]) < 20  # a cost's error can be small by chance, but not a whole curve's

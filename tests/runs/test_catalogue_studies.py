"""Every study takes a catalogue, with or without a capacity."""

import json
import runpy

import numpy as np
import pytest
import tomli_w
from conftest import ROOT, UNCHECKED
from reference.capacity import exact

import femcache
from femcache import FemcacheWarning, InputError

SMALL = {"states.storage.cells": 48, "output.snapshots": 2}
SHARED = femcache.read_case("lq-capacity", SMALL)
FREE = SHARED.updated({"catalogue.capacity": None})
ROOMY = SHARED.updated({"catalogue.capacity": 100.0})  # which the reference takes for none
HERDING = femcache.read_case(
    runpy.run_path(ROOT / "demos" / "gallery" / "herding.py")["CASE"],
    {"states.storage.cells": 64, "output.snapshots": 2, "solver.estimate_error": False},
)
HERD_COSTS = [-1.037174, -0.633364, -0.006242]  # up, down, and in between

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*(too coarse|estimated error)")


@pytest.fixture
def study(cli, tmp_path):
    def run(kind, case, *options, ranks=None):
        (tmp_path / "case.toml").write_text(tomli_w.dumps(case.tables()))
        arguments = ("study", kind, tmp_path / "case.toml", "-o", tmp_path / "out", "--json")
        found = json.loads(cli(*arguments, *options, ranks=ranks).stdout)
        assert found["converged"] and (tmp_path / "out" / "study.png").exists()
        return found

    return run


@pytest.mark.slow
@pytest.mark.parametrize(("case", "ranks"), [(FREE, 2), (SHARED, None)], ids=["free", "shared"])
def test_refinement_finds_the_exact_total(study, case, ranks):
    found = study("refine", case.updated(UNCHECKED | {"states.storage.cells": 96}), ranks=ranks)
    assert [row["storage_cells"] for row in found["rows"]] == [48, 96, 192]
    wanted = exact(case if case.catalogue.capacity else ROOMY)
    cost, final = (found["estimates"][name] for name in ("cost", "storage_mean_final"))
    assert abs(cost["extrapolated"] - wanted.cost) <= cost["error"] < 1e-3 * wanted.cost
    assert final["extrapolated"] == pytest.approx(np.mean(wanted.final_storage), abs=1e-4)


@slow
def test_refinement_reaches_the_axes_that_contents_bring(study, tmp_path):
    axis = {"range": [0.0, 0.8], "mean": 0.4, "reversion": 1.0, "volatility": 0.2, "cells": 8}
    axis["initial"] = {"mean": 0.4, "std": 0.15}
    (tmp_path / "fit.json").write_text(json.dumps({"fits": [{"id": "a", "popularity": axis}]}))
    case = FREE.updated(UNCHECKED | {"catalogue": {"fit": str(tmp_path / "fit.json")}})
    rows = study("refine", case, "--shares")["rows"]
    assert [row["popularity_cells"] for row in rows] == [4, 8, 16]
    assert rows[-1]["error_popularity"] != 0
    keys = {"catalogue": None, "states.popularity": axis, "time.steps": rows[1]["steps"]}
    assert rows[1]["cost"] == pytest.approx(femcache.solve(case, overrides=keys).summary["cost"])
    again = study("refine", case, "--shares", "--resume")["rows"]
    assert again == rows  # with the seconds, so nothing was solved again


@pytest.mark.slow
@pytest.mark.parametrize(("case", "ranks"), [(SHARED, 2), (FREE, None)], ids=["shared", "free"])
def test_anarchy_compares_the_exact_totals(study, case, ranks):
    found = study("anarchy", case.updated(UNCHECKED | {"states.storage.cells": 64}), ranks=ranks)
    shared = case.catalogue.capacity is not None
    for name in ("nash", "social"):
        wanted = exact((case if shared else ROOMY).updated({"game.objective": name}))
        assert found[f"{name}_cost"] == pytest.approx(wanted.cost, rel=4e-3)
        assert found["curves"][name]["storage"][-1] == pytest.approx(
            np.mean(wanted.final_storage), abs=3e-3
        )
    assert list(found["by_content"]) == ["a", "b", "c"] and ("prices" in found) == shared
    parts = [each["difference"] for each in found["by_content"].values()]
    assert sum(parts) == pytest.approx(found["difference"])


def test_equilibria_are_those_of_the_contents_combined():
    contents = [{"id": "a"}, {"id": "twin"}, {"id": "calm", "model": {"pull": 0.0}}]
    found = femcache.equilibria(HERDING, overrides={"catalogue.contents": contents}, starts=1)
    assert [each.summary["cost"] / 2 for each in found] == pytest.approx(HERD_COSTS, abs=5e-3)
    assert [each.summary["stable"] for each in found] == [True, True, False]
    assert found[1]["twin"].mean("storage", 1.0) == pytest.approx(-0.784444, abs=5e-3)


@slow
def test_two_contents_with_three_equilibria_give_nine(study):
    contents = [{"id": "a"}, {"id": "b", "popularity": {"value": 0.5}}]  # which it does not read
    case = HERDING.updated({"catalogue.contents": contents})
    rows = study("equilibria", case, "--starts=1", ranks=2)["equilibria"]
    wanted = np.sort(np.add.outer(HERD_COSTS, HERD_COSTS).ravel())
    assert [row["cost"] for row in rows] == pytest.approx(wanted, abs=1e-2)
    assert sum(row["stable"] for row in rows) == 4


def rising_herd(price, steps=1000):
    """The cost and the final mean of the herd that rises, if it pays a price at the horizon."""
    middles = np.ones(steps)
    for _ in range(200):
        control = np.clip(4 * (np.cumsum(middles[::-1])[::-1] - middles / 2) / steps - price, -1, 1)
        middles = 0.05 + (np.cumsum(control) - control / 2) / steps
    return np.mean(control**2 / 2 - 4 * middles**2), 0.05 + control.mean()


@slow
@pytest.mark.parametrize("ranks", [None, 2])
def test_a_capacity_holds_back_only_the_herd_that_rises(study, ranks):
    cost, final = rising_herd(0.02)
    # The price is three times as far off as the mesh leaves the final mean.
    catalogue = {"contents": [{"id": "a"}], "capacity": final}
    case = HERDING.updated({"catalogue": catalogue, "states.storage.cells": 128})
    rows = study("equilibria", case, "--starts=1", ranks=ranks)["equilibria"]
    assert [row["cost"] for row in rows] == pytest.approx([cost, *HERD_COSTS[1:]], abs=5e-3)
    assert [row["price_mean"] for row in rows] == pytest.approx([0.02, 0, 0], abs=5e-3)
    assert rows[0]["storage_mean_final"] == pytest.approx(final, abs=3e-4)


def test_a_combination_without_a_price_is_reported():
    keys = {"catalogue": {"contents": [{"id": "a"}], "capacity": 0.5}}
    with pytest.warns(FemcacheWarning, match="no price .* for 1 combination"):
        found = femcache.equilibria(HERDING, overrides=keys, starts=1)
    assert [each.summary["cost"] for each in found] == pytest.approx(HERD_COSTS[1:], abs=5e-3)


@slow
def test_a_convex_catalogue_has_one_equilibrium_at_each_capacity(study):
    rows = study("equilibria", SHARED, "--starts=0", "--vary=catalogue.capacity=1.1,1.3")["rows"]
    wanted = [exact(SHARED.updated({"catalogue.capacity": each})).cost for each in (1.1, 1.3)]
    assert [row["cost"] for row in rows] == pytest.approx(wanted, rel=5e-3)
    assert [row["branch"] for row in rows] == [1, 1]


def test_a_catalogue_of_idle_contents_is_refused():
    keys = {"catalogue.contents": [{"id": "a"}], "states.storage.initial.mean": 0.0}
    keys["states.popularity.value"] = 0.0
    with pytest.raises(InputError, match="no content of the catalogue is requested"):
        femcache.equilibria(HERDING, overrides=keys)

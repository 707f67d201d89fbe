"""Catalogues that share a capacity, against a quadratic programme and against each other."""

import csv
import json
import subprocess

import numpy as np
import psutil
import pytest
from conftest import ENVIRONMENT, UNCHECKED
from crosscheck.draws import OWN
from evidence import figure
from reference.capacity import exact

import femcache
from femcache import FemcacheWarning, InputError
from femcache.case.catalogue import Price
from femcache.games import play
from femcache.report import write_report
from femcache.results.export import export
from meshes import galerkin

SMALL = {"states.storage.cells": 96, "output.snapshots": 21, **UNCHECKED}
TIMES = np.linspace(0, 1, 101)
MODEL = """
from femcache.models.lq import LinearQuadratic

class Sized(LinearQuadratic):
    file_size: float = 1.0

    def terminal_cost(self, state):
        return 1.5 * (1 - state.storage) ** 2
"""


def solve(overrides, folder=None, **options):
    return femcache.solve("lq-capacity", folder, overrides=SMALL | overrides, **options)


def overshoot(catalogue):
    """From the stored densities, which the search for the price never reads."""
    sizes = {name: each.case.model.get("file_size", 1.0) for name, each in catalogue.items()}
    total = sum(sizes[name] * each.mean("storage") for name, each in catalogue.items())
    return total.max() / catalogue.case.catalogue.capacity - 1


def check(catalogue, answer):
    summary = catalogue.summary
    assert summary["converged"]
    assert summary["cost"] == pytest.approx(answer.cost, rel=3e-3)
    assert summary["price_mean"] == pytest.approx(answer.price_mean, rel=0.02)
    assert max(summary["capacity_excess"], overshoot(catalogue)) < 1e-3
    finals = [each.summary["storage_mean_final"] for each in catalogue.values()]
    assert finals == pytest.approx(answer.final_storage, abs=2e-3)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return femcache.solve("lq-capacity", tmp_path_factory.mktemp("capacity"))


@pytest.fixture(scope="module")
def small():
    return solve({})


def test_the_example_meets_its_exact_answer(example):
    answer, summary = exact(example.case), example.summary
    assert answer[:2] == pytest.approx((0.4412722, 0.2818935), rel=2e-5)
    check(example, answer)
    error = abs(summary["cost"] / answer.cost - 1)
    assert error < summary["cost_error"] < 10 * error
    assert error <= figure("capacity.cost")
    assert abs(summary["price_mean"] / answer.price_mean - 1) <= figure("capacity.price")
    assert summary["capacity_excess"] <= figure("capacity.excess")
    assert summary["price_iterations"] == figure("capacity.rounds")
    assert not (example.path / "contents" / ".searches").exists()


def test_the_price_is_0_until_the_cache_is_full(example):
    price, held = example.price(TIMES), sum(example.holdings(TIMES).values())
    assert np.all(price[held < 1.1 * 0.999] == 0) and np.all(price[TIMES > 0.52] > 0.5)
    assert held[0] == pytest.approx(0.9) and held[price > 0] == pytest.approx(1.1, rel=1e-3)
    assert example.holdings(1.0)["a"] == example["a"].summary["storage_mean_final"]
    with pytest.raises(InputError, match="outside"):
        example.price(1.5)


@pytest.mark.parametrize(
    "variant",
    [
        {"time.discount": 2.0},
        {"game.objective": "social", "catalogue.capacity": 0.95},
        {"model.target": {"times": [0.0, 0.5, 1.0], "values": [0.5, 0.2, -0.6]}},
        *(
            pytest.param(variant, marks=pytest.mark.slow)
            for variant in (
                {"time.horizon": 10.0},
                {"solver.method": "galerkin", "solver.degree": 2, "states.storage.cells": 32},
                {"states.storage.grading.adaptive": True},
            )
        ),
    ],
    ids=lambda variant: next(iter(variant)),
)
def test_variants(variant):
    catalogue = solve({"states.storage.cells": 128} | variant)
    check(catalogue, exact(catalogue.case))


@pytest.mark.slow
def test_galerkins_steps_are_halved_when_storage_peaks_within_them():
    contents = [{"id": str(x), "popularity": {"value": x}} for x in (0.7, 0.3, 0.1)]
    storage = {"volatility": 0.1, "initial": {"mean": 0.3, "std": 0.1}}
    keys = UNCHECKED | {"model": {"name": f"{OWN}:Stale"}, "states.storage": storage}
    case = femcache.read_case(
        "lq-capacity", keys | {"catalogue": {"capacity": 1.0, "contents": contents}}
    )
    for mesh in (galerkin(2, 32), {"states.storage.cells": 128}):
        catalogue = femcache.solve(case, overrides=mesh)
        assert catalogue.summary["converged"] and overshoot(catalogue) < 1e-3
        assert catalogue.summary["cost"] == pytest.approx(2.0364, rel=2e-4)


def test_a_stationary_price_is_one_number():
    # Each mean settles where tracking_cost · gap + price = 0. The initial storage is no matter.
    keys = {"time.stationary": True, "catalogue.capacity": 0.6, "states.storage.cells": 48}
    summary = solve(keys).summary
    assert summary["converged"] and summary["capacity_excess"] < 1e-3
    assert summary["price_mean"] == pytest.approx(4 * (0.8 * 1.2 - 0.5 * 0.6) / 3, rel=1e-3)


def test_own_model_with_sizes_twins_idle_contents_and_a_final_price(tmp_path):
    (tmp_path / "sized.py").write_text(MODEL)
    contents = [
        {"id": "big", "popularity": {"value": 0.7}, "size": 2.0},
        *({"id": name, "popularity": {"value": 0.2}, "size": 0.5} for name in "xyz"),
    ]
    idle = {"id": "idle", "popularity": {"value": 0.0}, "initial": {"mean": 0.0, "std": 0.1}}
    changes = {"model.name": f"{tmp_path}/sized.py:Sized", "catalogue.capacity": 1.4}
    catalogue = solve(changes | {"catalogue.contents": [*contents, idle]})
    answer = exact(catalogue.case.updated({"catalogue.contents": contents}), terminal=3.0)
    check(catalogue, answer)
    assert (catalogue.summary["solved"], catalogue.skipped) == (2, ("idle",))
    assert catalogue["x"].case.price.final == pytest.approx(answer.final_price, rel=0.02)
    assert sum(catalogue.holdings(1.0).values()) == pytest.approx(1.4, rel=1e-3)


@pytest.mark.slow
def test_an_accuracy_is_met():
    catalogue = femcache.solve("lq-capacity", overrides={"solver.accuracy": 2e-4})
    answer = exact(catalogue.case)
    check(catalogue, answer)
    assert catalogue.summary["accuracy_met"]
    assert abs(catalogue.summary["cost"] / answer.cost - 1) < catalogue.summary["cost_error"] < 2e-4


@pytest.mark.slow
def test_a_slack_capacity_changes_nothing(small):
    without = solve({"catalogue.capacity": None})
    slack = solve({"catalogue.capacity": 1.5})
    assert slack.summary["price_mean"] == slack.summary["capacity_excess"] == 0
    for name, alone in without.items():
        assert slack[name].provenance["case_hash"] == alone.provenance["case_hash"]
        np.testing.assert_array_equal(slack[name].field("value"), alone.field("value"))
    assert solve({"catalogue.capacity": 1.5}, start=small).summary["price_mean"] == 0
    with pytest.raises(InputError, match="has no capacity"):
        without.holdings(0.0)


def test_a_stored_content_keeps_its_price(example, tmp_path):
    content = example["a"]
    again = femcache.solve(content.path, overrides=UNCHECKED)
    assert again.summary["cost"] == pytest.approx(content.summary["cost"], rel=1e-5)
    played = play(content, 20_000)
    assert played.cost == pytest.approx(content.summary["cost"], abs=4 * played.stderr)
    export(content, tmp_path, formats=["csv"], times=[0.0])
    with (tmp_path / "price.csv").open() as file:
        times, prices, _ = np.array(list(csv.reader(file))[1:], float).T
    np.testing.assert_array_equal(prices, example.price(times))
    assert prices.max() > 0.5


@pytest.mark.slow
def test_the_report_shows_the_price(small, tmp_path):
    page, *figures = write_report(small, tmp_path, top=0)
    assert "The price of storage" in page.read_text() and "price_mean" in page.read_text()
    assert tmp_path / "figures" / "capacity.png" in figures


def test_a_step_pays_the_mean_of_a_brief_price():
    price = Price(times=[0.3, 0.31, 0.75], values=[100.0, 0.0, 2.0])
    assert price.means(np.array([0.0, 0.25, 0.5, 1.0])) == pytest.approx([0.0, 4.0, 1.0])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"catalogue.capacity": 0.8}, r"less than the 0\.9 .* at time 0.* Raise the capacity"),
        ({"catalogue.capacity": 0.0}, "catalogue.capacity = 0.0"),
        ({"price.values": [1.0]}, "finds its own price"),
        ({"time.discount": 40.0}, "time.discount times time.horizon"),
        ({"catalogue": None, "price": {"values": [1.0, 2.0]}}, "differ in length"),
        (
            {"catalogue": None, "time.stationary": True, "price": {"values": [1.0], "final": 1.0}},
            "one price",
        ),
    ],
)
def test_refusals_come_before_any_work(tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        solve(overrides, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_size_that_varies_is_refused():
    size = {"model.file_size": {"times": [0.0, 1.0], "values": [1e8, 2e8]}}
    with pytest.raises(InputError, match=r"model\.file_size.*no schedule"):
        femcache.solve("fran-catalogue", overrides=size | {"catalogue.capacity": 1e10})


def test_a_capacity_that_no_policy_keeps(tmp_path):
    # Storage rises at 0.2 − 0.1 with no download at all, from 0.3 to 0.4.
    changes = {"model.popularity_gain": 0.5, "states.storage.volatility": 0.0, **SMALL}
    changes["states.storage.cells"] = 32
    case = femcache.read_case("pricing-1d", changes | {"catalogue.contents": [{"id": "a"}]})
    with pytest.raises(InputError, match=r"no policy keeps.* still hold 0\.40\d* at time 1\."):
        femcache.solve(case, tmp_path, overrides={"catalogue.capacity": 0.35})
    summary = femcache.solve(case, tmp_path, overrides={"catalogue.capacity": 0.42}).summary
    assert summary["converged"] and summary["price_mean"] > 0


def test_an_unfinished_price_is_marked_and_resumes(small, tmp_path):
    hurried = {"solver.max_iterations": 3, "solver.coarse_start": False}
    with pytest.warns(FemcacheWarning, match="no price was found.*miss it by"):
        first = solve(hurried, tmp_path)
    assert not first.summary["converged"] and first.summary["cost_error"] is None
    assert first.summary["capacity_excess"] == pytest.approx(overshoot(first), abs=1e-3)
    with pytest.raises(InputError, match="has changed"):
        solve({"catalogue.capacity": 1.2}, tmp_path, resume=True)
    summary = solve({}, tmp_path, resume=True).summary
    assert summary["converged"] and len(list((tmp_path / "contents").iterdir())) == 3
    assert summary["cost"] == pytest.approx(small.summary["cost"], rel=2e-4)


def test_a_price_that_was_not_found_is_worth_no_accuracy():
    hurried = {"solver.max_iterations": 2, "solver.accuracy": 1e-7}
    with pytest.warns(FemcacheWarning, match="no price was found"):
        found = solve(hurried)
    assert found.summary["accuracy_met"] is False
    assert not any(content.case.solver.accuracy for content in found.values())


def test_stored_contents_that_leave_paid_space_unused_are_marked(monkeypatch):
    from femcache.runs.capacity.subproblems import Subproblem

    def dearer(self, price, cleared, stored=Subproblem.stored):
        return stored(self, Price(values=[2 * x for x in price.values], times=price.times), cleared)

    monkeypatch.setattr(Subproblem, "stored", dearer)
    with pytest.warns(FemcacheWarning, match="no price was found.*miss it by"):
        assert not solve({}).summary["converged"]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 4])
def test_a_killed_job_resumes_on_other_ranks_to_the_same_answer(cli, small, tmp_path, ranks):
    settings = [f"--set={key}={json.dumps(value)}" for key, value in SMALL.items()]
    arguments = ["solve", "lq-capacity", *settings, "-o", str(tmp_path), "--resume", "--json"]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen(["femcache", *arguments], env=ENVIRONMENT, **pipes) as job:
        assert any(line.startswith("price   3") for line in job.stderr)
        job.kill()
    done = cli(*arguments, "--ranks-per-solve", ranks // 2, ranks=ranks)
    summary = json.loads(done.stdout)
    assert "resuming after" in done.stderr and "price   1" not in done.stderr
    for key in ("cost", "price_mean", "price_iterations"):
        assert summary[key] == pytest.approx(small.summary[key], rel=1e-7)


@pytest.mark.slow
def test_the_fog_network_of_the_manual():
    busy = {"model.requests": 30.0, "catalogue.capacity": 2e8}
    with pytest.raises(InputError, match=r"less than the 6\.0\d*e\+08"):
        femcache.solve("fran-catalogue", overrides=busy)
    busy["states.storage.initial"] = {"mean": 0.05, "std": 0.05}
    catalogue = femcache.solve("fran-catalogue", overrides=busy)
    assert catalogue.summary["converged"] and abs(overshoot(catalogue)) < 1e-3
    held = [space / 1e8 for space in catalogue.holdings(1.0).values()]
    assert held == sorted(held, reverse=True)
    assert held[:3] == [figure(f"holdings.{rank}") for rank in (1, 2, 3)]

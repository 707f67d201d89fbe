import csv
import errno
import gc
import json

from mpi4py import MPI

import psutil
import pytest
from conftest import ROOT, UNCHECKED
from evidence import cells
from hypothesis import given
from hypothesis import strategies as st

import femcache
import femcache.games
from femcache import InputError
from femcache.runs.job import start_job
from femcache.runs.storing.folder import Run
from femcache.runs.studies.refinement import extrapolate, refine
from femcache.runs.studies.study import Study
from femcache.runs.studies.sweep import parse_ranges, sweep

SMALL = femcache.read_case("udcn-1d", UNCHECKED | {"states.storage.cells": 32})
PLAIN = [f"--set={key}=false" for key in UNCHECKED]


@given(st.floats(-5, 5), st.floats(0.1, 10), st.floats(0.6, 2.9))
def test_extrapolation_is_exact_for_a_power_law(limit, constant, order):
    estimate = extrapolate([limit + constant * h**order for h in (1, 0.5, 0.25)])
    assert estimate["order"] == pytest.approx(order)
    assert estimate["extrapolated"] == pytest.approx(limit, abs=1e-9)


def test_oscillating_values_have_no_order():
    assert extrapolate([1.0, 1.5, 1.25]) == {
        "value": 1.25,
        "order": None,
        "extrapolated": 1.25,
        "error": 0.25,
    }


def test_errors_that_cancel_by_chance_do_not_shrink_the_estimate():
    values = [1.25 * h**3 - 0.7 * h**2 for h in (1, 0.5, 0.25)]
    assert extrapolate(values)["error"] >= abs(values[-1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lq-1d", "lq-2d", "lq-3d"])
def test_error_estimates_are_as_near_as_reported(cli, riccati, tmp_path, name):
    study = json.loads(cli("study", "refine", name, "-o", tmp_path, "--json", *PLAIN).stdout)
    exact = riccati(femcache.read_case(name))
    for key, ratio in zip(exact, cells("refinement-errors", name), strict=True):
        estimate = study["estimates"][key]
        found = estimate["error"] / abs(estimate["value"] - exact[key])
        assert found == ratio and found > 0.5, key
    assert {path.suffix for path in tmp_path.glob("study.*")} == {".json", ".csv", ".png", ".pdf"}


def test_refinement_stops_at_its_tolerance_or_says_it_missed(riccati, tmp_path):
    case = femcache.read_case("lq-1d", UNCHECKED | {"states.storage.cells": 64})
    with start_job(MPI.COMM_SELF) as job:
        missed = refine(Study(Run(job, tmp_path), case), 2, 1, 1e-4)
        met = refine(Study(Run(job, tmp_path, resume=True), case), 2, 6, 1e-4)
    assert not missed["converged"] and met["converged"]
    assert met["rows"][:4] == missed["rows"]
    assert met["rows"][-1]["storage_cells"] <= 512
    assert met["rows"][-1]["cost"] == pytest.approx(riccati(case)["cost"], rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_refinement_names_the_shares_of_the_error_as_a_result_does(tmp_path):
    tied = {"name": f"{ROOT}/tests/variants/variant_models.py:Toll"}
    case = femcache.read_case("lq-1d", UNCHECKED | {"model": tied, "states.storage.cells": 8})
    with start_job(MPI.COMM_SELF) as job:
        row = refine(Study(Run(job, tmp_path), case), 1, 1, None, shares=True)["rows"][-1]
    shares = {key for key in row if key.startswith("error_")}
    assert shares == {"error_storage", "error_time", "error_smoothing"}


@pytest.mark.slow
def test_sweep_on_two_ranks_equals_single_solves_and_resumes(cli, tmp_path):
    command = ("study", "sweep", "udcn-1d", "--set", "states.storage.cells=32", "-o", tmp_path)
    ranges = ("--vary", "model.neighbours=0:20:3", "--vary", "model.sinr=5,10", *PLAIN)
    first = json.loads(cli(*command, *ranges, "--json", ranks=2).stdout)["rows"]
    with (tmp_path / "study.csv").open() as file:
        table = list(csv.DictReader(file))
    assert [(row["model.neighbours"], row["model.sinr"]) for row in table[:3]] == [
        ("0", "5"),
        ("0", "10"),
        ("10", "5"),
    ]
    for row in table:
        alone = femcache.solve(SMALL, overrides={k: float(row[k]) for k in list(row)[:2]})
        assert float(row["cost"]) == pytest.approx(alone.summary["cost"], rel=1e-5)

    assert "--resume" in cli(*command, *ranges, code=2).stderr
    next((tmp_path / "points").iterdir()).write_bytes(b"cut short")
    second = json.loads(cli(*command, *ranges, "--json", "--resume").stdout)["rows"]
    assert sum(a == b for a, b in zip(first, second, strict=True)) == 5


def test_a_study_that_cannot_save_its_figures_keeps_its_earlier_files(tmp_path):
    def draw(study, case, stem):
        stem.with_suffix(".png").write_text(str(study["rows"]))
        if len(study["rows"]) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    def files():
        return {path.name: path.read_bytes() for path in tmp_path.rglob("study.*")}

    with start_job(MPI.COMM_SELF) as job:
        sweep(Study(Run(job, tmp_path), SMALL, draw), {"model.sinr": [5]})
        before = files()
        with pytest.raises(InputError, match="No space left"):
            sweep(Study(Run(job, tmp_path, resume=True), SMALL, draw), {"model.sinr": [5, 6]})
    assert files() == before and len(before) == 3
    assert len(list(tmp_path.glob("points/*"))) == 2


def test_ranges():
    ranges = parse_ranges(["a=0:1:3", "b=16:64:4", "c=auto, single", "d=[0, 1], [0, 2]", "e=true"])
    assert list(ranges.values()) == [
        [0, 0.5, 1],
        [16, 32, 48, 64],
        ["auto", "single"],
        [[0, 1], [0, 2]],
        [True],
    ]
    for bad in ("a", "a=", "=1", "a=0:1:1", "a=0:x:3"):
        with pytest.raises(InputError, match="--vary"):
            parse_ranges([bad])


@pytest.mark.slow
def test_200_solves_leak_no_memory_and_no_communicators(tmp_path):
    def free_handles():
        """MPI hands out the lowest free handles, so a leak shows as higher ones."""
        gc.collect()
        duplicates = [MPI.COMM_SELF.Dup() for _ in range(300)]
        highest = max(duplicate.py2f() for duplicate in duplicates)
        for duplicate in duplicates:
            duplicate.Free()
        return highest

    sizes = {
        "states.storage.cells": 16,
        "states.popularity.cells": 16,
        "states.storage.volatility": 0.1,
    }
    case, memory = femcache.read_case("fran-2d", sizes | UNCHECKED | {"time.horizon": 0.2}), []

    def measure(*_):
        memory.append(psutil.Process().memory_info().rss)

    with start_job(MPI.COMM_SELF) as job:
        sweep(Study(Run(job, tmp_path / "a"), case), parse_ranges(["model.sinr=50:60:3"]))
        before = free_handles()
        study = Study(Run(job, tmp_path / "b", report=measure), case)
        sweep(study, parse_ranges(["model.sinr=50:150:200"]))
        assert free_handles() == before
    assert len(memory) == 200 and memory[-1] - memory[40] < 2e6


@pytest.mark.slow
def test_a_sweep_takes_a_catalogue_and_gives_the_named_costs(cli, tmp_path):
    keys = {"catalogue.zipf.contents": 2, "catalogue.zipf.exponent": 1.0}
    keys |= {"states.storage.cells": 64, **UNCHECKED}
    sets = [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]
    vary = ("--vary", "model.requests=6,12", "--json")
    done = cli("study", "sweep", "pricing-1d", "-o", tmp_path, *sets, *vary)
    row = json.loads(done.stdout)["rows"][1]
    catalogue = femcache.solve("pricing-1d", overrides=keys | {"model.requests": 12})
    assert row["cost"] == pytest.approx(catalogue.summary["cost"], rel=1e-9)
    played = [femcache.games.play(each, 8000).parts for each in catalogue.values()]
    for name in ("income", "staleness", "placement"):
        assert row[f"part_{name}"] == pytest.approx(sum(each[name] for each in played), rel=0.03)
    assert sum(row[key] for key in row if "part_" in key) == pytest.approx(row["cost"], abs=2e-3)
    assert (tmp_path / "study-parts.png").exists()

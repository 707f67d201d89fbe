import json

import numpy as np
import pytest
import tomli_w

import femcache
from femcache import InputError

BASE = femcache.read_case("pricing-1d", {"states.storage.cells": 32, "output.snapshots": 3})
EMPTY = {"mean": 0.0, "std": 0.05}
CONTENTS = [
    {"id": "007", "popularity": {"value": 0.5}, "size": 2.0, "timeliness": 1.5},
    {"id": "../<b>", "popularity": {"value": 0.2}},
    {"id": "twin", "popularity": {"value": 0.2}},
    {"id": "idle", "popularity": {"value": 0.0}, "initial": EMPTY},
    {"id": "stored", "popularity": {"value": 0.0}},
]
CASE = BASE.updated({"catalogue.contents": CONTENTS})


@pytest.fixture(scope="module")
def catalogue(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("catalogue")
    (folder / "case.toml").write_text(tomli_w.dumps(CASE.tables()))
    cli("solve", folder / "case.toml", "-o", folder / "out", ranks=2)
    return femcache.load(folder / "out")


def test_equal_contents_are_solved_once_and_idle_ones_skipped(catalogue):
    assert list(catalogue) == ["007", "../<b>", "twin", "stored"]
    assert catalogue.skipped == ("idle",)
    assert catalogue["twin"] is catalogue["../<b>"]
    assert [catalogue.summary[key] for key in ("contents", "solved", "skipped")] == [5, 3, 1]
    assert catalogue.summary["cost"] == pytest.approx(
        sum(s.summary["cost"] for s in catalogue.values())
    )


def test_a_content_equals_its_own_solve(catalogue):
    overrides = {"states.popularity.value": 0.5, "model.file_size": 2.0, "model.timeliness": 1.5}
    alone = femcache.solve(BASE, overrides=overrides)
    np.testing.assert_allclose(catalogue["007"].field("value"), alone.field("value"), atol=1e-9)


@pytest.mark.slow
def test_groups_of_several_ranks(cli, catalogue, tmp_path):
    case = catalogue.path.parent / "case.toml"
    done = cli("solve", case, "-o", tmp_path, "--ranks-per-solve", 2, "--json", ranks=2)
    summary = json.loads(done.stdout)
    assert summary["by_content"]["007"]["ranks"] == 2
    assert summary["cost"] == pytest.approx(catalogue.summary["cost"], rel=1e-8)


def test_resume_solves_only_what_is_missing(tmp_path, monkeypatch):
    from femcache.runs import content

    solved, compute = [], content.compute

    def interrupted(run, problem, *arguments, **options):
        solved.append(problem.digest)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return compute(run, problem, *arguments, **options)

    monkeypatch.setattr(content, "compute", interrupted)
    with pytest.raises(KeyboardInterrupt):
        femcache.solve(CASE, tmp_path)
    with pytest.raises(InputError, match="unfinished"):
        femcache.load(tmp_path)
    assert femcache.solve(CASE, tmp_path, resume=True).summary["converged"]
    assert solved[3:] == [solved[2]]


def test_force_leaves_no_stale_content(tmp_path):
    femcache.solve(CASE, tmp_path)
    femcache.solve(CASE, tmp_path, overrides={"catalogue.contents": CONTENTS[:1]}, force=True)
    assert len(list((tmp_path / "contents").iterdir())) == 1
    (next((tmp_path / "contents").iterdir()) / "value.npy").write_bytes(b"")
    with pytest.raises(InputError, match="truncated"):
        femcache.load(tmp_path)


@pytest.mark.parametrize("name", ["fran-1d", "fran-2d"])
def test_zipf_sets_the_popularity(name):
    zipf = {"zipf": {"contents": 3, "exponent": 1.0}, "contents": [{"id": "2", "size": 5e7}]}
    case = femcache.read_case(name, {"catalogue": zipf, "states.storage.cells": 16})
    catalogue = femcache.solve(case, overrides={"output.snapshots": 2})
    axes = [solution.case.states.popularity for solution in catalogue.values()]
    shares = [axis.value if name == "fran-1d" else axis.mean for axis in axes]
    assert shares == pytest.approx([6 / 11, 3 / 11, 2 / 11])
    assert [s.case.model["file_size"] for s in catalogue.values()] == [1e8, 5e7, 1e8]


def test_contents_from_a_fit(tmp_path):
    (tmp_path / "fit.json").write_text('{"fits": [{"id": "NA", "popularity": {"value": 0.7}}]}')
    (tmp_path / "case.toml").write_text(
        tomli_w.dumps(BASE.tables() | {"catalogue": {"fit": "fit.json"}})
    )
    assert femcache.solve(tmp_path / "case.toml")["NA"].mean("popularity", 0) == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ([{"id": "a"}, {"id": "a"}], "'a' is listed 2 times"),
        ([{"id": 7}], r"contents\.0\.id"),
        ([{"id": "a"}, {"id": "b", "popularity": {"value": 2.0}}], "content 'b'.*popularity"),
    ],
)
def test_a_bad_content_stops_all_before_any_work(tmp_path, contents, message):
    with pytest.raises(InputError, match=message):
        femcache.solve(BASE, tmp_path / "out", overrides={"catalogue.contents": contents})
    assert not (tmp_path / "out").exists()

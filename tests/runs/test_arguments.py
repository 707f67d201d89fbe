"""Every argument of `solve` is used or refused, and `force` leaves nothing outdated unsaid."""

import numpy as np
import pytest
from conftest import UNCHECKED

import femcache
from femcache import FemcacheWarning, InputError
from femcache.results.derived import tracked
from femcache.results.export import export

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")

KEYS = {"states.storage.cells": 24, "model.congestion_cost": 0.5}
CASE = femcache.read_case("lq-1d", UNCHECKED | KEYS)
CATALOGUE = CASE.updated({"catalogue.contents": [{"id": "a"}]})


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    return femcache.solve(CASE, tmp_path_factory.mktemp("solved"))


def test_a_path_or_aggregates_start_at_the_answer(solved):
    assert solved.summary["iterations"] > 2
    for start in (solved.path, str(solved.path), solved.aggregates()):
        again = femcache.solve(CASE, start=start, overrides={"solver.tolerance": 1e-4})
        assert len(again.history) == 1
    again = femcache.solve(CATALOGUE, start=solved.path, overrides={"solver.tolerance": 1e-4})
    assert len(again["a"].history) == 1


def test_constants_are_the_first_guess(solved):
    def costs(**start):
        return [row["cost"] for row in femcache.solve(CASE, start=start).history]

    constant, other = costs(control=0.5, storage=0.2), costs(control=0.5, storage=0.9)
    listed = costs(time=[0, 0.3, 1], control=0.5, storage=[0.2, 0.2, 0.2])
    assert listed[0] == pytest.approx(constant[0]) != other[0]
    assert [constant[-1], other[-1]] == pytest.approx([solved.summary["cost"]] * 2, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": 0.5}, "start = 0.5"),
        ({"start": "nowhere"}, "start: .*nowhere is not a folder"),
        ({"start": {}}, "start: it names no aggregate"),
        ({"start": {"contrl": 0.5}}, "no aggregate 'contrl'. Did you mean 'control'"),
        ({"start": {"control": np.nan}}, "'control' must be a finite number"),
        ({"start": {"control": [0.1, 0.2]}}, "one value for each"),
        ({"start": {"control": 0.1, "time": [1, 0]}}, "must increase"),
        ({"output": ""}, "output = ''"),
        ({"force": "no"}, "force = 'no'"),
        ({"ranks_per_solve": 1.5}, "ranks_per_solve = 1.5"),
        ({"comm": 2}, "comm = 2"),
        ({"overrides": ["time.horizon=2"]}, "overrides = "),
        ({"case": 3}, "3 is not a case"),
    ],
)
def test_the_rest_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        femcache.solve(**{"case": CASE} | arguments)


def test_arguments_that_can_have_no_effect():
    other = femcache.solve(CATALOGUE, overrides={"catalogue.contents.0.id": "b"})
    with pytest.raises(InputError, match="none of this catalogue's ids"):
        femcache.solve(CATALOGUE, start=other)
    with pytest.warns(FemcacheWarning, match="resume=True"):
        femcache.solve(CASE, resume=True)
    with pytest.raises(InputError, match="path = None"):
        femcache.load(None)


@pytest.mark.parametrize("case", [CASE, CATALOGUE], ids=["content", "catalogue"])
def test_force_removes_what_was_derived_and_names_what_stays(case, tmp_path):
    old = femcache.solve(case, tmp_path)
    export(old, formats=["csv"], times=[0.0])
    with tracked(old, tmp_path, "report", False) as draft:
        (draft / "figures").mkdir()
        for name in ("report.html", "figures/a.png", "figures/b.png"):
            (draft / name).write_text("drawn")
    (tmp_path / "figures" / "b.png").write_text("edited")
    (tmp_path / "notes.txt").write_text("mine")

    femcache.solve(case, tmp_path, resume=True)
    assert (tmp_path / "report.html").exists()
    with pytest.warns(FemcacheWarning, match="kept figures/b.png, which"):
        femcache.solve(case, tmp_path, overrides={"time.horizon": 0.5}, force=True)
    assert not any(
        (tmp_path / name).exists() for name in ("report.html", "export", "figures/a.png")
    )
    assert (tmp_path / "figures" / "b.png").read_text() == "edited"
    assert (tmp_path / "notes.txt").read_text() == "mine"

"""A result keeps the user's files, and is never mixed with an edited model."""

import json
import linecache
import shutil
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from conftest import ROOT, UNCHECKED
from model_text import BASE

import femcache
from femcache import FemcacheWarning, InputError
from femcache.games import play
from femcache.models import State

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*too coarse", "ignore:.*oscillates", "ignore:.*rough interpolation"
)

STORED = ROOT / "tests" / "results" / "format-1"
MODEL = f"""from prices import REWARD
{BASE}
    def terminal_cost(self, state):
        return -REWARD * state.storage
"""
SMALL = {"states.storage.cells": 16, **UNCHECKED}


def reward_in(solution):
    """The value's slope is −reward e^(t−1), and the control is half of that."""
    return pytest.approx(2 * np.exp(0.5) * solution.control(0.5, storage=0.3), rel=2e-2)


def reward_of(model):
    return -model.terminal_cost(State(1.0, 1.0, 1.0))


def set_reward(folder, reward):
    (folder / "prices" / "table.py").write_text(f"REWARD = {reward}\n")


def case_in(folder, base="udcn-1d", name=None, **more):
    model = {"name": name or f"{folder}/mine.py:Mine"}
    return femcache.read_case(base, {"model": model} | SMALL | more)


@pytest.fixture
def home(tmp_path):
    """A folder with a model, whose reward of 1 is in a package beside it."""
    folder = tmp_path / "home"
    (folder / "prices").mkdir(parents=True)
    (folder / "mine.py").write_text(MODEL)
    (folder / "prices" / "__init__.py").write_text("from .table import REWARD\n")
    set_reward(folder, 1.0)
    yield folder
    for name in ("mine", "prices", "prices.table"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("by_import", [False, True])
def test_an_edit_is_never_mixed_with_an_old_result(home, tmp_path, monkeypatch, by_import):
    if by_import:
        monkeypatch.syspath_prepend(home)
    case, out = case_in(home, name="mine:Mine" if by_import else None), tmp_path / "out"
    old, temporary = femcache.solve(case, out), femcache.solve(case)
    played = play(old, nodes=20, steps=20).cost
    (home / "mine.py").write_text(f"# A comment changes nothing.\n{MODEL}")
    assert femcache.solve(case, out, resume=True).summary == old.summary

    set_reward(home, 1.5)
    with pytest.raises(InputError, match="your model's code"):
        femcache.solve(case, out, resume=True)
    new = femcache.solve(case)
    assert (reward_in(old), reward_in(new)) == (1.0, 1.5)
    assert [reward_of(each.model) for each in (old, temporary, new)] == [1.0, 1.0, 1.5]
    assert play(femcache.load(out), nodes=20, steps=20).cost == played


def test_moving_is_no_change_but_a_neighbour_of_the_same_name_is(home, tmp_path):
    first = femcache.solve(case_in(home), tmp_path / "out")
    other = shutil.copytree(home, tmp_path / "other")
    assert femcache.solve(case_in(other), tmp_path / "out", resume=True).summary == first.summary
    set_reward(other, 0.5)
    assert [reward_in(femcache.solve(case_in(at))) for at in (other, home)] == [0.5, 1.0]


def test_a_catalogue_repeats_without_its_files(home, tmp_path):
    fits = [{"id": name, "popularity": {"value": x}} for name, x in (("a", 0.2), ("b", 0.4))]
    (home / "fit.json").write_text(json.dumps({"fits": fits}))
    case, out = case_in(home, **{"catalogue.fit": str(home / "fit.json")}), tmp_path / "out"
    femcache.solve(case, out)
    set_reward(home, 0.5)
    with pytest.raises(InputError, match="has changed"):
        femcache.solve(case, out, resume=True)
    first = femcache.solve(case, out, resume=True, force=True)
    shutil.rmtree(home)
    again = femcache.solve(out.rename(tmp_path / "moved"), tmp_path / "again")
    assert [reward_in(again[name]) for name in "ab"] == [0.5, 0.5]
    assert again.provenance["case_hash"] == first.provenance["case_hash"]


@pytest.mark.slow
def test_the_commands_repeat_and_play_a_result_elsewhere(home, tmp_path, cli):
    shutil.copy(ROOT / "meshes" / "square.msh", home)
    mesh = {"mesh.file": str(home / "square.msh"), "solver.tolerance": 1e-9}
    first = femcache.solve(case_in(home, "udcn-2d", **mesh), tmp_path / "out")
    shutil.rmtree(home)
    done = cli("solve", "out", "-o", "again", "--json", cwd=tmp_path, ranks=2)
    assert json.loads(done.stdout)["cost"] == pytest.approx(first.summary["cost"], rel=1e-8)
    assert (
        femcache.load(tmp_path / "again").provenance["case_hash"] == first.provenance["case_hash"]
    )
    done = cli("play", "out", "--nodes", 200, "--steps", 20, "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["cost"] == pytest.approx(first.summary["cost"], rel=0.05)

    (tmp_path / "out" / "solved-from" / "code" / "mine.py").write_text("raise SystemExit")
    assert femcache.load(tmp_path / "out").summary == first.summary
    with pytest.raises(InputError, match=r"mine\.py is missing, truncated or damaged"):
        femcache.solve(tmp_path / "out")


def test_a_sweep_solves_its_points_again_after_an_edit(home, tmp_path):
    from mpi4py import MPI

    from femcache.runs.job import start_job
    from femcache.runs.storing.folder import Run
    from femcache.runs.studies.study import Study
    from femcache.runs.studies.sweep import sweep

    def cost():
        with start_job(MPI.COMM_SELF) as job:
            study = Study(Run(job, tmp_path / "study", resume=True), case_in(home))
            return sweep(study, {"time.horizon": [1.0]})["rows"][0]["cost"]

    assert cost() < -0.1
    set_reward(home, 0.0)
    assert cost() == 0


def test_a_change_in_data_that_the_model_reads_is_said_plainly(home, tmp_path, monkeypatch):
    (home / "mine.py").write_text(
        "import os\n" + MODEL.replace("-REWARD", "-float(os.environ['REWARD'])")
    )
    monkeypatch.setenv("REWARD", "1")
    solution = femcache.solve(case_in(home), tmp_path / "out")
    assert reward_of(solution.model) == 1
    played = play(solution, nodes=20, steps=20).cost
    monkeypatch.setenv("REWARD", "2")
    assert play(femcache.load(tmp_path / "out"), nodes=20, steps=20).cost == played
    for action in (
        lambda: solution.model,
        lambda: femcache.solve(tmp_path / "out"),
        lambda: femcache.solve(case_in(home), tmp_path / "out", resume=True),
    ):
        with pytest.raises(InputError, match="has changed"):
            action()


def test_a_script_is_stored_without_what_drives_it(home, tmp_path, launch):
    driver = f"""
import femcache
overrides = {{"model": {{"name": "__main__:Mine"}}, **{SMALL}}}
REWARD /= 2
femcache.solve("udcn-1d", "../out", overrides=overrides)
"""
    (home / "script.py").write_text(MODEL + driver)
    launch(sys.executable, "script.py", cwd=home)
    shutil.rmtree(home)
    assert reward_of(femcache.load(tmp_path / "out").model) == 0.5
    assert reward_in(femcache.solve(tmp_path / "out")) == 0.5


@pytest.mark.parametrize("kept", [True, False], ids=["notebook", "prompt"])
def test_a_class_typed_in_is_told_from_its_edit(tmp_path, monkeypatch, kept):
    monkeypatch.setitem(sys.modules, "__main__", main := ModuleType("__main__"))

    def run(cell, text):
        if kept:  # as IPython does
            monkeypatch.setitem(linecache.cache, cell, (0, None, text.splitlines(True), cell))
        exec(compile(text, cell, "exec"), vars(main))

    run("cell-1", MODEL.replace("from prices import REWARD", "REWARD = 1.0"))
    case = case_in(None, name="__main__:Mine")
    old = femcache.solve(case, tmp_path)
    assert type(old.model) is main.Mine
    assert femcache.solve(case, tmp_path, resume=True).summary == old.summary
    played = play(old, nodes=20, steps=20).cost
    run("cell-2", "REWARD = 0.5")
    assert play(femcache.load(tmp_path), nodes=20, steps=20).cost == played
    with pytest.raises(InputError, match="has changed"):
        femcache.solve(case, tmp_path, resume=True)
    if kept:
        assert reward_of(old.model) == 1
    else:
        with pytest.raises(InputError, match=r"has changed.*could not be stored"):
            reward_of(old.model)


@pytest.mark.parametrize("name", ["content", "triangles", "catalogue"])
def test_built_in_cases_keep_the_hashes_of_format_1(name, tmp_path):
    out = shutil.copytree(STORED / name, tmp_path / name)
    stored = femcache.load(out)
    solution = stored["007"] if name == "catalogue" else stored
    assert solution.case.digest() == solution.provenance["case_hash"]
    if name != "triangles":  # the upwind scheme solves nothing any more
        assert femcache.solve(stored.case, out, resume=True).provenance == stored.provenance
    assert np.isfinite(play(solution, nodes=10, steps=10).cost)


def test_an_own_model_in_format_1_plays_with_a_warning_and_does_not_resume(home, tmp_path):
    out = Path(shutil.copytree(STORED / "content", tmp_path / "out"))
    manifest = json.loads((out / "result.json").read_text())
    manifest["case"]["model"] = {"name": f"{home}/mine.py:Mine"}
    manifest["provenance"]["date"] = "2001-01-01T00:00:00+00:00"
    (out / "result.json").write_text(json.dumps(manifest))
    with pytest.warns(FemcacheWarning, match="mine.py is newer"):
        assert reward_of(femcache.load(out).model) == 1
    with pytest.raises(InputError, match="an earlier release"):
        femcache.solve(femcache.load(out).case, out, resume=True)

"""No command deletes or overwrites a file that femcache did not write, or one that it reads."""

import json
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import pytest
import typer
from conftest import ROOT

from femcache import InputError
from femcache.cli import build_app

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")

STORED = ROOT / "tests" / "results" / "format-2"
MINE = b"the user's own\n"
SMALL = "--set states.storage.cells=12 --set output.snapshots=2 --set solver.tolerance=1e-2"
SMALL += " --set solver.estimate_error=false --set solver.check_stability=false"
TIERS = "--set tiers.0.cache=1 --set tiers.1.cache=1"
ZIPF = "--set catalogue.zipf.contents=2"
WRITERS = {
    "solve": f"solve {STORED}/own {SMALL} -o out",
    "solve an agent": f"solve flash-crowd {SMALL} -o out",
    "solve a catalogue": f"solve fran-catalogue {SMALL} {ZIPF} -o out",
    "study refine": f"study refine lq-1d {SMALL} -o out",
    "study sweep": f"study sweep lq-1d {SMALL} --vary time.horizon=1,2 -o out",
    "study anarchy": f"study anarchy lq-1d {SMALL} -o out",
    "study equilibria": f"study equilibria lq-1d {SMALL} --starts 0 -o out",
    "report": f"report {STORED}/stationary -o out",
    "export": f"export {STORED}/walls -o out",
    "mesh generate": "mesh generate lq-1d -o out/named.xdmf",
    "mesh convert": f"mesh convert {ROOT}/meshes/square.msh out/named.xdmf",
    "demand": "demand nodes.csv --node site --top 1 -o out",
    "replay": "replay nodes.csv --capacity 1 --policy lru -o out",
    "play": f"play {STORED}/walls --nodes 20 --steps 20 -o out",
    "tiers": f"tiers tiers-paper --set popularity.files=4 {TIERS} -o out",
}


@pytest.fixture(autouse=True)
def here(tmp_path):
    rows = (f"{t},{'abc'[t % 3]},s{t % 2}\n" for t in range(60))
    (tmp_path / "nodes.csv").write_text("time,content,site\n" + "".join(rows))
    with chdir(tmp_path):
        yield


@pytest.fixture(autouse=True)
def blank_figures(monkeypatch):
    """Their files are written as ever. Drawing them would take most of these tests' time."""
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda *_: None)


def run(command):
    build_app()(shlex.split(command), standalone_mode=False)


def held(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def plant(*paths):
    for path in map(Path, paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(MINE)
    return dict.fromkeys(map(Path, paths), MINE)


def leaves(command, words=()):
    inner = getattr(command, "commands", {})
    found = [leaf for name in inner for leaf in leaves(inner[name], (*words, name))]
    return found or [" ".join(words)]


def test_every_command_that_writes_is_tried():
    readers = {"doctor", "example", "mesh inspect"}
    assert set(leaves(typer.main.get_command(build_app()))) - readers <= WRITERS.keys()


@pytest.mark.parametrize("name", WRITERS)
def test_planted_files_outlast_the_command(name):
    run(command := WRITERS[name])
    written = [path for path in held("out") if path.name[0] != "." and path.name != "named.xdmf"]

    # Beside each of its files stands a user's with a similar name, and it runs again.
    similar = [path.with_name(f"{path.stem}.mine{path.suffix}") for path in written]
    mine = plant(*similar, "out/.staging/a", "out/.draft-study-1/a", "out/fields-xdmf/a.bin")
    run(f"{command} --force")
    assert mine.items() <= held().items()

    # In the place of each stands a user's. A study's points are named by hashes, and are left out.
    shutil.rmtree("out")
    taken = [path for path in written if "points" not in path.parts]
    for paths in (taken, [max(taken, key=lambda path: (len(path.parts), path))]):
        mine = plant(*paths)
        with pytest.raises(InputError, match="is in the way"):
            run(f"{command} --force")
        assert mine.items() <= held().items()
        shutil.rmtree("out")


def test_a_solve_leaves_a_file_that_is_named_like_a_control():
    mine = plant("out/control.baseline.npy")
    run(f"solve lq-1d {SMALL} -o out")
    assert held()[Path("out/control.baseline.npy")] == MINE
    run(f"solve flash-crowd {SMALL} -o out --force")
    assert mine.items() <= held().items() and not Path("out/control.npy").exists()


@pytest.mark.parametrize("name", ["checkpoint.npz", ".claim", "result.json"])
def test_a_solve_refuses_before_any_work_where_a_users_file_has_a_name_that_it_needs(name):
    mine = plant(f"out/{name}")
    with pytest.raises(InputError, match=name):
        run(f"solve lq-1d {SMALL} -o out --force --resume")
    assert mine.items() <= held().items()


@pytest.mark.parametrize("stored", ["own", "own-zipf", "capacity"])
def test_a_result_without_a_ledger_is_replaced_and_only_its_own_files_go(stored):
    shutil.copytree(STORED / stored, "out")
    old = {path for path in held("out") if path.suffix in (".py", ".npy")}
    mine = plant("out/solved-from/notes", "out/solved-from/code/a.py", "out/fields-xdmf/a.bin")
    mine |= plant(*(folder / "notes" for folder in Path("out").glob("contents/*/")))
    run(f"solve fran-catalogue {SMALL} {ZIPF} -o out --force")
    assert mine.items() <= held().items() and old and not old & held().keys()


def test_a_new_fit_removes_the_old_nodes_cases_unless_they_were_edited():
    run(WRITERS["demand"])
    mine = plant("out/nodes/2/case.toml", "out/nodes/7/case.toml")
    run("demand nodes.csv --top 1 -o out --force")
    assert held("out/nodes") == mine


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("replay", "replay out/totals.csv --capacity 1 --content policy -o out"),
        ("replay", "replay out/*.csv --capacity 1 -o out"),
        ("demand", "demand nodes.csv --base out/case.toml -o out"),
        ("demand", "demand nodes.csv --base out/nodes/1/case.toml -o link"),
        ("tiers", "tiers tiers-paper --set 'popularity={demand=\"out/probabilities.csv\"}' -o out"),
        ("mesh convert", "mesh convert out/named.xdmf out/named.xmf"),
        ("solve", "solve out --set time.horizon=2 -o out"),
        ("solve", "solve lq-1d --start out -o link"),
        ("study anarchy", "study anarchy out/nash -o out"),
    ],
)
def test_no_command_replaces_its_own_input(first, second):
    run(WRITERS[first])
    Path("link").symlink_to("out")
    before = held()
    with pytest.raises(InputError, match="is an input of this command"):
        run(f"{second} --force")
    assert held() == before


def test_a_log_in_the_outputs_place_is_refused_without_advising_force():
    shutil.copy("nodes.csv", "totals.csv")
    with pytest.raises(InputError, match="is an input") as refusal:
        run("replay totals.csv --capacity 1 -o .")
    assert "--force" not in str(refusal.value)


def test_a_ledger_reaches_nothing_outside_its_folder():
    run(WRITERS["replay"])
    mine, ledger = plant("outside.npy"), Path("out/.femcache-replay.json")
    files = json.loads(ledger.read_text())["files"] | {"../outside.npy": len(MINE)}
    ledger.write_text(json.dumps({"files": files}))
    run(WRITERS["replay"] + " --force")
    assert mine.items() <= held().items()

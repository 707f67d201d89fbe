"""Every command on four ranks over two hosts, and alone. `.ci/cluster hosts` runs this."""

import json
import shlex
import sys
from pathlib import Path

import pytest
import typer
from conftest import ROOT

from femcache.cli import build_app

STORED = ROOT / "tests" / "results" / "format-1" / "content"
SMALL = "--set states.storage.cells=16"
SOLVE = f"{SMALL} --set solver.estimate_error=false --set solver.check_stability=false -o out"
PLANE = f"{SOLVE} --set states.popularity.cells=4"

COMMANDS = [
    "example lq-1d",
    f"solve fran-2d {PLANE}",
    f"solve lq-2d {PLANE} --set mesh.simplices=true --set solver.tolerance=1e-10",
    f"solve lq-1d {SOLVE} --set solver.method=galerkin --set solver.degree=2",
    f"solve fran-catalogue {SOLVE} --set catalogue.zipf.contents=3",
    f"solve lq-2d {PLANE} --set time.stationary=true --set solver.tolerance=1e-9",
    f"study refine lq-1d {SOLVE}",
    f"study sweep fran-1d {SOLVE} --vary model.sinr=50,100 --set solver.tolerance=1e-11",
    f"study anarchy lq-1d {SOLVE} --set time.discount=1 --set solver.tolerance=1e-11",
    f"study equilibria lq-1d {SOLVE} --starts 0 --set solver.tolerance=1e-11",
    f"report {STORED} -o out",
    f"export {STORED} --time 0 -o out",
    "mesh generate lq-2d --set mesh.simplices=true -o out.vtu",
    f"mesh convert {ROOT}/meshes/square.msh out.xdmf",
    f"mesh inspect {ROOT}/meshes/square.msh",
    "demand sample:zipf --top 1 -o out",
    "replay generate:zipf --capacity 2 --nodes 2 --set demand.periods=2 "
    f"--set demand.requests=40 {SMALL} -o out",
    f"play {STORED} --nodes 20 --gap --gap-nodes 4 --steps 20 -o out",
    "tiers tiers-paper --set popularity.files=4 --set tiers.0.cache=1 --set tiers.1.cache=1 -o out",
]
# These tell how an answer was reached, which depends on the ranks.
INCIDENTAL = {"seconds", "ranks", "iterations", "residual", "largest_eigenvalue"}


def figures(item, path=""):
    if isinstance(item, dict | list):
        for key, value in item.items() if isinstance(item, dict) else enumerate(item):
            if key not in INCIDENTAL:
                yield from figures(value, f"{path}.{key}")
    else:
        yield path, item


def leaves(command, words=()):
    inner = getattr(command, "commands", {})
    found = [leaf for name in inner for leaf in leaves(inner[name], (*words, name))]
    return found or [" ".join(words)]


def test_the_ranks_are_on_two_hosts_with_their_own_folders(launch):
    program = 'echo "$(hostname) $(stat -c %d "$HOME") $(stat -c %d "$TMPDIR")"'
    hosts = set(launch("sh", "-c", program, ranks=4).stdout.splitlines())
    assert [len(set(column)) for column in zip(*map(str.split, hosts), strict=True)] == [2, 2, 2]


def test_no_command_is_left_out():
    for name in leaves(typer.main.get_command(build_app())):
        assert name == "doctor" or any(command.startswith(f"{name} ") for command in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split(" /")[0][:18])
def test_it_prints_and_writes_what_one_process_does(cli, tmp_path, command):
    printed, written = [], []
    for ranks in (None, 4):
        folder = tmp_path / "here"
        folder.mkdir()
        done = cli(*shlex.split(command), "--json", ranks=ranks, cwd=folder)
        (tmp_path / f"ranks-{ranks}.json").write_text(done.stdout)
        printed.append(dict(figures(json.loads(done.stdout))))
        written.append({path.relative_to(folder) for path in folder.rglob("*")})
        folder.rename(tmp_path / f"ranks-{ranks}")
    assert printed[1] == {
        path: pytest.approx(item, rel=1e-9, abs=1e-9) if isinstance(item, float) else item
        for path, item in printed[0].items()
    }
    assert written[1] == written[0]


def test_the_version_is_printed_once(cli):
    assert cli("--version", ranks=4).stdout.count("femcache") == 1


def test_doctor_compiles(cli, tmp_path):
    assert "4 ranks" in cli("doctor", "--compile", ranks=4, cwd=tmp_path, timeout=1200).stdout


def test_python_solves_with_no_output_and_a_cache_on_each_host(launch, tmp_path):
    program = """
import femcache
from mpi4py import MPI
small = {"solver.estimate_error": False, "states.storage.cells": 16}
solution = femcache.solve("lq-1d", overrides=small)
solution.function("value", 0.0)
if len(set(MPI.COMM_WORLD.allgather(solution.summary["cost"]))) == 1:
    print("agreed")
"""
    local = {"FEMCACHE_CACHE": str(Path.home() / "cache")}
    done = launch(sys.executable, "-c", program, ranks=4, cwd=tmp_path, env=local)
    assert done.stdout.count("agreed") == 4


def test_an_output_that_one_host_cannot_see_is_refused_before_the_solve(cli, tmp_path):
    done = cli("solve", "lq-1d", "-o", Path.home() / "out", ranks=4, cwd=tmp_path, code=2)
    assert "host2" in done.stderr and "iteration" not in done.stderr

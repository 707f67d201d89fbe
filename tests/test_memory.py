"""The memory guard, on mock trees of control groups."""

import json
import resource
import sys
from types import SimpleNamespace

import psutil
import pytest
from conftest import ROOT

import femcache
from femcache import InputError, games
from femcache.mesh import tools
from femcache.support import memory
from meshes import mesh_of

MB = 10**6


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Put this process in the group job/step of a host with 8,000 MB free."""
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path / "groups")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8000 * MB))

    def limit(job, step, version=2):
        membership, top, file, used = {
            1: ("5:cpu,cpuacct:/\n4:memory:", "memory", "memory.limit_in_bytes", "total_rss"),
            2: ("0::", "", "memory.max", "anon"),
        }[version]
        (tmp_path / "cgroup").write_text(f"{membership}/job/step\n")
        for name, size in (("job", job), ("job/step", step)):
            (folder := tmp_path / "groups" / top / name).mkdir(parents=True, exist_ok=True)
            (folder / file).write_text(f"{size * MB if size else 'max'}\n")
            (folder / "memory.stat").write_text(f"file {900 * MB}\n{used} {100 * MB}\n")

    return limit


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("job", "step", "left"),
    [(None, None, 8000), (None, 500, 400), (300, 500, 200), (300, None, 200), (9000, None, 8000)],
)
def test_the_tightest_group_decides_and_cached_files_are_free(groups, version, job, step, left):
    groups(job, step, version)
    assert memory.available_memory() == left * MB
    assert memory.available_memory(sharers=4) == left * MB / 4


def test_without_control_groups_the_host_decides(groups):
    assert memory.available_memory() == 8000 * MB


def test_a_limit_on_the_address_space_is_each_ranks_own(groups, monkeypatch):
    limit = psutil.Process().memory_info().vms + 500 * MB
    monkeypatch.setattr(resource, "getrlimit", lambda _: (limit, limit))
    assert memory.available_memory(sharers=4) == pytest.approx(500 * MB, abs=5 * MB)


def test_solve_play_and_mesh_all_heed_the_group(groups, tmp_path):
    stored = femcache.load(ROOT / "tests" / "results" / "format-1" / "content")
    cells = {"states.storage.cells": 1000, "states.popularity.cells": 1000}
    case = femcache.read_case("lq-2d", cells)
    groups(None, 120)
    with pytest.raises(InputError, match=r"and 0\.02 GB is available\. Lower the cells"):
        femcache.solve(case, tmp_path / "out")
    with pytest.raises(InputError, match=r"and 20 MB is available\. Lower"):
        games.play(stored, nodes=10**6)
    with pytest.raises(InputError, match=r"about 500 MB .* 20 MB .* 1,000,000 cells"):
        tools.generate(*mesh_of(case), tmp_path / "out" / "mesh.vtu", False)
    assert not (tmp_path / "out").exists()


def test_ranks_of_one_host_share_the_group(groups, launch, tmp_path):
    groups(None, 500)
    program = """
from pathlib import Path
from mpi4py import MPI
from femcache.support import memory
from femcache.runs.job import start_job
memory._MEMBERSHIP, memory._GROUPS = Path("cgroup"), Path("groups")
with start_job(MPI.COMM_WORLD) as job:
    shares = job.comm.gather(job.memory)
    if shares:
        print(shares)
"""
    done = launch(sys.executable, "-c", program, ranks=2, cwd=tmp_path)
    assert json.loads(done.stdout) == [200 * MB, 200 * MB]

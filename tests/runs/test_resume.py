"""Jobs that are killed, stopped, doubled or out of room."""

import contextlib
import errno
import fcntl
import json
import random
import shutil
import signal
import subprocess
import time

from mpi4py import MPI

import psutil
import pytest
from conftest import ENVIRONMENT, UNCHECKED, invoke

import femcache
from femcache import InputError

SMALL = {"states.storage.cells": 32, "output.snapshots": 3, **UNCHECKED}
SETTINGS = ("--set", "states.storage.cells=96", "--set", "states.popularity.cells=24")
SETTINGS += tuple(f"--set={key}=false" for key in UNCHECKED)


def start(folder, ranks, environment=None):
    command = ["mpirun", "-n", str(ranks), "femcache", "solve", "fran-2d", *SETTINGS]
    return psutil.Popen(
        [*command, "-o", folder, "--resume"],
        env=ENVIRONMENT | (environment or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


def kill(job):
    family = []
    with contextlib.suppress(psutil.NoSuchProcess):
        family = [*job.children(recursive=True), job]
    for process in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    job.communicate()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


@pytest.fixture(scope="module")
def cost():
    overrides = UNCHECKED | {"states.storage.cells": 96, "states.popularity.cells": 24}
    return femcache.solve("fran-2d", overrides=overrides).summary["cost"]


@pytest.mark.slow
def test_ten_kills_then_the_same_cost(cli, tmp_path, cost):
    folder, cache, dice = tmp_path / "out", tmp_path / "cache", random.Random(0)
    environment = {"FEMCACHE_CACHE": str(cache)}
    checkpoint = folder / "checkpoint.npz"

    def stamp():
        with contextlib.suppress(FileNotFoundError):
            return checkpoint.stat().st_mtime_ns

    # Each moment is tied to a phase of the run, so that none is missed on a fast or a slow machine.
    moments = [
        (lambda: True, 0.5),
        (lambda: any(cache.glob("libraries/*/*.c")), 0.1),
        (lambda: any(cache.glob("libraries/*/*.so")), 0.2),
        *[(lambda: stamp() != before, 0.02)] * 6,
        (lambda: any(folder.glob(".staging*/value.npy")), 0.0),
    ]
    while moments:
        (phase, spread), before = moments[0], stamp()
        job = start(folder, 1 + len(moments) % 2, environment)
        while job.poll() is None and not phase():
            time.sleep(0.001)
        time.sleep(dice.uniform(0, spread))
        assert not job.poll(), job.communicate()[1]
        kill(job)
        if (folder / "result.json").exists():  # the kill came too late, and does not count
            assert femcache.load(folder).summary["cost"] == pytest.approx(cost, rel=1e-8)
            shutil.rmtree(folder)
        else:
            with pytest.raises(InputError):
                femcache.load(folder)
            moments.pop(0)
    cli("solve", "fran-2d", *SETTINGS, "-o", folder, "--resume", ranks=2, env=environment)
    assert femcache.load(folder).summary["cost"] == pytest.approx(cost, rel=1e-8)
    assert not checkpoint.exists() and not any(folder.glob(".staging*"))


def test_sigterm_stops_cleanly(tmp_path, cost):
    job = start(tmp_path, 2)
    job.stderr.readline()
    # Open MPI's mpirun would kill the ranks and drop their output, so there they are told directly,
    # as Slurm tells them.
    for process in job.children() if MPI.get_vendor()[0] == "Open MPI" else [job]:
        process.send_signal(signal.SIGTERM)
    messages = job.communicate(timeout=60)[1]
    assert "--resume" in messages and "Traceback" not in messages
    assert job.returncode == 128 + signal.SIGTERM
    with pytest.raises(InputError, match="unfinished"):
        femcache.load(tmp_path)
    command = ["solve", "fran-2d", *SETTINGS, "-o", str(tmp_path)]
    with pytest.raises(InputError, match="unfinished"):
        invoke(command)
    done = invoke([*command, "--resume", "--json"])
    assert done.exit_code == 0 and "resuming after" in done.stderr
    assert json.loads(done.stdout)["cost"] == pytest.approx(cost, rel=1e-8)


@pytest.fixture
def finished(tmp_path):
    femcache.solve("udcn-1d", tmp_path, overrides=SMALL)
    (tmp_path / "notes.txt").write_text("mine")
    return tmp_path


def test_a_finished_result_is_replaced_only_by_force(finished):
    before, changed = contents(finished), SMALL | {"model.neighbours": 3}
    with pytest.raises(InputError, match="--force"):
        femcache.solve("udcn-1d", finished, overrides=SMALL)
    with pytest.raises(InputError, match="case has changed"):
        femcache.solve("udcn-1d", finished, overrides=changed, resume=True)
    old = femcache.solve("udcn-1d", finished, overrides=SMALL, resume=True)
    assert contents(finished) == before
    new = femcache.solve("udcn-1d", finished, overrides=changed, force=True)
    assert new.value(0, storage=0.3) < old.value(0, storage=0.3)
    assert (finished / "notes.txt").read_text() == "mine"


def test_a_checkpoint_refuses_a_changed_case(tmp_path):
    femcache.solve("fran-1d", tmp_path, overrides=SMALL | {"solver.max_iterations": 1})
    before = contents(tmp_path)
    with pytest.raises(InputError, match="case has changed"):
        femcache.solve("fran-1d", tmp_path, overrides=SMALL | {"model.sinr": 5}, resume=True)
    assert contents(tmp_path) == before


def test_a_damaged_checkpoint_starts_afresh(tmp_path):
    femcache.solve("udcn-1d", tmp_path, overrides=SMALL | {"solver.max_iterations": 1})
    (tmp_path / "checkpoint.npz").write_bytes(b"PK\x03\x04 cut short")
    assert femcache.solve("udcn-1d", tmp_path, overrides=SMALL, resume=True).summary["converged"]


def test_a_run_that_failed_at_once_blocks_nothing(tmp_path):
    with pytest.raises(InputError, match="PETSc"):
        femcache.solve("pricing-1d", tmp_path, overrides=SMALL | {"solver.petsc": "-pc_type no"})
    assert femcache.solve("udcn-1d", tmp_path, overrides=SMALL).summary["converged"]


def test_another_programs_file_is_kept(tmp_path):
    (tmp_path / "summary.json").write_text("mine")
    with pytest.raises(InputError, match=r"summary\.json"):
        femcache.solve("udcn-1d", tmp_path, overrides=SMALL, resume=True)
    assert (tmp_path / "summary.json").read_text() == "mine"


def test_two_jobs_on_one_folder(finished):
    with (finished / ".lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="another job"):
            femcache.solve("udcn-1d", finished, overrides=SMALL, force=True)


def test_unwritable_folder(cli, finished):
    done = cli("solve", "udcn-1d", "-o", finished / "notes.txt" / "out", ranks=2, code=2)
    assert "cannot write" in done.stderr


def test_full_disk_keeps_the_old_result_and_the_work(finished, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before, changed = contents(finished), SMALL | {"model.neighbours": 3}
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"No space.*--resume"):
        patch.setattr("os.posix_fallocate", full)
        femcache.solve("udcn-1d", finished, overrides=changed, force=True)
    assert contents(finished).items() >= before.items()
    assert femcache.solve("udcn-1d", finished, overrides=changed, resume=True).summary["converged"]


def test_a_newer_format_is_left_alone(finished):
    manifest = json.loads((finished / "result.json").read_text())
    (finished / "result.json").write_text(json.dumps(manifest | {"format": manifest["format"] + 1}))
    before = contents(finished)
    with pytest.raises(InputError, match=r"newer.*Upgrade"):
        femcache.load(finished)
    with pytest.raises(InputError, match="newer"):
        femcache.solve("udcn-1d", finished, overrides=SMALL, resume=True)
    assert contents(finished) == before


def test_awkward_folder_name(tmp_path):
    folder = tmp_path / "run 12:30 <é&>"
    assert femcache.solve("udcn-1d", folder, overrides=SMALL).path == folder

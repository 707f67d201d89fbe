"""The compiler cache and the output folder on a file system without `flock`."""

import errno
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import ENVIRONMENT, UNCHECKED

import femcache
from femcache import InputError
from femcache.support import claim
from femcache.support.claim import Claim
from femcache.support.compiler_cache import compile_once

SMALL = {"states.storage.cells": 48, "output.snapshots": 3, **UNCHECKED}
OPTIONS = [f"--set={key}={json.dumps(value)}" for key, value in SMALL.items()]
THROTTLE = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}


@pytest.fixture(autouse=True)
def no_flock(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", flock)


@pytest.fixture(scope="module")
def without_locks(launch, tmp_path_factory):
    """The environment of a program for which `flock` fails, as with Lustre's `noflock`."""
    folder = tmp_path_factory.mktemp("nolocks")
    source = "#include <errno.h>\nint flock(int fd, int op) { errno = ENOSYS; return -1; }\n"
    (folder / "nolocks.c").write_text(source)
    launch("cc", "-shared", "-fPIC", "nolocks.c", "-o", "nolocks.so", cwd=folder)
    return {"LD_PRELOAD": str(folder / "nolocks.so")} | THROTTLE


class Compiler:
    def __init__(self, meanwhile=lambda: None):
        self.runs, self.meanwhile = [], meanwhile

    def __call__(self, folder):
        if not (folder / "code").exists():
            self.runs.append(folder)
            (folder / "code").write_text("half")
            self.meanwhile()
            (folder / "code").write_text("whole")
        return (folder / "code").read_text()


def from_another_host(path, silence):
    path.write_text(json.dumps({"host": "far", "place": "far", "process": ["7", "1"]}))
    os.utime(path, (time.time() - silence,) * 2)


def test_of_many_only_one_compiles(tmp_path):
    compiler = Compiler(lambda: time.sleep(0.1))
    with ThreadPoolExecutor(16) as pool:
        loaded = list(pool.map(compile_once, [tmp_path / "entry"] * 16, [compiler] * 16))
    assert loaded == ["whole"] * 16 and len(compiler.runs) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["entry"]


def test_compiling_is_right_even_if_every_claim_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(Claim, "take", lambda *_, **__: None)
    compiler = Compiler(threading.Barrier(4, timeout=60).wait)
    with ThreadPoolExecutor(4) as pool:
        loaded = list(pool.map(compile_once, [tmp_path / "entry"] * 4, [compiler] * 4))
    assert loaded == ["whole"] * 4 and len(set(compiler.runs)) == 4
    assert compile_once(tmp_path / "entry", compiler) == "whole" and len(compiler.runs) == 4


def test_a_killed_compiler_is_replaced(launch, tmp_path, monkeypatch):
    program = (
        "import os, pathlib; from femcache.support.compiler_cache import compile_once;"
        "compile_once(pathlib.Path('near').absolute(), lambda _: os.kill(os.getpid(), 9))"
    )
    launch(sys.executable, "-c", program, cwd=tmp_path, code=-9)
    assert (tmp_path / ".claim-near").exists()
    from_another_host(tmp_path / ".claim-far", silence=60)
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("it waited for the dead"))
    for name in ("near", "far"):
        assert compile_once(tmp_path / name, Compiler()) == "whole"
    assert not any(tmp_path.glob(".claim*"))


def test_code_that_was_cut_short_is_never_loaded(tmp_path):
    compile_once(tmp_path / "entry", compiler := Compiler())
    (tmp_path / "entry" / "code").write_text("w")
    assert [compile_once(tmp_path / "entry", compiler) for _ in range(2)] == ["whole"] * 2
    assert len(compiler.runs) == 2


@pytest.mark.slow
def test_warm_loads_do_not_wait_for_each_other(launch, tmp_path):
    """Both ranks meet inside every load, which they could not if they took turns."""
    keys = SMALL | {"solver.method": "galerkin"}
    femcache.solve("lq-1d", overrides=keys)
    program = f"""
import femcache, json
from mpi4py import MPI
from femcache.support import compiler_cache, native
from femcache.solver import forms

kinds = set()

def meeting(entry, load):
    def together(folder):
        assert folder == entry
        MPI.COMM_WORLD.Barrier()
        kinds.add(entry.parent.name)
        return load(folder)

    return compiler_cache.compile_once(entry, together)

forms.compile_once = native.compile_once = meeting
femcache.solve("lq-1d", overrides={keys!r}, comm=MPI.COMM_SELF)
assert kinds == {{"forms", "libraries"}}
print("met")
"""
    done = launch(sys.executable, "-c", program, ranks=2, env=THROTTLE, timeout=120, cwd=tmp_path)
    assert done.stdout.count("met") == 2


def test_a_folder_is_refused_while_its_holder_lives(tmp_path):
    program = (
        "import pathlib; from femcache.support.claim import Claim;"
        "print(Claim(pathlib.Path('.claim')).take(), flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", program], cwd=tmp_path, env=ENVIRONMENT, **pipes
    ) as holder:
        assert holder.stdout.readline() == b"None\n"
        with pytest.raises(InputError, match=f"another job.*process {holder.pid} "):
            femcache.solve("lq-1d", tmp_path, overrides=SMALL)
        holder.kill()
    assert femcache.solve("lq-1d", tmp_path, overrides=SMALL).summary["converged"]
    assert not (tmp_path / ".claim").exists()


def test_a_holder_on_another_host_is_known_by_its_signs_of_life(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "_BEAT", 0.05)
    with monkeypatch.context() as patch:
        patch.setattr("socket.gethostname", lambda: "far")
        holder = Claim(tmp_path / ".claim")
        assert holder.take() is None
    with pytest.raises(InputError, match=r"another job.* on far"):
        femcache.solve("lq-1d", tmp_path, overrides=SMALL)
    holder.release()
    from_another_host(tmp_path / ".claim", silence=29.5)
    assert femcache.solve("lq-1d", tmp_path, overrides=SMALL).summary["converged"]


@pytest.mark.parametrize("moment", ["content.find_equilibrium", "storing.store.write_xdmf"])
def test_a_job_that_was_taken_for_dead_writes_nothing(tmp_path, monkeypatch, moment):
    femcache.solve("lq-1d", tmp_path, overrides=SMALL)
    module, name = moment.rsplit(".", 1)
    original, seen = getattr(sys.modules[f"femcache.runs.{module}"], name), {}

    def files():
        return {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}

    def displaced(*arguments, **options):
        from_another_host(tmp_path / ".claim", silence=0)
        seen.update(files())
        return original(*arguments, **options)

    monkeypatch.setattr(f"femcache.runs.{moment}", displaced)
    with pytest.raises(InputError, match="took it over"):
        femcache.solve("lq-1d", tmp_path, overrides=SMALL | {"time.horizon": 0.5}, force=True)
    assert files() == seen


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "ranks", "attempt"), [("galerkin", 3, 0), *(("lattice", 16, k) for k in range(10))]
)
def test_many_ranks_on_a_cold_cache(cli, without_locks, tmp_path, method, ranks, attempt):
    environment = without_locks | {"FEMCACHE_CACHE": str(tmp_path / "cache")}
    options = [*OPTIONS, f"--set=solver.method={method}", "--set=solver.tolerance=1e-3", "--json"]
    done = cli("solve", "lq-1d", "-o", tmp_path / "out", *options, ranks=ranks, env=environment)
    alone = femcache.solve(
        "lq-1d", overrides=SMALL | {"solver.method": method, "solver.tolerance": 1e-3}
    )
    assert json.loads(done.stdout)["cost"] == pytest.approx(alone.summary["cost"], rel=1e-8)
    entries = list(tmp_path.glob("cache/*/*"))
    assert entries and all(len([*e.glob("*.so"), *e.glob("*/*.nbc")]) == 1 for e in entries)

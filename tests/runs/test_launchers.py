"""Commands under a launcher: shared by its tasks, or one for each, on hosts that share little."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import ROOT, UNCHECKED, invoke

import femcache
from femcache.cli.common import print_json, print_table

STORED = ROOT / "tests" / "results" / "format-1" / "content"
SMALL = {"states.storage.cells": 48, "output.snapshots": 3, **UNCHECKED}
SOLVE = "femcache solve lq-1d " + " ".join(f"--set={k}={json.dumps(v)}" for k, v in SMALL.items())
RANK = "${PMI_RANK:-$OMPI_COMM_WORLD_RANK}"
THROTTLE = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}


@pytest.fixture
def mpirun(launch, tmp_path):
    def run(*command, **options):
        return launch(*command, ranks=2, cwd=tmp_path, env=THROTTLE, timeout=120, **options)

    return run


@pytest.fixture
def srun(launch, tmp_path):
    """Start a command for each task as `srun --mpi=none` does: side by side, and unconnected."""

    def run(*commands, code=0, env=None):
        def task(number):
            step = {
                "SLURM_JOB_ID": "7",
                "SLURM_STEP_ID": "0",
                "SLURM_SRUN_COMM_HOST": tmp_path.name,
            }
            step |= {"SLURM_SRUN_COMM_PORT": str(abs(hash((tmp_path, str(commands)))))}
            step |= {"SLURM_PROCID": str(number), "SLURM_STEP_NUM_TASKS": str(len(commands))}
            return launch(*commands[number], env=step | (env or {}), cwd=tmp_path, code=code)

        with ThreadPoolExecutor() as pool:
            return list(pool.map(task, range(len(commands))))

    return run


@pytest.mark.parametrize(
    "arguments", [["--version"], ["example"], ["example", "lq-1d"], ["solve", "--help"]]
)
def test_a_shared_command_prints_once(cli, mpirun, arguments):
    # Help names the program, and so needs a process of its own.
    alone = cli(*arguments) if "--help" in arguments else invoke(arguments)
    assert mpirun("femcache", *arguments).stdout == alone.stdout


@pytest.mark.parametrize("command", ["solve", "export", "doctor"])
def test_a_mistyped_option_is_told_once(mpirun, command):
    assert mpirun("femcache", command, "--nonsense", code=2).stderr.count("--nonsense") == 1


@pytest.mark.parametrize(
    ("arguments", "told"),
    [(["doctor", "--nonsense"], "--nonsense"), (["solve", "lq-1d"], "solving needs DOLFINx")],
)
def test_no_rank_fails_before_the_first_has_said_why(mpirun, arguments, told):
    """Open MPI ends a job at its first failure. Here the first rank is late, and none has MPI."""
    program = """if True:
        import os, sys, time
        from femcache.cli import build_app, main
        build_app()
        sys.modules["dolfinx"] = None
        if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK")) == "0":
            time.sleep(0.5)
        try:
            main()
        finally:
            os.write(2, b"<exit>")
    """
    printed = mpirun(sys.executable, "-c", program, *arguments, code=2).stderr
    assert printed.count(told) == 1 and printed.index(told) < printed.index("<exit>")


def test_json_is_written_whole_and_a_table_is_plain_in_a_batch_log(monkeypatch):
    """Open MPI gives the ranks a terminal for standard output, and can lose half a line of it."""
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: False)
    monkeypatch.setattr(sys.stdout, "write", (written := []).append)
    print_json({"a": 1})
    print_table(["name"], [["x" * 200]])
    assert written[0] == '{\n  "a": 1\n}\n'
    assert "".join(written[1:]).split() == ["name", "x" * 200]


def test_a_mesh_is_converted_once(mpirun, tmp_path):
    done = mpirun("femcache", "mesh", "convert", ROOT / "meshes" / "square.msh", "a.vtu", "--json")
    assert json.loads(done.stdout)["nodes"] > 0 and (tmp_path / "a.vtu").is_file()


@pytest.mark.slow
def test_the_nash_gap_waits_for_no_other_rank(mpirun):
    done = mpirun("femcache", "play", STORED, "--nodes", 8, "--gap-nodes", 4, "--json")
    assert list(json.loads(done.stdout)["gaps"]) == ["4"]


@pytest.mark.parametrize(
    ("shell", "script"),
    [("sh", "femcache {}; true"), ("bash", "femcache {}"), ("sh", "exec femcache {}")],
)
def test_each_task_of_a_farm_prints_its_own(mpirun, srun, tmp_path, shell, script):
    mpirun(shell, "-c", script.format(f"example lq-$(({RANK} + 1))d > m{RANK}"))
    task = (shell, "-c", script.format("example lq-$((SLURM_PROCID + 1))d > s$SLURM_PROCID"))
    srun(task, task)
    for name in ("m0", "m1", "s0", "s1"):
        example = ROOT / "femcache" / "case" / "examples" / f"lq-{int(name[1]) + 1}d.toml"
        assert (tmp_path / name).read_text() == example.read_text()


def test_slurm_tasks_without_a_shell_compare_their_commands(srun):
    same = srun(*[("femcache", "example", "lq-1d")] * 3)
    assert [bool(done.stdout) for done in same] == [True, False, False]
    own = srun(*(("femcache", "example", f"lq-{k}d") for k in (1, 2, 3)))
    assert len({done.stdout for done in own} - {""}) == 3


@pytest.mark.parametrize(
    ("command", "file"),
    [
        ("export r --format policy", "policy.json"),
        pytest.param("report r", "report.html", marks=pytest.mark.slow),
        pytest.param("demand sample:zipf --top 1", "fit.json", marks=pytest.mark.slow),
        pytest.param("play r --nodes 8", "play.json", marks=pytest.mark.slow),
        pytest.param("tiers tiers-paper", "tiers.json", marks=pytest.mark.slow),
        pytest.param(
            "replay sample:zipf --capacity 5 --policy lru", "replay.json", marks=pytest.mark.slow
        ),
    ],
)
def test_each_task_of_a_farm_writes_its_own(srun, tmp_path, command, file):
    shutil.copytree(STORED, tmp_path / "r")
    srun(*[("sh", "-c", f"femcache {command} -o out$SLURM_PROCID")] * 2)
    assert all((tmp_path / f"out{task}" / file).is_file() for task in (0, 1))


@pytest.mark.parametrize("connected", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_task_of_a_farm_solves_alone(mpirun, srun, tmp_path, connected):
    number = RANK if connected else "$SLURM_PROCID"
    script = f"{SOLVE} --set time.horizon=1.{number} -o r{number} --json > {number}.json"
    mpirun("sh", "-c", script) if connected else srun(*[("sh", "-c", script)] * 2)
    for task, horizon in enumerate((1.0, 1.1)):
        stored = femcache.load(tmp_path / f"r{task}")
        assert (stored.case.time.horizon, stored.summary["ranks"]) == (horizon, 1)
        assert json.loads((tmp_path / f"{task}.json").read_text()) == stored.summary


def test_unconnected_tasks_with_one_solve_are_refused(srun, tmp_path):
    first, second = srun(*[(*SOLVE.split(), "-o", "r")] * 2, code=2)
    assert "--mpi=pmi2" in first.stderr and not second.stderr
    assert not (tmp_path / "r").exists()


@pytest.mark.slow
def test_a_task_that_is_told_to_work_alone_waits_for_nobody(mpirun, tmp_path):
    mpirun("sh", "-c", f"[ {RANK} = 0 ] || FEMCACHE_ALONE=1 {SOLVE} -o r")
    assert femcache.load(tmp_path / "r").summary["ranks"] == 1


def test_an_output_that_one_rank_cannot_see_is_refused_at_once(mpirun, tmp_path):
    program = """
import os, femcache, femcache.runs.content, femcache.runs.storing.folder
from mpi4py import MPI
femcache.runs.storing.folder._LAG, femcache.runs.content.compute = 0.2, None
os.makedirs(f"host{MPI.COMM_WORLD.rank}")
os.chdir(f"host{MPI.COMM_WORLD.rank}")
try:
    femcache.solve("lq-1d", "out")
except femcache.InputError as error:
    print(error)
"""
    assert mpirun(sys.executable, "-c", program).stdout.count("shared file system") == 2
    assert not any(tmp_path.glob("host*/*"))


@pytest.mark.slow
def test_a_solve_without_an_output_on_hosts_with_their_own_temporary_folders(launch, tmp_path):
    """Each rank has a file system of its own at $TMPDIR, and so sees nothing of the other's."""
    (local := tmp_path / "local").mkdir()
    # The launcher keeps its own $TMPDIR, through which Open MPI connects the ranks of a host.
    mount = 'export TMPDIR="$0"; mount -t tmpfs tmpfs "$TMPDIR" && exec "$@"'
    private = ["unshare", "--mount", "sh", "-c", mount, local]
    if not shutil.which("unshare") or subprocess.call([*private, "/bin/true"]):
        pytest.skip("this needs the right to mount")
    program = f"""
import socket, femcache
from mpi4py import MPI
socket.gethostname = lambda: f"host{{MPI.COMM_WORLD.rank}}"
solution = femcache.solve("lq-1d", overrides={SMALL!r})
assert str(solution.path).startswith("{local}")
if values := MPI.COMM_WORLD.gather(float(solution.value(0, storage=0.4))):
    print(values)
"""
    done = launch(*private, sys.executable, "-c", program, ranks=2, env=THROTTLE, timeout=120)
    alone = femcache.solve("lq-1d", overrides=SMALL).value(0, storage=0.4)
    assert json.loads(done.stdout) == pytest.approx([alone] * 2, rel=1e-8)

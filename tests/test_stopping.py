"""SIGTERM stops every command alike: exit 143, one line, and no claim or draft left."""

import os
import shlex
import signal
import subprocess
import sys
import time

import pytest
from conftest import ENVIRONMENT, ROOT, UNCHECKED

import femcache

STORED = ROOT / "tests" / "results" / "format-2" / "walls"
SLOW = "fran-3d --set solver.coarse_start=false -o out"
# Each with a pattern of what it makes while it works, or else with seconds to let it work.
COMMANDS = {
    "sweep": (f"study sweep {SLOW} --vary model.sinr=50,100", "out/.claim"),
    "refine": (f"study refine {SLOW}", "out/.claim"),
    "anarchy": (f"study anarchy {SLOW}", "out/nash/.claim"),
    "equilibria": (f"study equilibria {SLOW}", "out/.claim"),
    "report": (f"report {STORED} -o out", "out/.draft-*"),
    "play": (f"play {STORED} --nodes 20000 --runs 1000 -o out", 2),
    "replay": ("replay generate:zipf --capacity 5 --set demand.periods=2000 -o out", 4),
    "tiers": ("tiers tiers-paper --simulate 10000000 -o out", 2),
}
QUICK = ("sweep", "report")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in COMMANDS]
)
def test_a_command_stops_cleanly(tmp_path, name):
    command, sign = COMMANDS[name]
    pipes = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    words = ["femcache", *shlex.split(command)]
    job = subprocess.Popen(words, cwd=tmp_path, env=ENVIRONMENT, **pipes)
    if isinstance(sign, int):
        time.sleep(sign)
    while isinstance(sign, str) and not any(tmp_path.glob(sign)) and job.poll() is None:
        time.sleep(0.01)
    job.send_signal(signal.SIGTERM)
    messages = job.communicate(timeout=60)[1]
    assert job.returncode == 128 + signal.SIGTERM, messages
    assert "stopped by SIGTERM" in messages and "PETSC" not in messages
    assert ("--resume" in messages) == command.startswith("study")
    assert not [*tmp_path.rglob(".claim"), *tmp_path.rglob(".draft*"), *tmp_path.rglob(".stag*")]


SWALLOWING = """
import contextlib, os, signal, time
from femcache import cli

def command():
    with contextlib.suppress(BaseException):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(5)
    try:
        sum(n for n in range(10**8))
    finally:
        sum(n for n in range(10**7))
        print("cleaned up")

cli.build_app = lambda: command
cli.main()
"""


def test_a_signal_that_a_library_swallows_still_stops_the_command_and_lets_it_clean_up():
    job = subprocess.run([sys.executable, "-c", SWALLOWING], capture_output=True, text=True)
    assert job.returncode == 128 + signal.SIGTERM, job.stderr
    assert job.stdout == "cleaned up\n" and "stopped by SIGTERM" in job.stderr


def test_a_signal_after_a_solves_last_iteration_is_not_lost(monkeypatch, tmp_path):
    def signalled(folder, trust):
        os.kill(os.getpid(), signal.SIGTERM)
        return femcache.load(folder, trust=trust)

    monkeypatch.setattr("femcache.runs.api.open_result", signalled)
    with pytest.raises(SystemExit, match="143"):
        femcache.solve("lq-1d", tmp_path, overrides=UNCHECKED)
    assert femcache.load(tmp_path).summary["converged"]

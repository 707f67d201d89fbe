"""Ranks that hang in MPI."""

import json
import signal
import sys

import pytest

THROTTLE = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
DOCTOR = """
import ctypes, sys, time
from femcache.support import launcher
from femcache.support import tasks
from femcache.cli import main
from femcache.runs import doctor
from femcache.runs import transport
{}
sys.argv[1:] = ["doctor", "--json"]
main()
"""


@pytest.mark.parametrize("hurried", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_sigterm_ends_a_rank_that_runs_no_python(launch, hurried):
    """The rank holds the interpreter's lock and never returns, as in a call to PETSc."""
    program = f"""
import ctypes, signal
from femcache.runs.job import noting_sigterm
with noting_sigterm() as stopping:
    libc, mutex = ctypes.PyDLL(None), ctypes.create_string_buffer(128)
    assert not stopping()
    getattr(libc, "raise")(signal.SIGTERM)
    assert stopping() and 0 < signal.getitimer(signal.ITIMER_REAL)[0] <= 15
    if {hurried}:
        signal.setitimer(signal.ITIMER_REAL, 0.1)
    libc.pthread_mutex_lock(mutex), libc.pthread_mutex_lock(mutex)
"""
    launch(sys.executable, "-c", program, code=-signal.SIGALRM, timeout=60)


def test_a_programs_own_alarm_and_handlers_are_left_as_they_were(launch):
    program = """
import signal
from femcache.runs.job import noting_sigterm
for seconds in (0, 1000):
    signal.alarm(seconds)
    with noting_sigterm() as stopping:
        assert not stopping()
        signal.raise_signal(signal.SIGTERM)
        assert stopping()
    assert (signal.alarm(0) > 900) if seconds else not signal.alarm(0)
signal.raise_signal(signal.SIGTERM)
"""
    launch(sys.executable, "-c", program, code=-signal.SIGTERM)


@pytest.mark.slow
def test_sigterm_frees_the_folder_of_ranks_stuck_in_mpi(launch, cli, tmp_path):
    program = """
import os, signal, threading, femcache, femcache.runs.content
def stuck(run, *_, **__):
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGTERM)).start()
    run.job.comm.recv()
femcache.runs.content.compute = stuck
femcache.solve("lq-1d", "out")
"""
    options = {"ranks": 2, "env": THROTTLE, "cwd": tmp_path, "timeout": 120}
    done = launch(sys.executable, "-c", program, code=None, **options)
    assert done.returncode and (tmp_path / "out" / ".claim").exists()
    cli("solve", "lq-1d", "-o", "out", "--resume", "--set=solver.estimate_error=false", **options)


def test_doctor_names_the_fix_for_messages_that_never_arrive(launch):
    fault = """
launcher.world().Barrier()
transport._LIMIT = 1
if tasks.rank():
    transport._shift = lambda *_: time.sleep(100)
"""
    program = DOCTOR.format(fault)
    done = launch(sys.executable, "-c", program, ranks=2, env=THROTTLE, code=None, timeout=60)
    assert done.returncode
    assert done.stderr.count("MPIR_CVAR_CH4_NETMOD=ofi") == 1 and "--mpi=pmi2" in done.stderr


def test_doctor_gives_up_on_an_mpi_that_never_starts(launch):
    fault = "transport._LIMIT, launcher.world = 0.5, lambda: ctypes.PyDLL(None).sleep(100)"
    done = launch(sys.executable, "-c", DOCTOR.format(fault), code=-signal.SIGKILL, timeout=60)
    assert "--mpi=pmi2" in done.stderr


def test_doctor_reports_a_fault_that_only_another_rank_has(launch):
    fault = """
del doctor.CHECKS["solver"]
if tasks.rank():
    doctor.os.environ["CC"] = "no-such-cc"
"""
    done = launch(sys.executable, "-c", DOCTOR.format(fault), ranks=2, env=THROTTLE, code=2)
    findings = json.loads(done.stdout)
    assert [name for name, finding in findings.items() if not finding["ok"]] == ["compiler"]
    assert "2 ranks exchange messages" in findings["launcher"]["detail"]

import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
UNCHECKED = {"solver.estimate_error": False, "solver.check_stability": False}
"""Keys that spare a solve its checks, which take most of a small one's time."""
# Tests run more ranks than a small machine has cores, where waiting ranks must yield.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
# Taken before any test starts MPI here, whose variables would confuse a child's launcher.
ENVIRONMENT = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


def invoke(arguments):
    """Run a command in this process. An older Click would mix its two streams by default."""
    from typer.testing import CliRunner

    from femcache.cli import build_app

    (runner := CliRunner()).mix_stderr = False
    return runner.invoke(build_app(), arguments, catch_exceptions=False)


@pytest.fixture(scope="session")
def launch():
    """Run a program, under `mpirun` if `ranks` is given, and check its exit code."""

    def run(*command, ranks=None, code=0, env=None, cwd=None, timeout=300):
        launcher = ["mpirun", "-n", str(ranks)] if ranks else []
        done = subprocess.run(
            [*launcher, *map(str, command)],
            capture_output=True,
            text=True,
            env=ENVIRONMENT | (env or {}),
            cwd=cwd,
            timeout=timeout,
            stdin=subprocess.DEVNULL,
        )
        assert code is None or done.returncode == code, done.stdout + done.stderr
        assert code != 2 or "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def cli(launch):
    """`launch`, for the `femcache` command."""
    return lambda *arguments, **options: launch("femcache", *arguments, **options)


@pytest.fixture(scope="session")
def real_data():
    """The folder of third-party demand files and meshes, which are not ours to distribute."""
    folder = Path(os.environ.get("FEMCACHE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the third-party data is absent; point FEMCACHE_DATA at its folder")
    return folder


@pytest.fixture(scope="session")
def riccati():
    """From an `lq` case to its exact summary figures."""
    from reference.exact import riccati

    return lambda case: riccati(case.model_dump())

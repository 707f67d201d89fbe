"""The image that the Dockerfile builds. `.ci/cluster image` runs this."""

import json
import os
from pathlib import Path

import pytest

CONTAINER = os.environ["FEMCACHE_CONTAINER"]
MAIN_JOB = ("solve", "youtube-music", "-o", "out/music", "--json")


@pytest.fixture
def inside(launch, tmp_path):
    """Run a command in the container, in `tmp_path`."""
    tmp_path.chmod(0o777)

    def run(*command, options=()):
        options = ("--volume", f"{tmp_path}:/data", "--workingdir", "/data", *options)
        return launch("buildah", "run", *options, CONTAINER, *command, timeout=900)

    return run


@pytest.fixture(scope="module")
def cost(cli, tmp_path_factory):
    return json.loads(cli(*MAIN_JOB, cwd=tmp_path_factory.mktemp("host")).stdout)["cost"]


@pytest.mark.parametrize("user", [(), ("--user", "4321:4321")], ids=["its own", "unknown"])
def test_the_main_job_costs_the_same_and_compiles_nothing(inside, tmp_path, cost, user):
    # Without a compiler a form would fail, and Numba says when it stores a kernel.
    options = (*user, "--env", "CC=false", "--env", "NUMBA_DEBUG_CACHE=1")
    printed = inside("mpirun", "-n", 2, "femcache", *MAIN_JOB, options=options)
    assert "saved" not in printed.stdout + printed.stderr
    summary = json.loads((tmp_path / "out" / "music" / "summary.json").read_text())
    assert summary["ranks"] == 2 and summary["cost"] == pytest.approx(cost, rel=1e-9)
    inside("femcache", "report", "out/music", options=user)
    assert (tmp_path / "out" / "music" / "report.html").exists()


def test_the_hosts_pythonpath_only_adds_modules(inside, tmp_path):
    for name in ("numpy", "mine"):
        (tmp_path / "host" / name).mkdir(parents=True)
        (tmp_path / "host" / name / "__init__.py").touch()
    program = "import numpy, mine; print(numpy.__file__, mine.__file__)"
    printed = inside("python", "-c", program, options=("--env", "PYTHONPATH=/data/host")).stdout
    assert [Path(file).parts[1] for file in printed.split()] == ["opt", "data"]


def test_an_agent_is_compiled_where_only_tmp_is_writable(inside, cli, tmp_path):
    job = ("solve", "delivery", "--json", "-o")
    expected = json.loads(cli(*job, tmp_path / "host").stdout)["cost"]
    # This user owns nothing in the image, as if its root were read-only.
    printed = inside("femcache", *job, "inside", options=("--user", "4321:4321")).stdout
    assert json.loads(printed)["cost"] == pytest.approx(expected, rel=1e-9)

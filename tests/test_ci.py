"""The scripts in .ci install what a machine lacks. Every tool that they call is a stand-in."""

import os

import pytest
from conftest import ROOT

# As the real one does, it names an unknown package on standard error and exits 1.
DPKG_QUERY = """shift 3
for package; do
    case " $UNKNOWN " in *" $package "*) echo "no packages found matching $package" >&2; code=1; continue; esac
    case " $REMOVED " in *" $package "*) echo config-files ;; *) echo installed ;; esac
done
exit ${code:-0}"""  # noqa: E501
TOOLS = {
    "dpkg-query": DPKG_QUERY,
    "apt-get": 'echo "$@" >>"$LOG"; exit ${APT_CODE:-0}',
    "id": "echo 0",
    "timeout": "exit 0",  # in place of a step's work
}


@pytest.fixture
def cluster(launch, tmp_path):
    """Run the step `slurm`, and give the calls of apt-get."""
    for name, text in TOOLS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    (log := tmp_path / "log").touch()
    env = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "LOG": str(log)}
    env["FEMCACHE_CI_WORK"] = str(tmp_path / "work")

    def run(machine, code=0):
        launch(ROOT / ".ci" / "cluster", "slurm", env=env | machine, code=code)
        return [line.split() for line in log.read_text().splitlines()]

    return run


@pytest.mark.parametrize("state", ["UNKNOWN", "REMOVED"])
@pytest.mark.parametrize("package", ["iproute2", "munge"])
def test_a_missing_package_is_installed(cluster, state, package):
    update, install = cluster({state: package})
    assert (update[0], install[0]) == ("update", "install") and package in install


def test_nothing_is_installed_on_a_machine_that_has_all(cluster):
    assert cluster({}) == []


def test_a_failure_of_apt_fails_the_step(cluster):
    assert cluster({"UNKNOWN": "munge", "APT_CODE": "100"}, code=1) == [["update", "-qq"]]

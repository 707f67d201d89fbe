"""Sizing a job before it runs, and following it while it does."""

import json

import pytest
from conftest import UNCHECKED, invoke
from fields.stating import UNIT, agent, case

import femcache
from femcache.runs.content import CheckedCase
from femcache.runs.progress import Meter, duration


def test_a_dry_run_gives_the_size_of_the_solve_and_writes_nothing(tmp_path):
    done = invoke(["solve", "fran-2d", "-o", str(tmp_path / "run"), "--dry-run", "--json"])
    size, summary = json.loads(done.stdout), femcache.solve("fran-2d", overrides=UNCHECKED).summary
    assert (size["unknowns"], size["steps"]) == (summary["nodes"], summary["steps"])
    assert not list(tmp_path.iterdir()) and "nothing was solved" in done.stderr


def test_a_dry_run_sizes_a_job_that_this_machine_cannot_hold():
    cells = [f"--set=states.{axis}.cells=1000" for axis in ("channel", "popularity", "storage")]
    done = invoke(["solve", "fran-3d", *cells, "--dry-run", "--ranks", "500", "--json"])
    size = json.loads(done.stdout)
    assert size["unknowns"] == 1001**3 and size["memory_gb"] > 1000
    assert "more memory than is available" in done.stderr
    with pytest.raises(femcache.InputError, match="-o DIR is missing"):
        invoke(["solve", "fran-3d"])


def test_a_long_iteration_says_how_long_it_has_left():
    lines, now = [], 0.0
    meter = Meter(lambda line, _: lines.append(line), 1e-6, lambda: now)
    meter.iterated([{"nodes": 5000, "residual": 1e-1}, {"nodes": 5000, "residual": 2e-3}], True)
    for step in range(101):
        now = 2.0 * step
        meter.tick(5000, step / 100)
    assert len(lines) == 10
    # At a fiftyfold fall in each iteration, one more follows this one.
    assert lines[0].endswith("iteration   3  10%: about 3 min left of it, and 6 min on this mesh")


@pytest.mark.parametrize("method", ["lattice", "galerkin"])
def test_every_scheme_reports_within_an_iteration(monkeypatch, capsys, method):
    monkeypatch.setattr("femcache.runs.progress._SILENCE", {False: 0.0})
    femcache.solve("lq-1d", overrides=UNCHECKED | {"solver.method": method}, progress=True)
    assert "50%: about 1 s left of it" in capsys.readouterr().err


def test_durations():
    assert list(map(duration, (0.2, 45, 600, 9000))) == ["1 s", "45 s", "10 min", "2.5 h"]


def test_the_work_of_a_stiff_drift_grows_with_its_substeps():
    def seconds(rate):
        model = agent(drift=lambda self, x, c, z: {"x": c.u + rate * (z["u"] - x.x)})
        return CheckedCase.checked(
            case(model, {"x": UNIT | {"cells": 256}}), 1, 1e10
        ).plan.seconds()

    assert seconds(1e5) / seconds(1e4) == pytest.approx(10, rel=0.05)

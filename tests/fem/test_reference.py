"""The packaged cases against reference.json.

Its `lq` figures are exact. The rest come from a separate finite-difference solver, extrapolated
from two grids.
"""

import json
from pathlib import Path

import pytest

import femcache

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


def assert_meets(summary, reference):
    assert summary["converged"]
    assert summary["cost"] == pytest.approx(reference["cost"], rel=3e-3)
    assert summary["storage_mean_final"] == pytest.approx(reference["storage_mean_final"], abs=3e-3)
    assert summary["storage_std_final"] == pytest.approx(reference["storage_std_final"], abs=3e-3)
    assert summary["control_mean"] == pytest.approx(reference["control_mean"], abs=8e-3)
    assert summary["mass_error"] < 1e-9
    assert summary["density_min"] > -1e-9
    assert abs(summary["exploitability"]) < 1e-3


@pytest.mark.parametrize("name", [name for name in REFERENCE if name != "youtube-music"])
def test_case_meets_its_reference(name):
    assert_meets(femcache.solve(name, overrides={"output.snapshots": 2}).summary, REFERENCE[name])


def test_fitted_case_meets_its_reference_on_two_ranks(cli, tmp_path):
    done = cli("solve", "youtube-music", "-o", tmp_path, "--json", ranks=2)
    summary = json.loads(done.stdout)
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert summary["ranks"] == 2
    assert_meets(summary, REFERENCE["youtube-music"])
    assert "residual" in done.stderr and "\x1b" not in done.stderr

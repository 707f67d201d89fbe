"""The packaged cases against reference.json, at the accuracy that the report states.

`./run python -m tests.reference` writes that file.
"""

import json

import pytest
from conftest import UNCHECKED
from evidence import cells, row, table
from reference.answers import NAMES, stored

import femcache

REFERENCE = stored()
MOMENTS = ("storage_mean_final", "storage_std_final", "control_mean")


def assert_meets(summary, name):
    assert summary["converged"]
    reference = REFERENCE[name]
    errors = {
        "cost": abs(summary["cost"] / reference["cost"] - 1),
        **{key: abs(summary[key] - reference[key]) for key in MOMENTS},
        "exploitability": abs(summary["exploitability"]),
    }
    for (key, error), stated in zip(errors.items(), cells("lattice-errors", name), strict=True):
        assert error <= stated, key
    assert errors["cost"] <= 6e-4 and summary["mass_error"] <= 2e-13  # as the README says
    assert summary["density_min"] > 0
    for each in table("estimate-large"):
        if each["case"] == name:
            assert summary["cost_error"] == each["cost_error"]
            assert errors["cost"] <= each["true error"]


@pytest.mark.parametrize("name", [name for name in NAMES if name != "youtube-music"])
def test_case_meets_its_reference(name):
    overrides = {"output.snapshots": 2, "solver.estimate_error": name.endswith("3d")}
    assert_meets(femcache.solve(name, overrides=overrides).summary, name)


def test_fitted_case_meets_its_reference_on_two_ranks(cli, tmp_path):
    done = cli("solve", "youtube-music", "-o", tmp_path, "--json", ranks=2)
    summary = json.loads(done.stdout)
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert summary["ranks"] == 2
    assert_meets(summary, "youtube-music")
    assert "residual" in done.stderr and "\x1b" not in done.stderr


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("dimension", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_errors_on_the_performance_page(dimension):
    name, axes = f"lq-{dimension}d", ("channel", "popularity", "storage")[-dimension:]
    stated = row("time-to-a-thousandth", name)
    mesh = zip(axes, stated["cells"].split("×"), strict=True)
    keys = {f"states.{axis}.cells": int(count) for axis, count in mesh} | {"output.snapshots": 2}
    cost = femcache.solve(name, overrides=keys | UNCHECKED).summary["cost"]
    assert abs(cost / REFERENCE[name]["cost"] - 1) == stated["error"]

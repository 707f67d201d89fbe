"""The packaged cases against reference.json, at the accuracy that the manual states.

`./run python -m tests.reference` writes that file.
"""

import json

import pytest
from conftest import UNCHECKED
from documented import ceiling, rounds_to, sentence, table
from reference.answers import NAMES, stored

import femcache

REFERENCE = stored()
STATED = {name: errors for name, *errors in table("docs/method.md", "case | cost, relative")}
MOMENTS = ("storage_mean_final", "storage_std_final", "control_mean")


def assert_meets(summary, name):
    assert summary["converged"]
    reference = REFERENCE[name]
    errors = {
        "cost": abs(summary["cost"] / reference["cost"] - 1),
        **{key: abs(summary[key] - reference[key]) for key in MOMENTS},
        "exploitability": abs(summary["exploitability"]),
    }
    print(f"\n| `{name}` |", *(f"{error:.1e} |" for error in errors.values()))
    for (key, error), stated in zip(errors.items(), STATED[name], strict=True):
        assert error <= ceiling(stated), key
    (headline,) = sentence("README.md", f"all {len(NAMES)} reference cases is within {{}}")
    assert 100 * errors["cost"] <= float(headline.rstrip("%"))
    (mass,) = sentence("docs/method.md", "the mass error is at most {}, and")
    assert summary["mass_error"] <= float(mass)
    assert summary["density_min"] > 0
    for row in table("docs/accuracy.md", "default mesh"):
        assert row[0] != name or summary["cost_error"] == rounds_to(row[1])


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
    rows = table("docs/performance.md", "case | cells | error")
    meshes = {row[1]: row[2] for row in rows if row[1].count("×") == dimension - 1}
    assert meshes
    for mesh, stated in meshes.items():
        cells = {f"states.{a}.cells": int(n) for a, n in zip(axes, mesh.split("×"), strict=True)}
        cost = femcache.solve(name, overrides=cells | UNCHECKED | {"output.snapshots": 2}).summary[
            "cost"
        ]
        assert abs(cost / REFERENCE[name]["cost"] - 1) == rounds_to(stated), mesh

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import UNCHECKED
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from scipy.interpolate import RegularGridInterpolator

import femcache
from femcache import InputError

STORED = Path(__file__).parent / "format-1"


@pytest.fixture(scope="module")
def solution():
    cells = {"channel": 14, "popularity": 15, "storage": 16}
    overrides = {f"states.{axis}.cells": count for axis, count in cells.items()}
    extra = {"states.storage.grading.at": [0.3], "output.times": [0.9, 0, 0.123, 1]}
    return femcache.solve("pricing-3d", overrides=UNCHECKED | overrides | extra)


@given(seed=st.integers(0, 1000), name=st.sampled_from(["value", "control", "density"]))
def test_interpolation_equals_scipy(solution, seed, name):
    axes = [solution.times, *(np.unique(column) for column in solution.points.T[::-1])]
    oracle = RegularGridInterpolator(axes, solution.field(name).reshape([len(a) for a in axes]))
    points = np.random.default_rng(seed).uniform(
        [a[0] for a in axes], [a[-1] for a in axes], (9, 4)
    )
    time, storage, popularity, channel = points.T
    found = getattr(solution, name)(time, storage=storage, popularity=popularity, channel=channel)
    np.testing.assert_allclose(found, oracle(points), atol=1e-12)


def test_arguments_broadcast(solution):
    grid = solution.control([[0.1], [0.2]], storage=[0.1, 0.2, 0.3], popularity=0.4, channel=1)
    one = solution.control(0.2, storage=0.3, popularity=0.4, channel=1)
    assert grid.shape == (2, 3) and isinstance(one, float) and grid[1, 2] == one


def test_fields_are_stored_at_exactly_the_times_asked_for(solution):
    assert solution.times.tolist() == [0, 0.123, 0.9, 1]
    for axis in solution.axes:
        assert solution.mean(axis, 0.123) == pytest.approx(
            solution.aggregates(0.123)[axis], abs=2e-4
        )
    assert len(solution.aggregates()["receipts"]) == solution.summary["steps"]


def test_marginals_and_moments(solution):
    for axis in solution.axes:
        x, density = solution.marginal(axis, 0.9)
        mean = trapezoid(x * density, x)
        assert trapezoid(density, x) == pytest.approx(1)
        assert solution.mean(axis, 0.9) == pytest.approx(mean)
        assert solution.std(axis, 0.9) ** 2 == pytest.approx(
            trapezoid((x - mean) ** 2 * density, x)
        )
    assert solution.std("storage")[-1] == pytest.approx(solution.summary["storage_std_final"])


def test_outside_points_are_refused_or_clamped(solution):
    inside = {"storage": 1.0, "popularity": 0.4, "channel": 1.0}
    for time, change, message in [
        (0.5, {"storage": [0.5, 1.2]}, r"storage = 1\.2 lies outside"),
        (2.0, {}, "time = 2 lies outside"),
        (0.5, {"channel": np.nan}, "channel is NaN"),
        (0.5, {"storag": 1}, "Did you mean 'storage'"),
    ]:
        with pytest.raises(InputError, match=message):
            solution.value(time, **inside | change)
    with pytest.raises(InputError, match="channel"):
        solution.value(0.5, storage=0.5, popularity=0.4)
    assert solution.control(7, **inside | {"storage": 3}, clamp=True) == solution.control(
        1, **inside
    )


def test_format_1_opens_without_the_solver(launch):
    program = (
        "import femcache, sys;"
        "print(femcache.load(sys.argv[1]).control(0.5, storage=0.3, popularity=0.4));"
        "print({'mpi4py', 'petsc4py', 'dolfinx', 'numba'} & set(sys.modules))"
    )
    control, imported = launch(
        sys.executable, "-c", program, STORED / "content"
    ).stdout.splitlines()
    assert 0 < float(control) < 1 and imported == "set()"


def test_format_1_keeps_its_meaning():
    """These folders were written by the first release. Never write them again."""
    catalogue = femcache.load(STORED / "catalogue")
    assert list(catalogue) == ["007"] and catalogue.skipped == ("idle",)
    for stored in (
        femcache.load(STORED / "content"),
        femcache.load(STORED / "triangles"),
        catalogue["007"],
    ):
        summary, nodes = stored.summary, dict(zip(stored.axes, stored.points.T, strict=True))
        assert stored.mean("storage", 1.0) == pytest.approx(summary["storage_mean_final"])
        assert stored.aggregates()["control"].mean() == pytest.approx(summary["control_mean"])
        assert stored.history[-1]["cost"] == summary["cost"]
        np.testing.assert_allclose(
            stored.value(0.0, **nodes), np.load(stored.path / "value.npy")[0]
        )
        assert stored.model.threshold == stored.case.model["threshold"]


@pytest.mark.parametrize("name", ["value.npy", "cells.npy", "aggregates.npy", "result.json"])
@pytest.mark.parametrize("kept", [None, 0, -8])
def test_a_damaged_result_never_loads(tmp_path, name, kept):
    path = shutil.copytree(STORED / "content", tmp_path / "copy") / name
    path.unlink() if kept is None else path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError):
        femcache.load(path.parent)


def test_provenance(solution):
    assert solution.provenance["case_hash"] == solution.case.digest()
    assert solution.provenance["versions"]["femcache"] == femcache.__version__

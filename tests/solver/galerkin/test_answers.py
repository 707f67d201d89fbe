"""Galerkin's scheme against exact and independent answers, at the figures of the report."""

import re

import numpy as np
import pytest
from conftest import UNCHECKED
from evidence import figure, row
from random_cases import random_case
from reference.answers import NAMES, stored

import femcache
from meshes import SHAPES, galerkin, shaken_file

LEAN = {"output.snapshots": 2, **UNCHECKED}
FILLING = {"model.terminal_weight": 5, "model.backhaul": 1.5, "time.horizon": 1.5}

pytestmark = pytest.mark.filterwarnings("ignore:.*(oscillates|too coarse)")


def error(name, overrides, exact=None):
    summary = femcache.solve(name, overrides=LEAN | overrides).summary
    assert summary["converged"] and summary["mass_error"] < 1e-12
    return summary["cost"] / (exact or stored()[name]["cost"]) - 1, summary


def order(errors):
    return -np.polyfit(range(len(errors)), np.log2(np.abs(errors)), 1)[0]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("name", [n if n.endswith("1d") else slow(n) for n in NAMES])
def test_packaged_cases_at_degree_2(name):
    stated = row("galerkin-errors", name)
    cells = [int(count) for count in stated["cells"].split("×")]
    found, summary = error(name, galerkin(2, *cells[::-1]))
    assert summary["nodes"] == stated["unknowns"] and summary["nodes"] <= 6000
    assert abs(found) <= stated["error"] and abs(found) <= (1.5e-3 if len(cells) < 3 else 3e-3)


@pytest.mark.parametrize(
    ("name", "mesh", "degree", "levels"),
    [
        slow("lq-2d", "square.msh", 1, 3),
        ("lq-2d", "square.msh", 2, 1),
        slow("lq-3d", "cube.msh", 2, 2),
        slow("lq-3d", "cube.msh", 1, 3),
    ],
)
def test_lq_on_unstructured_meshes(name, mesh, degree, levels):
    errors = [error(name, galerkin(degree, mesh) | {"mesh.refine": k})[0] for k in range(levels)]
    stated = [row("galerkin-meshes", name, degree, k)["error"] for k in range(levels)]
    assert list(np.abs(errors)) == stated
    assert np.abs(errors).max() < 5e-4 if degree == 2 else order(errors) >= 1.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")
def test_degree_1_on_few_tetrahedra_is_rough_and_advises_degree_2():
    keys = galerkin(1, "cube.msh") | {"solver.check_stability": False}
    solution = femcache.solve("lq-3d", overrides=keys)
    assert solution.summary["cost"] == pytest.approx(stored()["lq-3d"]["cost"], rel=0.3)
    (warning,) = (each for each in solution.warnings if "estimated error" in each)
    assert warning.index("solver.degree=2") < warning.index("mesh.refine")


@pytest.mark.slow
def test_degree_1_on_another_programs_tetrahedra(real_data):
    assert abs(error("lq-3d", {"mesh.file": str(real_data / "box.msh")})[0]) < 0.3


@pytest.mark.parametrize(("stated", "degree"), [({}, 2), ({"solver.degree": 1}, 1)])
def test_an_accuracy_raises_only_a_degree_that_is_not_stated(stated, degree):
    keys = LEAN | stated | {"solver.method": "galerkin", "solver.accuracy": 1e-2}
    solution = femcache.solve("lq-1d", overrides=keys)
    assert solution.summary["accuracy_met"] and solution.case.solver.degree == degree


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")
def test_steps_end_on_the_listed_times_and_too_few_for_the_fields_are_told():
    times, storage = [0.0, 0.11, 0.37, 1.0], np.linspace(0, 1, 2001)
    keys = UNCHECKED | galerkin(2, 64) | {"output.times": times}
    few, many = (femcache.solve("fran-1d", overrides=keys | {"time.steps": n}) for n in (32, 256))
    assert list(few.times) == times
    apart = [few.density(t, storage=storage) - many.density(t, storage=storage) for t in times]
    true = np.trapezoid(np.abs(apart), storage).max()
    (warning,) = (each for each in few.warnings if "too few for the stored fields" in each)
    told = float(re.search(r"(\d+)% off in L1", warning)[1]) / 100
    print(true, told)
    assert true / 2 < told < 3 * true
    assert not any("too few" in each for each in many.warnings)


@pytest.mark.slow
def test_degree_2_converges_at_third_order_or_better(tmp_path):
    """Degree 2 holds `lq`'s quadratic value exactly, so this takes a smooth game that it cannot.

    One set of time steps serves all meshes, and so their error drops out of the differences.
    """
    smooth = {"time.steps": 64, "time.horizon": 0.5, "solver.tolerance": 1e-8}
    smooth |= galerkin(2, shaken_file(tmp_path, "triangle", (3, 5))) | {"model.sharpness": 4.0}
    smooth |= {"states.storage.volatility": 0.3, "states.popularity.volatility": 0.3}
    costs = [error("pricing-2d", smooth | {"mesh.refine": k})[1]["cost"] for k in range(3)]
    print(np.diff(costs), order(np.diff(costs)))
    assert order(np.diff(costs)) >= 2.8


def test_steps_are_of_second_order():
    steps = (16, 32, 64)
    errors = [error("lq-1d", galerkin(3, 16) | {"time.steps": count})[0] for count in steps]
    assert order(errors) >= 1.9


@pytest.mark.parametrize(
    ("shape", "degree"),
    [(s, p) if SHAPES[s][0] + p < 5 else slow(s, p) for s in SHAPES for p in (1, 2, 3)],
)
def test_every_cell_and_degree_holds_a_linear_value_exactly(tmp_path, shape, degree):
    """While no node of `udcn` can reach a wall, its value is linear in storage."""
    dimension = SHAPES[shape][0]
    idle = {"model.terminal_weight": 0, "model.discard_rate": 0, "solver.coarse_start": False}
    mesh = galerkin(degree, shaken_file(tmp_path, shape, (2, 2, 3)))
    solution = femcache.solve(f"udcn-{dimension}d", overrides=LEAN | idle | mesh)
    assert solution.cell_type == shape
    assert solution.field("value", 0.0) == pytest.approx(0.5 * solution.points[:, -1], abs=1e-8)
    assert solution.summary["cost"] == pytest.approx(0.5 * 0.3, rel=1e-5)


@pytest.mark.parametrize("name", ["udcn-1d", "udcn-2d"])
@pytest.mark.slow
def test_caches_that_fill_up_on_a_mesh_graded_towards_the_wall(name):
    """0.6249 is from the reference solver, and 0.6473 from the lattice, both extrapolated."""
    graded = {"states.storage.grading": {"at": [1.0], "ratio": 10, "width": 0.05}}
    cells = (32, 6) if name == "udcn-2d" else (32,)
    exact = {"udcn-1d": 0.6473, "udcn-2d": 0.6249}[name]
    found, summary = error(name, galerkin(2, *cells) | FILLING | graded | {"time.steps": 34}, exact)
    assert abs(found) <= figure(f"filling.{name}")
    assert summary["steps"] < 60  # the narrowest cell would ask 900 of an explicit scheme


def test_viscosity_tames_a_front_that_runs_into_coarse_cells():
    """Without it the value oscillates, and the cost comes out a fifth too low."""
    graded = {"states.storage.grading": {"at": [1.0], "ratio": 100, "width": 0.05}}
    assert abs(error("udcn-1d", galerkin(2, 32) | FILLING | graded, 0.6473)[0]) < 0.05


def test_a_pile_rests_at_the_wall_and_not_inside_it():
    """Most of this population sits at full storage for most of the time."""
    case = random_case(9, cells=(24, 64)).updated(LEAN)
    assert abs(error(case, galerkin(1), femcache.solve(case).summary["cost"])[0]) < 5e-3


@pytest.mark.slow
def test_the_stored_density_of_fran_is_limited_and_keeps_its_mass():
    solution = femcache.solve(
        "fran-2d", overrides=galerkin(2, "square.msh") | LEAN | {"output.snapshots": 11}
    )
    summary = solution.summary
    assert summary["negative_mass"] <= figure("limiting.after") and summary["negative_mass"] <= 0.01
    assert summary["negative_mass"] + summary["limited_mass"] == figure("limiting.before")

    # Sampled here, and integrated in the solver.
    x, s = np.meshgrid(np.linspace(0.05, 0.95, 301), np.linspace(0, 1, 2001))
    negatives = []
    for time in solution.times:
        density = solution.density(time, popularity=x, storage=s)
        mass, negative = (
            np.trapezoid(np.trapezoid(d, x), s[:, 0]) for d in (density, density.clip(max=0))
        )
        assert mass == pytest.approx(1, abs=1e-3)
        negatives.append(-negative)
    assert max(negatives) == pytest.approx(summary["negative_mass"], rel=0.1)
    assert solution.mean("storage", 1.0) == pytest.approx(summary["storage_mean_final"], abs=1e-12)
    assert solution.std("storage", 1.0) == pytest.approx(summary["storage_std_final"], abs=1e-12)
    control = solution.control(0.5, popularity=x, storage=s)
    assert -1e-12 < control.min() < control.max() < 1 + 1e-12


def test_a_burst_between_two_steps_is_resolved():
    burst = {
        "model.requests": {"times": [0, 0.505, 0.51], "values": [3, 100, 3], "between": "hold"}
    }
    lattice = femcache.solve("fran-1d", overrides=LEAN | burst).summary["cost"]
    assert lattice > 315 and abs(error("fran-1d", galerkin(2, 32) | burst, lattice)[0]) < 3e-3


def test_a_bound_on_the_control_far_beyond_its_use_costs_no_accuracy():
    found, summary = error("lq-1d", galerkin(2, 32) | {"model.max_control": 1e6})
    assert abs(found) < 1e-4 and summary["steps"] <= 2 * 128  # half go to the two ends


@pytest.mark.parametrize("seeds", [(1, 2), slow(range(100))])
def test_random_cases_converge(seeds):
    failed = [seed for seed in seeds if seed in (0, 92)]  # too slow to wait for
    for seed in (seed for seed in seeds if seed not in (0, 92)):
        case = random_case(seed, cells=(24, 64)).updated(galerkin(1) | LEAN)
        summary = femcache.solve(case, overrides={"solver.max_iterations": 60}).summary
        assert np.isfinite(summary["cost"]) and summary["mass_error"] < 1e-10, seed
        failed += [] if summary["converged"] else [seed]
    least = figure("hard.galerkin") if len(seeds) == 100 else len(seeds)
    assert len(seeds) - len(failed) >= least, failed

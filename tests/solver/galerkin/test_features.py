"""Galerkin's scheme with ranks, PETSc's options, and everything that works on a result."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from conftest import UNCHECKED

import femcache
from femcache.games import play
from femcache.report import write_report
from femcache.results.export import export
from femcache.runs.response import deviation_gains
from meshes import galerkin, shaken_file

LEAN = {"output.snapshots": 11, **UNCHECKED}
SQUARE = galerkin(2, "square.msh") | LEAN

pytestmark = pytest.mark.filterwarnings("ignore:.*(oscillates|too coarse)")


def options(overrides):
    return [f"--set={key}={json.dumps(value)}" for key, value in overrides.items()]


@pytest.fixture(scope="module")
def square(tmp_path_factory):
    return femcache.solve("lq-2d", tmp_path_factory.mktemp("square"), overrides=SQUARE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "mesh", "ranks"),
    [
        ("fran-2d", "quad", 2),
        ("pricing-1d", "box", 2),
        ("udcn-3d", "tetra", 3),
        ("fran-2d", "square.msh", 2),
        ("fran-2d", "square.msh", 3),
        ("lq-3d", "hexahedron", 2),
    ],
)
def test_ranks_give_the_same_result(cli, tmp_path, name, mesh, ranks):
    if mesh in ("quad", "tetra", "hexahedron"):
        mesh = shaken_file(tmp_path, mesh, (2, 3, 6))
    overrides = LEAN | (
        galerkin(3, 12) if mesh == "box" else galerkin(2 - (name == "udcn-3d"), mesh)
    )
    # The iterates agree as well, and few of them keep the job short.
    overrides |= {"solver.tolerance": 1e-2, "solver.coarse_start": False, "output.snapshots": 3}
    overrides |= {"solver.tolerance": 1e-8} if mesh == "square.msh" else {}
    alone = femcache.solve(name, overrides=overrides)
    cli("solve", name, "-o", tmp_path / "out", *options(overrides), ranks=ranks)
    shared = femcache.load(tmp_path / "out")
    assert shared.summary["ranks"] == ranks and shared.summary["mass_error"] < 1e-12
    for key in ("cost", "storage_mean_final", "storage_std_final", "negative_mass"):
        assert shared.summary[key] == pytest.approx(alone.summary[key], rel=1e-7, abs=1e-8)
    assert np.array_equal(shared.points, alone.points) and np.array_equal(shared.cells, alone.cells)
    for field in ("value", "control", "density"):
        size = np.abs(alone.field(field)).max()
        np.testing.assert_allclose(shared.field(field), alone.field(field), atol=1e-7 * size)


def test_it_is_the_default_on_a_file_and_on_split_cells():
    for mesh in ({"mesh.file": "a.msh"}, {"mesh.simplices": True}):
        assert femcache.read_case("lq-2d", mesh).method == "galerkin"
    assert femcache.read_case("lq-2d").method == "lattice"


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"solver.degree": 2}, 'Set solver.method = "galerkin"'),
        ({"solver.degree": 4, "solver.method": "galerkin"}, "solver.degree = 4"),
        ({"solver.method": "upwind", "mesh.simplices": True}, "upwind.*Galerkin's scheme"),
        ({"solver.method": "lattice", "mesh.simplices": True}, "needs a generated box"),
        ({"mesh.refine": 1}, "applies to a mesh.file"),
        (galerkin(3, 10**5, 10**4), "GB of memory"),
        (galerkin(1, 8, 4) | {"solver.petsc": "-pc_type nonesuch"}, "nonesuch"),
        (galerkin(1, 8, 4) | {"solver.petsc": "-ksp_type preonly -pc_type jacobi"}, "residual"),
    ],
)
def test_what_cannot_work_is_refused_by_name(overrides, cause):
    with pytest.raises(femcache.InputError, match=cause):
        femcache.solve("lq-2d", overrides=overrides)


@pytest.mark.parametrize(
    ("cells", "given", "seen"),
    [
        ((8, 4), "", "type: lu"),
        ((24, 12), "", "type: ilu"),
        ((8, 4), "-ksp_type bcgs -pc_type jacobi", "type: bcgs"),
        ((24, 12), "-ksp_type preonly -pc_type lu -snes_linesearch_type basic", "type: preonly"),
    ],
)
def test_petsc_options_reach_both_kinds_of_solver(tmp_path, cells, given, seen):
    case = femcache.read_case("lq-2d", galerkin(2, *cells) | LEAN | {"time.horizon": 0.5})
    view = f"{given} -snes_view :{tmp_path}/view"
    chosen = femcache.solve(case, overrides={"solver.petsc": view})
    assert "newtonls" in (text := (tmp_path / "view").read_text()) and seen in text
    if given:
        plain = femcache.solve(case, start=chosen)
        assert chosen.summary["cost"] == pytest.approx(plain.summary["cost"], rel=1e-5)


def test_a_step_that_newton_cannot_take_is_halved():
    case = femcache.read_case("fran-1d", galerkin(1, 24) | LEAN)
    free, held = (
        femcache.solve(case, overrides={"solver.petsc": o}) for o in ("", "-snes_max_it 2")
    )
    assert held.summary["converged"]
    assert 1e-7 < abs(held.summary["cost"] / free.summary["cost"] - 1) < 1e-3


@pytest.mark.slow
def test_a_failure_of_newtons_method_exits_3_with_advice(cli, tmp_path):
    overrides = galerkin(1, 8) | {"solver.petsc": "-snes_max_it 0"}
    done = cli("solve", "fran-1d", "-o", tmp_path, *options(overrides), "--json", code=3)
    assert "Newton's method" in done.stderr and "time.steps" in done.stderr
    summary = json.loads(done.stdout)
    assert (summary["converged"], summary["cost_error"]) == (False, None)


@pytest.mark.slow
def test_a_density_that_oscillates_is_warned_about(square):
    narrow = galerkin(2, 8) | LEAN | {"states.storage.initial.std": 1e-3}
    with pytest.warns(femcache.FemcacheWarning, match="too coarse for states.storage.initial"):
        femcache.solve("udcn-1d", overrides=narrow)
    piled = galerkin(2, 16) | LEAN | {"model.terminal_weight": 20, "model.backhaul": 2}
    with pytest.warns(femcache.FemcacheWarning, match="negative mass is"):
        femcache.solve("udcn-1d", overrides=piled)
    assert square.warnings == []


@pytest.mark.slow
def test_resume_goes_on_and_refuses_another_degree(tmp_path):
    case = femcache.read_case("fran-1d", galerkin(2, 16) | LEAN)
    assert not femcache.solve(case, tmp_path, overrides={"solver.max_iterations": 1}).summary[
        "converged"
    ]
    with pytest.raises(femcache.InputError, match="has changed"):
        femcache.solve(case, tmp_path, overrides={"solver.degree": 3}, resume=True)
    resumed = femcache.solve(case, tmp_path, resume=True).summary
    assert resumed["converged"]
    assert resumed["cost"] == pytest.approx(femcache.solve(case).summary["cost"], rel=1e-5)


@pytest.mark.slow
def test_nodes_that_play_it_pay_its_cost_and_gain_nothing_by_leaving(square):
    outcome = play(square, nodes=20_000, seed=0)
    assert abs(outcome.cost - square.summary["cost"]) < 4 * outcome.stderr
    crowd = square.aggregates()
    own, other = deviation_gains(square, [crowd, crowd | {"storage": crowd["storage"] + 0.4}])
    assert abs(own) < 1e-8 and other > 1e-2


@pytest.mark.slow
def test_export_and_report_show_every_node(square, tmp_path):
    export(square, tmp_path, times=[1.0])
    rows = np.genfromtxt(tmp_path / "fields.csv", delimiter=",", names=True)
    assert np.array_equal(rows["density"], square.field("density", 1.0)) and len(rows) == 1285
    assert "at degree 2" in write_report(square, tmp_path)[0].read_text()


@pytest.mark.slow
def test_a_catalogue_solves_each_content_with_it():
    few = {"catalogue": {"zipf": {"contents": 2, "exponent": 0.8}}} | LEAN
    lattice = femcache.solve("fran-1d", overrides=few, comm=MPI.COMM_SELF)
    found = femcache.solve("fran-1d", overrides=few | galerkin(2, 32))
    assert [each.summary["nodes"] for each in found.values()] == [65, 65]
    assert found.summary["cost"] == pytest.approx(lattice.summary["cost"], rel=3e-3)
    assert 0 < found.summary["negative_mass"] < found.summary["limited_mass"]


@pytest.mark.slow
def test_a_study_refines_a_file(cli, tmp_path, riccati):
    overrides = galerkin(1, shaken_file(tmp_path, "line", (24,))) | {"solver.estimate_error": False}
    done = cli("study", "refine", "lq-1d", "-o", tmp_path / "out", *options(overrides), "--json")
    study = json.loads(done.stdout)
    assert [(row["nodes"], row["steps"]) for row in study["rows"]] == [(25, 16), (49, 32), (97, 64)]
    exact = riccati(femcache.read_case("lq-1d"))["cost"]
    errors = [abs(row["cost"] - exact) for row in study["rows"]]
    assert errors[2] < errors[0] / 16 and study["estimates"]["cost"]["order"] > 1.8

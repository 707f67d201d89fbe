"""Solves on users' mesh files."""

import json
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from conftest import UNCHECKED
from reference.answers import stored

import femcache
from femcache.mesh import tools
from femcache.mesh.files.cleaning import read_mesh
from femcache.mesh.files.formats import write_file
from femcache.mesh.geometry import product_mesh, unit_box
from femcache.support.errors import FemcacheWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*(too coarse|oscillates)")

MESHES = Path(__file__).parents[3] / "meshes"
UDCN_COST, UDCN_STORAGE = (stored()["udcn-2d"][key] for key in ("cost", "storage_mean_final"))
THIRD_PARTY = {
    "square": "udcn-2d",
    "oriented_squares": "udcn-2d",
    "box": "udcn-3d",
    "cube_oriented_sub": "udcn-3d",
}
SPOT = MESHES / "spot.msh"


def solve(case, mesh, **overrides):
    return femcache.solve(case, overrides=UNCHECKED | {"mesh.file": str(mesh), **overrides})


def test_a_result_reads_back_in_the_files_order():
    solution, mesh = solve("udcn-2d", SPOT, **{"solver.degree": 1}), read_mesh(SPOT)
    np.testing.assert_allclose(unit_box(solution.points), mesh.points, atol=1e-14)
    np.testing.assert_array_equal(solution.cells, mesh.cells)
    popularity, storage = solution.points.T
    np.testing.assert_allclose(solution.field("value", 1.0), 2 * (1 - storage), atol=1e-14)
    at_nodes = solution.control(0.5, popularity=popularity, storage=storage)
    np.testing.assert_allclose(at_nodes, solution.field("control", 0.5), atol=1e-10)
    x, marginal = solution.marginal("storage")
    np.testing.assert_allclose(np.trapezoid(marginal, x), 1)
    assert solution.summary["cost"] == pytest.approx(UDCN_COST, rel=0.0015)
    assert solution.mean("storage", 1.0) == pytest.approx(UDCN_STORAGE, rel=0.01)


def test_a_stiff_implicit_step_keeps_mass():
    solution = solve("udcn-2d", MESHES / "square.msh", **{"states.popularity.volatility": 30.0})
    assert solution.summary["mass_error"] < 1e-9
    assert solution.mean("popularity", 1.0) == pytest.approx(0.5, abs=0.02)


def test_a_domain_need_not_fill_its_box():
    with pytest.warns(FemcacheWarning, match="fills 77"):
        cylinder = solve("udcn-3d", MESHES / "cylinder.msh").summary
    assert cylinder["mass_error"] < 1e-11
    assert cylinder["cost"] == pytest.approx(stored()["udcn-3d"]["cost"], rel=0.05)


def test_xdmf_goes_to_and_from_a_loaded_dolfinx(tmp_path):
    """h5py cannot be imported here, and DOLFINx adds a grid for each function."""
    tools.convert(MESHES / "square.msh", tmp_path / "ours.xdmf", 0, False)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "ours.xdmf", "r") as file:
        mesh = file.read_mesh(name="Grid")
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "theirs.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1))))
    costs = [
        solve("udcn-2d", m).summary["cost"]
        for m in (MESHES / "square.msh", tmp_path / "theirs.xdmf")
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)


@pytest.mark.slow
def test_a_rank_without_nodes_ends_the_job_cleanly(cli, tmp_path):
    points, cells = product_mesh([np.arange(2.0), np.arange(2.0), np.arange(3.0)])
    write_file(tmp_path / "a.msh", points, "hexahedron", cells)
    options = ("-o", "out", "--set", "mesh.file=a.msh", "--set", "solver.tolerance=0.5")
    options += ("--set", "mesh.simplices=true")
    done = cli("solve", "lq-3d", *options, ranks=3, cwd=tmp_path, code=None)
    # Whether one of these ranks is left without a node is up to DOLFINx's partitioner.
    assert (done.returncode, "would own none" in done.stderr) in [(0, False), (2, True)]


@pytest.mark.slow
def test_a_truncated_file_exits_2_on_every_rank(cli, tmp_path):
    (tmp_path / "a.msh").write_bytes((MESHES / "square.msh").read_bytes()[:-500])
    options = ("-o", "out", "--set", "mesh.file=a.msh", "--json")
    done = cli("solve", "lq-2d", *options, ranks=2, cwd=tmp_path, code=2)
    assert (done.stdout, done.stderr.count("it is truncated:")) == ("", 1)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("mesh", "case"), THIRD_PARTY.items())
def test_third_party_meshes_need_no_preparation(real_data, cli, tmp_path, mesh, case, ranks):
    path = real_data / f"{mesh}.msh"
    if ranks == 1:
        summary = solve(case, path).summary
    else:
        options = (
            "-o",
            tmp_path,
            "--set",
            f"mesh.file={path}",
            "--set=solver.estimate_error=false",
            "--json",
        )
        summary = json.loads(cli("solve", case, *options, ranks=ranks).stdout)
    assert summary["converged"]
    assert summary["mass_error"] < 1e-9
    if case == "udcn-2d":
        assert summary["cost"] == pytest.approx(UDCN_COST, rel=0.05)

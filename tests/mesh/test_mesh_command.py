import json
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from conftest import invoke

from femcache import read_case
from femcache.mesh import tools
from femcache.mesh.files.cleaning import read_mesh
from femcache.support.errors import FemcacheWarning, InputError
from meshes import mesh_of

MESHES = Path(__file__).parents[2] / "meshes"
SMALL = {"states.channel.cells": 2, "states.popularity.cells": 3, "states.storage.cells": 8}


@pytest.mark.slow
def test_generate_convert_and_inspect_need_no_solver(cli, tmp_path):
    for name in ("dolfinx", "mpi4py", "petsc4py"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    options = {"env": {"PYTHONPATH": str(tmp_path)}, "cwd": tmp_path}
    assert "quad" in cli("mesh", "generate", "udcn-2d", "-o", "new/a.vtu", **options).stdout
    cli("mesh", "convert", "new/a.vtu", "b.msh", "--refine", 1, **options)
    figures = json.loads(cli("mesh", "inspect", "b.msh", "--json", **options).stdout)
    assert (figures["nodes"], figures["cells"]) == (97 * 257, 2 * 96 * 256)
    assert figures["bounds"] == [[0.05, 0.95], [0, 1]]


def test_generated_hexahedra_are_graded_and_in_vtk_order(tmp_path):
    case = read_case("fran-3d", SMALL | {"states.storage.grading.at": [1.0]})
    tools.generate(*mesh_of(case), tmp_path / "a.vtu", False)
    mesh = meshio.read(tmp_path / "a.vtu")
    widths = np.diff(np.unique(mesh.points[:, 2]))
    assert widths[0] > 2 * widths[-1]
    corners = mesh.points[mesh.cells_dict["hexahedron"]]
    wanted = ["000", "100", "110", "010", "001", "101", "111", "011"]
    assert ((corners > corners[:, :1]) == [[c == "1" for c in row] for row in wanted]).all()


def test_adaptive_grading_is_not_dropped_in_silence(tmp_path):
    adaptive = "--set=states.storage.grading.adaptive=true"
    for command in (
        ["mesh", "generate", "fran-1d", adaptive, "-o", str(tmp_path / "a.vtu")],
        ["solve", "fran-2d", adaptive, "--set=mesh.simplices=true", "--dry-run"],
    ):
        with pytest.warns(FemcacheWarning, match="left uniform"):
            assert invoke(command).exit_code == 0


@pytest.mark.parametrize("name", ["a.msh", "a.vtu", "a.xdmf"])
def test_converting_loses_no_bit(tmp_path, name):
    tools.convert(MESHES / "spot.msh", tmp_path / name, 0, False)
    before, after = read_mesh(MESHES / "spot.msh"), read_mesh(tmp_path / name)
    np.testing.assert_array_equal(before.points, after.points)
    np.testing.assert_array_equal(before.cells, after.cells)


@pytest.mark.parametrize(
    ("target", "refinements", "cause"),
    [
        ("mine.vtu", 0, "--force"),
        ("data.xdmf", 0, "data.h5 is in the way"),
        ("mine.vtu/a.vtu", 0, "cannot write"),
        ("a.txt", 0, "must end in"),
        ("a.vtu", 20, "does not fit in memory"),
    ],
)
def test_a_refused_output_loses_nothing(tmp_path, target, refinements, cause):
    files = {"mine.vtu": "mine", "data.h5": "data"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        tools.convert(MESHES / "square.msh", tmp_path / target, refinements, False)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_the_recipes_rebuild_the_meshes(launch, tmp_path):
    launch(MESHES / "build", tmp_path)
    rebuilt, kept = read_mesh(tmp_path / "walls.msh"), read_mesh(MESHES / "walls.msh")
    np.testing.assert_allclose(rebuilt.points, kept.points, atol=1e-12)
    for recipe in MESHES.glob("*.geo"):
        folder = tmp_path if shutil.which("gmsh") else MESHES
        assert tools.inspect(folder / f"{recipe.stem}.msh")["quality_min"] > 0.1

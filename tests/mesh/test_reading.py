"""Mesh files as meshers and people leave them."""

from pathlib import Path

import meshio
import numpy as np
import pytest

from femcache import read_case
from femcache.mesh.building import element_mesh
from femcache.mesh.files.cleaning import read_mesh
from femcache.mesh.geometry import signed_volumes
from femcache.support.errors import FemcacheWarning, InputError
from meshes import mesh_of

MESHES = Path(__file__).parents[2] / "meshes"
POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.4, 0.6, 0]])
CELLS = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])

# Lines with 0 to 4 tags, sparse numbers, and a cell listed for two physical groups.
GMSH_22 = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n1\n2 1 "intérieur"\n$EndPhysicalNames
$Nodes\n5\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n9 0.4 0.6 0\n$EndNodes
$Elements\n6\n1 1 0 1 2\n2 2 2 1 1 1 2 9\n3 2 0 2 3 9\n4 2 4 1 1 1 1 3 4 9
5 2 2 1 1 4 1 9\n6 2 2 2 1 4 1 9\n$EndElements\n"""
# Two surfaces, of which only the first has a physical group.
GMSH_41 = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$Entities\n0 0 2 0\n1 0 0 0 1 1 0 1 7 0\n2 0 0 0 1 1 0 0 0\n$EndEntities
$Nodes\n1 5 1 5\n2 1 0 5\n1\n2\n3\n4\n5\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n0.4 0.6 0\n$EndNodes
$Elements\n2 4 1 4\n2 1 2 2\n1 1 2 5\n2 2 3 5\n2 2 2 2\n3 3 4 5\n4 4 1 5\n$EndElements\n"""


def simplices_of(case):
    return element_mesh(*mesh_of(case), 1)


@pytest.fixture
def saved(tmp_path):
    def save(points=POINTS, cells=None, name="mesh.vtu", **options):
        blocks = {"triangle": CELLS} if cells is None else cells
        meshio.write_points_cells(tmp_path / name, np.array(points, float), blocks, **options)
        return tmp_path / name

    return save


def assert_is_the_square(mesh):
    np.testing.assert_array_equal(mesh.points, POINTS[:, :2])
    np.testing.assert_array_equal(mesh.cells, CELLS)


@pytest.mark.parametrize("text", [GMSH_22, GMSH_41], ids=["2.2", "4.1"])
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", " \r\n"), ("utf-16", "\r"), ("cp1252", "\n\n")],
)
def test_gmsh_needs_no_physical_groups_nor_plain_text(tmp_path, text, encoding, newline):
    (path := tmp_path / "a.MSH").write_bytes(text.replace("\n", newline).encode(encoding))
    assert_is_the_square(read_mesh(path))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("name", "kind"), [("a.msh", "gmsh22"), ("a.msh", "gmsh"), ("a.vtu", "vtu")]
)
def test_a_file_cut_anywhere_is_refused_in_silence(saved, capfd, name, kind, binary):
    path = saved(name=name, file_format=kind, binary=binary)
    assert_is_the_square(read_mesh(path))
    data = path.read_bytes().rstrip()
    capfd.readouterr()
    for length in range(len(data) - 1, 0, -7):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=f"{name}.*truncated"):
            read_mesh(path)
    assert capfd.readouterr() == ("", "")


def test_what_meshers_leave_is_repaired_and_counted(saved):
    points = [[9, 9, 9], *POINTS, POINTS[4] + [1e-13, 0, 0]]
    blocks = [
        ("vertex", [[0]]),
        ("triangle", [[1, 5, 2], [2, 3, 5]]),
        ("line", [[1, 2], [2, 3]]),
        ("triangle", [[3, 4, 6], [4, 1, 6], [3, 5, 2]]),
    ]
    mesh = read_mesh(saved(points, blocks))
    assert_is_the_square(mesh)
    assert mesh.repairs == {
        "boundary_elements": 3,
        "unused_nodes": 1,
        "split_cells": 0,
        "duplicate_nodes": 1,
        "duplicate_cells": 1,
        "reoriented_cells": 1,
    }


def test_a_flat_mesh_may_lie_in_any_coordinate_plane(saved):
    assert_is_the_square(read_mesh(saved(POINTS[:, [0, 2, 1]] + [0, 3, 0])))


def test_second_order_cells_keep_their_corners(saved):
    middles = (POINTS[CELLS] + POINTS[np.roll(CELLS, -1, axis=1)]).reshape(-1, 3) / 2
    cells = np.hstack([CELLS, 5 + np.arange(12).reshape(4, 3)])
    assert_is_the_square(read_mesh(saved([*POINTS, *middles], {"triangle6": cells})))


def test_mixed_solids_become_conforming_tetrahedra(saved):
    """A wedge pair beside a cube of six pyramids, beside a hexahedron, with shuffled numbers."""
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    points = np.array([*[(x, y, z) for z in range(4) for x, y in square], (0.5, 0.5, 1.5)])
    faces = ["0123", "4567", "0154", "1265", "2376", "3047"]
    blocks = {
        "wedge": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]],
        "hexahedron": [list(range(8, 16))],
        "pyramid": [[*(4 + int(k) for k in face), 16] for face in faces],
    }
    # The wedges fix the diagonal from node 4 to node 6, so node 4 must lead its face.
    order = np.array([4, *np.random.default_rng(0).permutation(np.delete(np.arange(17), 4))])
    mesh = read_mesh(saved(points[order], {k: order.argsort()[c] for k, c in blocks.items()}))
    assert len(mesh.cells) == 24
    assert signed_volumes(mesh.points, mesh.cells).sum() == pytest.approx(3)


def moved(point):
    return [*POINTS[:4], point]


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (moved([0.5, 0, 0]), None, r"\(0, 0\), \(1, 0\), \(0.5, 0\) is degenerate"),
        (POINTS, {"triangle": [*CELLS, [0, 1, 1]]}, "degenerate"),
        (POINTS * [1, 0, 0], None, "every cell is degenerate"),
        (moved([0.5, -0.2, 0]), None, "overlap.*inverted"),
        (moved([0.5, 0.5, 0.3]), None, "dimension 2, but its nodes"),
        (moved([np.nan, 0.5, 0]), None, "NaN"),
        (POINTS, {"triangle": [[0, 1, 7]]}, "node that is not in the file"),
        (POINTS, {"vertex": [[0]]}, "no cells"),
        (POINTS, {"polygon": [[0, 1, 2, 4, 3]]}, "type polygon"),
        (moved([0.5, 0.5, 0]), {"triangle": [[0, 1, 2], *CELLS[2:]]}, "hanging nodes"),
        (
            [*POINTS, *POINTS / 2 + [0.1, 0.1, 0]],
            {"triangle": [*CELLS, *CELLS + 5]},
            "cover the bounding box 1.25 times",
        ),
    ],
)
def test_a_bad_mesh_is_refused_with_its_cause(saved, points, cells, cause):
    with pytest.raises(InputError, match=f"mesh.vtu: .*{cause}"):
        read_mesh(saved(points, cells))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.msh", "", "empty"),
        ("a.msh", "Point(1) = {0, 0, 0};", "no .MeshFormat"),
        ("a.msh", GMSH_22.replace("\n6\n", "\n5\n"), "promises 5 elements and lists 6"),
        ("a.msh", GMSH_22.replace("2 0 2 3 9", "2 0 2 3"), "element 3 has a wrong list"),
        ("a.msh", GMSH_22.replace("2 0 2 3 9", "2 0 2 3 7"), "not in the file"),
        ("a.msh", GMSH_22.replace("2 0 2 3 9", "2 0 2 3 70"), "not there"),
        ("a.xdmf", '<Xdmf Version="3.0"><Domain>', "truncated"),
        ("a.stl", "solid", "must end in"),
    ],
    ids=range(8),
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_mesh(tmp_path / name)


@pytest.mark.parametrize("name", ["absent.msh", "."])
def test_a_path_must_be_a_file(tmp_path, name):
    with pytest.raises(InputError, match="cannot read it"):
        simplices_of(read_case("lq-2d", {"mesh.file": str(tmp_path / name)}))


def test_the_bounding_box_is_mapped_onto_the_ranges(saved):
    mesh = simplices_of(read_case("lq-2d", {"mesh.file": str(saved(POINTS * 1e-4 + 7))}))
    np.testing.assert_allclose(mesh.points[4], [0.34, 0.8])
    assert mesh.points[[0, 2]].tolist() == [[-0.3, -1.0], [1.3, 2.0]]


def test_a_file_is_read_once_until_it_changes(saved):
    case = read_case("lq-2d", {"mesh.file": str(saved())})
    assert len(simplices_of(case).elements) == 4
    saved(cells={"triangle": CELLS[:3]})
    with pytest.warns(FemcacheWarning, match="fills 80%"):
        assert len(simplices_of(case).elements) == 3


@pytest.mark.parametrize(
    ("case", "mesh"), [("lq-1d", "square"), ("lq-2d", "cube"), ("lq-3d", "square")]
)
def test_the_dimension_must_be_the_cases(case, mesh):
    with pytest.raises(InputError, match=f"{mesh}.msh: .*dimension .*the game has dimension"):
        simplices_of(read_case(case, {"mesh.file": str(MESHES / f"{mesh}.msh")}))

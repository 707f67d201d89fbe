import base64
import csv
import errno
import json
import runpy
import shutil
import zlib
from xml.etree import ElementTree as xml

import meshio
import numpy as np
import pytest
from conftest import ROOT, UNCHECKED, invoke
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import Delaunay
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import femcache
from femcache import InputError
from femcache.results.export import export

pytestmark = pytest.mark.filterwarnings("ignore:.*(too coarse|oscillates)")

FIELDS = ("value", "control", "density")
SMALL = {"states.storage.cells": 32, "output.snapshots": 9, "solver.tolerance": 1e-2, **UNCHECKED}
PLANE = SMALL | {"states.popularity.cells": 8}
BOX = SMALL | {"states.storage.cells": 12, "states.popularity.cells": 3, "states.channel.cells": 2}
CASES = {
    "line": ("fran-1d", {"states.storage.cells": 64, "output.snapshots": 41}),
    "graded": ("fran-2d", PLANE | {"states.storage.grading.at": [0.5]}),
    "box": ("udcn-3d", BOX),
    "triangles": ("lq-2d", PLANE | {"mesh.simplices": True}),
    "tetrahedra": ("udcn-3d", BOX | {"mesh.simplices": True}),
    "one time": ("udcn-1d", {"states.storage.cells": 32, "output.times": [0.25]}),
    "no control": ("udcn-1d", SMALL | {"model.terminal_weight": 0.0}),
}
IDS = ["../up", "=1+1", "a,\n'b\" 動", "007"]


@pytest.fixture(scope="module", params=CASES)
def exported(request, tmp_path_factory):
    name, overrides = CASES[request.param]
    solution = femcache.solve(name, tmp_path_factory.mktemp("run"), overrides=overrides)
    return solution, export(solution)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return femcache.solve("fran-1d", tmp_path_factory.mktemp("run"), overrides=SMALL)


@pytest.fixture
def run(original, tmp_path):
    return femcache.load(shutil.copytree(original.path, tmp_path / "run"))


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    shares = [0.1, 0.2, 0.3, 0.3]
    contents = [{"id": n, "popularity": {"value": x}} for n, x in zip(IDS, shares, strict=True)]
    contents += [{"id": "idle", "popularity": {"value": 0.0}, "initial": {"mean": 0.0, "std": 0.1}}]
    overrides = SMALL | {"catalogue.contents": contents}
    return femcache.solve("fran-1d", tmp_path_factory.mktemp("run"), overrides=overrides)


@pytest.fixture(scope="module")
def documented_reader():
    """The reader that the manual offers to a cache node."""
    return runpy.run_path(str(ROOT / "docs" / "read_policy.py"))["read_policy"]


def scipy_reader(path):
    table = json.loads(path.read_text())
    knots = [axis["knots"] for axis in table["axes"]]
    data = zlib.decompress(base64.b64decode(table["codes"]))
    codes = np.frombuffer(data, np.uint8).reshape([*map(len, knots)])
    return RegularGridInterpolator(knots, np.interp(codes, [0, 255], [table["low"], table["high"]]))


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_vtk_reads_the_vtu_series(exported):
    solution, folder = exported[0], exported[0].path / "export"
    series = xml.parse(folder / "fields.pvd").findall("Collection/DataSet")
    assert [float(entry.get("timestep")) for entry in series] == solution.times.tolist()
    for row, entry in enumerate(series):
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(folder / entry.get("file")))
        reader.Update()
        grid = reader.GetOutput()
        points = vtk_to_numpy(grid.GetPoints().GetData())
        assert np.array_equal(points[:, : len(solution.axes)], solution.points)
        corners = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
        assert np.array_equal(corners, solution.cells.ravel())
        for name in FIELDS:
            read = vtk_to_numpy(grid.GetPointData().GetArray(name))
            assert np.array_equal(read, solution.field(name)[row])


def test_csv_keeps_every_digit(exported):
    solution, folder = exported[0], exported[0].path / "export"
    table = np.genfromtxt(folder / "fields.csv", delimiter=",", names=True)
    assert table.dtype.names == ("time", *solution.axes, *FIELDS)
    for name in FIELDS:
        assert np.array_equal(table[name], solution.field(name).ravel())
    there = solution.value(table["time"], **{axis: table[axis] for axis in solution.axes})
    assert there == pytest.approx(table["value"])
    table = np.genfromtxt(folder / "aggregates.csv", delimiter=",", names=True)
    for name, values in solution.aggregates().items():
        assert np.array_equal(table[name], values)
    history = [{k: float(v) for k, v in row.items()} for row in rows_of(folder / "history.csv")]
    assert history == solution.history


def test_the_policy_table_has_the_size_and_errors_reported(exported):
    solution, report = exported[0], exported[1]["policy"]
    path, exact = solution.path / "export" / "policy.json", solution.field("control")
    read = scipy_reader(path)
    error = np.array([read((time, *solution.points.T)) for time in solution.times]) - exact
    assert report["bytes"] == path.stat().st_size
    assert report["error"]["max"] == pytest.approx(np.abs(error).max(), abs=1e-12)
    assert max(report["error"]["rms"], report["error"]["population_rms"]) <= 0.005 * np.ptp(exact)
    if len(solution.axes) == 1 and len(solution.times) > 1:
        for key, weight in (("rms", 1), ("population_rms", solution.field("density"))):
            square = trapezoid(trapezoid(weight * error**2, solution.points[:, 0]), solution.times)
            assert report["error"][key] == pytest.approx(np.sqrt(square))


@given(shares=st.lists(st.floats(-0.5, 1.5), min_size=4, max_size=4))
def test_the_manuals_reader_agrees_with_scipy(exported, documented_reader, shares):
    path = exported[0].path / "export" / "policy.json"
    reference = scipy_reader(path)
    place = [x[0] + share * np.ptp(x) for x, share in zip(reference.grid, shares, strict=False)]
    clamped = [np.clip(at, x[0], x[-1]) for at, x in zip(place, reference.grid, strict=True)]
    state = dict(zip(("time", *exported[0].axes), place, strict=True))
    assert documented_reader(path)(**state) == pytest.approx(reference(clamped)[0], abs=1e-12)


def test_a_looser_tolerance_gives_a_smaller_table(run):
    tight, loose = (export(run, formats=["policy"], tolerance=t)["policy"] for t in (0.002, 0.05))
    assert loose["bytes"] < tight["bytes"] < tight["full_bytes"]
    assert tight["error"]["rms"] <= 0.002 < loose["error"]["rms"] <= 0.05


def test_a_table_that_misses_its_tolerance_says_so(tmp_path):
    points = np.array([(x, y) for x in range(9) for y in range(9)], float)
    points += np.random.default_rng(0).uniform(-0.25, 0.25, points.shape) * (points % 8 != 0)
    cells = [("triangle", Delaunay(points).simplices)]
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), cells).write(tmp_path / "mesh.vtu")
    overrides = {"mesh.file": str(tmp_path / "mesh.vtu"), "output.snapshots": 3}
    solution = femcache.solve("lq-2d", overrides=UNCHECKED | overrides)
    with pytest.warns(femcache.FemcacheWarning, match="cannot follow this mesh"):
        report = export(solution, tmp_path, formats=["policy"], tolerance=0.002)["policy"]
    assert report["error"]["rms"] > 0.002 * np.ptp(solution.field("control"))


def test_times_are_chosen_or_thinned(run, monkeypatch):
    def written(**options):
        summary = export(run, formats=["csv"], progress=notes.append, **options)
        times = {float(row["time"]) for row in rows_of(run.path / "export" / "fields.csv")}
        assert sorted(times) == summary["times"]
        return summary["times"]

    notes = []
    monkeypatch.setattr("femcache.results.export.writer._ROWS", 2500)
    assert written(times=[1, 0.26, 0.24]) == [0.25, 1]
    assert written(all_times=True) == run.times.tolist() and not notes
    assert written() == [0, 0.25, 0.5, 0.75, 1] and "5 of the 9" in notes[0]


def test_a_catalogue_keeps_ids_out_of_paths_and_formulas(catalogue, tmp_path):
    summary = export(catalogue, tmp_path / "out")
    index = json.loads((tmp_path / "out" / "contents.json").read_text())
    folders = ["contents/1", "contents/2", "contents/3", "contents/3", None]
    assert index == dict(zip([*IDS, "idle"], folders, strict=True))
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    rows = rows_of(tmp_path / "out" / "contents.csv")
    assert [row["id"] for row in rows] == ["../up", "'=1+1", *IDS[2:], "idle"]
    for name, row in zip(IDS, rows, strict=False):
        assert float(row["cost"]) == catalogue[name].summary["cost"]
        table = np.genfromtxt(tmp_path / "out" / index[name] / "fields.csv", delimiter=",")
        assert np.array_equal(table[1:, 2], catalogue[name].field("value").ravel())
        assert summary["contents"][name]["folder"] == index[name]

    export(catalogue, tmp_path / "one", contents=["007"])
    assert [path.name for path in (tmp_path / "one" / "contents").iterdir()] == ["3"]
    for name, message in (("7", "no content '7'"), ("idle", "was not solved")):
        with pytest.raises(InputError, match=message):
            export(catalogue, tmp_path / "bad", contents=[name])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formats": ["vtk"]}, "Did you mean 'vtu'"),
        ({"contents": ["1"]}, "not a catalogue"),
        ({"times": [0.5], "all_times": True}, "exclude each other"),
        *(({"times": [time]}, "--time") for time in (-1, 2, np.nan, np.inf)),
        *(({"tolerance": share}, "--tolerance") for share in (0, -1, 2, np.nan, np.inf)),
    ],
)
def test_bad_options_write_nothing(run, options, message):
    with pytest.raises(InputError, match=message):
        export(run, **options)
    assert not (run.path / "export").exists()


def test_only_its_own_files_are_replaced(run, original):
    before = files_in(run.path)
    export(run, run.path)
    export(run, run.path, times=[0.5])
    assert before.items() <= files_in(run.path).items()

    (run.path / "fields.csv").write_text("my notes")
    edited = files_in(run.path)
    with pytest.raises(InputError, match=r"fields\.csv was edited.*--force"):
        export(run, run.path)
    assert files_in(run.path) == edited
    export(run, run.path, force=True)
    assert (run.path / "fields.csv").read_text().startswith("time,")

    with pytest.raises(InputError, match="not made from this result"):
        export(original, run.path, times=[0.5])


def test_a_new_solve_clears_old_exports_but_not_edited_ones(run):
    export(run)
    vtu = run.path / "export" / "vtu"
    (vtu / "fields_7.vtu").write_text("mine")
    overrides = SMALL | {"output.snapshots": 2}
    export(femcache.solve("fran-1d", run.path, overrides=overrides, force=True))
    assert sorted(path.stem for path in vtu.iterdir()) == ["fields_0", "fields_1", "fields_7"]


@pytest.mark.parametrize("obstacle", ["out", "out/vtu", "out/fields.csv/notes"])
def test_something_in_the_way_is_kept_even_with_force(run, tmp_path, obstacle):
    (tmp_path / obstacle).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / obstacle).write_text("mine")
    before = files_in(tmp_path)
    with pytest.raises(InputError, match="with -o"):
        export(run, tmp_path / "out", force=True)
    assert files_in(tmp_path) == before


def test_a_full_disk_leaves_the_earlier_export(run, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    export(run)
    before = files_in(run.path)
    monkeypatch.setattr("femcache.results.export.writer.write_policy_table", fail)
    with pytest.raises(InputError, match="No space left"):
        export(run, times=[0.5])
    assert files_in(run.path) == before


def test_the_command_reports_the_table(run, cli, tmp_path):
    assert "RMS over population" in invoke(["export", str(run.path)]).stdout
    summary = json.loads(invoke(["export", str(run.path), "--format", "policy", "--json"]).stdout)
    assert summary["policy"]["bytes"] == (run.path / "export" / "policy.json").stat().st_size
    assert (run.path / "export" / "fields.csv").exists()
    assert "no finished result" in cli("export", tmp_path, code=2).stderr

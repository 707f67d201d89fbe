"""VTK's own XDMF reader, which is one of ParaView's, against `femcache.load`."""

import numpy as np
import pytest
from conftest import UNCHECKED
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import femcache

pytestmark = pytest.mark.filterwarnings("ignore:.*(too coarse|oscillates)")


def solve(folder, dimension, **overrides):
    cells = {"storage": 8, "popularity": 3, "channel": 2}
    overrides |= {f"states.{axis}.cells": cells[axis] for axis in list(cells)[:dimension]}
    overrides |= {"solver.tolerance": 1e-2}
    return femcache.solve(f"udcn-{dimension}d", folder, overrides=UNCHECKED | overrides)


def series(folder):
    """Each time that the reader finds, with the grid that it gives then."""
    reader = vtkXdmfReader()
    reader.SetFileName(str(folder / "fields.xdmf"))
    reader.UpdateInformation()
    for time in reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS()):
        reader.UpdateTimeStep(time)
        yield time, reader.GetOutputDataObject(0)


def assert_same(folder, times):
    solution, found = femcache.load(folder), []
    for time, grid in series(folder):
        found.append(time)
        points = vtk_to_numpy(grid.GetPoints().GetData())
        state = dict(zip(solution.axes, points.T, strict=False))
        for name in ("value", "control", "density"):
            read = vtk_to_numpy(grid.GetPointData().GetArray(name))
            assert np.array_equal(read, solution.field(name, time))
            # By position too. This reader rounds the points to single precision.
            there = getattr(solution, name)(time, clamp=True, **state)
            assert read == pytest.approx(there, abs=1e-5 * np.abs(read).max())
    assert found == times

    # Corners in the wrong order would give twisted cells, which do not fill the box.
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    measure = ("Length", "Area", "Volume")[len(solution.axes) - 1]
    cells = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(measure))
    assert len(cells) == len(solution.cells) and cells.min() > 0
    assert cells.sum() == pytest.approx(np.ptp(solution.points, axis=0).prod(), rel=1e-6)


@pytest.mark.parametrize(
    ("dimension", "simplices"), [(1, False), (2, False), (3, False), (2, True), (3, True)]
)
def test_vtk_reads_a_time_series(tmp_path, dimension, simplices):
    times = [0.0, 1 / 3, 0.9, 1.0]
    solve(tmp_path, dimension, **{"output.times": times, "mesh.simplices": simplices})
    assert_same(tmp_path, times)


def test_vtk_reads_one_time_of_a_graded_mesh_from_a_moved_folder(tmp_path):
    solve(tmp_path / "run", 2, **{"output.times": [0.5], "states.storage.grading.at": [1.0]})
    assert_same((tmp_path / "run").rename(tmp_path / "a & <b> é"), [0.5])


@pytest.mark.slow
def test_vtk_reads_what_three_ranks_wrote(tmp_path, cli):
    small = ["states.storage.cells=12", "states.popularity.cells=5", "output.snapshots=3"]
    cli("solve", "udcn-2d", "-o", tmp_path, *(f"--set={key}" for key in small), ranks=3)
    assert_same(tmp_path, [0.0, 0.5, 1.0])

"""What only large jobs and clusters meet: wide indices, deep files, odd paths and requeues."""

import os
import re
import venv
from xml.etree import ElementTree as xml

import numpy as np
import psutil
import pytest
from conftest import ROOT, UNCHECKED

import femcache
from femcache import InputError
from femcache.results import format as xdmf
from femcache.support import memory
from femcache.support.errors import Stopped

SMALL = {"states.storage.cells": 48, "output.snapshots": 5, **UNCHECKED}


def test_times_too_deep_for_paraview_get_files_of_their_own(tmp_path, monkeypatch):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    with monkeypatch.context() as patch:
        patch.setattr(xdmf, "_SEEK_LIMIT", limit := 128 + 2 * 49 * 8)
        solution = femcache.solve("lq-1d", tmp_path, overrides=SMALL)
    items = xml.parse(tmp_path / "fields.xdmf").iter("DataItem")
    assert max(int(item.get("Seek")) for item in items) < limit
    assert len(list((tmp_path / "fields-xdmf").iterdir())) == 3 * 3
    reader = vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "fields.xdmf"))
    reader.UpdateInformation()
    for time in solution.times:
        reader.UpdateTimeStep(time)
        for name in ("value", "control", "density"):
            read = vtk_to_numpy(reader.GetOutputDataObject(0).GetPointData().GetArray(name))
            assert np.array_equal(read, solution.field(name, time))
    femcache.solve("lq-1d", tmp_path, overrides=SMALL, force=True)
    assert not (tmp_path / "fields-xdmf").exists()


def test_no_offset_reaches_4_gib(tmp_path):
    """The fields are sparse files, whose last time begins just past 4 GiB."""
    times, nodes = 1025, 2**19
    for name in ("value", "control", "density"):
        np.lib.format.open_memmap(tmp_path / f"{name}.npy", "w+", float, (times, nodes)).flush()
    np.save(tmp_path / "points.npy", np.zeros((2, 3)))
    np.save(tmp_path / "cells.npy", np.array([[0, 1]]))
    xdmf.write_xdmf(tmp_path, np.arange(times), "line", ("value", "control", "density"), ["x"])
    items = list(xml.parse(tmp_path / "fields.xdmf").iter("DataItem"))
    assert 2**32 - 8 * nodes <= max(int(item.get("Seek")) for item in items) < 2**32
    assert items[-1].text == xdmf.row_copy("density", times - 1, 2**32)
    for file in tmp_path.glob("*.npy"):
        file.unlink()


def plan(ranks, cells, **overrides):
    from femcache.runs.content import CheckedCase

    sizes = {f"states.{axis}.cells": cells for axis in ("channel", "popularity", "storage")}
    case = femcache.read_case("lq-3d", sizes | overrides)
    return CheckedCase.checked(case, ranks, 1e30).plan


@pytest.mark.parametrize("method", ["lattice", "galerkin"])
def test_more_nodes_than_petsc_can_number_are_refused(monkeypatch, method):
    monkeypatch.setattr("femcache.solver.method._MOST_UNKNOWNS", 2**31 - 1)
    settings = {"solver.method": method}
    with pytest.raises(InputError, match="built with 64-bit indices"):
        plan(1000, 1300, **settings)


@pytest.mark.parametrize(
    ("cells", "settings"), [(600, {}), (90, {"solver.method": "galerkin", "solver.degree": 3})]
)
def test_too_many_entries_for_a_rank_are_refused_with_the_ranks_that_suffice(cells, settings):
    with pytest.raises(InputError, match="32-bit") as refusal:
        plan(1, cells, **settings)
    ranks = int(re.search(r"at least (\d+) ranks", str(refusal.value))[1])
    assert plan(ranks, cells, **settings).unknowns < 2**31


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    ("simplex", "dimension"), [(True, 1), (True, 2), (True, 3), (False, 2), (False, 3)]
)
def test_the_bound_on_entries_covers_the_tables_of_points(simplex, dimension, degree):
    import basix

    from femcache.mesh.elements import Lagrange
    from femcache.solver.footprint import element_entries
    from femcache.solver.galerkin.points import cell_rule

    names = (
        ("interval", "triangle", "tetrahedron") if simplex else ("", "quadrilateral", "hexahedron")
    )
    places, _ = cell_rule(getattr(basix.CellType, names[dimension - 1]), degree)
    element = Lagrange(simplex, dimension, degree)
    assert len(places) * len(element.nodes) <= element_entries(1, element)


def test_mpi_chooses_the_kind_of_file_system_despite_a_colon(tmp_path, monkeypatch):
    from mpi4py import MPI

    names, original = [], MPI.File

    class File:
        @staticmethod
        def Open(comm, name, *mode):
            names.append(name)
            return original.Open(comm, name, *mode)

    plain = femcache.solve("lq-1d", overrides=SMALL)
    monkeypatch.setattr(MPI, "File", File)
    solution = femcache.solve("lq-1d", tmp_path / "nfs:12:30", overrides=SMALL)
    assert names and not any(":" in name for name in names)
    assert np.array_equal(solution.field("value"), plain.field("value"))


@pytest.mark.parametrize(
    "allotment", [{"MEM_PER_NODE": "8192"}, {"MEM_PER_CPU": "2048", "CPUS_ON_NODE": "4"}]
)
def test_slurms_memory_is_heeded_without_control_groups(monkeypatch, tmp_path, allotment):
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "none")
    host = psutil.virtual_memory()._replace(available=10**12)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: host)
    for name in ("MEM_PER_NODE", "MEM_PER_CPU"):
        monkeypatch.setenv(f"SLURM_{name}", "0")  # all of the host
    assert memory.available_memory(2) == 10**12 // 2
    for name, value in allotment.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    left = 2**32 - psutil.Process().memory_info().rss
    assert memory.available_memory(2) == pytest.approx(left, abs=5e6)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"solver.accuracy": 3e-4},
        pytest.param({"solver.method": "galerkin"}, marks=pytest.mark.slow),
    ],
)
def test_a_requeue_after_convergence_iterates_no_more(tmp_path, monkeypatch, settings):
    from femcache.runs import content
    from femcache.runs.storing.checkpoint import load_checkpoint

    overrides = {"states.storage.cells": 48, "output.snapshots": 3} | settings
    whole, save, saved = femcache.solve("lq-1d", overrides=overrides), content.save_checkpoint, []

    def stop_once_settled(path, digest, search):
        save(path, digest, search)
        saved.append(len(search.history))
        if search.settled:
            raise Stopped

    monkeypatch.setattr(content, "save_checkpoint", stop_once_settled)
    for _ in range(30):
        try:
            resumed = femcache.solve("lq-1d", tmp_path, overrides=overrides, resume=True)
            break
        except Stopped:
            assert load_checkpoint(tmp_path / "checkpoint.npz").settled
    assert saved == list(range(1, len(whole.history) + 1))
    for key in ("cost", "cost_error", "iterations", "nodes", "control_mean"):
        assert resumed.summary[key] == pytest.approx(whole.summary[key], rel=1e-8)


def test_the_hosts_pythonpath_does_not_shadow_the_image(launch, tmp_path):
    """The Dockerfile's own step, run in an empty environment."""
    step = re.search(r"^RUN (echo .*\n.*\.pth\")$", (ROOT / "Dockerfile").read_text(), re.M)[1]
    venv.create(image := tmp_path / "image", symlinks=True)
    (host := tmp_path / "host").mkdir()
    (packages,) = image.glob("lib/python*/site-packages")
    for file in (packages / "numpy.py", host / "numpy.py", host / "mine.py"):
        file.write_text(f"print({file.parent.name!r})")
    path = f"{image / 'bin'}{os.pathsep}{os.environ['PATH']}"

    def imported():
        command = (image / "bin" / "python", "-c", "import numpy, mine")
        return launch(*command, env={"PYTHONPATH": str(host)}, cwd=tmp_path).stdout.split()

    assert imported() == ["host", "host"]
    launch("sh", "-c", step, env={"PATH": path})
    assert imported() == ["site-packages", "host"]

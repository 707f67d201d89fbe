"""Meshes that are cut along every axis, and built by all the ranks."""

import contextlib
import json
import sys
import textwrap

import numpy as np
import pytest
from conftest import UNCHECKED

import femcache
from femcache.mesh.blocks import cut
from meshes import MESHES, galerkin, shaken_file

SHORT = UNCHECKED | {"output.snapshots": 3, "solver.coarse_start": False}

pytestmark = pytest.mark.filterwarnings("ignore:.*(too coarse|oscillates)")


def cells(*counts):
    axes = ("channel", "popularity", "storage")[3 - len(counts) :]
    return {f"states.{axis}.cells": count for axis, count in zip(axes, counts, strict=True)}


QUIET = {"states.channel.volatility": 0.0, "states.popularity.volatility": 0.0}
EVERY_WAY = cells(6, 7, 15)
# Each has fewer storage cells than the most ranks, and so must be cut along other axes too.
LATTICES = {
    "noise on every axis": ("lq-3d", EVERY_WAY),
    "a short storage axis": ("lq-3d", cells(9, 11, 6)),
    "stiff, on a short axis": ("pricing-2d", cells(40, 5) | {"states.popularity.volatility": 0.4}),
    "stiff, on a long axis": ("pricing-2d", cells(110, 3) | {"states.popularity.volatility": 0.1}),
    "no noise": ("fran-3d", EVERY_WAY | QUIET | {"solver.history": "recompute"}),
    "a mixture at a wall": ("udcn-2d", cells(24, 6) | {"time.horizon": 4.0}),
    "graded": ("udcn-2d", cells(24, 7) | {"states.popularity.grading.adaptive": True}),
    "PETSc's solvers": ("lq-3d", EVERY_WAY | {"solver.petsc": "-ksp_type gmres"}),
    "stationary": ("lq-3d", EVERY_WAY | {"time.stationary": True}),
    "idle ranks": ("pricing-1d", cells(3)),
    "four axes": ("harvesting", cells(5, 6, 4) | {"states.battery.cells": 4}),
    "switching": ("flash-crowd", cells(12)),
}
NARROW = {"states.storage.initial": {"mean": 0.5, "std": 0.01}}
BRIEF = {"time.horizon": 0.25}  # a long iteration magnifies rounding up to its own tolerance
ELEMENTS = {
    "a box": ("lq-3d", galerkin(2, 6, 4, 3) | {"solver.history": "recompute"}),
    "a split box": ("pricing-2d", galerkin(3, 8, 8) | {"mesh.simplices": True} | NARROW | BRIEF),
    "refined tetrahedra": ("lq-3d", galerkin(1) | {"mesh.file": "tetra.msh", "mesh.refine": 2}),
    "refined hexahedra": (
        "lq-3d",
        galerkin(1) | {"mesh.file": "hexahedron.msh", "mesh.refine": 2} | NARROW,
    ),
    "a stationary game": ("lq-2d", galerkin(2, "square.msh") | {"time.stationary": True}),
}
CASES = LATTICES | ELEMENTS
QUICK = {2: ["noise on every axis", "stiff, on a long axis", "idle ranks", "a split box"]}
# On more ranks than cores, every message takes milliseconds.
SLOW = {
    2: CASES,
    3: CASES,
    8: [*LATTICES, "a box"],
    16: ["noise on every axis", "a short storage axis", "four axes", "a box"],
}


def script(folder, text):
    (path := folder / "script.py").write_text(textwrap.dedent(text))
    return sys.executable, path


@pytest.fixture(scope="module")
def solved(launch, tmp_path_factory):
    """The results of some cases on so many ranks, from one job."""
    folder = tmp_path_factory.mktemp("ranks")
    for shape in ("tetra", "hexahedron"):
        shaken_file(folder, shape, (2, 2, 3))

    def results(ranks, names):
        program = f"""
            import femcache
            for name in {list(names)!r}:
                case, keys = {CASES!r}[name]
                femcache.solve(case, f"{{name}} {ranks}", overrides={SHORT!r} | keys, resume=True)
        """
        if ranks > 1:
            launch(*script(folder, program), ranks=ranks, cwd=folder, timeout=3000)
        else:
            with contextlib.chdir(folder):
                exec(textwrap.dedent(program), {})
        return {name: folder / f"{name} {ranks}" for name in names}

    return results


def assert_agree(one, many, within):
    first, second = (json.loads((each / "summary.json").read_text()) for each in (one, many))
    assert first["converged"] and second["mass_error"] < 1e-9
    for key, figure in first.items():
        if key in ("cost", "exploitability") or key.endswith(("_mean", "_final")):
            assert second[key] == pytest.approx(figure, rel=within, abs=within), (one.name, key)
    files = sorted(path.relative_to(one) for path in one.rglob("*.[nb][pi][yn]"))
    assert files == sorted(path.relative_to(many) for path in many.rglob("*.[nb][pi][yn]"))
    for file in files:
        if file.suffix == ".bin" or file.stem in ("points", "cells", "elements"):
            assert (one / file).read_bytes() == (many / file).read_bytes(), (one.name, file)
        elif file.stem != "aggregates":
            wanted, found = np.load(one / file), np.load(many / file)
            assert np.abs(found - wanted).max() <= 10 * within * np.abs(wanted).max(), one / file


@pytest.mark.parametrize("ranks", [8, 16])
def test_some_cases_are_cut_along_every_axis(ranks):
    assert min(cut(tuple(count + 1 for count in EVERY_WAY.values()), ranks).parts) == 2


@pytest.mark.parametrize(
    ("ranks", "names"),
    [
        *QUICK.items(),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in SLOW.items()),
    ],
)
def test_ranks_agree(solved, ranks, names):
    one, many = solved(1, names), solved(ranks, names)
    for name in names:
        assert_agree(one[name], many[name], 1e-9 if name in LATTICES else 1e-7)
        assert name != "a mixture at a wall" or (one[name] / "mixtures.npy").exists()


@pytest.mark.parametrize(
    "name", ["noise on every axis", pytest.param("a split box", marks=pytest.mark.slow)]
)
def test_a_checkpoint_resumes_on_other_ranks(solved, launch, tmp_path, name):
    case, keys = CASES[name]
    program = f"""
        import femcache, sys
        from femcache.runs import content
        from femcache.support.errors import Stopped

        def save(path, digest, search, save=content.save_checkpoint):
            save(path, digest, search)
            content.Job.poll = poll if len(search.history) == 2 else content.Job.poll

        def poll(job, comm=None, original=content.Job.poll):
            original(job._replace(stopping=lambda: True), comm)

        content.save_checkpoint = save
        femcache.solve({case!r}, "out", overrides={SHORT | keys!r})
    """
    launch(*script(tmp_path, program), ranks=3, cwd=tmp_path, code=143)
    assert not list((tmp_path / "out").glob(".staging*"))
    resumed = femcache.solve(case, tmp_path / "out", overrides=SHORT | keys, resume=True)
    assert resumed.summary["ranks"] == 1
    assert_agree(solved(1, [name])[name], tmp_path / "out", 1e-9 if name in LATTICES else 1e-7)


@pytest.mark.slow
def test_the_mesh_for_an_accuracy_and_the_checks_do_not_depend_on_the_ranks(cli, tmp_path):
    keys = ("--set=solver.accuracy=2e-3", "--set=output.snapshots=2", "--json")
    one, many = (
        json.loads(cli("solve", "pricing-2d", "-o", tmp_path / str(n), *keys, ranks=n).stdout)
        for n in (1, 3)
    )
    for key in ("popularity_cells", "storage_cells", "cost", "cost_error", "largest_eigenvalue"):
        assert many[key] == pytest.approx(one[key], rel=1e-6)


@pytest.mark.slow
def test_no_rank_makes_or_pickles_much_of_a_mesh(launch, tmp_path):
    """Twelve coarse cells become 49,152. NumPy's allocations are traced, and MPI's pickles."""
    program = f"""
        import json, pickle, tracemalloc, femcache
        from mpi4py import MPI
        from femcache.mesh.building import element_mesh
        from femcache.case.problem import axes_of
        from femcache.runs.adapter import grid_of

        sizes = [0]
        def dumps(item, *protocol):
            sizes.append(len(text := pickle.dumps(item)))
            return text

        MPI.pickle.__init__(dumps, pickle.loads)
        keys = {{"mesh.file": {shaken_file(tmp_path, "tetra", (1, 1, 2))!r}, "mesh.refine": 4}}
        case = femcache.read_case("lq-3d", keys)
        element_mesh(grid_of(case.updated({{"mesh.refine": 0}})), axes_of(case.states), 2)
        tracemalloc.start()
        element_mesh(grid_of(case), axes_of(case.states), 2, comm=MPI.COMM_WORLD)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        for keys in ({cells(200, 15)!r}, {galerkin(1, 8, 400)!r}):
            keys |= {SHORT | {"solver.max_iterations": 1}!r}
            femcache.solve("udcn-2d", overrides=keys) if MPI.COMM_WORLD.size > 1 else None
        if rows := MPI.COMM_WORLD.gather((peak, max(sizes))):
            print(json.dumps(rows))
    """
    (alone,), shared = (
        json.loads(launch(*script(tmp_path, program), ranks=ranks).stdout) for ranks in (1, 3)
    )
    assert max(peak for peak, _ in shared) < 1.3 * alone[0] / 3
    # The axis of 401 vertices is stored in the manifest. A field would take 22 kB or more.
    assert 0 < max(size for _, size in shared) < 10_000


@pytest.mark.slow
def test_a_dry_run_cuts_a_hundred_million_unknowns_for_a_thousand_ranks(cli):
    def size(keys, ranks=1024):
        options = (f"--set={key}={value}" for key, value in keys.items())
        done = cli("solve", "lq-3d", *options, "--dry-run", "--ranks", ranks, "--json")
        return json.loads(done.stdout)

    lattice = size(cells(464, 464, 464))
    assert lattice["decomposition"] == "16 × 16 × 4 blocks along channel, popularity, storage"
    assert lattice["owned_per_rank"] == 30 * 30 * 117 and lattice["idle_ranks"] == 0
    assert lattice["ghosts_per_rank"] == 4 * (30 * 30 + 2 * 30 * 117) < lattice["owned_per_rank"]
    for keys in (galerkin(2, 232, 232, 232), galerkin(1, str(MESHES / "cube.msh"))):
        found = size(keys | ({"mesh.refine": 7} if "mesh.file" in keys else {}), 2048)
        assert found["unknowns"] > 1e8
        assert found["error_estimate"].endswith(f"of up to {found['unknowns']:,} unknowns")

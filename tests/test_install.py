"""femcache outside its checkout, and without its solver."""

import csv
import json
import re
import shutil
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from conftest import ROOT
from packaging.requirements import Requirement

STORED = ROOT / "tests" / "results" / "format-1" / "content"
LOCK = ROOT / "environment.lock"
CONDA_NAMES = {"matplotlib": "matplotlib-base", "backports-zstd": "backports.zstd"}

WITHOUT_SOLVER = """
import re
import sys
import tomllib
from pathlib import Path
sys.modules.update(dict.fromkeys(["dolfinx", "petsc4py", "mpi4py", "ufl", "basix"]))
from femcache.cli import main
main()
"""


def assert_works_without_solver(femcache, folder):
    shutil.copytree(STORED, folder / "stored")
    femcache("report", "stored")
    assert (folder / "stored" / "report.html").exists()
    assert json.loads(femcache("demand", "sample:zipf", "--json").stdout)["requests"] > 0
    assert "nash" in json.loads(femcache("tiers", "tiers-paper", "--json").stdout)["designs"]
    assert json.loads(femcache("play", "stored", "--nodes", 50, "--json").stdout)["cost_stderr"] > 0
    assert "[wheels]" in femcache("solve", "lq-1d", "-o", "out", code=2).stderr


@pytest.mark.slow
def test_without_the_solver(launch, tmp_path):
    def femcache(*arguments, **options):
        return launch(sys.executable, "-c", WITHOUT_SOLVER, *arguments, cwd=tmp_path, **options)

    assert_works_without_solver(femcache, tmp_path)


def test_an_mpi_library_that_cannot_be_loaded_is_explained(launch, tmp_path):
    # A site's mpi4py and the wheel's fail at the same import, each with its own error.
    (tmp_path / "mpi4py").mkdir()
    (tmp_path / "mpi4py" / "__init__.py").write_text("rc = dict")
    (tmp_path / "mpi4py" / "MPI.py").write_text("raise RuntimeError('cannot load MPI library')")
    broken = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path)}, "code": 2}
    assert "site's MPI module" in launch("femcache", "solve", "lq-1d", "-o", "a", **broken).stderr


def test_help_imports_nothing_heavy(launch):
    imports = launch(sys.executable, "-X", "importtime", "-m", "femcache", "--help").stderr
    modules = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "typer" in modules and not modules & {"numpy", "pydantic", "matplotlib", "mpi4py"}


def test_the_lock_and_environment_yml_have_all_that_the_package_requires():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    pins = {pin["name"]: pin for pin in csv.DictReader(LOCK.read_text().splitlines())}
    for wanted in map(Requirement, project["dependencies"] + extras["parquet"] + extras["xarray"]):
        name = CONDA_NAMES.get(wanted.name, wanted.name)
        assert f"{name}{wanted.specifier}" in listed
        assert pins[name]["channel"] == "conda-forge" and pins[name]["version"] in wanted.specifier
    assert {"fenics-dolfinx", "petsc", "mpich", "gcc"} <= pins.keys()


def test_the_lock_names_each_file_and_suits_any_host():
    for pin in csv.DictReader(LOCK.read_text().splitlines()):
        assert pin["version"] and pin["build"] and re.fullmatch("[0-9a-f]{64}", pin["sha256"])
    assert not re.search("/|microarch|cuda", LOCK.read_text())


def test_run_leaves_an_environment_that_it_did_not_make(launch, tmp_path):
    for name in ("run", "environment.lock", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (mine := tmp_path / ".venv" / "mine").mkdir(parents=True)
    assert "Move it away" in launch(tmp_path / "run", "true", code=2).stderr and mine.exists()


@pytest.mark.slow
def test_a_fresh_clone_solves_with_no_compiler_of_the_systems(launch, tmp_path):
    """It installs what is committed."""
    launch("git", "clone", "--quiet", ROOT, clone := tmp_path / "clone")
    (programs := tmp_path / "bin").mkdir()
    for name in ("bash", "sh", "env", "cat", "cksum", "dirname", "mkdir", "rm", "uname"):
        (programs / name).symlink_to(shutil.which(name))
    (programs / "python3").symlink_to(Path(sys.executable).resolve())
    bare = {"PATH": str(programs), "FEMCACHE_CACHE": str(tmp_path / "cache")}
    main_job = ("mpirun", "-n", 2, "femcache", "solve", "youtube-music", "-o", "out", "--json")
    done = launch(clone / "run", *main_job, cwd=tmp_path, env=bare, timeout=1800)
    assert json.loads(done.stdout)["converged"] and any(tmp_path.glob("cache/libraries/*/*.so"))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installs_in_a_clean_environment(launch, tmp_path, source):
    """The git URL installs what is committed. Both download their dependencies."""
    launch(sys.executable, "-m", "venv", tmp_path / "env")
    programs = tmp_path / "env" / "bin"

    def run(program, *arguments, **options):
        environment = {
            "PATH": f"{programs}:/usr/bin:/bin",
            "FEMCACHE_CACHE": str(tmp_path / "cache"),
        }
        return launch(program, *arguments, cwd=tmp_path, env=environment, timeout=900, **options)

    url = f"git+file://localhost{ROOT}"  # older pips insist on a host
    if source == "wheel":
        run("pip", "wheel", "--no-deps", ROOT)
        url = next(tmp_path.glob("femcache-*.whl")).as_uri()
    run("pip", "install", f"femcache @ {url}")
    assert_works_without_solver(lambda *a, **options: run("femcache", *a, **options), tmp_path)

    run("pip", "install", f"femcache[wheels] @ {url}")
    (tmp_path / "case.toml").write_text(run("femcache", "example", "youtube-music").stdout)
    summary = json.loads(
        run("femcache", "solve", "case.toml", "-o", "out", "--json", ranks=2).stdout
    )
    assert summary["converged"] and summary["ranks"] == 2
    run("femcache", "report", "out")
    assert (tmp_path / "out" / "report.html").exists()

"""Checks of an installation. Each returns what it found, or raises `InputError` with the fix."""

import importlib.metadata
import itertools
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from femcache.runs import transport
from femcache.support import launcher, native
from femcache.support.compiler_cache import cache_folder
from femcache.support.errors import FemcacheWarning, InputError

_KINDS = ("forms", "kernels", "libraries")
_BIN = Path(sys.executable).parent
_COUNT_RANKS = "from femcache.runs.transport import exchange; print(exchange())"


def check_python() -> str:
    packages = ("femcache", "numpy", "scipy", "numba")
    found = [f"{name} {importlib.metadata.version(name)}" for name in packages]
    return ", ".join([f"Python {platform.python_version()}", *found])


def check_solver() -> str:
    launcher.world()
    from femcache.solver.compat import require_supported, versions

    require_supported()
    found = versions()
    return f"DOLFINx {found['dolfinx']}, PETSc {found['petsc']}, {found['mpi']}"


def check_launcher() -> str:
    if (ranks := transport.exchange()) > 1:
        return f"this job's {ranks} ranks exchange messages"
    program = shutil.which("mpirun")
    if program is None:
        raise InputError(f"no mpirun is on PATH. Add that of your MPI, often in {_BIN}.")
    done = _run([program, "-n", "2", sys.executable, "-c", _COUNT_RANKS])
    if transport.FIX in done.stderr:
        raise InputError(f"the two ranks of {program} cannot exchange messages. {transport.FIX}")
    if done.stdout.count("2") != 2 or done.returncode:
        raise InputError(
            f"{program} does not start two ranks that see each other. Put the mpirun of the MPI "
            f"that mpi4py was built with first on PATH. It is often in {_BIN}."
        )
    return f"{program} starts two ranks, which exchange messages"


def check_compiler() -> str:
    compiler = native.compiler()
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.c")
        source.write_text("#include <Python.h>\n#include <math.h>\n")
        include = sysconfig.get_path("include")
        done = _run([*compiler, "-I", include, "-c", str(source), "-o", f"{source}.o"])
    if done.returncode:
        raise InputError(
            f"{compiler[0]} cannot compile a Python extension ({done.stderr.strip()[-200:]}). "
            "Activate your conda environment, or install a C compiler and the headers: on Debian, "
            "gcc libc6-dev python3-dev."
        )
    return f"{compiler[0]} finds the headers of libc and Python"


def check_caches() -> str:
    folder = cache_folder()
    forms, *others = (len(list(folder.glob(f"{kind}/[!.]*/sizes.json"))) for kind in _KINDS)
    return f"{folder} is writable, with {forms} compiled forms and {sum(others)} kernels"


def compile_everything() -> str:
    """Fill the caches. Each rank solves alone: its host may have a cache of its own."""
    launcher.world()
    from mpi4py import MPI

    from femcache.runs.api import solve

    unchecked = {"solver.estimate_error": False, "solver.check_stability": False}
    with warnings.catch_warnings(action="ignore", category=FemcacheWarning):
        for example, overrides in _tiny_cases():
            solve(example, overrides=overrides | unchecked, comm=MPI.COMM_SELF)
    return "the built-in models' kernels, and every form but those of degree 3, are compiled"


def _tiny_cases() -> Iterator[tuple[str, dict[str, Any]]]:
    """An example with its overrides, for each form and kernel."""
    cells = [f"states.{axis}.cells" for axis in ("storage", "popularity", "channel")]
    for name, dimension in (("fran", 1), ("fran", 2), ("fran", 3), ("udcn", 1)):
        keys: dict[str, Any] = dict.fromkeys(cells[:dimension], 4)
        for history in ("double", "single"):
            yield f"{name}-{dimension}d", keys | {"solver.history": history}
    yield "flash-crowd", {cells[0]: 4}  # for the sweeps that all agents share
    # Galerkin's forms depend on the cell and the degree, and not on the model.
    shapes = [(1, False), (2, False), (2, True), (3, False), (3, True)]
    for (dimension, simplices), degree in itertools.product(shapes, (1, 2)):
        keys = dict(zip(cells[:dimension], (4, 2, 2), strict=False))
        keys |= {"solver.method": "galerkin", "solver.degree": degree, "mesh.simplices": simplices}
        keys |= {"solver.coarse_start": False, "solver.max_iterations": 1, "output.snapshots": 2}
        yield f"lq-{dimension}d", keys


CHECKS: dict[str, Callable[[], str]] = {
    "python": check_python,
    "launcher": check_launcher,  # the first to start MPI, as it has a time limit
    "solver": check_solver,
    "compiler": check_compiler,
    "caches": check_caches,
}


def findings(fill_caches: bool) -> Iterator[tuple[str, bool, str]]:
    """The name of each check, whether it passed on every rank, and what it found."""
    checks = list(CHECKS.items())
    if fill_caches:
        checks.insert(-1, ("compile", compile_everything))
    comm = None
    for name, check in checks:
        try:
            passed, detail = True, check()
        except InputError as error:
            passed, detail = False, str(error)
        if name == "launcher" and passed:
            comm = launcher.world()
        if comm is not None and comm.size > 1:
            failures = comm.allgather(None if passed else f"on {platform.node()}: {detail}")
            passed, detail = not any(failures), next(filter(None, failures), detail)
        yield name, passed, detail


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        # Python's copy of the environment lacks what MPI_Init adds, which would mislead a launcher.
        return subprocess.run(
            command,
            capture_output=True,
            text=True,
            timeout=60,
            env=os.environ,
            stdin=subprocess.DEVNULL,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))

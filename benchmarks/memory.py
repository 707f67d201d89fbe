"""Peak memory beside its estimate: ./run python benchmarks/memory.py [--ranks N] [NAME ...]

Each solve is a job of its own. Its ranks first solve the same case on a tiny mesh, and what they
then hold counts as the interpreter. The constants of solver/footprint.py are fitted to this.
"""

import argparse
import json
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

from timing import PLAIN, cells, on_file, output_of, publish

import femcache

SHORT = PLAIN | {"solver.max_iterations": 1, "output.snapshots": 5}
"""One iteration reaches the peak."""
RECOMPUTE = {"solver.history": "recompute", "output.snapshots": 21}


def galerkin(degree: int, mesh: str | None = None, refine: int = 0) -> dict[str, Any]:
    keys = on_file(mesh, refine, degree) if mesh else {"solver.method": "galerkin"}
    return keys | {"solver.degree": degree, "time.horizon": 0.1}


CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "lattice": ("fran-3d", cells(96, 96, 128)),
    "lattice, recompute": ("pricing-3d", cells(128, 128, 128) | RECOMPUTE),
    "lattice, social": ("lq-3d", cells(96, 96, 96) | RECOMPUTE | {"game.objective": "social"}),
    "lattice, stationary": ("lq-3d", cells(56, 56, 96) | {"time.stationary": True}),
    "lattice, agent": ("harvesting", cells(20, 20, 32) | {"states.battery.cells": 32}),
    "triangles, degree 1": ("lq-2d", galerkin(1, "square.msh", 4)),
    "triangles, degree 2": ("lq-2d", galerkin(2, "square.msh", 3)),
    "triangles, degree 3": ("lq-2d", galerkin(3, "square.msh", 2)),
    "quadrilaterals, degree 1": ("pricing-2d", galerkin(1) | cells(640, 96)),
    "quadrilaterals, degree 2": ("lq-2d", galerkin(2) | cells(320, 48)),
    "quadrilaterals, degree 3": ("fran-2d", galerkin(3) | cells(200, 32)),
    "quadrilaterals, an agent": ("delivery", galerkin(2) | {"states.channel.cells": 160}),
    "tetrahedra, degree 1": ("lq-3d", galerkin(1) | cells(32, 32, 40) | {"mesh.simplices": True}),
    "tetrahedra, degree 2": ("lq-3d", galerkin(2, "cube.msh", 2)),
    "tetrahedra, degree 3": ("lq-3d", galerkin(3, "cube.msh", 1)),
    "hexahedra, degree 1": ("pricing-3d", galerkin(1) | cells(36, 36, 40)),
    "hexahedra, degree 2": ("lq-3d", galerkin(2) | cells(16, 16, 20)),
    "hexahedra, degree 3": ("lq-3d", galerkin(3) | cells(8, 8, 10)),
}


def status(name: str) -> int:
    """One of the kernel's figures for this process, in bytes."""
    found = re.search(rf"{name}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return 1024 * int(found[1])


def measure(case: str, keys: dict[str, Any], folder: str) -> None:
    """On every rank of a job. The first prints their interpreters and their peaks beyond."""
    from mpi4py import MPI

    keys = SHORT | keys
    meshed = femcache.read_case(case).states.meshed
    tiny = {f"states.{name}.cells": 2 for name in meshed} | {"solver.history": "single"}
    tiny |= (
        {"mesh.file": None, "mesh.refine": 0, "mesh.simplices": True} if "mesh.file" in keys else {}
    )
    femcache.solve(case, overrides=keys | tiny, comm=MPI.COMM_SELF)
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = status("VmRSS")
    femcache.solve(case, folder, overrides=keys)
    if rows := MPI.COMM_WORLD.gather((before, status("VmHWM") - before)):
        print(json.dumps(rows))


def row(name: str, ranks: int) -> tuple[object, ...]:
    case, keys = CASES[name]
    launcher = ("mpirun", "-n", ranks, sys.executable, __file__)
    with tempfile.TemporaryDirectory() as folder:
        rows = json.loads(output_of(*launcher, "--measure", case, json.dumps(keys), folder))
    interpreters, peaks = zip(*rows, strict=True)
    options = [f"--set={key}={json.dumps(value)}" for key, value in (SHORT | keys).items()]
    size = json.loads(
        output_of("femcache", "solve", case, *options, "--dry-run", "--ranks", ranks, "--json")
    )
    whole = sum(interpreters) + sum(peaks)
    return (
        name,
        size["unknowns"],
        size["steps"],
        round(sum(peaks) / size["unknowns"]),
        f"{max(peaks) * ranks / sum(peaks):.2f}",
        f"{size['memory_gb'] * 1e9 / whole:.2f}",
        f"{(size['memory_gb'] * 1e9 - sum(interpreters)) / ranks / max(peaks):.2f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="beginnings of the cases' names; all by default")
    parser.add_argument("--ranks", type=int, default=8)
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        case, keys, folder = options.measure
        measure(case, json.loads(keys), folder)
        return
    rows = []
    for name in CASES:
        if name.startswith(tuple(options.names or [""])):
            rows.append(row(name, options.ranks))
            print(*rows[-1], file=sys.stderr, flush=True)
    header = ("solve", "unknowns", "steps", "bytes for each", "fullest rank over the mean")
    header += ("estimate over the peak", "the same, beyond the interpreter")
    publish("memory", header, rows, partly=True)


if __name__ == "__main__":
    main()

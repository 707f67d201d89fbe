"""The solver's speed, memory and scaling: ./run python benchmarks/solver.py [SECTION ...]

Every solve is a whole process with default settings and warm caches. Times are medians. Compare
ratios within one run, and not seconds between machines.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from femcache.cli.common import print_table

HERE = Path(__file__).parent
EXACT_COSTS = json.loads((HERE.parent / "tests" / "fem" / "reference.json").read_text())
AXES = ("channel", "popularity", "storage")

type Run = dict[str, Any]


def solve_once(case: str, cells: tuple[int, ...], ranks: int) -> Run:
    """A solve's summary, with the process's wall time and the peak memory of all its ranks."""
    axes = AXES[3 - len(cells) :]
    settings = [f"--set=states.{axis}.cells={n}" for axis, n in zip(axes, cells, strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        command = ["mpirun", "-n", str(ranks), "femcache", "solve", case, "-o", folder, *settings]
        began, peak = time.perf_counter(), 0
        job = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while job.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in job.children(recursive=True)))
                job.wait(0.1)
        wall = time.perf_counter() - began
        summary = json.loads(Path(folder, "summary.json").read_text())
    if not summary["converged"]:
        sys.exit(f"{case} on {cells} cells did not converge")
    return summary | {"wall": wall, "memory": peak}


def solve(case: str, repeats: int, cells: tuple[int, ...] = (), ranks: int = 1) -> Run:
    runs = [solve_once(case, cells, ranks) for _ in range(repeats)]
    medians = {key: statistics.median(run[key] for run in runs) for key in ("wall", "seconds")}
    run = runs[0] | medians | {"memory": max(run["memory"] for run in runs)}
    return run | {"unit": run["wall"] * ranks / (run["nodes"] * run["steps"])}


def output_of(*command: object) -> str:
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stdout


def speed(repeats: int) -> None:
    """The 3-D examples on one rank, beside the textbook step."""
    estimate, per_node = map(float, output_of(sys.executable, HERE / "textbook.py").split())
    print(f"textbook step: {per_node * 1e9:.0f} ns a node, so {estimate:.0f} s an equilibrium")
    runs = {name: solve(f"{name}-3d", repeats) for name in ("fran", "udcn", "pricing", "lq")}
    print_table(
        ("case", "seconds", "textbook / this", "iterations", "peak MB"),
        (
            (
                name,
                f"{r['wall']:.2f}",
                round(estimate / r["wall"]),
                r["iterations"],
                r["memory"] // 10**6,
            )
            for name, r in runs.items()
        ),
    )


def accuracy(repeats: int) -> None:
    """Time against the error of the cost on lq; * marks the first mesh within 0.1%."""
    rows = []
    for dimension in (1, 2, 3):
        name, marked = f"lq-{dimension}d", False
        for storage in (48, 72, 96, 144):
            cells = (*[storage // 3] * (dimension - 1), storage)
            run = solve(name, repeats, cells)
            error = abs(run["cost"] / EXACT_COSTS[name]["cost"] - 1)
            first, marked = error <= 1e-3 and not marked, marked or error <= 1e-3
            times = (f"{run[key]:.2f}" for key in ("wall", "seconds"))
            rows.append((name, "×".join(map(str, cells)), f"{error:.1e}", *times, "*" * first))
    print_table(("case", "cells", "error", "process s", "solve s", ""), rows)


def scaling(repeats: int) -> None:
    """Strong and weak scaling of fran. A unit is a rank's wall time over nodes × steps."""
    layouts = [((32, 32, 96), 1), ((32, 32, 96), 2), ((32, 65, 96), 2)]
    layouts += [((64, 64, 256), 1), ((64, 64, 256), 2)]
    runs = [solve("fran-3d", repeats, cells, ranks) for cells, ranks in layouts]
    print_table(
        ("nodes", "ranks", "steps", "iterations", "seconds", "ns a unit", "peak GB"),
        (
            (
                *(run[key] for key in ("nodes", "ranks", "steps", "iterations")),
                *(f"{x:.2f}" for x in (run["wall"], run["unit"] * 1e9, run["memory"] / 1e9)),
            )
            for run in runs
        ),
    )
    small, small_two, doubled, large, large_two = runs
    print(
        f"strong, small mesh: two ranks are {small['wall'] / small_two['wall']:.2f} times as fast"
    )
    print(
        f"strong, large mesh: two ranks are {large['wall'] / large_two['wall']:.2f} times as fast"
    )
    print(f"weak: twice the nodes on two ranks run at {small['wall'] / doubled['wall']:.0%}")
    print(f"a unit costs {large['unit'] / small['unit']:.2f} times as much on the large mesh")


def messages(_: int) -> None:
    """What a rank sends to one neighbour for each time step of an iteration, over both sweeps."""
    count = ("mpirun", "-n", 2, sys.executable, HERE / "messages.py")
    print_table(
        ("case", "halos", "bytes", "µs each", "PETSc messages", "bytes", "reductions"),
        ((name, *json.loads(output_of(*count, name))) for name in ("fran-3d", "pricing-3d")),
    )


SECTIONS: dict[str, Callable[[int], None]] = {
    section.__name__: section for section in (speed, accuracy, scaling, messages)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", choices=list(SECTIONS), help="all by default")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    output_of("femcache", "doctor", "--compile")
    for name in options.sections or SECTIONS:
        print(f"\n{SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name](options.repeats)

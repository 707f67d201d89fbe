"""What the benchmarks share: timing whole processes of `femcache solve`, and giving tables."""

import argparse
import csv
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from femcache import print_table

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "docs" / "validation" / "data"
REFERENCE = json.loads((ROOT / "tests" / "solver" / "reference.json").read_text())

PLAIN = {"solver.estimate_error": False, "solver.check_stability": False}

type Run = dict[str, Any]


def on_file(name: str, refine: int, degree: int = 1) -> dict[str, Any]:
    """The keys for one of the packaged meshes, without the checks."""
    mesh = {"mesh.file": str(ROOT / "meshes" / name), "mesh.refine": refine}
    return PLAIN | mesh | {"solver.degree": degree}


def cells(*counts: int) -> dict[str, int]:
    """The keys for so many cells along the last axes."""
    axes = ("channel", "popularity", "storage")[3 - len(counts) :]
    return {f"states.{axis}.cells": count for axis, count in zip(axes, counts, strict=True)}


def solve(case: str, *arguments: Any, **options: Any) -> Run:
    """As `run_case`, with the true error of the cost."""
    run = run_case(case, *arguments, **options)
    return run | {"error": abs(run["cost"] / REFERENCE[case]["cost"] - 1)}


def run_case(case: str, repeats: int, settings: Mapping[str, Any], ranks: int = 1) -> Run:
    """A solve's summary, with its median wall time and its ranks' peak memory."""
    runs = [_solve_once(case, settings, ranks) for _ in range(repeats)]
    medians = {key: statistics.median(run[key] for run in runs) for key in ("wall", "seconds")}
    return runs[0] | medians | {"memory": max(run["memory"] for run in runs)}


def _solve_once(case: str, settings: Mapping[str, Any], ranks: int) -> Run:
    options = [f"--set={key}={json.dumps(value)}" for key, value in settings.items()]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with tempfile.TemporaryDirectory() as folder:
        command = ["mpirun", "-n", str(ranks), "femcache", "solve", case, "-o", folder, *options]
        began, peak = time.perf_counter(), 0
        job = psutil.Popen(command, **quiet)
        tasks: list[psutil.Process] = []
        while job.poll() is None:
            with suppress(psutil.Error):
                # Searching all processes takes a core's time from the ranks, so it ends early.
                if time.perf_counter() < began + 2:
                    tasks = job.children(recursive=True)
                peak = max(peak, sum(task.memory_info().rss for task in tasks))
            with suppress(psutil.TimeoutExpired):
                job.wait(0.1)
        wall = time.perf_counter() - began
        if job.returncode:
            sys.exit(f"exit {job.returncode} from: {' '.join(command)}")
        return json.loads(Path(folder, "summary.json").read_text()) | {"wall": wall, "memory": peak}


def output_of(*command: object) -> str:
    done = subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True)
    return done.stdout


def publish(
    name: str, header: Sequence[str], rows: Iterable[Sequence[object]], partly: bool = False
) -> None:
    """Print a table of the validation report. With FEMCACHE_RECORD=1, also write its data file.

    Args:
        partly: Keep the file's rows whose first cell is that of none of these.
    """
    lines = [["" if cell is None else str(cell) for cell in row] for row in rows]
    print_table(header, lines)
    if os.environ.get("FEMCACHE_RECORD") != "1":
        return
    path = DATA / f"{name}.csv"
    if partly:
        _, *old = csv.reader(path.read_text(encoding="utf-8").splitlines())
        merged = _by_first_cell(old) | _by_first_cell(lines)
        lines = [line for group in merged.values() for line in group]
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *lines])


def _by_first_cell(lines: list[list[str]]) -> dict[str, list[list[str]]]:
    return {first: [line for line in lines if line[0] == first] for first, *_ in lines}


def main(description: str | None, *sections: Callable[[int], None]) -> None:
    """Run the sections that the command line names, with warm caches."""
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", choices=list(named), help="all by default")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    output_of("femcache", "doctor", "--compile")
    for name in options.sections or named:
        print(f"\n{named[name].__doc__}", flush=True)
        named[name](options.repeats)

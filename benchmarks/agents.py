"""Games that are stated as agents: their time beside a model's, and their accuracy."""

import json
import os
import runpy
import tempfile
import time
import warnings
from pathlib import Path

import tomli_w
from timing import PLAIN, ROOT, main, publish, run_case

import femcache

REFERENCE = json.loads((ROOT / "tests" / "agents" / "reference.json").read_text())


def write_restated(example: str, folder: str) -> str:
    """A case file with a packaged model's game as an agent's."""
    source = ROOT / "tests" / "agents" / "restated.py"
    case = runpy.run_path(str(source))["restated"](example)
    case["model"] = {"name": f"{source}:Restated", "tables": case["model"].tables}
    (path := Path(folder, "restated.toml")).write_text(tomli_w.dumps(case))
    return str(path)


def speed(repeats: int) -> None:
    """Whole processes on one rank, over that of the packaged fran-3d, and their peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        cases = ["fran-3d", write_restated("fran-3d", folder), "harvesting"]
        for case in cases:  # which compiles their kernels
            run_case(case, 1, PLAIN | {"solver.tolerance": 0.5})
        plain, checked = ([run_case(each, repeats, keys) for each in cases] for keys in (PLAIN, {}))
    rows = []
    for k, name in enumerate(("fran-3d, restated as an agent", "harvesting"), 1):
        ratios = (f"{runs[k]['wall'] / runs[0]['wall']:.1f}" for runs in (plain, checked))
        rows.append((name, *ratios, f"{checked[k]['memory'] / 1e9:.2f}"))
    publish("agent-speed", ("agent", "time over that of fran-3d", "with the checks", "GB"), rows)


def small(_: int) -> None:
    """The first solve of a game that is not yet compiled, and the processor time of a second."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        os.environ["FEMCACHE_CACHE"] = cache
        femcache.solve("day-cycle")  # which compiles what all games share
        for case in ("flash-crowd", "freshness", "delivery", "fran-1d"):
            began = time.perf_counter()
            nodes = femcache.solve(case).summary["nodes"]
            first, began = time.perf_counter() - began, time.process_time()
            femcache.solve(case)
            second = time.process_time() - began
            rows.append((case, f"{nodes:,}", f"{first:.1f}", f"{second:.2f}"))
        del os.environ["FEMCACHE_CACHE"]
    publish("small-solves", ("case", "unknowns", "first solve, s", "second solve, s"), rows)


def fields(repeats: int) -> None:
    """The processor time of hotspot's iteration, over that with a mean in the density's place."""
    hotspot = runpy.run_path(str(ROOT / "tests" / "fields" / "cases" / "games.py"))["Hotspot"]
    averaged = type(
        "Averaged", (hotspot,), {"aggregates": lambda _, state, __: {"here": state.place}}
    )

    def iteration(kind: type, cells: int) -> float:
        states = {"place": {"range": [0, 1], "cells": cells}}
        case = femcache.read_case({"model": kind(), "time": {"horizon": 1.0}, "states": states})
        began, times = time.process_time(), []
        with warnings.catch_warnings(action="ignore"):
            for count in (1, 1, 6):  # the first compiles
                keys = {"solver.max_iterations": count, "solver.tolerance": 1e-300}
                femcache.solve(case, overrides=PLAIN | keys | {"solver.coarse_start": False})
                times.append(time.process_time() - began)
        return (times[2] - 2 * times[1] + times[0]) / 5

    rows = []
    for cells in (64, 256, 1024):
        field, mean = (
            min(iteration(x, cells) for _ in range(repeats)) for x in (hotspot, averaged)
        )
        rows.append((cells, f"{field / mean:.1f}"))
    publish("field-speed", ("cells", "time of an iteration, over that with a mean"), rows)


def accuracy(_: int) -> None:
    """With solver.accuracy = 1e-3: the cost's true and stated errors, and the worst mean's."""
    for name, wanted in REFERENCE.items():
        for method in ("lattice", "galerkin")[: 1 if name == "harvesting" else 2]:
            run = run_case(name, 1, {"solver.accuracy": 1e-3, "solver.method": method})
            means = max(abs(run[key] - wanted[key]) for key in wanted if "_mean" in key)
            errors = abs(run["cost"] / wanted["cost"] - 1), run["cost_error"], means
            print(name, method, *(f"{x:.1e}" for x in errors), f"{run['wall']:.0f} s", flush=True)


if __name__ == "__main__":
    main(__doc__, speed, small, fields, accuracy)

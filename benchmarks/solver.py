"""The solver's speed, memory and scaling: ./run python benchmarks/solver.py [SECTION ...]

Every solve is a whole process with warm caches. Times are medians. Compare ratios within one run,
and not seconds between machines.
"""

import json
import sys
import tempfile
from pathlib import Path

from timing import PLAIN, ROOT, Run, cells, main, output_of, solve

from femcache import print_table

HERE = ROOT / "benchmarks"
FIRST_RELEASE = "19199be"
MODELS = ("lq", "udcn", "pricing", "fran")
ACCURACIES = {"fran-3d": (1e-4, 5e-4)}  # the release does not reach 1e-4 on it either
LIMIT = 240  # seconds


def target(repeats: int, models: tuple[str, ...] = MODELS) -> None:
    """solver.accuracy on the 3-D examples, beside the first release on 64 × 64 × 192."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        output_of("git", "-C", ROOT, "archive", "-o", f"{folder}/code.tar", FIRST_RELEASE)
        output_of("tar", "-xf", f"{folder}/code.tar", "-C", folder)
        for name in (f"{model}-3d" for model in models):
            for history in ("single", "double"):  # which compiles its kernels
                solve(name, 1, cells(4, 4, 16) | {"solver.history": history}, code=Path(folder))
            then = solve(name, repeats, cells(64, 64, 192), code=Path(folder))
            for accuracy in ACCURACIES.get(name, (1e-4,)):
                rows.append((name, accuracy, *_beside(name, accuracy, repeats, then)))
                print(*rows[-1], file=sys.stderr, flush=True)
    header = ("case", "accuracy", "release's error", "release's seconds", "cells", "cost_error")
    print_table((*header, "true error", "seconds", "times as fast"), rows)


def _beside(name: str, accuracy: float, repeats: int, then: Run) -> tuple[str, ...]:
    release = f"{then['error']:.1e}", f"{then['wall']:.1f}"
    try:
        now = solve(name, repeats, {"solver.accuracy": accuracy}, limit=LIMIT)
    except TimeoutError:
        return *release, "", "", "", f"over {LIMIT}", f"under {then['wall'] / LIMIT:.2f}"
    chosen = " × ".join(str(now[key]) for key in now if key.endswith("_cells"))
    errors = (f"{now[key]:.1e}" for key in ("cost_error", "error"))
    return *release, chosen, *errors, f"{now['wall']:.1f}", f"{then['wall'] / now['wall']:.1f}"


def speed(repeats: int) -> None:
    """The 3-D examples on one rank, beside the textbook step."""
    estimate, per_node = map(float, output_of(sys.executable, HERE / "textbook.py").split())
    print(f"textbook step: {per_node * 1e9:.0f} ns a node, so {estimate:.0f} s an equilibrium")
    rows = []
    for name in (f"{model}-3d" for model in MODELS):
        run = solve(name, repeats, {})
        # Within one process the checks can be timed apart, free of the noise between runs.
        shares = json.loads(output_of(sys.executable, HERE / "checks.py", name))
        counts = (round(estimate / run["wall"]), run["iterations"], run["memory"] // 10**6)
        rows.append((name, f"{run['wall']:.2f}", *(f"{x:.1%}" for x in shares), *counts))
    header = ("case", "seconds", "cost_error adds", "stable adds")
    print_table((*header, "textbook / this", "iterations", "peak MB"), rows)


def variants(repeats: int) -> None:
    """fran-3d in each variant, beside its game over a horizon of 5."""
    settings = {
        "horizon 5": {"time.horizon": 5.0},
        "stationary": {"time.stationary": True},
        "horizon 5, discount 0.5": {"time.horizon": 5.0, "time.discount": 0.5},
        "stationary, discount 0.5": {"time.stationary": True, "time.discount": 0.5},
        "social, horizon 1": {"game.objective": "social"},
    }
    runs = {name: solve("fran-3d", repeats, keys) for name, keys in settings.items()}
    print_table(
        ("variant", "seconds", "iterations", "peak MB"),
        ((n, f"{r['wall']:.1f}", r["iterations"], r["memory"] // 10**6) for n, r in runs.items()),
    )


def accuracy(repeats: int) -> None:
    """Time against the error of the cost on lq; * marks the first mesh within 0.1%."""
    rows = []
    for dimension in (1, 2, 3):
        name, marked = f"lq-{dimension}d", False
        for storage in (48, 72, 96, 144):
            counts = (*[storage // 3] * (dimension - 1), storage)
            run = solve(name, repeats, PLAIN | cells(*counts))
            error = run["error"]
            first, marked = error <= 1e-3 and not marked, marked or error <= 1e-3
            times = (f"{run[key]:.2f}" for key in ("wall", "seconds"))
            rows.append((name, "×".join(map(str, counts)), f"{error:.1e}", *times, "*" * first))
    print_table(("case", "cells", "error", "process s", "solve s", ""), rows)


def scaling(repeats: int) -> None:
    """Strong and weak scaling of fran. A unit is a rank's wall time over nodes × steps."""
    layouts = [((32, 32, 96), 1), ((32, 32, 96), 2), ((32, 65, 96), 2)]
    layouts += [((64, 64, 192), 1), ((64, 64, 192), 2)]
    runs = [solve("fran-3d", repeats, PLAIN | cells(*counts), ranks) for counts, ranks in layouts]
    for run in runs:
        run["unit"] = run["wall"] * run["ranks"] / (run["nodes"] * run["steps"])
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


if __name__ == "__main__":
    main(__doc__, target, speed, variants, accuracy, scaling, messages)

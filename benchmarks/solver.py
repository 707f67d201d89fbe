"""The solver's speed, memory and scaling: ./run python benchmarks/solver.py [SECTION ...]

Every solve is a whole process with warm caches. Times are medians. Compare ratios within one run,
and not seconds between machines.
"""

import json
import statistics
import sys

from timing import PLAIN, ROOT, cells, main, output_of, publish, solve

HERE = ROOT / "benchmarks"
MODELS = ("lq", "udcn", "pricing", "fran")


def target(repeats: int) -> None:
    """solver.accuracy on the 3-D examples."""
    rows = []
    for name in (f"{model}-3d" for model in MODELS):
        accuracy = 1e-4 if name in ("lq-3d", "udcn-3d") else 1e-3  # their means converge slowly
        run = solve(name, repeats, {"solver.accuracy": accuracy})
        chosen = " × ".join(str(run[key]) for key in run if key.endswith("_cells"))
        errors = (f"{x:.1e}" for x in (run["cost_error"], run["error"]))
        rows.append((name, f"{accuracy:.0e}", chosen, *errors, f"{run['wall']:.1f}"))
    header = ("case", "accuracy", "cells", "cost_error", "true error", "seconds")
    publish("time-to-accuracy", header, rows)


def speed(repeats: int) -> None:
    """The 3-D examples on one rank, beside the textbook step."""
    estimate, per_node = map(float, output_of(sys.executable, HERE / "textbook.py").split())
    print(f"textbook step: {per_node * 1e9:.0f} ns a node, so {estimate:.0f} s an equilibrium")
    rows = []
    for name in (f"{model}-3d" for model in MODELS):
        run = solve(name, repeats, {})
        # Within one process the checks can be timed apart, free of the noise between runs.
        shares = json.loads(output_of(sys.executable, HERE / "checks.py", name))
        counts = (run["iterations"], run["memory"] // 10**6, round(estimate / run["wall"]))
        rows.append((name, f"{run['wall']:.1f}", *(f"{x:.1%}" for x in shares), *counts))
    header = ("case", "seconds", "cost_error adds", "stable adds", "iterations", "peak MB")
    publish("default-solves", (*header, "times as fast as a textbook solver"), rows)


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
    publish(
        "variant-speed",
        ("variant", "seconds", "iterations", "peak MB"),
        ((n, f"{r['wall']:.1f}", r["iterations"], r["memory"] // 10**6) for n, r in runs.items()),
    )


def accuracy(repeats: int) -> None:
    """The first lattice that brings the cost of lq within 0.1%."""
    rows = []
    for dimension in (1, 2, 3):
        for storage in (48, 72, 96, 144):
            counts = (*[storage // 3] * (dimension - 1), storage)
            run = solve(name := f"lq-{dimension}d", repeats, PLAIN | cells(*counts))
            if run["error"] <= 1e-3:
                times = (f"{run[key]:.1f}" for key in ("wall", "seconds"))
                rows.append((name, " × ".join(map(str, counts)), f"{run['error']:.1e}", *times))
                break
    header = ("case", "cells", "error", "seconds of the process", "of the solve alone")
    publish("time-to-a-thousandth", header, rows)


def ranks(repeats: int) -> None:
    """Two ranks beside one, on large meshes. They take turns, since a machine's speed drifts."""
    lattice = PLAIN | cells(80, 80, 192)
    galerkin = PLAIN | {"solver.method": "galerkin", "solver.degree": 2}
    solves = {
        "fran-3d": ("fran-3d", PLAIN | cells(104, 104, 208)),
        "pricing-3d": ("pricing-3d", lattice),
        "pricing-3d, recompute": ("pricing-3d", lattice | {"solver.history": "recompute"}),
        "lq-3d, Galerkin of degree 2": ("lq-3d", galerkin | cells(12, 12, 32)),
    }
    rows = []
    for name, (case, keys) in solves.items():
        runs = [[solve(case, 1, keys, count) for count in (1, 2)] for _ in range(repeats)]
        one, two = (statistics.median(pair[k]["wall"] for pair in runs) for k in (0, 1))
        pairs = ", ".join(f"{alone['wall'] / shared['wall']:.2f}" for alone, shared in runs)
        times = (f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")
        rows.append((name, runs[0][0]["nodes"], *times, pairs))
        print(*rows[-1], flush=True)
    header = ("solve", "unknowns", "seconds on one", "on two", "times as fast", "in each pair")
    publish("two-ranks", header, rows)


if __name__ == "__main__":
    main(__doc__, target, speed, variants, accuracy, ranks)

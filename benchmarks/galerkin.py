"""Galerkin's scheme beside the others: ./run python benchmarks/galerkin.py [SECTION ...]

Every solve is a whole process with warm caches, and without the checks of its answer, so that
the schemes alone are compared. Compare ratios within one run, and not seconds between machines.
"""

from timing import PLAIN, ROOT, cells, main, on_file, publish, solve

from femcache import print_table
from femcache.report import figure


def schemes(repeats: int) -> None:
    """The error of lq-2d against the time, which out/schemes.png shows."""
    series = {
        "lattice, generated box": [PLAIN | cells(n // 3, n) for n in (24, 48, 108, 216, 432)],
        "Galerkin, degree 1": [on_file("square.msh", k) for k in range(4)],
        # Its error in space is 0 for this game, so only the steps are refined.
        "Galerkin, degree 2": [
            on_file("square.msh", 0, 2) | {"time.steps": n} for n in (16, 32, 64)
        ],
    }
    runs = {name: [solve("lq-2d", repeats, each) for each in series[name]] for name in series}
    print_table(
        ("scheme", "unknowns", "steps", "error", "process s", "solve s"),
        (
            (
                name,
                r["nodes"],
                r["steps"],
                f"{r['error']:.1e}",
                *(f"{r[k]:.1f}" for k in ("wall", "seconds")),
            )
            for name in runs
            for r in runs[name]
        ),
    )
    for key in ("wall", "seconds"):
        lattice, galerkin = (
            next(run[key] for run in runs[name] if run["error"] <= 5e-4)
            for name in ("lattice, generated box", "Galerkin, degree 2")
        )
        print(f"to 0.05%, degree 2 takes {galerkin / lattice:.1f} times the lattice's {key}")
    with figure(ROOT / "out" / "schemes") as axes:
        for (name, each), style in zip(runs.items(), ("o-", "^--", "D-."), strict=True):
            axes.loglog([r["seconds"] for r in each], [r["error"] for r in each], style, label=name)
        axes.set(xlabel="seconds of the solve, one rank", ylabel="relative error of the cost")
        axes.set_ylim(bottom=1e-7)
        axes.tick_params(which="minor", labelbottom=False)
        axes.set_xlim(0.1, max(10, axes.get_xlim()[1]))
        axes.legend(loc="lower left", fontsize=7)


def target(repeats: int) -> None:
    """lq-3d on about 15,000 unknowns."""
    box = PLAIN | {"solver.method": "galerkin"}
    meshes = {
        "tetrahedra": [on_file("cube.msh", 2, 1), on_file("cube.msh", 1, 2)],
        "hexahedra": [box | cells(16, 16, 48), box | cells(8, 8, 24) | {"solver.degree": 2}],
    }
    rows = []
    for name, keys in ((kind, each) for kind in meshes for each in meshes[kind]):
        run = solve("lq-3d", repeats, keys)
        rows.append((name, keys.get("solver.degree", 1), run["nodes"], f"{run['wall']:.0f}"))
    publish("galerkin-speed", ("cells", "degree", "unknowns", "seconds"), rows)


def scaling(repeats: int) -> None:
    """Time and memory against the unknowns, for lq at degree 2 in 2-D and degree 1 in 3-D."""
    same = {"time.steps": 32, "output.snapshots": 11}
    meshes = [("lq-2d", on_file("square.msh", k, 2) | same) for k in range(3)]
    meshes += [("lq-3d", on_file("cube.msh", k) | same) for k in range(3)]
    rows = []
    for name, settings in meshes:
        for ranks in (1, 2) if settings["mesh.refine"] == 2 else (1,):
            run = solve(name, repeats, settings, ranks)
            unit = run["seconds"] * ranks / (run["nodes"] * run["steps"] * run["iterations"])
            gain = f"{rows[-1][5] / run['wall']:.2f}" if ranks == 2 else ""
            counts = (run["nodes"], run["steps"], run["iterations"], ranks)
            rows.append(
                (
                    name,
                    *counts,
                    round(run["wall"], 1),
                    round(unit * 1e6),
                    run["memory"] // 10**6,
                    gain,
                )
            )
    header = ("case", "unknowns", "steps", "iterations", "ranks", "seconds")
    print_table((*header, "µs an unknown, step and iteration", "peak MB", "speed-up"), rows)


if __name__ == "__main__":
    main(__doc__, schemes, target, scaling)

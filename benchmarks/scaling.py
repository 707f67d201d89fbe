"""A study of strong and weak scaling: python benchmarks/scaling.py [--ranks N] [-o DIR]

It solves on 1, 2, 4 … N ranks, and writes scaling.csv and scaling.png. Under Slurm, submit
scaling.sbatch. Runs that the folder's table already has are not repeated, so a job that met its
time limit can be submitted again. Runs that would not fit in memory or in time are left out.
"""

import argparse
import csv
import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from timing import PLAIN, cells

from femcache.report import figure

CASE = "lq-3d"
"""It has noise along every axis, so every cut crosses an implicit solve."""
ITERATIONS = 2
SCHEMES: dict[str, tuple[dict[str, Any], int, int]] = {
    # The keys, the unknowns along an edge of a cell, and those of a rank unless told otherwise.
    "lattice": ({}, 1, 500_000),
    "galerkin": (
        {"solver.method": "galerkin", "solver.degree": 2, "time.horizon": 0.25},
        2,
        15_000,
    ),
}
COLUMNS = ("scheme", "study", "ranks", "unknowns", "steps", "decomposition", "seconds")

type Row = dict[str, Any]


def options_for(scheme: str, unknowns: float) -> list[str]:
    """A cube of about so many unknowns, and a fixed number of iterations."""
    keys, degree, _ = SCHEMES[scheme]
    keys = keys | cells(*[max(round((unknowns ** (1 / 3) - 1) / degree), 2)] * 3) | PLAIN
    keys |= {"solver.coarse_start": False, "solver.max_iterations": ITERATIONS}
    keys |= {"solver.tolerance": 1e-12, "output.snapshots": 2}
    return [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]


def run(launcher: str, ranks: int, scheme: str, unknowns: float, given: Any) -> Row | None:
    """One solve, timed from the building of its mesh to its written fields."""

    def femcache(*options: object) -> dict[str, Any] | None:
        command = [*shlex.split(launcher), ranks, "femcache", "solve", CASE, *options, "--json"]
        command += options_for(scheme, unknowns)
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        if done.returncode not in (0, 3):  # 3, as it is stopped before it converges
            print(f"left out on {ranks} ranks: {done.stderr.strip()}", file=sys.stderr)
            return None
        return json.loads(done.stdout)

    size = femcache("--dry-run")
    if not size or size["seconds"] > 60 * given.minutes:
        return None
    with tempfile.TemporaryDirectory(dir=given.output) as folder:
        summary = femcache("-o", folder)
    if not summary:
        return None
    counts = {"ranks": ranks, "unknowns": summary["nodes"], "steps": summary["steps"]}
    return counts | {"decomposition": size["decomposition"], "seconds": f"{summary['seconds']:.2f}"}


def plot(rows: list[Row], path: Path) -> None:
    """Both panels go by unknowns times steps, as a finer mesh also takes more steps."""
    with figure(path, columns=2) as (strong, weak):
        for scheme in dict.fromkeys(row["scheme"] for row in rows):
            for study, axes in (("strong", strong), ("weak", weak)):
                own = [row for row in rows if (row["scheme"], row["study"]) == (scheme, study)]
                own.sort(key=lambda row: int(row["ranks"]))
                ranks = [int(row["ranks"]) for row in own]
                rates = [int(r["unknowns"]) * int(r["steps"]) / float(r["seconds"]) for r in own]
                gains = [ranks[0] * rate / rates[0] for rate in rates]
                shares = [gain / count for gain, count in zip(gains, ranks, strict=True)]
                axes.plot(ranks, gains if axes is strong else shares, "o-", label=scheme)
        counts = sorted({int(row["ranks"]) for row in rows})
        strong.plot(counts, counts, ":", color="gray", label="ideal")
        weak.axhline(1, linestyle=":", color="gray")
        strong.set(title="strong: one mesh", ylabel="speed-up")
        strong.set_yscale("log", base=2)
        strong.set_yticks(counts, map(str, counts))
        weak.set(title="weak: one share for each rank", ylabel="efficiency", ylim=(0, 1.15))
        for axes in (strong, weak):
            axes.set_xscale("log", base=2)
            axes.set_xticks(counts, map(str, counts))
            axes.set_xlabel("ranks")
        strong.legend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=len(os.sched_getaffinity(0)), help="the most")
    parser.add_argument("--launcher", default="mpirun -n", help="what the ranks are appended to")
    parser.add_argument("--schemes", nargs="+", choices=SCHEMES, default=list(SCHEMES))
    parser.add_argument("--size", type=float, default=1.0, help="a factor on the unknowns")
    parser.add_argument("--minutes", type=float, default=20, help="the most, for one solve")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/scaling"))
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    table, rows = given.output / "scaling.csv", list[Row]()
    if table.exists():
        rows += csv.DictReader(table.read_text().splitlines())
    counts = sorted({given.ranks, *(2**k for k in range(given.ranks.bit_length()))})
    for scheme in given.schemes:
        share = given.size * SCHEMES[scheme][2]
        run(given.launcher, counts[-1], scheme, 64 * counts[-1], given)  # which compiles its code
        for study, ranks in ((study, ranks) for study in ("weak", "strong") for ranks in counts):
            key = {"scheme": scheme, "study": study, "ranks": ranks}
            if any(all(str(row[name]) == str(x) for name, x in key.items()) for row in rows):
                continue
            # The strong study ends with a quarter of a share on each rank, unless those are few.
            unknowns = share * (ranks if study == "weak" else max(counts[-1] / 4, 2))
            if row := run(given.launcher, ranks, scheme, unknowns, given):
                rows.append(key | row)
                print(*(rows[-1][name] for name in COLUMNS), flush=True)
                with table.open("w", newline="") as file:
                    (writer := csv.DictWriter(file, COLUMNS)).writeheader()
                    writer.writerows(rows)
    if not rows:
        sys.exit("No run succeeded. Check --launcher, and run femcache doctor under it.")
    plot(rows, given.output / "scaling")


if __name__ == "__main__":
    main()

"""Error against vertices on uniform and graded meshes, for the fran game in 1-D.

The population splits at a kink of the value, below the threshold, and part of it fills up to the
wall. The meshes have smaller cells there, or where a coarse solve's error indicator asks for them.
The exact figures are taken from uniform meshes far finer than any shown, by extrapolation.
"""

import warnings
from typing import Any

import femcache
from femcache.report import figure

GRADINGS: dict[str, Any] = {
    "uniform": None,
    "at the wall s = 1": {"at": [1.0], "ratio": 3},
    "at the split, s = 0.3": {"at": [0.3], "ratio": 3},
    "at both": {"at": [0.3, 1.0], "ratio": 3},
    "adaptive": {"adaptive": True, "ratio": 3},
}
STYLES = ("o-", "s--", "^-.", "v:", "D-")
FIGURES = {"cost": "the cost", "storage_mean_final": "final mean storage"}


def solve(cells: int, grading: Any) -> dict[str, Any]:
    overrides = {"states.storage.cells": cells, "states.storage.grading": grading}
    lean = {"output.snapshots": 2, "solver.estimate_error": False}
    return femcache.solve("fran-1d", overrides=overrides | lean).summary


def main() -> None:
    options = femcache.script_parser(__file__, __doc__).parse_args()
    warnings.simplefilter("ignore", femcache.FemcacheWarning)

    sizes = [16, 32] if options.small else [16, 32, 64, 128, 256]
    finest = [solve(k * sizes[-1], None) for k in (2, 4, 8)]
    runs = {
        label: [solve(cells, grading) for cells in sizes] for label, grading in GRADINGS.items()
    }

    with figure(options.output / "graded_meshes", 1, 2) as panels:
        for panel, (key, name) in zip(panels, FIGURES.items(), strict=True):
            coarse, middle, fine = (run[key] for run in finest)
            exact = fine - (fine - middle) ** 2 / (fine - 2 * middle + coarse)
            print(f"{name}, extrapolated: {exact:.6g}")
            for (label, series), style in zip(runs.items(), STYLES, strict=True):
                errors = [abs(run[key] / exact - 1) for run in series]
                panel.loglog([run["nodes"] for run in series], errors, style, label=label)
                print(f"  {label:24}" + "  ".join(f"{error:.1e}" for error in errors))
            panel.set(xlabel="vertices", ylabel=f"relative error of {name}")
            panel.set_xticks([cells + 1 for cells in sizes], [str(cells + 1) for cells in sizes])
            panel.set_xticks([], minor=True)
        panel.legend()


if __name__ == "__main__":
    main()

"""Results that the first release stored open whole, and give the numbers that it read from them.

stored.json is what this file prints when it runs as a program against that release.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import femcache
from femcache.results.export import export

STORED = Path(__file__).parents[1] / "results" / "format-1"
NAMES = ("content", "triangles", "catalogue")


def solution_in(name):
    result = femcache.load(STORED / name)
    return result["007"] if name == "catalogue" else result


def readings(solution):
    """A few numbers from every member, at a time and a state between the stored ones."""
    time, low, high = 0.37, solution.points.min(axis=0), solution.points.max(axis=0)
    state = dict(zip(solution.axes, low + 0.43 * (high - low), strict=True))
    found = {name: getattr(solution, name) for name in ("times", "points", "cells")}
    for name in ("value", "control", "density"):
        found[name] = getattr(solution, name)(time, **state)
        found[f"field {name}"] = solution.field(name)
    for axis in ("channel", "popularity", "storage"):
        found[f"moments {axis}"] = solution.mean(axis, time), solution.std(axis, time)
    found |= {f"marginal {axis}": solution.marginal(axis, time) for axis in solution.axes}
    found |= {f"aggregate {name}": each for name, each in solution.aggregates(time).items()}
    found["history"] = [row["residual"] for row in solution.history]
    # Unequal weights notice a change of order too.
    flat = {name: np.ravel(each) for name, each in found.items()}
    return {name: each @ np.linspace(1, 2, len(each)) for name, each in flat.items()}


def test_the_files_are_as_they_were_written():
    files = sorted(path for path in STORED.rglob("[!.]*") if path.is_file())
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files))
    assert (len(files), digest.hexdigest()[:16]) == (29, "26e08768bfff9630")


@pytest.mark.parametrize("name", NAMES)
def test_every_member_reads_as_in_the_first_release(name):
    released = json.loads(Path(__file__).with_name("stored.json").read_text())[name]
    found = readings(solution_in(name))
    assert {key: found[key] for key in released} == pytest.approx(released, rel=1e-10)


@pytest.mark.parametrize("name", NAMES)
def test_the_header_is_kept_and_the_result_exports(name, tmp_path):
    result = femcache.load(STORED / name)
    manifest = json.loads((STORED / name / "result.json").read_text())
    assert manifest["summary"].items() <= result.summary.items()
    assert manifest["provenance"].items() <= result.provenance.items()
    assert result.case.model == manifest["case"]["model"]

    export(result, tmp_path, times=[0.0])
    (table,) = tmp_path.rglob("fields.csv")
    values = np.genfromtxt(table, delimiter=",", names=True)["value"]
    assert values == pytest.approx(solution_in(name).field("value")[0])


def test_a_galerkin_result_of_format_2_opens_whole():
    solution = femcache.load(STORED.with_name("format-2") / "galerkin")
    state = {"popularity": 0.4, "storage": 0.43}
    found = [getattr(solution, name)(0.37, **state) for name in ("value", "control", "density")]
    assert found == pytest.approx([1.3143523942763, 0.26690014623908, 7.1548207204167], rel=1e-10)
    assert solution.std("storage", 0.37) == pytest.approx(0.072093482269169, rel=1e-10)
    assert (solution.case.method, len(solution.error_shares)) == ("galerkin", 3)


def test_triangles_of_format_1_keep_their_scheme():
    assert [solution_in(name).case.method for name in NAMES] == ["lattice", "upwind", "lattice"]


if __name__ == "__main__":
    print(json.dumps({name: readings(solution_in(name)) for name in NAMES}, indent=1))

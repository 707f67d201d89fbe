"""Errors that the manual tabulates, measured again in the way that it says."""

import pytest
from conftest import UNCHECKED
from documented import rounds_to, sentence, table

import femcache
from femcache.games import play
from femcache.results.export import export

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")


def rows(page, first_columns):
    """A table's rows as parameters. Only those of 1-D cases are quick."""
    return [
        pytest.param(row, id=row[0], marks=() if row[0].endswith("1d") else pytest.mark.slow)
        for row in table(page, first_columns)
    ]


@pytest.mark.parametrize("row", rows("docs/games.md", "case | solved cost"))
def test_finite_populations(row):
    name, solved, played, distances, _ = row
    solution = femcache.solve(name, overrides=UNCHECKED)
    outcomes = [play(solution, nodes) for nodes in (200, 2000, 20_000)]
    assert solution.summary["cost"] == rounds_to(solved)
    assert [outcomes[-1].cost, outcomes[-1].stderr] == list(map(rounds_to, played.split(" ± ")))
    found = [outcome.distances["storage"] for outcome in outcomes]
    assert found == list(map(rounds_to, distances.split(", ")))


@pytest.mark.parametrize("row", rows("docs/viewing.md", "Case | Tolerance"))
def test_policy_tables(row, tmp_path):
    report = export(
        femcache.solve(row[0], overrides=UNCHECKED),
        tmp_path,
        formats=["policy"],
        tolerance=float(row[1]),
    )["policy"]
    found = [report["error"][key] for key in ("rms", "population_rms", "max")]
    assert found == list(map(rounds_to, row[-3:]))


def test_grading_keeps_a_narrow_density_narrow():
    words = "by {} on a uniform mesh, and by {} with `{ at = [0.38], ratio = 4 }`"
    narrow = {"states.storage.initial.std": 0.02, "states.storage.cells": 64}
    gradings = (None, {"at": [0.38], "ratio": 4})
    for grading, stated in zip(gradings, sentence("docs/meshes.md", words), strict=True):
        solution = femcache.solve("udcn-1d", overrides=narrow | {"states.storage.grading": grading})
        assert solution.summary["storage_std_final"] / 0.02 - 1 == rounds_to(stated)

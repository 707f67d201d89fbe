"""Whole figures: their size and lettering, and those of `play` and of the studies."""

import json

import numpy as np
import pytest
from conftest import ROOT, UNCHECKED, invoke
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.stats import truncnorm

import femcache
from femcache import InputError, games, report
from femcache.demand import fit_demand, read_demand
from femcache.report.demand import plot_popularity
from femcache.report.studies import draw_study
from femcache.results.plots.sheets import solution_sheets
from femcache.runs.studies.refinement import extrapolate

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")

SMALL = UNCHECKED | {"states.storage.cells": 48, "output.snapshots": 5, "solver.tolerance": 1e-2}
NAMES = {"states.storage.label": "$tock", "states.storage.unit": "GB", "time.unit": "h"}


@pytest.fixture
def saved(monkeypatch):
    """The figures that are saved, which are then not drawn."""
    found = []
    for module in ("results.plots.style", "report.play"):
        monkeypatch.setattr(f"femcache.{module}.save", lambda it, _: found.append(it))
    return found


def look(line):
    """What is left of a line in grey."""
    return line.get_linestyle(), line._unscaled_dash_pattern[1], line.get_marker()


def assert_told_apart(axes):
    lines, _ = axes.get_legend_handles_labels()
    looks = [str(look(line)) for line in lines if line in axes.lines]
    assert len(set(looks)) == len(looks), axes.get_ylabel()


@pytest.mark.parametrize(
    ("options", "pixels", "titles"),
    [
        ({}, 1050, ["one"]),
        ({"columns": 2}, 2148, ["(a) one", "(b)"]),
        ({"columns": 2, "width": 3.3, "letters": False}, 990, ["one", ""]),
    ],
)
def test_a_figure_has_a_journals_width_and_letters(tmp_path, options, pixels, titles):
    with report.figure(f"{tmp_path}/new/a", squeeze=False, **options) as grid:
        first = grid[0, 0]
        first.set_title("one")
        first.figure.colorbar(first.imshow([[0, 1]]))
        first.twinx()
    assert imread(tmp_path / "new" / "a.png").shape[1] == pixels
    assert [axes.get_title("left") for axes in first.figure.axes if axes.get_title("left")] == [
        title for title in titles if title
    ]


def test_long_titles_stay_apart_and_in_the_figure(saved):
    with report.figure("a", columns=3) as panels:
        for axes in panels:
            axes.set_title("some nodes fill up, and the rest lean on their neighbours")
    saved[0].draw_without_rendering()
    boxes = [box.intervalx for box in axes.figure.boxes()]
    assert np.all(np.diff([0, *np.ravel(boxes), 7.16]) > 0)


def test_a_title_breaks_between_its_equations(saved):
    with report.figure("a", columns=3) as panels:
        panels[1].set_title("time = 0.4, popularity = 0.5")
    saved[0].draw_without_rendering()
    assert panels[1].get_title("left") == "(b) time = 0.4,\npopularity = 0.5"


def test_the_panels_that_a_phone_shows_leave_out_no_ink(tmp_path):
    # Outside the style, larger letters would give these axes fewer and shorter ticks.
    with report.figure(tmp_path / "a", columns=3) as panels:
        panels[0].figure.set_figheight(2.0)
        for axes in panels:
            axes.set(ylim=(-1, 2), ylabel="storage")
    ink = imread(tmp_path / "a.png")[::-1, :, :3].min(axis=2) < 0.9
    assert ink.any()
    for box in panels[0].figure.boxes():
        left, bottom, right, top = (box.padded(0.02).extents * 300).clip(0).round().astype(int)
        ink[bottom:top, left:right] = False
    assert not ink.any()


def test_bad_arguments():
    with pytest.raises(InputError, match="inches"), report.figure("a", width=180):
        pass
    with pytest.raises(InputError, match="Did you mean 'lru'"):
        report.policy_style("lrU")


def test_panels_have_the_cases_units_and_lines_that_differ_in_grey():
    keys = NAMES | {"game.objective": "social", "states.storage.cells": 128}
    solution = femcache.solve("udcn-1d", overrides=SMALL | keys)
    figures = {sheet.name: sheet.draw(solution) for sheet in solution_sheets(solution)}
    assert len(figures["convergence"].panels[1].lines) > 1
    labels = set()
    for axes in (axes for figure in figures.values() for axes in figure.axes):
        labels |= {axes.get_xlabel(), axes.get_ylabel()}
        if axes.get_ylabel() != r"\$tock (GB)":  # where the mean is the one bold line
            assert_told_apart(axes)
    assert {r"\$tock (GB)", "time (h)", "density (per GB)", "toll on control"} <= labels
    assert not {"time", "storage", "density"} & labels


@pytest.mark.parametrize(
    ("summary", "title"),
    [({}, ""), ({"stable": False}, "UNSTABLE"), ({"converged": False}, "NOT CONVERGED")],
)
def test_a_figure_carries_its_results_caveat(summary, title):
    solution = femcache.load(ROOT / "tests" / "results" / "format-1" / "content")
    solution.summary |= summary
    assert solution.plot("value").get_suptitle() == title


def test_a_stationary_result_is_the_same_at_all_times(saved):
    keys = UNCHECKED | {"time.stationary": True, "states.storage.cells": 32}
    solution = femcache.solve("pricing-1d", overrides=keys)
    assert solution.plot().panels[2].get_ylabel() == "relative value"
    assert solution.plot("convergence").panels[1].get_ylabel() == "cost per unit of time"
    with report.figure("a", columns=4) as (spread, walls, remaining, profile):
        report.plot_aggregate(spread, solution, "storage")
        report.plot_walls(walls, solution)
        report.plot_remaining(remaining, solution, 2.0)
        report.plot_profiles(profile, solution, times=[3.0])
    for line in (*spread.lines, *walls.lines):
        assert line.get_xdata().tolist() == [0, solution.case.time.horizon]
        assert np.ptp(line.get_ydata()) == 0
    assert -np.trapezoid(*remaining.lines[0].get_data()[::-1]) == pytest.approx(1)
    assert profile.lines[0].get_ydata() == pytest.approx(solution.field("density")[0])


def test_a_fits_band_is_between_the_quantiles_of_its_process():
    fit, axes = fit_demand(read_demand("sample:zipf"), top=2), Figure().subplots()
    name, process = list(fit.popularity.items())[-1]
    plot_popularity(axes, fit, name)
    walls = (np.array(process.table()["range"]) - process.mean) / process.spread
    assert walls[0] > -2  # so that two deviations below the mean would be a negative share
    wanted = truncnorm(*walls, process.mean, process.spread).ppf([0.05, 0.95])
    assert axes.patches[0].get_bbox().intervaly == pytest.approx(wanted)


def play(result, folder, *options):
    words = ["play", result.path, "-o", folder, "--steps", 50, "--json", *options]
    done = invoke(list(map(str, words)))
    return json.loads(done.stdout)


def test_play_draws_the_nodes_against_the_solved_density(saved, tmp_path):
    keys = UNCHECKED | {"states.storage.cells": 128, "output.snapshots": 11}
    solution = femcache.solve("udcn-1d", tmp_path / "run", overrides=keys)
    play(solution, tmp_path, "--nodes", 2000)
    *_, last = panels = saved[0].panels[:3]
    assert len({axes.get_title() for axes in panels}) == 3 and last.get_title() == "time = 1"
    (simulated, bins, _), (solved, _, _) = (patch.get_data() for patch in last.patches)
    nodes = games.play(solution, 2000, steps=50).final.storage
    assert simulated == pytest.approx(np.histogram(nodes, bins, density=True)[0])
    within = np.linspace(bins[:-1], bins[1:], 200)
    means = solution.density(1.0, storage=within).mean(axis=0)
    assert solved == pytest.approx(means, abs=0.003 * means.max())


def test_play_draws_the_content_that_fits_worst(saved, tmp_path):
    keys = SMALL | {"catalogue.zipf.contents": 3, "states.storage.cells": 24}
    catalogue = femcache.solve("fran-catalogue", tmp_path / "run", overrides=keys)
    rows = play(catalogue, tmp_path / "all", "--nodes", 50)["by_content"]
    worst = max(rows, key=lambda name: rows[name]["density_distance"])
    play(catalogue, tmp_path / "one", "--nodes", 50, "--content", worst)
    together, alone = (figure.panels[0].patches[0].get_data().values for figure in saved)
    assert np.array_equal(together, alone)


def test_a_refinement_shows_what_was_measured(saved, tmp_path):
    # From mesh to mesh the cost changes by 8, 1, 0.5 and 0: no one order.
    costs, cells = [20.0, 12.0, 11.0, 10.5, 10.5], [8, 16, 32, 64, 128]
    names = ("cost", "storage_mean_final", "storage_std_final", "control_mean")
    rows = [
        dict.fromkeys(names, cost) | {"storage_cells": count, "converged": count > 8}
        for cost, count in zip(costs, cells, strict=True)
    ]
    study = {"kind": "refine", "rows": rows, "estimates": dict.fromkeys(names, extrapolate(costs))}
    draw_study(study, femcache.read_case("fran-1d", NAMES), tmp_path)
    values, changes, mean, *_, others = saved[0].panels
    assert np.transpose(values.lines[0].get_xydata()).tolist() == [cells, costs]
    assert values.lines[-1].get_xydata().tolist() == [[8, 20.0]]
    assert changes.lines[0].get_ydata() == pytest.approx([8, 1, 0.5, 0])
    assert "no steady order" in values.get_title()
    assert mean.get_ylabel() == r"mean of final \$tock (GB)"
    assert_told_apart(others)


def test_a_sweep_tells_its_lines_apart_and_marks_unstable_points(saved, tmp_path):
    rows = [
        {"a": a, "b": b, "cost": a + b, "converged": True, "stable": a + b != 17}
        for a in range(10)
        for b in range(9)
    ]
    study = {"kind": "sweep", "keys": ["a", "b"], "rows": rows}
    draw_study(study, femcache.read_case("fran-1d"), tmp_path)
    costs = saved[0].panels[0]
    assert_told_apart(costs)
    assert costs.lines[-1].get_label() == "unstable"
    assert costs.lines[-1].get_xydata().tolist() == [[9, 17]]

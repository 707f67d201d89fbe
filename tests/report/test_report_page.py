import base64
import json
import re
import sys
import tomllib

import numpy as np
import pytest
from conftest import UNCHECKED
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from pages import Page

import femcache
from femcache.report import plot_contents, plot_costs, write_report
from femcache.results.plots.sheets import solution_sheets
from femcache.results.plots.style import content_label
from femcache.support.text import identifier, tag

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")

SMALL = {"states.storage.cells": 24, "output.snapshots": 5}
IDS = ["../up", "<script>alert(1)</script>", "$a^$ & \\", "動画"]
IDLE = {"id": "<b>", "popularity": {"value": 0.0}, "initial": {"mean": 0.0, "std": 0.1}}
FIGURES = {"density", "control", "value", "aggregates", "convergence"}
PLANES = {"marginals", "density-planes", "control-planes", "value-planes"}


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    """Only the last content is coupled strongly enough to run out of iterations."""
    shares = [0.01, 0.02, 0.03, 0.4]
    contents = [{"id": n, "popularity": {"value": x}} for n, x in zip(IDS, shares, strict=True)]
    overrides = SMALL | {"catalogue.contents": [*contents, IDLE], "solver.max_iterations": 5}
    return femcache.solve("fran-1d", tmp_path_factory.mktemp("run"), overrides=overrides)


@pytest.mark.slow
def test_the_commands_need_neither_the_solver_nor_the_users_model(tmp_path, launch):
    model = tmp_path / "mine.py"
    model.write_text("from femcache.models.udcn import Udcn\nclass Mine(Udcn): pass\n")
    overrides = SMALL | {"model.name": f"{model}:Mine"}
    solution = femcache.solve("udcn-1d", tmp_path / "run", overrides=overrides)
    model.write_text("raise SystemExit('the model was imported')\n")
    before = {path: path.read_bytes() for path in solution.path.rglob("*.*")}
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['mpi4py', 'petsc4py', 'dolfinx']))\n"
        "from femcache.cli import main; main()"
    )
    launch(sys.executable, "-c", program, "export", solution.path)
    done = launch(sys.executable, "-c", program, "report", solution.path, "--json")
    assert all(path.read_bytes() == data for path, data in before.items())

    figures = solution.path / "figures"
    expected = {str(figures / f"{name}.{kind}") for name in FIGURES for kind in ("png", "pdf")}
    assert set(json.loads(done.stdout)["figures"]) == expected == set(map(str, figures.iterdir()))
    assert all(path.read_bytes().startswith(b"%PDF") for path in figures.glob("*.pdf"))

    page = Page((solution.path / "report.html").read_text())
    prefix = "data:image/png;base64,"
    sources = {link for link in page.attributes("href") if link.startswith(prefix)}
    embedded = {base64.b64decode(source.removeprefix(prefix)) for source in sources}
    assert embedded == {path.read_bytes() for path in figures.glob("*.png")}
    assert {*page.attributes("href")} - sources == {f"#{name}" for name in page.attributes("id")}
    assert float(page.after("cost")) == pytest.approx(solution.summary["cost"], rel=1e-5)
    opening = page.text.partition("Figures")[0]
    cost, error = map(float, re.search(r"expected cost .* is (\S+) ± (\S+)\.", opening).groups())
    assert error == pytest.approx(solution.summary["cost_error"] * cost, rel=0.05)
    assert cost == pytest.approx(solution.summary["cost"], abs=0.05 * error)
    assert page.after("dolfinx") == solution.provenance["versions"]["dolfinx"]
    assert solution.provenance["case_hash"] in page.texts
    case = next(text for text in page.texts if text.startswith("[model]"))
    assert femcache.read_case(tomllib.loads(case)).digest() == solution.case.digest()
    assert "not converged" not in "".join(page.texts).lower()


@pytest.mark.slow
def test_a_catalogue_shows_ids_as_text_and_marks_what_has_not_converged(catalogue, tmp_path):
    path, *figures = write_report(catalogue, tmp_path / "out", top=1)
    assert {figure.stem for figure in figures} == {"overview", "content-4-brief"}
    assert [entry.name for entry in tmp_path.iterdir()] == ["out"]
    page = Page(path.read_text())
    assert {*IDS, IDLE["id"]} <= set(page.texts)
    assert not {"script", "b"} & {name for name, _ in page.elements}
    assert page.texts[1].startswith("NOT CONVERGED")
    assert "For 1 of 4 contents" in page.after("Not converged.")
    assert page.elements.count(("tr", {"class": "failed"})) == 1
    assert len(page.attributes("points")) == 2 * len(IDS)


def test_the_overview_has_a_row_for_each_content(catalogue):
    left, right = Figure().subplots(1, 2)
    plot_costs(left, catalogue)
    costs = [solution.summary["cost"] for solution in catalogue.values()]
    assert [bar.get_width() for bar in left.patches] == costs
    assert left.lines[0].get_xydata().tolist() == [[costs[3], 4]]
    plot_contents(right, catalogue, "control")
    means = [solution.summary["control_mean"] for solution in catalogue.values()]
    assert np.asarray(right.collections[0].get_array()).mean(axis=1) == pytest.approx(means, 0.01)


def test_a_users_page_is_kept_and_an_empty_catalogue_is_reported(tmp_path):
    empty = femcache.solve("fran-1d", tmp_path, overrides={"catalogue.contents": [IDLE]})
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(femcache.InputError, match="is in the way"):
        write_report(empty, force=True)
    assert (tmp_path / "report.html").read_text() == "mine"
    (tmp_path / "report.html").unlink()
    (path,) = write_report(empty)
    assert IDLE["id"] in Page(path.read_text()).texts
    assert write_report(empty) == [path]


@pytest.mark.filterwarnings("error::UserWarning:matplotlib", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        (
            "lq-2d",
            {
                "output.times": [1.0],
                "mesh.simplices": True,
                "states.storage.cells": 16,
                "states.popularity.cells": 4,
            },
        ),
        ("pricing-3d", SMALL | {"states.channel.cells": 4, "states.popularity.cells": 4}),
    ],
)
def test_every_panel_is_drawn_and_labelled(name, overrides):
    solution = femcache.solve(name, overrides=UNCHECKED | {"solver.tolerance": 1e-2} | overrides)
    sheets = list(solution_sheets(solution))
    assert {sheet.name for sheet in sheets} == FIGURES | PLANES
    for sheet in sheets:
        for axes in sheet.draw(solution).panels:
            assert axes.has_data() and axes.get_xlabel() and axes.get_ylabel()


@pytest.mark.slow
def test_a_chosen_content_gets_every_figure(catalogue, tmp_path):
    _, *figures = write_report(catalogue, tmp_path, contents=[IDS[2]])
    assert {path.stem for path in figures} == {"overview", *(f"content-3-{n}" for n in FIGURES)}


@pytest.mark.filterwarnings("error")
@given(st.text(min_size=1) | st.text("$\\_^{}<>&\"'a", min_size=1))
def test_any_id_stays_text(name):
    page = Page(tag("p", identifier(name)))
    assert [element for element, _ in page.elements] == ["p", "bdi"]
    assert page.texts == [name] or not name.isprintable()
    canvas = FigureCanvasAgg(Figure(figsize=(1, 1)))
    canvas.figure.text(0, 0, content_label(name, 1))
    canvas.draw()  # raises on bad mathematics, and warns of a missing glyph

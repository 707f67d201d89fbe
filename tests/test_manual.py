"""What the README and the manual show must work."""

import json
import re
import sys
import tomllib

import pytest
from conftest import ROOT
from tutorial import blocks, write_run

import femcache
from femcache.support.compiler_cache import cache_folder

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def follow_commands(launch, page, folder):
    write_run(folder)
    lines = [line for line in "".join(blocks(page, "sh")).splitlines() if line != "./run pytest"]
    launch("bash", "-ec", "\n".join(lines), cwd=folder, timeout=900)


def test_the_readmes_game(launch, tmp_path):
    (code,) = blocks("README.md", "python")
    printed = launch(sys.executable, "-c", code, cwd=tmp_path).stdout.splitlines()
    (_, error), controls = (line.strip("[]").split() for line in printed)
    assert 0 < float(error) < 1e-2
    assert [0 <= float(control) <= 1 for control in controls] == [True, True]
    assert (tmp_path / "cache.png").exists()


@pytest.mark.slow
def test_the_readmes_solve_and_its_report(launch, cli, tmp_path):
    follow_commands(launch, "README.md", tmp_path)
    cli("report", "out/music", cwd=tmp_path)
    assert (tmp_path / "out" / "music" / "report.html").exists()


def test_a_packaged_case_is_printed_and_changed(launch, tmp_path):
    follow_commands(launch, "docs/cases.md", tmp_path)
    assert femcache.load(tmp_path / "out" / "busy").case.model["requests"] == 6


def test_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks("docs/python.md", "python")), names)
    solution = names["solution"]
    assert solution.summary["cost"] / 4 < names["still_to_pay"] < solution.summary["cost"] / 2
    assert names["quieter"].summary["cost"] < names["solution"].summary["cost"]


@pytest.mark.slow
def test_own_model_page_works_in_a_study(cli, tmp_path):
    (tmp_path / "mine.py").write_text(blocks("docs/own-models.md", "python")[0])
    model = '--set=model={name="mine.py:Congested", reward=2.0}'
    done = cli("study", "refine", "udcn-1d", model, "-o", "out", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["estimates"]["cost"]["error"] < 1e-4


@pytest.mark.slow
def test_job_script_solves_and_resumes(launch, tmp_path):
    (tmp_path / "srun").write_text('#!/bin/sh\nexec mpirun -n 2 "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    cache = {"FEMCACHE_CACHE": str(cache_folder())}
    script = f"PATH={tmp_path}:$PATH bash {ROOT}/docs/femcache.sbatch udcn-1d out"
    first, second = (launch("bash", "-c", script, cwd=tmp_path, env=cache) for _ in range(2))
    assert "iteration" in first.stderr and "finished already" in second.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings
            ]


def test_the_architecture_names_only_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    layout = blocks("docs/architecture.md", "text")[-1]
    paths = re.findall(r"(?<![\w./])\w[\w/-]*(?:\.py|/)(?![\w/])", page.replace(layout, ""))
    homes = (ROOT, ROOT / "femcache")
    assert len(paths) > 40
    assert [path for path in paths if not any((home / path).exists() for home in homes)] == []


def test_the_layout_shows_every_folder_in_the_bands_of_the_import_contract():
    shown, bands = set(), []
    for band in blocks("docs/architecture.md", "text")[-1].split("▼"):
        bands.append(set(re.findall(r"^│ (\w+)/", band, re.MULTILINE)))
        for first, folder in re.findall(r"(│ )?([\w/]+)/ ", band):
            if first:
                package = folder
            shown.add(package if first else f"{package}/{folder}")
    files = [*ROOT.glob("femcache/*/**/*.py"), *ROOT.glob("femcache/*/**/*.toml")]
    assert shown == {str(file.parent.relative_to(ROOT / "femcache")) for file in files}

    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    layers = [set(layer.split(" | ")) for layer in contract["contracts"][0]["layers"]]
    assert [layer for layer in layers if layer != {"errors"}] == bands[::-1]  # which is no folder

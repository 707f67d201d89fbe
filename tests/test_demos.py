import sys

import pytest
from conftest import ROOT

DEMOS = sorted(path.stem for path in (ROOT / "demos").glob("[a-z]*.py"))


def run(launch, name, folder, *arguments, ranks=None):
    demo = ROOT / "demos" / f"{name}.py"
    return launch(
        sys.executable, demo, "--small", "-o", folder, *arguments, ranks=ranks, cwd=folder
    )


@pytest.mark.parametrize(
    "name", [n for n in DEMOS if n not in ("papers", "own_model") and not n.startswith("xu_")]
)
def test_demo_draws_its_figures(launch, tmp_path, name):
    assert "nan" not in run(launch, name, tmp_path).stdout.split()
    assert list(tmp_path.rglob("*.png"))


def test_one_command_runs_the_demos_of_a_paper(launch, tmp_path):
    run(launch, "papers", tmp_path, "xu")
    drawn = {path.parent.name for path in tmp_path.glob("*/*.png")}
    assert drawn == {name for name in DEMOS if name.startswith("xu_")}


def test_own_model_solves_in_3d_on_two_ranks_and_plays(launch, tmp_path):
    import femcache
    from femcache.games import play

    run(launch, "own_model", tmp_path, ranks=2)
    solution = femcache.load(tmp_path)
    assert solution.summary["converged"] and solution.summary["ranks"] == 2
    assert len(solution.axes) == 3
    outcome = play(solution, nodes=5000, seed=0)
    assert outcome.cost == pytest.approx(solution.summary["cost"], rel=0.03)

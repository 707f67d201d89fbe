"""Every demo, run with --small."""

import re
import shutil
import sys

import pytest
from conftest import ROOT

import femcache
from femcache.games import play

RUN_ALL = ROOT / "demos" / "papers" / "run_all.py"
DEMOS = {path.stem: path for path in (ROOT / "demos").rglob("[a-z]*.py") if path != RUN_ALL}

# Something that each one prints. Spaces may repeat, and … stands for a range of times.
PRINTS = {
    "catalogue_to_tiers": "1 0.748774 0.737271 0.743483 0.608216 0.722588 1.0156",
    "graded_meshes": "final mean storage, extrapolated: 0.619492 uniform 4.2e-04 6.2e-04",
    "overview": "cost 261.968",
    "own_model": "cost 0.23721,",
    "city": "range 0.6: the global mean costs 4.0 ± 1.7% more",
    "flash_crowds": "pace 1: 29.9 ± 1.1% cheaper than one that plans for the mean pace 1: 13.8",
    "two_tiers": "optimum: cost 0.3896; small cells end at 0.40, macro at 0.59",
    "exhaustible_resource": "cost -0.22",
    "herding": "stable: False",
    "systemic_risk": "cost 0.05997",
    "trade_crowding": "cost 37.",
    "cui_fig2_interference": "path loss 4: θ₁ falls from 0.9593 to 3.26e-04",
    "cui_fig3_monte_carlo": "-0.0550 ± 0.0223 at worst at 120 dB and 3e-5 users per m²: 0.4291;",
    "cui_fig4_convergence": "best response: within 1e-6 of 0.32932695 from iteration 10",
    "cui_fig5_computing_time": "tier 2: gradient: … ms, 1 not converged BSUM: … ms, 0 not",
    "cui_fig6_success": "15 0.275474 0.268222 0.266748 0.23717 0.217792",
    "cui_fig7_probabilities": "joint: success 0.3473, 230 files cached",
    "cui_random_games": "damped steps settle in 6 of 6, within 39 iterations",
    "jiang_fig2_density": "unpopular, stored 0.960432 0.603843 0.5997 ± 0.0049",
    "jiang_fig3_distance": "mean-field 1.3 9.74 ± 4.99 8.57 ± 9.59 1.78 ± 0.26 3.47 ± 0.25",
    "jiang_fig4_capacity": "mean-field: saving, % 0.3 -0.6 ± 0.9 -3.1 ± 5.3",
    "jiang_fig5_periods": "mean-field 1064 ± 1631 10.06 ± 16.22 0.481 ± 0.075",
    "kim_fig3_iterations": "with terminal cost, remaining space 0.3: [4, 6] iterations",
    "kim_fig4_control": "popularity 0.4: the control reaches 0.707, and its mean is 0.663",
    "kim_fig5_density": "popularity 0.9: remaining space goes from 0.7 to 0.535",
    "kim_fig6_cost": "cost 1.3780, popularity-based 1.3976",
    "kim_fig7_8_robustness": "the cost rises by 0.1543, popularity-based by 0.2518",
    "kim_fig9_overlap": "with terminal cost, mean field: [0.0629 0.1844]",
    "kim_network": "0.005 stations and 0.0001 users per km²: rate 1.54, simulated 16.00 ± 0.017",
    "kim_periods": "The equilibrium costs 17.6% less",
    "xu_density": "100 MB, initial spread 0.1, popularity 0.290: the cached share ends at 0.638",
    "xu_policies": "MFG-CP: utility 2.10, income 10.65",
    "xu_slope": "MFG-CP: utility [2.62 1.06] ± 0.10",
    "xu_time": "MFG-CP, in the last run timed: utility 2.10",
}
XU = [name for name in DEMOS if name.startswith("xu_")]


def assert_prints(name, output):
    words = " ".join(output.split())
    assert "nan" not in output.split()
    assert re.search(re.escape(PRINTS[name]).replace("…", r"\S+ to \S+"), words), output


def run_copy(launch, name, folder, ranks=None):
    """Run a demo as a user would: copied elsewhere, with its paper's setting if it has one."""
    for path in (DEMOS[name], *DEMOS[name].parent.glob("_*.py")):
        shutil.copy(path, folder)
    done = launch(sys.executable, DEMOS[name].name, "--small", ranks=ranks, cwd=folder)
    assert_prints(name, done.stdout)
    return folder / "out" / name


QUICK = ("overview", "cui_fig7_probabilities")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK))
        for name in sorted({*DEMOS, *PRINTS} - {"own_model", *XU})
    ],
)
def test_demo_prints_its_number_and_draws(launch, tmp_path, name):
    assert list(run_copy(launch, name, tmp_path).glob("*.png"))


@pytest.mark.slow
def test_one_command_runs_the_demos_of_a_paper(launch, tmp_path):
    done = launch(sys.executable, RUN_ALL, "xu", "--small", "-o", "figures", cwd=tmp_path)
    assert {path.parent.name for path in tmp_path.glob("figures/*/*.png")} == set(XU)
    for name in XU:
        assert_prints(name, done.stdout)


@pytest.mark.slow
def test_own_model_solves_in_3d_on_two_ranks_and_plays(launch, tmp_path):
    solution = femcache.load(run_copy(launch, "own_model", tmp_path, ranks=2))
    assert solution.summary["converged"] and solution.summary["ranks"] == 2
    assert len(solution.axes) == 3
    outcome = play(solution, nodes=5000, seed=0)
    assert outcome.cost == pytest.approx(solution.summary["cost"], rel=0.03)

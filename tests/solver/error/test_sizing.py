"""`solver.accuracy`."""

import json

import numpy as np
import pytest
from conftest import invoke
from hypothesis import given
from hypothesis import strategies as st
from reference.answers import stored
from scipy.optimize import minimize

import femcache
from femcache.games import play
from femcache.solver.equilibrium.refining import _allocate, _has_stalled
from meshes import galerkin

FILLING = {"model.terminal_weight": 5, "model.backhaul": 1.5, "time.horizon": 1.5}


@pytest.mark.filterwarnings("ignore:.*oscillates")
@pytest.mark.parametrize(
    ("name", "accuracy", "overrides"),
    [
        ("lq-1d", 1e-2, {}),
        pytest.param("lq-1d", 1e-5, {}, marks=pytest.mark.slow),
        ("lq-2d", 1e-4, {}),
        pytest.param("udcn-3d", 1e-4, {}, marks=pytest.mark.slow),
        pytest.param("fran-1d", 2e-4, {}, marks=pytest.mark.slow),
        ("pricing-2d", 2e-4, {}),
        pytest.param("lq-1d", 1e-4, galerkin(1), marks=pytest.mark.slow),
        pytest.param("pricing-1d", 1e-4, galerkin(2), marks=pytest.mark.slow),
        ("lq-2d", 1e-4, galerkin(2, "square.msh")),
        pytest.param("lq-3d", 1e-4, {}, marks=pytest.mark.slow),
        pytest.param("lq-2d", 5e-3, galerkin(1, "square.msh"), marks=pytest.mark.slow),
    ],
)
def test_the_cost_is_truly_within_it(name, accuracy, overrides):
    wanted = overrides | {"solver.accuracy": accuracy, "output.snapshots": 2}
    summary = femcache.solve(name, overrides=wanted).summary
    assert summary["converged"] and summary["accuracy_met"]
    assert abs(summary["cost"] / stored()[name]["cost"] - 1) <= accuracy
    assert accuracy / 20 < summary["cost_error"] <= accuracy


def test_caches_that_fill_up_get_the_cells_of_first_order():
    summary = femcache.solve("udcn-1d", overrides=FILLING | {"solver.accuracy": 3e-3}).summary
    assert summary["cost"] == pytest.approx(0.64732, rel=3e-3)


def test_each_axis_gets_what_it_needs_and_the_result_knows_its_mesh():
    solution = femcache.solve("udcn-2d", overrides={"solver.accuracy": 1e-3})
    summary, states = solution.summary, solution.case.states
    assert (states.storage.cells, summary["storage_cells"]) == (40, 40)  # its value is linear
    assert 12 < states.popularity.cells == summary["popularity_cells"] < 48
    assert len(solution.points) == 41 * (states.popularity.cells + 1)
    outcome = play(solution, nodes=5000, seed=0)
    assert abs(outcome.cost - summary["cost"]) < 4 * outcome.stderr


@pytest.mark.slow
def test_ranks_and_resumes_choose_the_same_mesh(cli, tmp_path, monkeypatch):
    case = femcache.read_case("lq-2d", {"solver.accuracy": 3e-4})
    whole = femcache.solve(case).summary

    def stop(_, __, search=None):
        save(_, __, search)
        if search and len(search.tried) == 2:
            raise KeyboardInterrupt

    from femcache.runs.storing.checkpoint import save_checkpoint as save

    monkeypatch.setattr("femcache.runs.content.save_checkpoint", stop)
    with pytest.raises(KeyboardInterrupt):
        femcache.solve(case, tmp_path)
    options = ("-o", tmp_path, "--set=solver.accuracy=3e-4", "--resume", "--json")
    done = cli("solve", "lq-2d", *options, ranks=2)
    resumed = json.loads(done.stdout)
    assert "resuming" in done.stderr and resumed["nodes"] == whole["nodes"]
    assert resumed["cost"] == pytest.approx(whole["cost"], rel=1e-8)
    assert (
        "has changed"
        in cli("solve", "lq-2d", *options, "--set=solver.accuracy=1e-3", code=2).stderr
    )


def test_an_accuracy_out_of_reach_is_marked_and_exits_3(monkeypatch, tmp_path, capsys):

    monkeypatch.setattr("femcache.solver.equilibrium.solve._HOURS", 0.02)
    arguments = ["solve", "fran-1d", "-o", str(tmp_path), "--set=solver.accuracy=1e-9", "--json"]
    with pytest.warns(femcache.FemcacheWarning, match="1e-09 is not reached"):
        done = invoke(arguments)
    summary = json.loads(done.stdout)
    assert (done.exit_code, summary["converged"], summary["accuracy_met"]) == (3, False, False)
    with pytest.warns(femcache.FemcacheWarning, match="not accurate enough"):
        assert femcache.load(tmp_path).summary["cost_error"] > 1e-9


def test_a_refinement_study_refuses_it(cli, tmp_path):
    done = cli("study", "refine", "lq-1d", "-o", tmp_path, "--set=solver.accuracy=1e-3", code=2)
    assert "Remove solver.accuracy" in done.stderr


@given(
    st.lists(st.floats(-6, -1), min_size=3, max_size=3),
    st.lists(st.floats(1, 4), min_size=3, max_size=3),
)
def test_the_work_is_the_least_that_meets_the_target(exponents, orders):
    names, shares, orders = (
        ("channel", "popularity", "storage"),
        10.0 ** np.array(exponents),
        np.array(orders),
    )
    by_name = (dict(zip(names, each, strict=True)) for each in (shares, orders, (1, 1, 2)))
    logs = np.log(list(_allocate(*by_name, 1e-4).values()))

    def slack(logs):
        return np.log(1e-4 / (shares @ np.exp(-orders * logs)))

    powers, limits = np.array([1, 1, 2]), {"type": "ineq", "fun": slack}
    best = minimize(powers.dot, np.full(3, 9.0), bounds=[(0, None)] * 3, constraints=limits)
    assert slack(logs) > -1e-9 and powers @ logs == pytest.approx(best.fun, abs=1e-3)


@pytest.mark.parametrize(("order", "stalled"), [(0.0, True), (0.2, True), (0.5, False), (2, False)])
def test_an_error_has_stalled_if_many_more_cells_have_not_halved_it(order, stalled):
    *tried, now = ({"sizes": {"x": n}, "shares": {"x": n**-order}} for n in (32, 128, 512))
    assert _has_stalled(now["sizes"], now["shares"], tried) == stalled
    assert not _has_stalled(now["sizes"], now["shares"], tried[1:])

"""Reading an agent's result, and what is said of bad input."""

import json

import numpy as np
import pytest
from conftest import UNCHECKED

import femcache
from femcache import InputError
from femcache.models import Agent, parameter

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")

FLASH = "flash-crowd"
SMALL = UNCHECKED | {"states.storage.cells": 32}
LINE = {"range": [0, 1], "cells": 8, "initial": {"mean": 0.5, "std": 0.2}}
MODES = {"values": [0, 1], "initial": [0.5, 0.5]}


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flash")
    femcache.solve(FLASH, folder, overrides=SMALL)
    return femcache.load(folder)


def test_the_discrete_axis_follows_its_markov_chain(solution):
    exact = 0.8 / 2.8 + (0.1 - 0.8 / 2.8) * np.exp(-2.8 * solution.times)
    np.testing.assert_allclose(solution.mean("flash"), exact, atol=2e-4)
    values, shares = solution.marginal("flash", 1.5)
    assert list(values) == [0, 1] and shares == pytest.approx([1 - exact[-1], exact[-1]], abs=2e-4)
    assert solution.std("storage", 1.5) == pytest.approx(solution.summary["storage_std_final"])


def test_the_fields_are_read_by_name(solution):
    calm, flash = solution.control(0.0, flash=[0, 1], storage=0.2)
    assert flash > calm > 0
    data = solution.to_xarray()
    assert (data.density * data.weight).sum(["flash", "storage"]).values == pytest.approx(1)
    assert data["control.download"].sel(time=0, flash=1).interp(storage=0.2) == pytest.approx(flash)
    assert solution.to_xarray(flash=[1], storage=[0.2])["control.download"][0] == pytest.approx(
        flash
    )
    assert list(solution.to_dataframe()) == ["flash", "storage", "download"]
    assert "control.download" in solution.to_dataframe("fields")
    assert "one of 0, 1" in solution._repr_html_() and "flash" in repr(solution)
    with pytest.raises(InputError, match="flash is discrete"):
        solution.value(0.0, flash=0.5, storage=0.2)


@pytest.mark.slow
def test_a_result_repeats_starts_another_and_a_run_resumes(solution, cli, tmp_path):
    cost = pytest.approx(solution.summary["cost"], rel=1e-6)
    assert femcache.solve(solution.path).summary["cost"] == cost
    assert femcache.solve(FLASH, overrides=SMALL, start=solution).summary["iterations"] == 1
    assert femcache.solve(FLASH, overrides=SMALL, start={"storage": 0.3}).summary["cost"] == cost
    short = femcache.solve(FLASH, tmp_path, overrides=SMALL | {"solver.max_iterations": 2})
    assert not short.summary["converged"]
    assert femcache.solve(FLASH, tmp_path, overrides=SMALL, resume=True).summary["cost"] == cost
    assert json.loads(cli("solve", FLASH, "--dry-run", "--json").stdout)["unknowns"] == 2 * 129


class Plain(Agent):
    weight: float = parameter("Of the state's cost.", default=1.0)

    def controls(self):
        return {"u": (-1.0, 1.0)}

    def drift(self, state, control, crowd):
        return {"storage": control.u}

    def costs(self, state, control, crowd):
        return {"all": control.u**2 + self.weight * state.storage}


def solve(kind=Plain, overrides=None, **states):
    case = {"model": kind(), "time": {"horizon": 1.0}, "states": states or {"storage": LINE}}
    return femcache.solve(case, overrides=UNCHECKED | (overrides or {}))


def test_a_schedule_and_an_axis_that_a_model_could_have():
    """Away from the walls u = −(the weight that is still to come) / 2."""
    late = {"model.weight": {"times": [0, 0.5], "values": [0, 1], "between": "hold"}}
    wide = LINE | {"range": [-1, 2], "cells": 48}
    summary = solve(overrides=late, storage=wide).summary
    assert summary["u_mean"] == pytest.approx(-(0.25 + 0.125) / 2, abs=1e-4)


@pytest.mark.parametrize(
    ("method", "formula", "message"),
    [
        ("drift", lambda _, x, u, z: {"storge": u.u}, "'storge'.*Did you mean 'storage'"),
        ("drift", lambda _, x, u, z: {"mode": 1.0}, "'mode', which is no continuous axis"),
        ("drift", lambda _, x, u, z: u.u, "drift must return a dict"),
        ("drift", lambda _, x, u, z: {"storage": u.v}, "neither an axis .* nor a control"),
        ("drift", lambda _, x, u, z: {"storage": z["load"]}, "state it in aggregates"),
        ("costs", lambda _, x, u, z: {"a": -np.log(x.storage)}, "'a', overflows or is NaN"),
        ("costs", lambda _, x, u, z: {"a": u.u - np.mean(u.u)}, "not elementwise"),
        ("costs", lambda _, x, u, z: {"a": 1 if u.u > 0 else 0}, "use NumPy"),
        ("costs", lambda _, x, u, z: {"a": u.u.__iadd__(1)}, r"x = x \+ y"),
        ("switches", lambda _, x, u, z: {(0, 1): u.u}, "negative rate"),
        ("switches", lambda _, x, u, z: {(0, 2): 1.0}, r"names \(0, 2\)"),
        ("aggregates", lambda _, x, u: {"u": u.u**2}, "'u' is used twice"),
        ("aggregates", lambda _, x, u: {"time": u.u}, "'time' cannot name"),
        ("aggregates", lambda _, x, u: {"toll_u": u.u}, "'toll_u' cannot name"),
        ("controls", lambda _: dict.fromkeys("uvwz", (0, 1)), "4 controls"),
        ("controls", lambda _: {"u": (1, 0)}, "least value below"),
        ("controls", lambda _: {"u": 1}, r"\(least, greatest\)"),
        ("controls", lambda _: {"u": (0, None)}, r"\(least, greatest\)"),
        ("switch", lambda _, x: {}, "Did you mean 'switches'"),
        ("costs", lambda _, x, u, z: {"a": u.u * z["u"].max()}, "'a', is not elementwise"),
        ("costs", lambda _, x, u, z: {"a": np.log(u.u)}, r"NaN at u = -1\. "),
        ("volatilty", lambda _, x: {}, "Did you mean 'volatility'"),
    ],
)
def test_a_faulty_statement_is_explained(method, formula, message):
    kind = type("Faulty", (Plain,), {method: formula, "__module__": __name__})
    with pytest.raises(InputError, match=message):
        solve(kind, storage=LINE, mode=MODES)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ({"mode": MODES | {"initial": [0.5, 0.6]}}, "states.mode: .*sum to 1.1"),
        ({"mode": MODES | {"values": [1, 1]}}, "values must increase"),
        ({"mode": MODES, "tier": MODES}, "only one axis may be"),
        (dict.fromkeys("abcd", LINE), "5 continuous axes"),
        ({"my axis": LINE}, "cannot name an axis"),
        ({"x": LINE | {"cell": 4}}, "Did you mean 'cells'"),
        ({"x": LINE | {"volatility": 0.1}}, "states its noise in its volatility method"),
        ({"x": LINE | {"reversion": 0.1}}, "states all motion in its methods"),
        ({"channel": LINE | {"mean": 0.5, "reversion": 1, "volatility": 0}}, "states all motion"),
        (dict.fromkeys("abc", LINE | {"cells": 10**4}), "GB of memory"),
    ],
)
def test_faulty_axes_are_explained(states, message):
    with pytest.raises(InputError, match=message):
        solve(storage=LINE, **states)


@pytest.mark.parametrize(
    ("example", "keys", "message"),
    [
        ("harvesting", {"solver.method": "galerkin"}, "up to three continuous axes"),
        (
            "delivery",
            {"catalogue.contents": [{"id": "a"}]},
            "catalogue needs a continuous axis called storage",
        ),
        ("delivery", {"price.values": [1.0]}, "price needs a continuous axis called storage"),
        ("day-cycle", {"catalogue.zipf": {"contents": 2, "exponent": 1}}, "zipf cannot scale"),
        ("day-cycle", {"time.stationary": True}, "it reads the time"),
    ],
)
def test_what_an_agent_cannot_do_is_refused_by_name(example, keys, message):
    with pytest.raises(InputError, match=message):
        femcache.solve(example, overrides=keys)


class Late(Plain):
    def terminal_cost(self, state, crowd):
        return state.storage * crowd["u"]


def test_too_many_switches_are_refused():
    class Dense(Plain):
        def switches(self, state, control, crowd):
            return {(i, j): 1.0 for i in range(64) for j in range(64) if i != j}

    states = {"mode": {"values": list(range(64)), "initial": [1 / 64] * 64}, "storage": LINE}
    with pytest.raises(InputError, match="4,032 switches, and the limit is 4,000"):
        femcache.solve({"model": Dense(), "time": {"horizon": 1.0}, "states": states})


def test_a_planner_cannot_price_a_control_at_the_last_instant():
    with pytest.raises(InputError, match="set freely at the last instant"):
        solve(Late, {"game.objective": "social"})


class Souring(Plain):
    """Its rate is positive for the crowd that the checks try, and not for the real one."""

    def switches(self, state, control, crowd):
        return {(0, 1): 0.7 - crowd["mode"]}


@pytest.mark.parametrize("method", ["lattice", "galerkin"])
@pytest.mark.parametrize("stationary", [False, True])
def test_a_rate_that_turns_negative_during_the_solve_is_explained(method, stationary):
    keys, modes = (
        {"solver.method": method, "time.stationary": stationary},
        MODES | {"initial": [0.1, 0.9]},
    )
    with pytest.raises(InputError, match=r"rate is negative.* crowd has mode = (0.9|1)"):
        solve(Souring, keys, storage=LINE, mode=modes)

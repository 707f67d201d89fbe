"""A user's formulas mean the same in every scheme, or are refused by name."""

import sys
import textwrap

import numpy as np
import pytest
from model_text import BASE

import femcache
from femcache import FemcacheWarning, InputError
from femcache.games import play
from femcache.models import check_model

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse", "ignore:.*oscillates")

SCHEMES = {
    "lattice": {},
    "galerkin": {"solver.method": "galerkin"},
}


@pytest.fixture
def case_with(tmp_path):
    def make(methods, before="", **overrides):
        path = tmp_path / f"mine{len(list(tmp_path.glob('*.py')))}.py"
        text = BASE.replace("class Base", f"{textwrap.dedent(before)}class Base")
        path.write_text(text + textwrap.indent(textwrap.dedent(methods).strip(), "    "))
        sizes = {"states.storage.cells": 16, "states.popularity.cells": 4}
        return femcache.read_case("udcn-2d", {"model": {"name": f"{path}:Mine"}} | sizes)

    return make


def cost_of(formula):
    return f"def state_costs(self, state, crowd):\n    s = state.storage\n    {formula}"


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ("def terminal_costs(self, state): return 1.0", "line 15.*mean 'terminal_cost'"),
        ("def terminalCost(self, s): return 1.0", "mean 'terminal_cost'"),
        ("def control_ranges(self): return 0, 2", "mean 'control_range'"),
        ("def state_cost(self, s, c): return super().state_costs(s, c)", "mean 'state_costs'"),
        ("def extra_aggregate(self, s, u, c, m): return {}", "mean 'extra_aggregates'"),
        (cost_of("return {'a': (s - np.mean(s))**2}"), "state_costs is not elementwise"),
        (cost_of("return {'a': s / s.max()}"), "state_costs is not elementwise"),
        (cost_of("return {'a': s[0]}"), "state_costs is not elementwise"),
        (cost_of("return {'a': s * np.max(crowd['storage'])}"), "not elementwise"),
        (
            "def extra_aggregates(self, s, u, c, mean): return {'m': 2 * mean(u)}\n"
            + cost_of("return {'a': s * np.max(crowd['m'])}"),
            "state_costs is not elementwise",
        ),
        (cost_of("return {'a': np.random.random(s.shape)}"), "not elementwise"),
        ("def drift(self, state): return -np.cumsum(state.storage), 1", "drift is not element"),
        ("def terminal_cost(self, state): return state.storage.std()", "terminal_cost is not"),
        (
            "def extra_aggregates(self, s, u, c, mean): return {'m': np.mean(s.storage)}",
            r"extra_aggregates, for 'm', is not elementwise.*its argument mean\(",
        ),
        (cost_of("s -= 1; return {'a': s * state.storage}"), "in place"),
        (cost_of("c = crowd['control']; c *= 2; return {'a': c}"), "in place"),
        (cost_of("return {'a': np.log(s)}"), "state_costs overflows or is NaN at storage = 0\\. "),
        (cost_of("return {'a': s + 1e200}"), "state_costs overflows or is NaN everywhere"),
        (cost_of("return s"), "state_costs must return a dict"),
        ("def drift(self, state): return -state.storage", r"must return \(base, gain\)"),
        ("def drift(self, state): return 0.0, None", r"must return \(base, gain\)"),
        ("def terminal_cost(self, state): pass", "terminal_cost must return a number"),
        (
            cost_of("return {'a': crowd['density']}"),
            r"Mine.state_costs raised KeyError at .*mine0.py, line 17: 'density'.*control, chan",
        ),
        (cost_of("return {'a': 1 if s > 0.5 else 0}"), "line 17.*not if or math"),
        ("def check_states(self, states): 1 / 0", "check_states raised ZeroDiv.*line 15"),
        ("def model_post_init(self, _): 1 / 0", "making Mine raised ZeroDiv.*line 15"),
        ("x = 1 / 0", "cannot import.*ZeroDivisionError at .*line 15"),
    ],
)
def test_mistakes_are_named(case_with, methods, message):
    with pytest.raises(InputError, match=message):
        check_model(case_with(methods))


def test_helpers_pass_and_a_likely_synonym_warns(case_with, recwarn):
    helpers = """
    def terminal_costs(self, state): return [state.storage]
    def control_ranges(self): return [self.control_range()]
    def control_rate(self): return 2.0
    def drift(self, state): return -self.terminal_costs(state)[0], 1.0
    """
    check_model(case_with(helpers))
    assert not recwarn
    with pytest.warns(FemcacheWarning, match="final_cost.*mean 'terminal_cost'"):
        check_model(case_with("def final_cost(self, state): return 1.0"))


def test_a_change_in_place_reaches_no_other_method(case_with):
    shifting = """
    def control_cost(self, state, crowd):
        s = state.storage
        s -= 1
        return Quadratic(0 * s, 2.0)

    def state_costs(self, state, crowd):
        return {"rent": state.storage}
    """
    solution = femcache.solve(case_with(shifting))
    # No download pays, so storage decays at the rate 1.
    exact = solution.mean("storage", 0.0) * -np.expm1(-1)
    assert solution.summary["cost"] == pytest.approx(exact, rel=1e-2)


ORNATE = """
def drift(self, state):
    return -state.storage.clip(0, 1).astype(float), state.channel.clip(1, 1)

def extra_aggregates(self, state, control, crowd, mean):
    return {"held": mean(state.storage.clip(0, 1).T.T)}

def state_costs(self, state, crowd):
    gap = state.storage.copy()
    np.minimum(gap, 0.6, out=gap)
    both = state.storage * state.popularity
    both[state.storage < 0.3] = 0
    return {"a": gap * crowd["held"] - both}

def terminal_cost(self, state):
    s = state.storage
    s -= 2
    return -s.round(14)
"""
PLAIN = """
def state_costs(self, state, crowd):
    both = np.where(state.storage < 0.3, 0, state.storage * state.popularity)
    return {"a": np.minimum(state.storage, 0.6) * crowd["storage"] - both}

def terminal_cost(self, state):
    return 2 - state.storage
"""


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_array_methods_give_what_plain_formulas_do(case_with, scheme):
    ornate, plain = (
        femcache.solve(case_with(methods), overrides=SCHEMES[scheme]) for methods in (ORNATE, PLAIN)
    )
    assert ornate.summary["cost"] == pytest.approx(plain.summary["cost"], rel=1e-5)
    played = [play(each, nodes=50, steps=20).cost for each in (ornate, plain)]
    assert played[0] == pytest.approx(played[1], rel=1e-5)


def test_a_failure_in_mid_solve_exits_2_on_two_ranks(case_with, cli, tmp_path):
    late = "def terminal_cost(self, state):\n    assert state.storage.min() > 0\n    return 0.0"
    name = case_with(late.replace("storage", "popularity").replace("> 0", "> 0.05")).model["name"]
    options = ("--set", f"model={{name='{name}'}}", "--set", "states.storage.cells=16")
    done = cli("solve", "fran-2d", *options, "-o", tmp_path / "out", ranks=2, code=2)
    assert "Mine.terminal_cost raised AssertionError at" in done.stderr
    assert "mine0.py, line 16" in done.stderr


EFFORT = """
import consts

class Effort(ControlCost):
    SCALE = 1.0

    @staticmethod
    def cost(control, weight):
        return consts.weight() * Effort.SCALE * weight * control**2 / 2

    @staticmethod
    def minimiser(slope, weight):
        return -slope / (consts.weight() * Effort.SCALE * weight)

"""
CONSTS = """
import numpy as np
K = 2.0
TABLE = np.ones(2001)
def weight(): return K * TABLE[1000]
"""


@pytest.mark.slow
def test_kernels_follow_what_a_control_cost_reads(case_with, tmp_path, monkeypatch):
    (tmp_path / "consts.py").write_text(CONSTS)
    monkeypatch.syspath_prepend(tmp_path)
    methods = """
    def control_cost(self, state, crowd): return Effort(1.0)
    def terminal_cost(self, state): return -state.storage
    """
    case = case_with(methods, EFFORT).updated({"states.popularity.value": 0.4})

    def weight():
        """The value's slope is −e^(t−1), and the control is that over the weight."""
        return np.exp(-0.5) / femcache.solve(case).control(0.5, storage=0.3)

    try:
        assert weight() == pytest.approx(2, rel=1e-2)
        sys.modules["consts"].TABLE[1000] = 2.0
        assert weight() == pytest.approx(4, rel=1e-2)
    finally:
        del sys.modules["consts"]


def test_a_reversion_mean_outside_its_range_warns(recwarn):
    check_model(femcache.read_case("lq-2d", {"states.popularity.mean": 0.5}))
    assert not recwarn
    with pytest.warns(FemcacheWarning, match="states.popularity.mean = 50 lies outside"):
        check_model(femcache.read_case("lq-2d", {"states.popularity.mean": 50.0}))

"""Cases written in Python: a model as an instance, and only the axes that it reads."""

import inspect
import json
import sys
import textwrap

import numpy as np
import pytest
from conftest import UNCHECKED
from pydantic import PrivateAttr, field_validator

import femcache
from femcache import InputError
from femcache.games import play
from femcache.models import Model, Quadratic, build_model, parameter

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")

STORAGE = {"range": [-1, 1], "volatility": 0.2, "initial": {"mean": 0.3, "std": 0.1}, "cells": 32}
MOVING = {"range": [0, 1], "mean": 0.5, "reversion": 1, "volatility": 0.2, "cells": 8}
MOVING["initial"] = {"mean": 0.4, "std": 0.15}
DUMMIES = {"channel": {"value": 0.0}, "popularity": {"value": 0.0}}


class Follow(Model):
    weight: float = parameter("Of the distance to half the mean.", default=2.0)

    def drift(self, state):
        return 0.0, 1.0

    def control_range(self):
        return -1.0, 1.0

    def control_cost(self, state, crowd):
        return Quadratic(0.0, 1.0)

    def state_costs(self, state, crowd):
        return {"gap": self.weight * (state.storage - crowd["storage"] / 2) ** 2}


def case(model, **states):
    return {"model": model, "time": {"horizon": 1.0}, "states": states | {"storage": STORAGE}}


def cost(tables, **overrides):
    return femcache.solve(tables, overrides=UNCHECKED | overrides).summary["cost"]


@pytest.mark.parametrize("name", ["fran-1d", "udcn-2d", "pricing-1d", "lq-1d"])
def test_a_packaged_model_as_an_instance_is_the_same_case(name):
    named = femcache.read_case(name)
    given = femcache.read_case(named.tables() | {"model": build_model(named)})
    assert given.model["name"] == named.model["name"]
    assert build_model(given).model_dump() == build_model(named).model_dump()


def test_an_instance_keeps_its_schedules_and_takes_overrides():
    ramp = {"times": [0.0, 1.0], "values": [1.0, 3.0], "between": "linear"}
    model = build_model(femcache.read_case("lq-1d", {"model.tracking_cost": ramp}))
    given = femcache.read_case("fran-1d", {"model": model, "model.target": 0.25})
    assert (given.model["tracking_cost"], given.model["target"]) == (ramp, 0.25)


def test_an_instance_solves_as_its_name_does_and_its_result_repeats(tmp_path):
    named = cost(case({"name": f"{__name__}:Follow", "weight": 3.0}))
    solution = femcache.solve(case(Follow(weight=3.0)), tmp_path / "out", overrides=UNCHECKED)
    assert solution.summary["cost"] == named != cost(case(Follow()))
    assert femcache.load(tmp_path / "out").model.weight == 3.0


def test_classes_that_no_import_finds_are_told_apart():
    def made(factor):
        class Local(Follow):
            def state_costs(self, state, crowd):
                return {"gap": factor * super().state_costs(state, crowd)["gap"]}

        return femcache.read_case(case(Local()))

    first, second = made(1.5), made(2.0)
    assert [cost(first), cost(second)] == pytest.approx(
        [cost(case(Follow(weight=w))) for w in (3, 4)]
    )


@pytest.mark.slow
def test_a_scripts_instance_solves_on_two_ranks_and_repeats_without_the_script(
    launch, cli, tmp_path
):
    head = "import femcache\nfrom femcache.models import Model, Quadratic, parameter\n"
    solve = f"femcache.solve({case('MODEL')}, 'out')".replace("'MODEL'", "Follow(weight=3.0)")
    (script := tmp_path / "script.py").write_text(head + inspect.getsource(Follow) + solve)
    launch(sys.executable, script, ranks=2, cwd=tmp_path)
    script.unlink()
    again = json.loads(cli("solve", "out", "-o", "again", "--json", cwd=tmp_path).stdout)
    assert again["cost"] == pytest.approx(cost(case(Follow(weight=3.0))), rel=1e-9)


def test_state_that_the_parameters_do_not_hold_is_refused():
    class Secret(Follow):
        _table: np.ndarray = PrivateAttr(default_factory=lambda: np.zeros(2))

    class Decibels(Follow):
        _linear = field_validator("weight")(lambda level: 10 ** (level / 10))

    femcache.read_case(case(model := Secret()))
    model._table = np.ones(2)
    for given, cause in ((model, "_table"), (Decibels(weight=3.0), "weight"), (Follow, "instance")):
        with pytest.raises(InputError, match=cause):
            femcache.read_case(case(given))


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"solver.method": "galerkin"},
        {"mesh.simplices": True},
        {"time.stationary": True},
        {"game.objective": "social"},
        {"solver.accuracy": 1e-2},
        {"catalogue": {"zipf": {"contents": 2, "exponent": 1.0}}},
    ],
)
@pytest.mark.parametrize("kept", [{}, {"channel": MOVING}])
def test_axes_that_are_left_out_change_nothing(overrides, kept):
    whole = cost(case(Follow(), **DUMMIES | kept), **overrides)
    assert cost(case(Follow(), **kept), **overrides) == pytest.approx(whole, rel=1e-10)


@pytest.mark.slow
def test_the_result_has_no_trace_of_them_and_serves_every_command(cli, tmp_path):
    solution = femcache.solve(case(Follow()), out := tmp_path / "out")
    assert list(solution.aggregates()) == ["time", "control", "storage"]
    assert "channel" not in solution._repr_html_() + solution.case._repr_html_()
    assert set(solution.to_xarray().coords) == {"time", "storage", "weight"}
    with pytest.raises(InputError, match="no axis 'channel'"):
        solution.mean("channel")
    played = play(solution, nodes=400, seed=0)
    assert played.cost == pytest.approx(solution.summary["cost"], abs=4 * played.stderr)
    for command in ("report", "export", "play"):
        cli(command, out, "-o", tmp_path / command)
    for study in ("refine", "anarchy", "equilibria"):
        cli("study", study, out, "-o", tmp_path / study)
    contents = {"contents": [{"id": "a"}, {"id": "b", "model": {"weight": 1.0}}]}
    femcache.solve(case(Follow()) | {"catalogue": contents}, many := tmp_path / "many")
    for command in ("report", "export", "play"):
        cli(command, many, "-o", tmp_path / f"{command}-many")


@pytest.mark.parametrize(
    "formula",
    [
        "state.channel",
        "np.where(state.channel > 50, 1.0, 0.0)",
        "crowd['channel']",
        "np.maximum(self.time - 0.8, 0) * state.channel",
    ],
)
def test_an_axis_that_the_model_reads_is_asked_for(formula):
    scope = {"np": np, "Follow": Follow}
    text = f"""
        class Reader(Follow):
            def state_costs(self, state, crowd):
                return {{"gap": state.storage * {formula}}}
    """
    exec(textwrap.dedent(text), scope)
    with pytest.raises(InputError, match=r"states\.channel: missing, and Reader reads it"):
        femcache.solve(case(scope["Reader"]()))


@pytest.mark.parametrize("axis", ["channel", "popularity"])
@pytest.mark.parametrize("name", ["fran-1d", "udcn-1d", "pricing-1d", "lq-3d"])
def test_the_packaged_models_ask_for_theirs(name, axis):
    with pytest.raises(InputError, match=f"states.{axis}: missing"):
        femcache.solve(name, overrides={f"states.{axis}": None})

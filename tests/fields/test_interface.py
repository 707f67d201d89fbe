"""Fields, jumps and exits combine with the other features, or are refused by name."""

import json
import shutil

import numpy as np
import pytest
from conftest import UNCHECKED, invoke
from fields.stating import CASES, UNIT, agent, case, shared, solved

import femcache
from femcache import InputError
from femcache.games import play
from femcache.models import Conditional, Density, Jump, Nonlocal

MODES = {"n": {"values": [0, 1, 2]}}


def field(make):
    return {"aggregates": lambda self, x, c, z: {"f": make(self, x, c, z)}}


def reading(cost):
    return {
        "aggregates": lambda self, x, c: {"f": Density("x")},
        "costs": lambda self, x, c, z: {"all": c.u**2 + cost(z["f"])},
    }


def jump(make):
    return {"jumps": lambda self, x, c, z: {"j": make(x, c, z)}}


def kernel(function):
    return field(lambda *all: Nonlocal(1.0, "x", kernel=lambda a, b: function(a, b, *all)))


@pytest.mark.parametrize(
    ("methods", "keys", "message"),
    [
        (field(lambda *_: Density("X")), {}, "field over 'X'.* Did you mean 'x'"),
        (field(lambda *_: Density()), {}, "at least one axis"),
        (field(lambda _, x, *__: Density(x.x)), {}, "no axis of the case"),
        (field(lambda *_: Density(*"xyz")), {"states__y": UNIT, "states__z": UNIT}, "at most two"),
        (field(lambda *_: Conditional("x", "x")), {}, "must return a number or an array"),
        (kernel(lambda a, b, *_: a.y), {}, "kernel that fails"),
        (kernel(lambda a, b, self, *_: a.x * self.time), {}, "constant in time"),
        (kernel(lambda a, b, _, x, c, z: a.x * z["u"]), {}, "kernel that fails"),
        (kernel(lambda a, b, *_: np.log(a.x - b.x)), {}, "kernel .* NaN"),
        (kernel(lambda a, b, *_: np.linalg.norm(a.x - b.x)), {}, "kernel .* elementwise"),
        (kernel(lambda a, b, *_: a.x / b.x.sum()), {}, "kernel .* elementwise"),
        (kernel(lambda a, b, x, z: (a.x - b.x) / np.std(x.x)), {}, "kernel .* elementwise"),
        (kernel(lambda a, b, x, z: a.x * np.mean(z["x"])), {}, "kernel .* elementwise"),
        (reading(lambda density: density[0]), {}, "costs.* not elementwise"),
        (reading(lambda density: density / density.max()), {}, "costs.* not elementwise"),
        (
            field(lambda *_: Nonlocal(1.0, "x", "y", kernel=lambda a, b: a.x * b.y)),
            {"states__x__cells": 999, "states__y": UNIT | {"cells": 999}},
            "field 'f' has 1,000,000 points.* only differences",
        ),
        (jump(lambda x, c, z: Jump(c.u, x=0.0)), {}, "jumps, for 'j', gives a negative rate"),
        (jump(lambda x, c, z: Jump(0.51 - z["x"], x=1.0)), {"time__discount": 0}, "negative"),
        (jump(lambda x, c, z: Jump(1.0, y=0.0)), {}, "names 'y', which is no axis"),
        (jump(lambda x, c, z: Jump(1.0)), {}, "changes no axis"),
        (jump(lambda x, c, z: 1.0), {}, "must give a Jump"),
        (jump(lambda x, c, z: Jump(1.0, x=x.x + c.u)), {}, "that a control sets"),
        (jump(lambda x, c, z: Jump(1.0, x=np.random.default_rng().random())), {}, "or chance"),
        (jump(lambda x, c, z: Jump(1.0, n=0.5)), {"states__n": MODES["n"]}, "none of states.n"),
        (jump(lambda x, c, z: Jump(1.0, x=0.0)), {"solver__method": "galerkin"}, "has no jumps"),
        ({"initial_density": lambda self, x: x.x - 0.1}, {}, "initial_density is negative"),
        ({"initial_density": lambda self, x: 0 * x.x}, {}, "0 everywhere"),
        ({"initial_density": lambda self, x: np.log(x.x)}, {}, "initial_density.* overflows"),
        ({"volatility": lambda self, x, c: {"x": c.u}}, {}, "no noise that is controlled"),
        ({"volatility": lambda self, x: {("x", "x"): 1.0}}, {}, "no correlated noise"),
        ({"common_noise": lambda self, x: {"x": 1.0}}, {}, "no common noise"),
        ({"major_player": lambda self: None}, {}, "no major player"),
        ({"jump": lambda self, x, c, z: {}}, {}, "Did you mean 'jumps'"),
        ({"policies": lambda self, x, z: {"p": 1.0}}, {}, "a value for each control: u"),
        ({"policies": lambda self, x, z: {"idle": {"u": 1.0}}}, {}, "cannot name a policy"),
        ({}, {"game__policy": "idel"}, "Did you mean 'idle'"),
        ({}, {"game__policy": "random"}, "only play draws"),
        ({}, {"game__policy": "idle", "game__objective": "social"}, "nobody optimises"),
        ({}, {"states__x__walls": "absorb", "time__stationary": True}, "loses everyone"),
        ({}, {"states__x__walls": ["periodic", "reflect"]}, "no kind of walls"),
        ({}, {"states__x__walls": "periodic", "solver__method": "galerkin"}, "no periodic walls"),
        ({}, {"states__n": MODES["n"], "states__x": None, "solver__method": "galerkin"}, "needs a"),
        ({}, {"states__x__initial": {"mean": 0, "sd": 1}}, "initial.sd: unknown key.* 'std'"),
        ({}, {"states__x__initial": {"mean": 0, "q": 1}}, "Choose from: mean, std"),
        (
            {"exit_cost": lambda self, x, z: z["x"]},
            {"states__x__walls": "absorb", "game__objective": "social"},
            "cannot price an exit_cost",
        ),
    ],
)
def test_bad_input_is_refused_by_name(methods, keys, message):
    with pytest.raises(InputError, match=message):
        femcache.solve(case(agent(**methods), {"x": UNIT}, **keys))


def run(*arguments, code=0):
    done = invoke([*map(str, arguments), "--json"])
    assert done.exit_code == code, done.stderr
    return json.loads(done.stdout)


def test_a_solve_resumes_to_the_same_answer(tmp_path):
    path, keys = CASES / "hotspot.toml", ("-o", tmp_path, "--set", "model.crowding=1")
    run("solve", path, *keys, "--set", "solver.max_iterations=3", code=3)
    resumed, whole = run("solve", path, *keys, "--resume"), shared("hotspot", model__crowding=1)
    assert resumed["cost"] == pytest.approx(whole.summary["cost"], rel=1e-12)
    again = femcache.solve(whole.case, overrides=UNCHECKED, start=whole).summary
    assert again["iterations"] < whole.summary["iterations"] - 2


@pytest.mark.slow
def test_a_game_of_modes_alone_is_refined_in_time(tmp_path):
    command = ("study", "refine", CASES / "offload.toml", "-o", tmp_path)
    with pytest.raises(InputError, match="no cells or steps to refine"):
        run(*command)
    found = run(*command, "--set", "time={horizon=1.0}")["estimates"]["cost"]
    assert 0 < found["error"] < 1e-3 * found["value"]


def test_a_start_that_no_cell_sees_is_refused():
    model = agent(initial_density=lambda self, x: 1.0 * (abs(x.x - 0.5 - 2**-16) < 1e-7))
    with pytest.raises(InputError, match="too narrow for the cells"):
        solved(model, {"x": UNIT | {"cells": 8}})


@pytest.mark.slow
def test_the_studies_take_fields(tmp_path):
    path = CASES / "hotspot.toml"
    anarchy = run("study", "anarchy", path, "-o", tmp_path / "a")
    assert 1.001 < anarchy["price_of_anarchy"] < 1.2
    sweep = run("study", "sweep", path, "--vary", "model.crowding=0.25,0.5", "-o", tmp_path / "s")
    assert sweep["rows"][1]["cost"] == pytest.approx(1.065558, rel=1e-4)
    refined = run("study", "refine", path, "-o", tmp_path / "r")
    assert refined["estimates"]["cost"]["extrapolated"] == pytest.approx(1.065558, rel=1e-4)
    found = run("study", "equilibria", path, "--starts", 0, "-o", tmp_path / "e")
    assert [each["cost"] for each in found["equilibria"]] == [pytest.approx(1.065558, rel=1e-4)]
    queue = CASES / "offload.toml"
    assert run("study", "anarchy", queue, "-o", tmp_path / "q")["price_of_anarchy"] > 1


def test_a_catalogue_of_contents_that_expire_keeps_a_capacity():
    contents = [{"id": "slow", "model": {"expiry": 0.5}}, {"id": "fast", "model": {"expiry": 2.0}}]
    free = shared("expiry", catalogue={"contents": contents}, **UNCHECKED)
    alone = shared("expiry", model__expiry=0.5, **UNCHECKED)
    assert free["slow"].summary["cost"] == pytest.approx(alone.summary["cost"], rel=1e-5)
    held = shared("expiry", catalogue={"contents": contents, "capacity": 0.7}, **UNCHECKED)
    peaks = [sum(x.mean("storage") for x in each.values()).max() for each in (free, held)]
    assert peaks[0] > 0.72 and peaks[1] == pytest.approx(0.7, rel=3e-3)


@pytest.mark.parametrize(
    ("name", "figure"),
    [
        pytest.param("neighbours", "crowd-nearby", marks=pytest.mark.slow),
        ("offload", "control"),
        ("hotspot", "crowd-here"),
        pytest.param("depletion", "density", marks=pytest.mark.slow),
    ],
)
def test_every_command_takes_the_result_without_its_code(tmp_path, name, figure):
    shutil.copytree(CASES, tmp_path / "cases")
    keys = ["--set", "output.snapshots=9"] * (name != "offload")
    run("solve", tmp_path / "cases" / f"{name}.toml", "-o", tmp_path / "out", *keys)
    shutil.rmtree(tmp_path / "cases")
    played = run("play", tmp_path / "out", "--nodes", 50, "--steps", 50, "--baseline", "all")
    assert played["baselines"].keys() == {"idle", "random", *["alone"] * (name == "neighbours")}
    assert invoke(["export", str(tmp_path / "out")]).exit_code == 0
    assert invoke(["report", str(tmp_path / "out")]).exit_code == 0
    assert (tmp_path / "out" / "figures" / f"{figure}.png").exists()


def test_a_plain_solve_of_a_model_stores_its_named_costs():
    solution = femcache.solve("fran-1d")
    assert sum(solution.cost_parts.values()) == pytest.approx(solution.summary["cost"], rel=2e-3)
    played = play(solution, 20_000)
    assert played.parts == pytest.approx(solution.cost_parts, rel=0.02, abs=1e-9)


def test_reading_names_what_is_not_there():
    solution = solved(agent(), {"x": UNIT} | MODES)
    with pytest.raises(InputError, match="no field 'x'"):
        solution.crowd("x", 0.0, x=0.5)
    with pytest.raises(InputError, match="Give one value of n"):
        solution.mean("x", 0.0, x=0.5)
    with pytest.raises(InputError, match=r"Give one of \[0"):
        solution.std("x", 0.0, n=0.5)

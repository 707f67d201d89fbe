"""A result's graph stands in for its code, and is safe to read whoever wrote it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import UNCHECKED, invoke
from model_text import BASE
from scipy import special

import femcache
from femcache import InputError
from femcache.case.problem import problem_of
from femcache.case.reading import examples
from femcache.games import play
from femcache.models import Agent, build_model
from femcache.models.check import formulas_of
from femcache.placement import Knapsack
from femcache.problem import serial
from femcache.problem.graph import Traced, node_of, symbol
from femcache.results.graph import restored
from femcache.solver.control.generating import Source

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")

RECORDED = Path(__file__).with_name("format-3") / "recorded"
MARKING = f"""
open("MARKER", "w").close()
{BASE}
    def terminal_cost(self, state):
        return -STORAGE
"""
USES = {
    "play": lambda result: play(result, 20, steps=20).cost,
    "knapsack": lambda result: Knapsack({"a": result}, 1.0, 4).step(0, [[0.3]]).storage.item(),
}


@pytest.fixture
def marker(tmp_path):
    return tmp_path / "marker"


@pytest.fixture
def received(tmp_path, marker):
    """Solve a model whose import leaves the marker, and keep only the result."""

    def solve(recorded):
        formula = "state.storage" if recorded else "np.asarray(state.storage, float)"
        text = MARKING.replace("STORAGE", formula).replace("MARKER", str(marker))
        (code := tmp_path / "mine.py").write_text(text)
        keys = {"model": {"name": f"{code}:Mine"}, "states.storage.cells": 16} | UNCHECKED
        solution = femcache.solve("udcn-1d", tmp_path / "out", overrides=keys)
        expected = {name: use(solution) for name, use in USES.items()}
        code.unlink()
        marker.unlink()
        return tmp_path / "out", expected

    return solve


def edit_manifest(folder, change):
    manifest = json.loads((folder / "result.json").read_text())
    change(manifest)
    (folder / "result.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("trust", [False, True])
def test_with_a_graph_no_stored_code_runs(received, marker, use, trust):
    folder, expected = received(recorded=True)
    result = femcache.load(folder, trust=trust)
    assert USES[use](result) == expected[use]
    assert not marker.exists()
    assert type(result.model).__name__ == "Mine" and marker.exists()


@pytest.mark.parametrize("use", USES)
def test_without_a_graph_it_runs_only_if_trusted(received, marker, use):
    folder, expected = received(recorded=False)
    with pytest.raises(InputError, match=r"no complete graph.*mine\.py:Mine.*trust=True"):
        USES[use](femcache.load(folder))
    assert not marker.exists()
    assert USES[use](femcache.load(folder, trust=True)) == expected[use]
    assert marker.exists()


def test_a_packaged_name_does_not_vouch_for_stored_code(received, marker):
    folder, _ = received(recorded=False)
    packaged = femcache.read_case("udcn-1d").model
    edit_manifest(folder, lambda manifest: manifest["case"].update(model=packaged))
    with pytest.raises(InputError, match="--trust"):
        invoke(["play", str(folder), "--nodes", "20"])
    assert not marker.exists()


@pytest.mark.slow
@pytest.mark.parametrize("recorded", [True, False])
def test_the_command_runs_stored_code_only_if_it_must_and_may(received, marker, cli, recorded):
    command = "play", received(recorded)[0], "--nodes", 20, "--gap", "--baseline", "hold"
    done = cli(*command, code=0 if recorded else 2)
    assert ("--trust" in done.stderr) != recorded and not marker.exists()
    assert ("result's copy" in cli(*command, "--trust").stderr) == marker.exists() != recorded


@pytest.fixture
def with_graph(tmp_path):
    """A stored result with another graph, whose size its manifest has."""

    def load(text):
        folder = shutil.copytree(RECORDED, tmp_path / "result")
        size = (folder / "graph.json").write_bytes(text.encode(errors="surrogateescape"))
        edit_manifest(folder, lambda manifest: manifest["files"].update({"graph.json": size}))
        return femcache.load(folder)

    return load


TEXT = (RECORDED / "graph.json").read_text()
ATTACK = 'x); system(\\"touch marker\\"); //'


@pytest.mark.parametrize(
    "text",
    ["", "{}", "null", "[]", "\udcff", TEXT[:-40], "[" * 10**6, '{"a":' * 40 + "1" + "}" * 40],
    ids=range(8),
)
def test_a_file_that_is_no_graph_is_refused_and_the_fields_still_read(with_graph, text):
    result = with_graph(text)
    assert np.isfinite(result.value(0.0, flash=0, storage=0.5))
    with pytest.raises(InputError, match=r"graph\.json is missing, truncated or damaged\. Copy"):
        play(result)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(("scipy.special.expit", name) for name in ("os.system", "numpy.load", "eval", ATTACK)),
        ("scipy.special.expit", "numpy.isnat"),  # it takes no real number
        ("scipy.special.expit", "numpy.modf"),
        ("numpy.add", "numpy.matmul"),
        ("numpy.add", "scipy.special.eval_legendre"),
        *(("[24,25]", places) for places in ("[24]", "[24,26]", "[24,-1]", '[24,"a"]', "[24,1.5]")),
        *(('"4.0"', number) for number in (f'"{ATTACK}"', "[1,2]", "null", "1" + "0" * 400)),
        ('"0.1"', '"nan"'),
        ('["0.0","0.5"],', '["0.0"],'),
        ('"where",[4,28,29]', '"where",[4,28,29],["1"]'),
        ('"state","storage"', f'"state","{ATTACK}"'),
        ('"state","storage"', '"state","held"'),
        ('"state","storage"', '"costate","storage"'),
        ('"time",""', '"slope",""'),
        *((f'"{name}"', f'"{ATTACK}"') for name in ("download", "storage", "flash", "held")),
        ('"link"', '"\\u001b[2J"'),
        ('"link"', "7"),
        ('"highs":[["download",3]]', '"highs":[["download",2]]'),
        ('"highs":[["download",3]]', '"highs":[["download",5]]'),
        ('"highs":[["download",3]]', '"highs":[]'),
        ('["storage",36]', '["storage",6]'),
        ("[[0.0,1.0],18]", "[[0.0,0.5],18]"),
        ('["storage",14],', ""),
        ('["terminal",37]', '["final",37]'),
        ('"policies":[]', '"policies":[[["hold","other"],0]]'),
        ('"shown":["flash"', '"shown":["other"'),
    ],
)
def test_a_graph_that_does_not_fit_is_refused_without_being_quoted(with_graph, old, new):
    assert old in TEXT
    with pytest.raises(InputError, match=r"graph\.json is missing, truncated or damaged") as caught:
        play(with_graph(TEXT.replace(old, new)))
    assert "system" not in str(caught.value).partition("graph.json")[2]


def with_rows(rows, **groups):
    graph = json.loads(TEXT)
    return json.dumps(graph | {"nodes": graph["nodes"] + rows} | groups)


END = len(json.loads(TEXT)["nodes"])


def many_symbols():
    """Each sum depends on one more than the last, which would take memory as their square."""
    sums = [["numpy.add", [END + k, END + 19_999 + k]] for k in range(20_000)]
    return with_rows([["symbol", "crowd", f"a{k}"] for k in range(20_000)] + sums)


@pytest.mark.parametrize(
    "text",
    [
        lambda: TEXT + " " * serial.MOST_BYTES,
        lambda: with_rows([["interp", [5], [0] * 250_000, [0] * 250_000]]),
        many_symbols,
    ],
    ids=["bytes", "table", "symbols"],
)
def test_too_large_a_graph_is_refused(with_graph, text):
    with pytest.raises(InputError, match=r"graph\.json is larger .* 16 MiB and 400,000 entries"):
        play(with_graph(text()))


def test_a_formula_may_be_deeper_than_pythons_stack(with_graph):
    rows = [["numpy.negative", [END + k - 1 if k else 37]] for k in range(5000)]
    deep = with_graph(with_rows(rows, terminal=[["terminal", END + 4999]]))
    assert USES["play"](deep) == USES["play"](femcache.load(RECORDED))


def test_no_text_of_a_graph_reaches_the_c(with_graph):
    def source(result):
        found = Source(problem_of(result.case, result._formulas), ["storage"], False)
        assert found.compiled
        return found.sizes + found.text

    renamed = with_graph(TEXT.replace('"link"', f'"{ATTACK}"').replace('"4.0"', '"4.125"'))
    assert source(renamed) == source(femcache.load(RECORDED))


def test_no_graph_is_written_that_would_be_refused():
    x = Traced(symbol("state", "x"))
    table = np.linspace(0, 1, serial.MOST_ENTRIES // 2)
    for formula in (special.eval_legendre(3.0, x), np.interp(x, table, table)):
        assert serial.to_rows([node_of(formula)]) is None
    longest = np.full(len(table) - 10, -np.pi * 1e-100)
    rows, _ = serial.to_rows([node_of(np.interp(x, longest, longest))])
    assert len(json.dumps(rows)) < serial.MOST_BYTES and len(serial.from_rows(rows)) == 4


@pytest.mark.parametrize("name", sorted({*examples()} - {"tiers-paper"}))
def test_the_graph_of_every_example_is_read_as_it_was_written(name):
    case = femcache.read_case(name)
    written = formulas_of(case, build_model(case))
    text = json.dumps(written.stored())
    read = restored(text.encode(), Path(name), case, written.lows, written.quantities)
    assert json.dumps(read.stored()) == text != "null"


class Numbered(Agent):
    def controls(self):
        return {"u": (-1.0, 1.0)}

    def drift(self, state, control, crowd):
        return {"x": control.u}

    def switches(self, state, control, crowd):
        return {tuple(np.arange(2)): 1.0}

    def costs(self, state, control, crowd):
        return {np.int64(1): control.u**2 + state.mode}


def test_keys_may_be_numpys_integers():
    line = {"range": [0, 1], "cells": 8, "initial": {"mean": 0.5, "std": 0.2}}
    states = {"mode": {"values": [0, 1], "initial": [1.0, 0.0]}, "x": line}
    solution = femcache.solve({"model": Numbered(), "time": {"horizon": 1.0}, "states": states})
    outcome = play(solution, 2000)
    assert outcome.parts["1"] == pytest.approx(np.exp(-1), abs=4 * outcome.stderr)

import tomllib

import pytest
from conftest import invoke
from hypothesis import given
from hypothesis import strategies as st

import femcache
from femcache import InputError, read_case
from femcache.case.reading import examples
from femcache.case.tables import parse_overrides

TEXT = "# Größe\n" + examples()["udcn-2d"].read_text()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "case.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_case(tmp_path / "case.toml").tables() == read_case("udcn-2d").tables()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.backhual=1", r"model\.backhual: unknown key\. Did you mean 'backhaul'"),
        ("states.popularity.cels=8", r"states\.popularity\.cels.*'cells'"),
        ("tme.horizon=1", "tme.*'time'"),
        ("model.name=udcm", r"model\.name.*'udcn'"),
        ("model.sinr=nan", r"model\.sinr.*finite"),
        ("model.sinr=ten", r"model\.sinr.*number"),
        ("model.sinr=true", r"model\.sinr.*number"),
        ("model.backhaul={times=[0,1],values=[1,-1]}", r"model\.backhaul.*greater than 0"),
        ("model.backhaul={times=[1,0],values=[1,1]}", r"model\.backhaul.*increase"),
        ("model.storage_weight=1e308", "overflows"),
        ("time.horizon=-1", r"time\.horizon.*greater than 0"),
        ("time.horizon.x=1", r"time\.horizon\.x"),
        ("time.steps=1000000000000", r"GB of memory, and .* GB is available"),
        ("states.storage.cells=1000000000", r"GB of memory, and .* GB is available"),
        ("states.storage.cells=2.5", r"states\.storage\.cells.*integer"),
        ("states.storage.value=0.5", r"states\.storage.*no value"),
        ("states.storage.range=[0,2]", r"states\.storage\.range"),
        ("states.storage.initial.mean=3", r"states\.storage.*initial\.mean"),
        ("states.popularity.range=[0,1]", r"states\.popularity\.range.*singular"),
        ("states.popularity.range=[0.5,0.5]", r"states\.popularity.*range.*empty"),
        ("states.channel.value=0", r"states\.channel\.value.*singular"),
        ("states.storage.volatility=1e200", r"states\.storage.*beyond"),
        ("states.popularity.range=[-1e308,1e308]", r"states\.popularity.*beyond"),
        ("output.times=[0,2]", r"output\.times"),
        ("horizon", "KEY=VALUE"),
    ],
)
def test_bad_input_is_named_before_any_work(tmp_path, setting, message):
    with pytest.raises(InputError, match=message):
        femcache.solve("udcn-2d", tmp_path / "out", overrides=parse_overrides([setting]))
    assert not (tmp_path / "out").exists()


def test_bad_input_exits_2_once_on_many_ranks(cli, tmp_path):
    (tmp_path / "case.toml").write_text(TEXT.replace("horizon = 1.0", "horizon = 1,5"))
    done = cli("solve", "case.toml", "-o", "out", "--json", ranks=3, code=2, cwd=tmp_path)
    assert done.stdout == "" and done.stderr.count("case.toml") == 1
    assert "horizon = 1,5" in done.stderr


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("no.toml", "no such"),
        ("fran3d", "'fran-3d'"),
        (".", "cannot read"),
        ("tiers-paper", "femcache tiers"),
    ],
)
def test_missing_case(name, message):
    with pytest.raises(InputError, match=message):
        read_case(name)


@pytest.mark.parametrize("key", ["mesh.file", "catalogue.fit", "model.name"])
def test_paths_lie_beside_a_file_but_not_beside_an_example(tmp_path, monkeypatch, key):
    (tmp_path / "cases").mkdir()
    (tmp_path / "cases" / "case.toml").write_text(TEXT)
    monkeypatch.chdir(tmp_path)
    table, name = key.split(".")
    places = {"udcn-2d": tmp_path, "cases/case.toml": tmp_path / "cases"}
    for source, folder in places.items():
        case = read_case(source, {key: "mine.py:Mine"})
        assert case.tables()[table][name] == f"{folder}/mine.py:Mine"


def test_setting_a_value_freezes_an_axis():
    assert list(read_case("fran-3d", {"states.popularity.value": 0.2}).states.meshed) == [
        "channel",
        "storage",
    ]


@given(st.floats(1e-9, 1e9))
def test_set_round_trips_and_changes_the_hash(horizon):
    case = read_case("lq-1d", parse_overrides([f"time.horizon={horizon!r}"]))
    assert case.time.horizon == horizon
    assert read_case(case.tables()).digest() == case.digest()
    assert case.updated({"time.horizon": 2 * horizon}).digest() != case.digest()
    assert case.updated({"solver.max_iterations": 7}).digest() == case.digest()


def test_example_lists_and_prints(cli):
    assert {"youtube-music", "lq-1d", "fran-catalogue"} <= set(invoke(["example"]).stdout.split())
    assert tomllib.loads(invoke(["example", "fran-3d"]).stdout)["model"]["name"] == "fran"
    assert "'fran-3d'" in cli("example", "fran3d", code=2).stderr

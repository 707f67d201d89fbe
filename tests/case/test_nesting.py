"""Input past the limit of nesting is refused, whichever reader meets it."""

import pytest

import femcache
from femcache import InputError, read_case
from femcache.case.contents import list_contents
from femcache.case.tables import parse_overrides, read_toml

DEPTHS = (33, 300, 100_000)
VALUES = {"lists": lambda n: "[" * n + "1" + "]" * n, "tables": lambda n: "{a=" * n + "1" + "}" * n}
TOML = {name: lambda n, value=value: f"a = {value(n)}" for name, value in VALUES.items()}
TOML |= {"key": lambda n: "a." * n + "a = 1", "header": lambda n: f"[{'a.' * n}a]"}


@pytest.mark.parametrize("form", TOML)
def test_toml(tmp_path, form):
    (path := tmp_path / "case.toml").write_text(TOML[form](31))
    assert "a" in read_toml(path)
    for depth in DEPTHS:
        path.write_text(TOML[form](depth))
        with pytest.raises(InputError, match=r"case\.toml.*nested more than 32"):
            read_case(path)


@pytest.mark.parametrize("depth", DEPTHS)
def test_overrides_and_dicts(depth):
    for setting in (f"model.a={VALUES['lists'](depth)}", "model." + "a." * depth + "a=1"):
        with pytest.raises(InputError, match="nested more than 32"):
            read_case("lq-1d", parse_overrides([setting]))
    nested = 1
    for _ in range(depth):
        nested = [nested]
    for case, overrides in (({"model": {"a": nested}}, {}), ("lq-1d", {"model.a": nested})):
        with pytest.raises(InputError, match="nested more than 32"):
            read_case(case, overrides)


@pytest.mark.parametrize("depth", DEPTHS)
def test_json(tmp_path, depth):
    (path := tmp_path / "result.json").write_text(VALUES["lists"](depth))
    with pytest.raises(InputError, match=r"result\.json.*nested more than 32"):
        list_contents(read_case("fran-1d", {"catalogue.fit": str(path)}))
    with pytest.raises(InputError, match=r"result\.json.*nested more than 32"):
        femcache.load(tmp_path)

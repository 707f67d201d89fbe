"""The demos use only public names."""

import ast
import pkgutil

from conftest import ROOT

PUBLIC = ["femcache", "femcache.games.tiers"] + [
    f"femcache.{name}" for name in ("demand", "games", "models", "placement", "report")
]


def uses(script):
    """The dotted name of all that a script takes from femcache."""
    nodes, bound = list(ast.walk(ast.parse(script.read_text()))), {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            home = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            bound |= {alias.asname or alias.name: home + alias.name for alias in node.names}
    bound = {name: full for name, full in bound.items() if full.split(".")[0] == "femcache"}

    def dotted(node):
        if isinstance(node, ast.Attribute):
            return dotted(node.value) and f"{dotted(node.value)}.{node.attr}"
        return isinstance(node, ast.Name) and bound.get(node.id)

    return {*bound.values(), *filter(None, map(dotted, nodes))}


def is_public(name):
    home, _, last = name.rpartition(".")
    if name in PUBLIC or home in PUBLIC:
        return name in PUBLIC or last in pkgutil.resolve_name(home).__all__
    return not last.startswith("_") and is_public(home)  # a member of a public class


def test_demos_use_only_public_names():
    names = {name for script in (ROOT / "demos").rglob("*.py") for name in uses(script)}
    assert {"femcache.solve", "femcache.report.figure", "femcache.games.tiers.nash"} <= names
    assert [name for name in names if not is_public(name)] == []
    assert not is_public("femcache.report.style.figure")

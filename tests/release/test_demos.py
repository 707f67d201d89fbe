"""The demos use only public names, and the unchanged demos of each release still work."""

import ast
import inspect
import pkgutil
import subprocess
import sys
import tarfile
from io import BytesIO

import pytest
from conftest import ROOT

# Each release's commit, and a name that its demos are known to use.
RELEASES = {"19199be": "femcache.cli.common.print_table", "6e35461": "femcache.equilibria"}
PUBLIC = ["femcache", "femcache.games.tiers"] + [
    f"femcache.{name}" for name in ("demand", "games", "models", "placement", "report")
]


def uses(script):
    """The dotted name of all that a script takes from femcache, each with its call or None."""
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

    found = [(full, None) for full in bound.values()] + [(dotted(node), None) for node in nodes]
    found += [(dotted(node.func), node) for node in nodes if isinstance(node, ast.Call)]
    return [(name, call) for name, call in found if name]


def is_public(name):
    home, _, last = name.rpartition(".")
    if name in PUBLIC or home in PUBLIC:
        return name in PUBLIC or last in pkgutil.resolve_name(home).__all__
    return not last.startswith("_") and is_public(home)  # a member of a public class


def test_demos_use_only_public_names():
    names = {name for script in (ROOT / "demos").rglob("*.py") for name, _ in uses(script)}
    assert {"femcache.solve", "femcache.report.figure", "femcache.games.tiers.nash"} <= names
    assert [name for name in names if not is_public(name)] == []
    assert not is_public("femcache.report.style.figure")


def demos_of(commit, folder):
    """The folder of a release's demos."""
    try:
        command = ["git", "-C", ROOT, "archive", commit, "demos"]
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"the release's demos come from git, and commit {commit} is not at hand")
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder / "demos"


@pytest.mark.parametrize("commit", RELEASES)
def test_what_the_released_demos_import_and_call_exists(commit, tmp_path):
    used = [use for script in demos_of(commit, tmp_path).rglob("*.py") for use in uses(script)]
    assert RELEASES[commit] in dict(used)
    for name, call in used:
        found = pkgutil.resolve_name(name)
        if call:
            keywords = {keyword.arg: None for keyword in call.keywords if keyword.arg}
            starred = any(isinstance(argument, ast.Starred) for argument in call.args)
            whole = not starred and len(keywords) == len(call.keywords)
            signature = inspect.signature(found)
            (signature.bind if whole else signature.bind_partial)(*call.args, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize(("commit", "runner"), [("19199be", "papers"), ("6e35461", "run_all")])
def test_the_released_demos_run(launch, commit, runner, tmp_path):
    papers = ("kim_", "jiang_", "xu_", "cui_")  # the runner runs these
    scripts = sorted(demos_of(commit, tmp_path / "release").rglob("[a-z]*.py"))
    for script in scripts:
        if not script.name.startswith(papers):
            launch(sys.executable, script, "--small", cwd=tmp_path, timeout=3600)
    written = {path.parent.name for path in tmp_path.rglob("*") if path.suffix in (".png", ".json")}
    assert {script.stem for script in scripts} - written == {runner}

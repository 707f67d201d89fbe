"""Which of the user's own modules some code imports, found without running it."""

import ast
import functools
import importlib.util
import sys
import sysconfig
from collections.abc import Sequence
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import NamedTuple

_STANDARD = Path(sysconfig.get_path("stdlib"))
_GUARDS = ("__name__ == '__main__'", "'__main__' == __name__")


class Source(NamedTuple):
    """A module's file, and what it held when it was read."""

    path: Path
    text: bytes

    @property
    def is_package(self) -> bool:
        return self.path.name == "__init__.py"


@functools.lru_cache(256)
def statements(text: bytes) -> ast.Module:
    """What importing a module runs: all but its `if __name__ == "__main__"`. Do not change it."""
    body: list[ast.stmt] = []
    for node in ast.parse(text).body:
        main = isinstance(node, ast.If) and ast.unparse(node.test) in _GUARDS
        body += node.orelse if main and isinstance(node, ast.If) else [node]
    return ast.Module(body, [])


@functools.lru_cache(256)
def imported_names(name: str, source: Source) -> list[str]:
    """The modules that a module may import, anywhere in it, with the packages above them."""
    package = name if source.is_package else name.rpartition(".")[0]
    found = [package]
    with suppress(SyntaxError):  # running the module explains that
        for node in ast.walk(statements(source.text)):
            if isinstance(node, ast.Import):
                found += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    relative = "." * node.level + (node.module or "")
                    base = importlib.util.resolve_name(relative, package)
                    found += [f"{base}.{alias.name}" for alias in node.names]
    parts = [each.split(".") for each in found if each]
    return sorted({".".join(words[: k + 1]) for words in parts for k in range(len(words))})


def own_sources(name: str, source: Source) -> dict[str, Source]:
    """A module and the user's modules that it reaches, each after those that it imports."""
    found: dict[str, Source] = {}
    seen = {name}

    def visit(module: str, own: Source) -> None:
        for other in imported_names(module, own):
            if other not in seen:
                seen.add(other)
                if (path := _locate(other)[0]) and is_own(other, path, name):
                    with suppress(OSError):
                        visit(other, Source(path, path.read_bytes()))
        found[module] = own

    visit(name, source)
    return found


def is_own(name: str, path: Path, entry: str) -> bool:
    """Whether a module is the user's: not installed, or else in the package of the `entry`."""
    package = name.partition(".")[0]
    if path.suffix != ".py" or package in ("femcache", "__main__"):
        return False
    installed = {"site-packages", "dist-packages"} & {*path.parts} or path.is_relative_to(_STANDARD)
    return not installed or package == entry.partition(".")[0]


def _locate(name: str) -> tuple[Path | None, Sequence[str]]:
    """A module's file, and the folders of its submodules."""
    if name in sys.modules:
        members = getattr(sys.modules[name], "__dict__", {})
        file, folders = members.get("__file__"), members.get("__path__")
    else:
        parent, _, last = name.rpartition(".")
        spec = PathFinder.find_spec(last, list(_locate(parent)[1]) if parent else None)
        file, folders = (spec.origin, spec.submodule_search_locations) if spec else (None, None)
    return Path(file) if file else None, folders or ()

"""Importing the copy of a user's code that a result keeps.

It becomes a package with a name of its own, so that its modules are never taken for the user's
present ones of the same names, nor those for them.
"""

import builtins
import hashlib
import importlib
import json
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from femcache.case import Case
from femcache.models.own.identity import Code
from femcache.models.own.live import TextLoader

SOURCES = "solved-from"
"""The folder of a result that holds copies of the user's files."""

_PREFIX = "femcache_stored_"
_scopes: dict[str, dict[str, Any]] = {}
"""For each such package, the builtins of its modules."""


def stored_files(code: Code, case: Case, digest: str, place: str) -> dict[str, bytes]:
    """The files that keep some code at `place`, with the case for which its hash is `digest`."""
    record = {"files": list(code.files), "model_hash": digest, "case": case.tables()}
    files = {f"{place}/{name}": text for name, text in code.files.items()}
    return files | {f"{place}.json": json.dumps(record, indent=1, default=str).encode()}


def stored_root(path: Path) -> Path | None:
    """The folder of stored code that a file lies in, if it does."""
    roots = (folder for folder in path.parents if folder.parent.name == SOURCES)
    return next((root for root in roots if root.with_suffix(".json").is_file()), None)


def import_stored(path: Path, root: Path, name: str) -> tuple[ModuleType, Code, dict[str, Any]]:
    """The module in a stored file, the code of its class `name`, and the record of that."""
    record = json.loads(root.with_suffix(".json").read_bytes())
    files = {file: (root / file).read_bytes() for file in record["files"]}
    code = Code(files, path.relative_to(root).as_posix(), name)
    package = _PREFIX + hashlib.sha256(f"{root} {code.digest()}".encode()).hexdigest()[:16]
    if package not in _scopes:
        _open_package(package, root, {file.split("/")[0].removesuffix(".py") for file in files})
    module = code.entry.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    return importlib.import_module(f"{package}.{module}"), code, record


def _open_package(package: str, root: Path, own: set[str]) -> None:
    def redirected(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        top = name.partition(".")[0]
        if level or top not in own:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{package}.{top}"]

    if not _scopes:
        sys.meta_path.insert(0, _Finder())
    _scopes[package] = vars(builtins) | {"__import__": redirected}
    sys.modules[package] = ModuleType(package)
    sys.modules[package].__path__ = [str(root)]
    importlib.invalidate_caches()


class _Loader(TextLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = _scopes[self.name.partition(".")[0]]
        super().exec_module(module)


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.partition(".")[0] in _scopes else None
        if spec and spec.origin:
            spec.loader = _Loader(name, spec.origin)
        return spec

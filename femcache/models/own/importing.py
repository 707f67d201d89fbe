"""Importing a user's code: as its files are now, or from the copy that a result keeps.

It becomes a package with a name of its own, so that its modules are never taken for the user's
present ones of the same names, nor those for them.
"""

import builtins
import hashlib
import importlib
import importlib.util
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from femcache.case import Case
from femcache.models.own.identity import Code, Source, imported_names, is_own, own_sources
from femcache.support.text import read_json

SOURCES = "solved-from"
"""The folder of a result that holds copies of the user's files."""

_PREFIX = "femcache_stored_"
_scopes: dict[str, dict[str, Any]] = {}
"""For each such package, the builtins of its modules."""


class _Run(NamedTuple):
    """One run of a module. A reload by the user gives it a new spec."""

    spec: object
    text: bytes

    def is_same(self, other: "_Run") -> bool:
        return self.spec is other.spec and self.text == other.text


_runs: WeakKeyDictionary[ModuleType, _Run] = WeakKeyDictionary()
_built_on: dict[str, dict[str, _Run]] = {}
"""For each model's module, the runs of all its modules when it was last asked for."""
_files: dict[Path, ModuleType] = {}
_beside: dict[str, Path] = {}
"""The modules that were found beside a model's file, with that folder."""


class TextLoader(SourceFileLoader):
    """Ignores bytecode, which Python trusts after an edit of the same length in the same second."""

    def get_code(self, fullname: str) -> CodeType:
        return compile(Path(self.path).read_bytes(), self.path, "exec", dont_inherit=True)


class _LiveFinder:
    """Finds the user's modules where Python would, or else beside the model's file."""

    def __init__(self, entry: str, folder: Path | None) -> None:
        self._entry, self._folder = entry, folder

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path)
        if self._folder and not path:
            beside = PathFinder.find_spec(name, [str(self._folder)])
            if beside and (not spec or (spec.origin and spec.origin == beside.origin)):
                spec, _beside[name] = beside, self._folder
        if spec and spec.origin and is_own(name, Path(spec.origin), self._entry):
            spec.loader = TextLoader(name, spec.origin)
        return spec


def import_file(path: Path) -> tuple[ModuleType, dict[str, Source]]:
    """The module in a file, and its sources, of which its own comes last."""
    name = f"femcache_model_{path.stem.replace('.', '_')}"

    def run() -> ModuleType:
        spec = importlib.util.spec_from_file_location(
            name, path, loader=TextLoader(name, str(path))
        )
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    with _finding(name, path.parent):
        source = Source(path, path.read_bytes())
        stale = _refresh(str(path), name, own_sources(name, source))
        if stale or path not in _files:
            _files.pop(path, None)
            _files[path] = run()
        sys.modules[name] = _files[path]
        return _files[path], _noted(str(path), own_sources(name, source))


def import_name(name: str) -> tuple[ModuleType, dict[str, Source]]:
    """A module by its name, and its sources if it has a file, of which its own comes last."""
    with _finding(name, None):
        module = importlib.import_module(name)
        path = Path(getattr(module, "__file__", None) or "")
        if not (is_own(name, path, name) and path.is_file()):
            return module, {}
        source = Source(path, path.read_bytes())
        if _refresh(name, name, own_sources(name, source)):
            _rerun(module, source)
        return module, _noted(name, own_sources(name, source))


def sources_of_script(source: Source) -> dict[str, Source]:
    """The sources of some code from the running script, whose modules are brought up to date."""
    with _finding("__main__", None):
        _refresh("__main__", "__main__", own_sources("__main__", source))
        return _noted("__main__", own_sources("__main__", source))


@contextmanager
def _finding(entry: str, folder: Path | None) -> Iterator[None]:
    importlib.invalidate_caches()
    # Models in two folders may each have a module of one name beside them.
    for name, home in list(_beside.items()):
        if folder and folder != home and PathFinder.find_spec(name, [str(folder)]):
            del _beside[name]
            for loaded in [each for each in sys.modules if each.partition(".")[0] == name]:
                del sys.modules[loaded]
    finder: Any = _LiveFinder(entry, folder)
    sys.meta_path.insert(sys.meta_path.index(PathFinder), finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


def _refresh(key: str, entry: str, sources: dict[str, Source]) -> bool:
    """Run again what was edited, and what imports that. Return whether the entry must run too."""
    before, changed, reloaded = _built_on.get(key, {}), set(), set()
    edited: set[str] = set()
    for name, source in sources.items():
        now = _present(name, source)
        last = _runs.get(sys.modules[name]) if name in sys.modules else None
        if last and last.spec is now.spec and last.text != now.text:
            edited.add(name)
        elif name in before and not before[name].is_same(now):
            changed.add(name)
            reloaded.add(name)
    changed |= edited | {name for name in before if name not in sources}
    stale = set(edited)
    for _ in sources if changed else ():  # imports may go round in a circle
        stale |= {
            name
            for name, source in sources.items()
            if (changed | stale) & {*imported_names(name, source)} and name not in reloaded
        }
    for name, source in sources.items():
        if name in stale and name != entry and name in sys.modules:
            _rerun(sys.modules[name], source)
    return entry in stale or (key != entry and bool(changed))


def _rerun(module: ModuleType, source: Source) -> None:
    """In place, as `importlib.reload` does, but without the names that the file has lost."""
    members = vars(module)
    for name in [name for name in members if not name.startswith("__")]:
        if f"{module.__name__}.{name}" not in sys.modules:
            del members[name]
    _runs[module] = _Run(module.__spec__, b"\0")  # a run that fails is tried again
    exec(compile(source.text, source.path, "exec", dont_inherit=True), members)
    _runs[module] = _Run(module.__spec__, source.text)


def _present(name: str, source: Source) -> _Run:
    return _Run(getattr(sys.modules.get(name), "__spec__", None), source.text)


def _noted(key: str, sources: dict[str, Source]) -> dict[str, Source]:
    loaded = [name for name in sources if name in sys.modules and name != "__main__"]
    _built_on[key] = {name: _present(name, sources[name]) for name in loaded}
    _runs.update({sys.modules[name]: run for name, run in _built_on[key].items()})
    return sources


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
    record = read_json(root.with_suffix(".json"))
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
        sys.meta_path.insert(0, _StoredFinder())
    _scopes[package] = vars(builtins) | {"__import__": redirected}
    sys.modules[package] = ModuleType(package)
    sys.modules[package].__path__ = [str(root)]
    importlib.invalidate_caches()


class _Loader(TextLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = _scopes[self.name.partition(".")[0]]
        super().exec_module(module)


class _StoredFinder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.partition(".")[0] in _scopes else None
        if spec and spec.origin:
            spec.loader = _Loader(name, spec.origin)
        return spec

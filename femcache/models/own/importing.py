"""Importing a user's code: as its files are now, or from the copy that a result keeps.

A copy becomes a package with a name of its own, so that its modules are never taken for the user's
present ones of the same names, nor those for them.
"""

import builtins
import copy
import hashlib
import importlib
import importlib.util
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import FileFinder, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from femcache.case import Case
from femcache.models.own.identity import Code, Source, imported_names, is_own, own_sources
from femcache.support.text import read_json

SOURCES = "solved-from"
"""The folder of a result that holds copies of the user's files."""

_scopes: dict[str, dict[str, Any]] = {}
"""For the package of each copy, the builtins of its modules."""


class _Run(NamedTuple):
    """What a module was last run from. Each run, such as a user's reload, gives it a new spec."""

    text: bytes | None
    specs: dict[str, ModuleSpec | None]
    """Its own, and those of the user's modules that it imports."""


_runs: WeakKeyDictionary[ModuleType, _Run] = WeakKeyDictionary()
_files: dict[Path, ModuleType] = {}
_beside: dict[str, Path] = {}
"""The modules that were found beside a model's file, with that folder."""


class _Loader(SourceFileLoader):
    """Ignores bytecode, which Python trusts after an edit of the same length in the same second."""

    def get_code(self, fullname: str) -> CodeType:
        return compile(Path(self.path).read_bytes(), self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        if scope := _scopes.get(self.name.partition(".")[0]):
            vars(module)["__builtins__"] = scope
        super().exec_module(module)


class _Finder:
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
            spec.loader = _Loader(name, spec.origin)
        return spec


def import_file(path: Path) -> tuple[ModuleType, dict[str, Source]]:
    """The module in a file, and its sources, of which its own comes last."""
    name = f"femcache_model_{path.stem.replace('.', '_')}"
    with _finding(name, path.parent):
        source = Source(path, path.read_bytes())
        if path in _files:  # files in two folders may have one name
            sys.modules[name] = _files[path]
        if _refresh(name, source) or path not in _files:
            _files.pop(path, None)
            loader = _Loader(name, str(path))
            spec: Any = importlib.util.spec_from_loader(name, loader)
            sys.modules[name] = module = importlib.util.module_from_spec(spec)
            loader.exec_module(module)
            _files[path] = module
        return _files[path], _noted(name, source)


def import_name(name: str) -> tuple[ModuleType, dict[str, Source]]:
    """A module by its name, and its sources if it has a file, of which its own comes last."""
    with _finding(name, None):
        module = importlib.import_module(name)
        path = Path(getattr(module, "__file__", None) or "")
        if not (is_own(name, path, name) and path.is_file()):
            return module, {}
        source = Source(path, path.read_bytes())
        if _refresh(name, source):
            _rerun(module, source)
        return module, _noted(name, source)


def sources_of_script(source: Source) -> dict[str, Source]:
    """The sources of some code from the running script, whose modules are brought up to date."""
    with _finding("__main__", None):
        _refresh("__main__", source)
        return _noted("__main__", source)


@contextmanager
def _finding(entry: str, folder: Path | None) -> Iterator[None]:
    importlib.invalidate_caches()
    # Models in two folders may each have a module of one name beside them.
    for name, home in list(_beside.items()):
        if folder and folder != home and PathFinder.find_spec(name, [str(folder)]):
            del _beside[name]
            for loaded in [each for each in sys.modules if each.partition(".")[0] == name]:
                del sys.modules[loaded]
    finder: Any = _Finder(entry, folder)
    sys.meta_path.insert(sys.meta_path.index(PathFinder), finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


def _refresh(entry: str, source: Source) -> bool:
    """Run again what was edited, and what imports that. Return whether the entry must run too."""
    sources = {name: x for name, x in own_sources(entry, source).items() if name in sys.modules}
    stale = {name for name in sources if _is_outdated(name, sources[name])}
    for _ in sources if stale else ():  # imports may go round in a circle
        stale |= {name for name in sources if stale & {*imported_names(name, sources[name])}}
    for name in sources:
        if name in stale and name != entry:
            _rerun(sys.modules[name], sources[name])
    return entry in stale


def _is_outdated(name: str, source: Source) -> bool:
    """Whether a module's file has changed since it ran, or a module that it imports has run."""
    last = _runs.get(sys.modules[name])
    if not last or last.specs.get(name) is not _spec_of(name):  # the user has just run it
        return False
    return last.text != source.text or any(_spec_of(n) is not x for n, x in last.specs.items())


def _rerun(module: ModuleType, source: Source) -> None:
    """In place, as `importlib.reload` does, but without the names that the file has lost."""
    members = vars(module)
    for name in [name for name in members if not name.startswith("__")]:
        if f"{module.__name__}.{name}" not in sys.modules:
            del members[name]
    module.__spec__ = copy.copy(module.__spec__)
    _runs[module] = _Run(None, {module.__name__: module.__spec__})  # a failed run is tried again
    exec(compile(source.text, source.path, "exec", dont_inherit=True), members)


def _noted(entry: str, source: Source) -> dict[str, Source]:
    """The sources that an entry reaches, which are now taken to be what its modules ran."""
    sources = own_sources(entry, source)
    loaded = (sources.keys() & sys.modules.keys()) - {"__main__"}
    for name in loaded:
        reached = loaded & {name, *imported_names(name, sources[name])}
        _runs[sys.modules[name]] = _Run(sources[name].text, {n: _spec_of(n) for n in reached})
    return sources


def _spec_of(name: str) -> ModuleSpec | None:
    return getattr(sys.modules.get(name), "__spec__", None)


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
    package = (
        "femcache_stored_" + hashlib.sha256(f"{root} {code.digest()}".encode()).hexdigest()[:16]
    )
    if package not in _scopes:
        _open_package(package, root, list(files))
    module = code.entry.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    return importlib.import_module(f"{package}.{module}"), code, record


def _open_package(package: str, root: Path, files: list[str]) -> None:
    """Make a package of some stored files, in which their imports of each other stay."""
    own = {file.split("/")[0].removesuffix(".py") for file in files}

    def redirected(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        top = name.partition(".")[0]
        if level or top not in own:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{package}.{top}"]

    _scopes[package] = vars(builtins) | {"__import__": redirected}
    sys.modules[package] = ModuleType(package)
    sys.modules[package].__path__ = [str(root)]
    for folder in {str(root / parent) for file in files for parent in Path(file).parents}:
        sys.path_importer_cache[folder] = FileFinder(folder, (_Loader, [".py"]))

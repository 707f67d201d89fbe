"""The earlier names of modules that users import. Each gives the very module, in its new home."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "femcache.errors": "femcache.support.errors",
    "femcache.launcher": "femcache.support.launcher",
    "femcache.models.control": "femcache.problem.control",
    "femcache.report.style": "femcache.results.plots.style",
}


class _Aliases:
    """Finds and loads the earlier names, so that no module is imported before it is wanted."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def attribute(package: str, name: str) -> ModuleType:
    """For a package's `__getattr__`: a module that used to be imported with it."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")


sys.meta_path.append(_Aliases())
importlib.import_module("femcache.errors")  # by this name it stands in the hash of a user's model

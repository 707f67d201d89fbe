"""Mean-field-game edge caching, solved with finite elements in FEniCSx."""

import importlib
from typing import TYPE_CHECKING, Any

from femcache.errors import FemcacheWarning, InputError

if TYPE_CHECKING:
    from femcache.case import Case, read_case
    from femcache.results import Catalogue, Solution, load
    from femcache.runs.api import solve

__all__ = [
    "Case",
    "Catalogue",
    "FemcacheWarning",
    "InputError",
    "Solution",
    "load",
    "read_case",
    "solve",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Case": "case",
    "Catalogue": "results",
    "Solution": "results",
    "load": "results",
    "read_case": "case",
    "solve": "runs.api",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("femcache")
    if name not in _HOMES:
        raise AttributeError(f"module 'femcache' has no attribute {name!r}")
    return getattr(importlib.import_module(f"femcache.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

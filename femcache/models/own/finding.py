"""From the name of a user's model to its class and its code."""

import inspect
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from femcache.errors import InputError
from femcache.models.base import Model
from femcache.models.own import live
from femcache.models.own.guard import describe_failure, functions_of, own_classes
from femcache.models.own.identity import Code
from femcache.models.own.imports import Source
from femcache.models.own.reach import fingerprint
from femcache.models.own.script import extracted
from femcache.models.own.stored import import_stored, stored_root

NOT_SELF_CONTAINED = (
    "A result keeps a model's Python files, but not the data files that they read, nor values "
    "that were set while the program ran. Put the original model and its data back as they were, "
    "or solve again from your case."
)


class Found(NamedTuple):
    kind: type[Model]
    code: Code | None = None
    """None for a class of femcache's."""
    record: dict[str, Any] | None = None
    """For code that a result keeps, what it was stored with."""


def find_class(module: str, name: str) -> Found:
    """The model `name` in a module, which is a file if it ends in .py."""
    root = stored_root(Path(module)) if module.endswith(".py") else None
    record = None
    try:
        if root:
            code: Code | None
            loaded, code, record = import_stored(Path(module), root, name)
        else:
            loaded, code = _import(module, name)
    except (Exception, SystemExit) as error:
        fix = "Check the name, the code, and that PYTHONPATH reaches it."
        raise InputError(
            f"cannot import {module} ({describe_failure(error)}). "
            f"{NOT_SELF_CONTAINED if root else fix}"
        ) from None
    kind = getattr(loaded, name, None)
    if not (isinstance(kind, type) and issubclass(kind, Model)):
        raise InputError(f"{module} has no subclass of femcache.models.Model named {name!r}.")
    if inspect.isabstract(kind):
        raise InputError(f"{name} must also define {', '.join(sorted(kind.__abstractmethods__))}.")
    if code is None and (classes := own_classes(kind)):
        methods = [method for base in classes for method in functions_of(base).values()]
        code = Code({}, "", name, fingerprint(*methods))
    return Found(kind, code, record)


def _import(module: str, name: str) -> tuple[ModuleType, Code | None]:
    if module.endswith(".py"):
        loaded, sources = live.import_file(Path(module))
        return loaded, Code.of(sources, name, Path(module).stem)
    loaded, sources = live.import_name(module)
    if module == "__main__" and hasattr(loaded, name) and (text := extracted(name)):
        return loaded, Code.of(live.sources_of_script(Source(Path(), text)), name, "script")
    return loaded, Code.of(sources, name) if sources else None

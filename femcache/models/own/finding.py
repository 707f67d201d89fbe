"""From the name of a user's model to its class and its code, even in a script or a notebook.

The module holds only what the class reaches. So it can run without running the script, and the
rest of the script can change without changing the model.
"""

import ast
import functools
import inspect
import linecache
import math
import sys
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from femcache import errors
from femcache.models.base import Model
from femcache.models.general import Agent
from femcache.models.own import importing
from femcache.models.own.identity import Code, Source
from femcache.models.own.importing import import_stored, stored_root
from femcache.support import reach
from femcache.support.errors import InputError, Stopped, describe_failure

NOT_SELF_CONTAINED = (
    "A result keeps a model's Python files, but not the data files that they read, nor values "
    "that were set while the program ran. Put the original model and its data back as they were, "
    "or solve again from your case."
)


class Found(NamedTuple):
    kind: type[Model] | type[Agent]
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
    except Stopped:
        raise
    except (Exception, SystemExit) as error:
        fix = "Check the name, the code, and that PYTHONPATH reaches it."
        raise InputError(
            f"cannot import {module} ({describe_failure(error)}). "
            f"{NOT_SELF_CONTAINED if root else fix}"
        ) from None
    return found_as(getattr(loaded, name, None), module, name, code)._replace(record=record)


def found_as(kind: Any, module: str, name: str, code: Code | None = None) -> Found:
    """Check what a name has led to. Without its source, a hash of its methods stands for that."""
    if not (isinstance(kind, type) and issubclass(kind, Model | Agent)):
        raise InputError(
            f"{module} has no subclass of femcache.models.Model or Agent named {name!r}."
        )
    if inspect.isabstract(kind):
        raise InputError(f"{name} must also define {', '.join(sorted(kind.__abstractmethods__))}.")
    if code is None and (classes := reach.own_classes(kind)):
        methods = [method for base in classes for method in reach.functions_of(base).values()]
        code = Code({}, "", name, reach.fingerprint(*methods))
    return Found(kind, code)


def _import(module: str, name: str) -> tuple[ModuleType, Code | None]:
    if module.endswith(".py"):
        loaded, sources = importing.import_file(Path(module))
        return loaded, Code.of(sources, name, Path(module).stem)
    loaded, sources = importing.import_name(module)
    if module == "__main__" and hasattr(loaded, name) and (text := extracted(name)):
        return loaded, Code.of(importing.sources_of_script(Source(Path(), text)), name, "script")
    return loaded, Code.of(sources, name) if sources else None


class _UnwritableError(Exception):
    """A value has no source, and is not plain data."""


def extracted(name: str) -> bytes | None:
    """A module that defines a global of the script, or None if it cannot be written out."""
    scope, imports, body, seen = vars(sys.modules["__main__"]), set(), [], set()

    def define(alias: str, item: Any) -> None:
        if alias in seen:
            return
        seen.add(alias)
        named = reach.python_function(item) or item
        home, own = getattr(named, "__module__", None), getattr(named, "__name__", "")
        if inspect.ismodule(item):
            imports.add(f"import {own}" if own == alias else f"import {own} as {alias}")
        elif home == "__main__" and (inspect.isclass(named) or inspect.isfunction(named)):
            text = ast.unparse(_definition(named))
            # The script's text may predate a change to the class, such as Effort.K = 4.
            members = vars(item).items() if inspect.isclass(item) else ()
            numbers = [(k, v) for k, v in members if k[0] != "_" and type(v) in (int, float)]
            text += "".join(f"\n{own}.{key} = {_literal(value)}" for key, value in numbers)
            for other in reach.globals_in(compile(text, "", "exec", dont_inherit=True)):
                if other in scope and other != own and not other.startswith("__"):
                    define(other, scope[other])
            body.append(text if own == alias else f"{text}\n{alias} = {own}")
        elif source := _exporter(item, alias):
            imports.add(f"from {source[0]} import {source[1]} as {alias}")
        else:
            body.append(f"{alias} = {_literal(item)}")

    try:
        define(name, scope[name])
    except (_UnwritableError, SyntaxError):
        return None
    future = ["from __future__ import annotations"] if "annotations" in scope else []
    head = "\n".join([*future, *sorted({"import numpy", *imports})])
    return ("\n\n".join([head, *body]) + "\n").encode()


def _exporter(item: Any, alias: str) -> tuple[str, str] | None:
    """The module and the name by which an item can be imported, the public ones if possible."""
    name = getattr(item, "__name__", alias)
    home = getattr(item, "__module__", None) or "numpy"
    for module in ("femcache.models", errors.__name__, home, "scipy.special"):
        found = getattr(sys.modules.get(module), name, None)
        if module != "__main__" and item is not None and found is item:
            return module, name
    return None


def _definition(item: Any) -> ast.stmt:
    """The statement that made a class or a function. A notebook knows only where functions are."""
    functions = (
        reach.functions_of(item).values() if inspect.isclass(item) else [inspect.unwrap(item)]
    )
    codes = [each.__code__ for each in functions if each.__module__ == "__main__"]
    codes = [code for code in codes if code.co_qualname.split(".")[0] == item.__qualname__]
    file = codes[0].co_filename if codes else getattr(sys.modules["__main__"], "__file__", "")
    found = [
        node
        for node in _definitions("".join(linecache.getlines(file)))
        if node.name == item.__qualname__
        if not codes or _first_line(node) <= codes[0].co_firstlineno <= (node.end_lineno or 0)
    ]
    if len(found) != 1:
        raise _UnwritableError
    return found[0]


@functools.lru_cache(16)
def _definitions(text: str) -> list[ast.ClassDef | ast.FunctionDef]:
    return [x for x in ast.walk(ast.parse(text)) if isinstance(x, ast.ClassDef | ast.FunctionDef)]


def _first_line(node: ast.ClassDef | ast.FunctionDef) -> int:
    return min(each.lineno for each in (node, *node.decorator_list))


def _literal(item: Any) -> str:
    kind = type(item)
    if isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biuf":
        return f"numpy.array({_literal(item.tolist())}, {item.dtype.name!r})[()]"
    if kind is float and not math.isfinite(item):
        return f"float('{item}')"
    if item is None or kind in (bool, int, float, str, bytes):
        return repr(item)
    if kind in (list, tuple):
        entries = "".join(f"{_literal(each)}, " for each in item)
        return f"[{entries}]" if kind is list else f"({entries})"
    if kind is dict:
        return f"{{{', '.join(f'{_literal(k)}: {_literal(v)}' for k, v in item.items())}}}"
    raise _UnwritableError

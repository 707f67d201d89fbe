"""Which code is a user's own, and what a function reads from outside itself."""

import dis
import enum
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

import numpy as np

_LIBRARIES = {"numpy", "numba", "scipy", *sys.stdlib_module_names}


def package_of(item: Any) -> str:
    """The top-level package of a module, class or function."""
    name = item.__name__ if inspect.ismodule(item) else getattr(item, "__module__", None)
    return str(name).partition(".")[0]


def is_library(item: Any) -> bool:
    """Whether a module, class or function is one that no user edits."""
    package = package_of(item)
    # A user's module may bear the name of one in the standard library, and hide it.
    file = getattr(sys.modules.get(package), "__file__", None)
    if package in sys.stdlib_module_names and file:
        return bool(file.startswith((sys.base_prefix, sys.base_exec_prefix)))
    return package in _LIBRARIES


def is_namespace(item: Any) -> bool:
    """Whether an item is a module or a class that a user may keep values and helpers in."""
    plain_class = isinstance(item, type) and not issubclass(item, enum.Enum | tuple)
    return (inspect.ismodule(item) or plain_class) and not is_library(item)


def python_function(item: Any) -> FunctionType | None:
    """The function itself, or the one behind Numba's `njit` or `vectorize`."""
    if package_of(type(item)) == "numba":
        item = getattr(getattr(item, "_dispatcher", item), "py_func", None)
    return item if isinstance(item, FunctionType) and not is_library(item) else None


def own_classes(kind: type) -> list[type]:
    """A class and its bases, as far as a user wrote them."""
    ours = ("femcache", "pydantic")
    return [base for base in kind.__mro__ if package_of(base) not in ours and not is_library(base)]


def functions_of(space: object) -> dict[str, FunctionType]:
    """The functions that a class or a module holds, without their decorators."""
    found = {}
    for name, member in list(vars(space).items()):
        if isinstance(member, staticmethod | classmethod):
            member = member.__func__
        elif isinstance(member, property):
            member = member.fget
        if function := python_function(member):
            found[name] = inspect.unwrap(function)
    return {name: item for name, item in found.items() if isinstance(item, FunctionType)}


def codes(code: CodeType) -> Iterator[CodeType]:
    """A code object and those nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes(constant)


def names_in(code: CodeType) -> list[str]:
    """The globals and attributes that some code names, even in a string for `getattr`."""
    words = (word for each in codes(code) for word in (*each.co_names, *each.co_consts))
    return sorted({w for w in words if isinstance(w, str) and w.isidentifier() and w[:2] != "__"})


@functools.lru_cache(1024)
def globals_in(code: CodeType) -> list[str]:
    """The globals that some code reads."""
    steps = (step for each in codes(code) for step in dis.get_instructions(each))
    return sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})


def outer_values(function: FunctionType) -> dict[str, Any]:
    """The present values of the globals and enclosed variables that a function reads."""
    code, known = function.__code__, function.__globals__
    values = {name: known[name] for name in globals_in(code) if name in known}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    return values


def fingerprint(*items: Any) -> str:
    """A hash of functions as they are in memory, with every value and helper that they reach."""
    seen: dict[int, int] = {}
    pending: list[FunctionType] = []

    def describe(item: Any, names: list[str], within: tuple[int, ...] = ()) -> Any:
        if id(item) in within:
            return "itself"
        inner = functools.partial(describe, names=names, within=(*within, id(item)))
        if function := python_function(item):
            if id(function) not in seen:
                seen[id(function)] = len(seen)
                pending.append(function)
            return "function", seen[id(function)]
        if is_namespace(item):
            return [(name, inner(getattr(item, name))) for name in names if hasattr(item, name)]
        if isinstance(item, np.ndarray) and not item.dtype.hasobject:
            return str(item.dtype), item.shape, hashlib.sha256(item.tobytes()).hexdigest()
        if isinstance(item, np.generic):  # its repr follows NumPy's print options
            return inner(np.asarray(item))
        if isinstance(item, CodeType):
            return item.co_code, item.co_names, item.co_varnames, inner(item.co_consts)
        if isinstance(item, dict):
            return inner(list(item.items()))
        if isinstance(item, enum.EnumType):
            return inner(dict(item.__members__))
        if isinstance(item, enum.Enum):
            return item.name, inner(item.value)
        if isinstance(item, set | frozenset):
            return sorted(repr(inner(each)) for each in item)
        if isinstance(item, list | tuple):
            return getattr(item, "_fields", ()), [inner(each) for each in item]
        if hasattr(item, "__name__"):
            return package_of(item), item.__name__
        if hasattr(item, "__dict__"):
            return [(n, inner(value)) for n, value in sorted(vars(item).items()) if n in names]
        return repr(item)

    # A module can be passed from one function to another, so any of them may name its members.
    names: list[str] = []
    while True:
        seen.clear()
        pending.clear()
        described = [describe(items, names)]
        for function in pending:
            parts = function.__code__, function.__defaults__, function.__kwdefaults__
            described.append(describe((*parts, outer_values(function)), names))
        found = sorted({name for function in pending for name in names_in(function.__code__)})
        if found == names:
            return hashlib.sha256(repr(described).encode()).hexdigest()
        names = found

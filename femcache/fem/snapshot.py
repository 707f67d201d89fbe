"""A user's function as it is now, in a form that Numba compiles afresh."""

import builtins
from pathlib import Path
from types import CellType, FunctionType, ModuleType
from typing import Any

import numba
from numba.core.typing.templates import builtin_registry
from numba.extending import register_jitable

from femcache.models.own import reach


class Snapshot:
    """A copy of a function and its helpers, since Numba compiles each function object only once."""

    def __init__(self, function: FunctionType) -> None:
        self._copies: dict[int, Any] = {}
        self._spaces: list[tuple[Any, ModuleType]] = []
        self._names: set[str] = set()
        self.function = self._copy(function)
        self._fill(function, self.function)
        # A member may be a helper that names further members, of any module.
        while missing := [
            (space, twin, name)
            for space, twin in self._spaces
            for name in self._names
            if hasattr(space, name) and not hasattr(twin, name)
        ]:
            for space, twin, name in missing:
                setattr(twin, name, self._take(getattr(space, name)))

    def _take(self, item: Any) -> Any:
        if id(item) in self._copies:
            return self._copies[id(item)]
        if (function := reach.python_function(item)) and not _is_overloaded(item):
            twin = self._copy(function)
            options = {"error_model": "numpy"}
            jit = register_jitable(**options) if item is function else numba.njit(**options)
            self._copies[id(item)] = jit(twin)
            self._fill(function, twin)
        elif reach.is_namespace(item):  # Numba reads the members of a module, but not of a class
            self._copies[id(item)] = space = ModuleType(item.__name__)
            self._spaces.append((item, space))
        return self._copies.get(id(item), item)

    def _copy(self, function: FunctionType) -> FunctionType:
        cells = tuple(CellType() for _ in function.__code__.co_freevars)
        scope = {"__name__": __name__, "__builtins__": builtins}
        # Numba's key holds the file's name, and moving a model should not compile it again.
        code = function.__code__.replace(co_filename=Path(function.__code__.co_filename).name)
        twin = FunctionType(code, scope, None, function.__defaults__, cells)
        twin.__kwdefaults__ = function.__kwdefaults__
        return twin

    def _fill(self, function: FunctionType, twin: FunctionType) -> None:
        self._names.update(reach.names_in(function.__code__))
        cells = dict(zip(twin.__code__.co_freevars, twin.__closure__ or (), strict=True))
        for name, value in reach.outer_values(function).items():
            if name in cells:
                cells[name].cell_contents = self._take(value)
            else:
                twin.__globals__[name] = self._take(value)


def _is_overloaded(function: Any) -> bool:
    """Whether Numba has been given other code for a function than the function's own."""
    templates = (
        each for each in builtin_registry.functions if getattr(each, "key", None) is function
    )
    return any(reach.package_of(getattr(t, "_overload_func", numba)) != "numba" for t in templates)

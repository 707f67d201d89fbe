"""Compiling kernels with Numba, through the cache. Importing this takes half a second."""

import builtins
import functools
import hashlib
import inspect
import sys
from pathlib import Path
from types import CellType, FunctionType, ModuleType
from typing import Any

import numba
from numba.core import errors
from numba.core.registry import cpu_target
from numba.core.typing.templates import builtin_registry
from numba.extending import register_jitable

from femcache.support import reach
from femcache.support.compiler_cache import cache_entry, compile_once
from femcache.support.errors import InputError

# Without Numba's runtime a kernel cannot allocate, and counts no references in its loops.
EXACT = {"error_model": "numpy", "_nrt": False}
FAST = EXACT | {"fastmath": True}
ALLOCATING = {"_nrt": True}
_UNCOMPILABLE = (
    errors.TypingError,
    errors.UnsupportedError,
    getattr(errors, "UnsupportedBytecodeError", errors.UnsupportedError),  # not in older Numbas
)


def inline(function: Any, options: dict[str, Any] = FAST) -> Any:
    """A function that kernels can call. A user's is taken with the values that it reads now."""
    if (own := reach.python_function(function)) and reach.package_of(own) != "femcache":
        function = _Snapshot(own).function
    return register_jitable(forceinline=True, **options)(function)


def helper(function: Any, options: dict[str, Any] = FAST) -> Any:
    """A function of femcache's own that kernels can call, and that is too long to `inline`."""
    return register_jitable(**options)(function)


def compile_kernel(kernel: Any, signature: Any, options: dict[str, Any] = FAST) -> Any:
    """Compile a function with Numba, or load it from the cache."""
    # Numba notices changes only to the kernel's own file, and not to a model's.
    fingerprint = hashlib.sha256(f"{signature} {options} {reach.fingerprint(kernel)}".encode())
    kernel.__qualname__ = f"{kernel.__name__}_{fingerprint.hexdigest()[:16]}"

    def load(folder: Path) -> Any:
        users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return numba.njit(signature, cache=True, **options)(kernel)
        finally:
            numba.config.CACHE_DIR = users_folder

    # Numba's index of variants is not safe in a race, so each variant has a folder to itself.
    sources = sorted(Path(inspect.getfile(kernel)).parent.glob("*.py"))
    stamps = [(str(file), file.stat().st_mtime, file.stat().st_size) for file in sources]
    tools = numba.__version__, sys.version, cpu_target.target_context.codegen().magic_tuple()
    try:
        return compile_once(cache_entry("kernels", kernel.__qualname__, stamps, tools), load)
    except _UNCOMPILABLE as error:
        raise InputError(
            "Numba cannot compile the cost and the minimiser of the model's ControlCost. Use "
            f"only arithmetic and NumPy's elementwise functions.\n{str(error)[:2000]}"
        ) from None


def compile_on_call(kernel: Any, options: dict[str, Any]) -> Any:
    """As `compile_kernel`, for the types of the arguments that the kernel is called with."""
    compiled = functools.cache(lambda types: compile_kernel(kernel, types, options))
    return lambda *arguments: compiled(tuple(map(numba.typeof, arguments)))(*arguments)


class _Snapshot:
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

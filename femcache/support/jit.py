"""Compiling kernels with Numba, through the cache. Importing this takes half a second."""

import functools
import inspect
import sys
from pathlib import Path
from typing import Any

import numba
from numba.core.registry import cpu_target
from numba.extending import register_jitable

from femcache.support import reach
from femcache.support.compiler_cache import cache_entry, compile_once

# Without Numba's runtime a kernel cannot allocate, and counts no references in its loops.
EXACT = {"error_model": "numpy", "_nrt": False}
ALLOCATING = {"_nrt": True}


def inline(function: Any, options: dict[str, Any]) -> Any:
    """A short function that kernels can call."""
    return register_jitable(forceinline=True, **options)(function)


def helper(function: Any, options: dict[str, Any]) -> Any:
    """A function that kernels can call, and that is too long to `inline`."""
    return register_jitable(**options)(function)


def compile_on_call(kernel: Any, options: dict[str, Any]) -> Any:
    """A function that Numba compiles, or that the cache has, for the types of each call."""

    def load(types: tuple[Any, ...], folder: Path) -> Any:
        users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return numba.njit(types, cache=True, **options)(kernel)
        finally:
            numba.config.CACHE_DIR = users_folder

    @functools.cache
    def compiled(types: tuple[Any, ...]) -> Any:
        # Numba notices changes only to the kernel's own file, and not to the helpers that it calls.
        # Its index of variants is not safe in a race, so each variant has a folder to itself.
        variant = kernel.__name__, reach.fingerprint(kernel), types, options
        sources = sorted(Path(inspect.getfile(kernel)).parent.glob("*.py"))
        stamps = [(str(file), file.stat().st_mtime, file.stat().st_size) for file in sources]
        tools = numba.__version__, sys.version, cpu_target.target_context.codegen().magic_tuple()
        entry = cache_entry("kernels", variant, stamps, tools)
        return compile_once(entry, functools.partial(load, types))

    return lambda *arguments: compiled(tuple(map(numba.typeof, arguments)))(*arguments)

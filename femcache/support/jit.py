"""Compiling kernels with Numba, through the cache. Importing this takes half a second."""

import functools
import hashlib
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


def compile_kernel(kernel: Any, signature: Any, options: dict[str, Any]) -> Any:
    """Compile a function with Numba, or load it from the cache."""
    # Numba notices changes only to the kernel's own file, and not to the helpers that it calls.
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
    return compile_once(cache_entry("kernels", kernel.__qualname__, stamps, tools), load)


def compile_on_call(kernel: Any, options: dict[str, Any]) -> Any:
    """As `compile_kernel`, for the types of the arguments that the kernel is called with."""
    compiled = functools.cache(lambda types: compile_kernel(kernel, types, options))
    return lambda *arguments: compiled(tuple(map(numba.typeof, arguments)))(*arguments)

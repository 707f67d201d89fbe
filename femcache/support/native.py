"""Compiling C through the cache, and loading it."""

import functools
import os
import platform
import shlex
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from femcache.support.compiler_cache import cache_entry, compile_once
from femcache.support.errors import InputError

_FLAGS = (
    *("-O3", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-shared"),
    "-ffp-contract=off",  # with no contraction, wider vectors leave the arithmetic as it is
    "--param=vect-epilogues-nomask=0",  # a fifth less time to compile, and no more to run
)


def compiler() -> list[str]:
    """The command that also compiles DOLFINx's forms."""
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


@functools.lru_cache(64)
def library(ffi: Any, source: str) -> Any:
    """Compile some C, unless the cache has it, and load it.

    Args:
        ffi: The `cffi.FFI` that declares its functions.
    """
    from llvmlite.binding import get_host_cpu_features

    flags = [*_FLAGS, *["-mavx2"] * get_host_cpu_features().get("avx2", False)]

    def load(folder: Path) -> Any:
        if not (built := folder / "library.so").exists():
            (folder / "library.c").write_text(source, encoding="utf-8")
            _compile([*compiler(), *flags, "library.c", "-o", built.name, "-lm"], folder)
        return ffi.dlopen(str(built))

    tools = flags, platform.machine(), platform.libc_ver(), sysconfig.get_config_var("CC")
    return compile_once(cache_entry("libraries", source, tools), load)


def _compile(command: list[str], folder: Path) -> None:
    try:
        subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = (getattr(error, "stderr", "") or str(error)).strip()[-1000:]
        raise InputError(
            f"{command[0]} could not compile the game's formulas ({reason}). Solving needs a C "
            "compiler and the headers of libc; femcache doctor checks them."
        ) from None

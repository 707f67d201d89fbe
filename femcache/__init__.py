"""Mean-field-game edge caching, solved with finite elements in FEniCSx."""

import argparse
import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femcache.support.errors import FemcacheWarning, InputError

# `print_table` is left out here, or whatever imports this module would seem to import `cli`.
if TYPE_CHECKING:
    from femcache.case import Case, read_case
    from femcache.results import Catalogue, Solution, load
    from femcache.runs.api import equilibria, solve
    from femcache.support.launcher import is_first_process

__all__ = [
    "Case",
    "Catalogue",
    "FemcacheWarning",
    "InputError",
    "Solution",
    "equilibria",
    "is_first_process",
    "load",
    "print_table",
    "read_case",
    "script_parser",
    "solve",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Case": "case",
    "Catalogue": "results",
    "Solution": "results",
    "equilibria": "runs.api",
    "is_first_process": "support.launcher",
    "load": "results",
    "print_table": "cli.common",
    "read_case": "case",
    "solve": "runs.api",
}


def script_parser(script: str, description: str | None = None) -> argparse.ArgumentParser:
    """The command line that every demo has, for scripts of your own too.

    Args:
        script: The script's path or name, usually `__file__`.
        description: The text of `--help`, usually `__doc__`. Its lines are kept as they are.

    Returns:
        A parser with `--small` and `--output`, a folder that is out/SCRIPT by default.
    """
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    folder = Path("out", Path(script).stem)
    parser.add_argument(
        "-o", "--output", type=Path, default=folder, metavar="DIR", help="by default %(default)s"
    )
    parser.add_argument("--small", action="store_true", help="a quick, coarse run")
    return parser


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("femcache")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"femcache.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

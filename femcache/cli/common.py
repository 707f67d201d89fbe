"""The options and the output that commands share."""

import json
import math
import os
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from femcache.launcher import is_first_process

NOT_CONVERGED = 3
"""The exit code of a run whose results are kept, but marked."""

Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Seed = Annotated[int, typer.Option("--seed", min=0, help="Seed of the random numbers.")]
Force = Annotated[bool, typer.Option("--force", help="Replace what the output already holds.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a case key; may repeat."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from where the output stands.")]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Folder to write to.")]
Result = Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of femcache solve.")]
CaseName = Annotated[
    str, typer.Argument(metavar="CASE", help="A case file, or the name of a packaged example.")
]
RanksPerSolve = Annotated[
    int | None,
    typer.Option("--ranks-per-solve", help="Least ranks for each of many solves; 1 by default."),
]


def say(message: str) -> None:
    """Tell the user something, on standard error and once under MPI."""
    if is_first_process():
        print(message, file=sys.stderr, flush=True)


def print_json(document: Any) -> None:
    if not is_first_process():
        return
    # Open MPI 5 moves an unfinished line to standard error if a message arrives there meanwhile.
    pause = 0.2 if "OMPI_COMM_WORLD_SIZE" in os.environ else 0.0
    time.sleep(pause)
    print(f"{json_text(document)}\n", end="", flush=True)
    time.sleep(pause)


def json_text(document: Any) -> str:
    """Strict JSON, in which a number that is not finite becomes null."""
    return json.dumps(_strict(document), indent=2)


def _strict(item: Any) -> Any:
    if hasattr(item, "tolist"):
        item = item.tolist()
    if isinstance(item, dict):
        return {key: _strict(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_strict(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print aligned columns, only once under `mpirun`.

    Args:
        header: The name of each column.
        rows: The cells, row by row. Floats get six digits. Text is never read as markup, nor cut
            short in a log.
    """
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    if not is_first_process():
        return
    table = Table(box=None, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(item)) for item in row))
    # Open MPI makes standard output a terminal even in a batch job.
    watched = sys.stdout.isatty() and sys.stderr.isatty()
    (Console() if watched else Console(width=1000, force_terminal=False)).print(table)


def _cell(item: Any) -> str:
    return "-" if item is None else f"{item:.6g}" if isinstance(item, float) else str(item)

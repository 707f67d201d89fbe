"""The options and the output that commands share."""

import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import typer

from femcache.support.errors import InputError, writing
from femcache.support.launcher import is_first_process
from femcache.support.ledger import Ledger, require_apart
from femcache.support.staging import files_in

NOT_CONVERGED = 3
"""The exit code of a run whose results are kept, but marked."""

Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Seed = Annotated[int, typer.Option("--seed", min=0, help="Seed of the random numbers.")]
Force = Annotated[bool, typer.Option("--force", help="Replace what femcache wrote in the output.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a case key; may repeat."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from where the output stands.")]
Result = Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of femcache solve.")]
CaseName = Annotated[
    str, typer.Argument(metavar="CASE", help="A case file, or the name of a packaged example.")
]
RanksPerSolve = Annotated[
    int | None,
    typer.Option("--ranks-per-solve", help="Least ranks for each of many solves; 1 by default."),
]


def output_option(text: str = "Folder to write to.") -> Any:
    return typer.Option("--output", "-o", metavar="DIR", help=text)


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
    loose = json.dumps(document, default=lambda array: array.tolist())
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2)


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


def check_output(
    folder: Path, product: str, names: Sequence[str], force: bool, inputs: Iterable[Path] = ()
) -> None:
    """Refuse, before any work, a folder that cannot be written or whose files would be lost."""
    with writing(folder):
        # Trying the nearest folder that exists leaves nothing behind if the input turns out bad.
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        TemporaryDirectory(dir=nearest).cleanup()
    ledger = Ledger(folder, product)
    require_apart(inputs, [*ledger.paths(), *(folder / name for name in names)])
    ledger.require_room(names)
    if ledger.files and not force:
        taken = next(name for name in (*names, *ledger.files) if name in ledger.files)
        raise InputError(f"{folder}: it holds a {taken}. Choose another folder, or add --force.")


@contextmanager
def drafted(folder: Path, product: str, names: Sequence[str]) -> Iterator[Path]:
    """Yield an empty folder to write the files in. Earlier ones stay until all are written."""
    ledger = Ledger(folder, product)
    with writing(folder):
        with ledger.drafting() as draft:
            yield draft
            outdated = ledger.files.keys() - files_in(draft)
        ledger.remove(outdated)
    say(f"wrote {', '.join(names)} to {folder}")


def describe(reading: Mapping[str, str]) -> str:
    """How a file was read, from `Demand.reading`: its layout, and the column of each role."""
    details = (f"{key.replace('_', ' ')}: {reading[key]}" for key in reading if key != "layout")
    return f"{reading['layout']} ({', '.join(details)})"

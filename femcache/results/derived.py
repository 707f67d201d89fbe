"""Reports and exports: files that describe one solve, and go when another replaces it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from femcache.results import Catalogue, Solution
from femcache.support.errors import InputError, writing
from femcache.support.ledger import Ledger, ledgers_in
from femcache.support.staging import files_in

_UNTRACKED = ("report.html", "figures", "export", "play.json", "play.png", "play.pdf")


def remove_derived(result: Path) -> list[str]:
    """Remove the reports and exports in a result's folder that were made from an earlier solve.

    Returns:
        What stays, and seems to describe that solve: edited files, and those without a ledger.
    """
    kept: set[Path] = set()
    foreign: set[Path] = set()
    for folder in (result, *result.glob("*/")):
        for ledger in ledgers_in(folder):
            if not isinstance(source := ledger.notes.get("source"), str):
                continue
            if (folder / source).resolve() != result.resolve():
                inside = (path for path in ledger.paths() if path.is_relative_to(result))
                foreign |= {result / path.relative_to(result).parts[0] for path in inside}
                continue
            with suppress(OSError):
                ledger.remove(ledger.files)
                if folder != result:
                    folder.rmdir()
            kept |= {path for path in ledger.paths() if path.is_relative_to(result)}
    for path in {result / name for name in _UNTRACKED} - foreign:
        if path.exists() and not any(file.is_relative_to(path) for file in kept):
            kept.add(path)
    return sorted(str(path.relative_to(result)) for path in kept)


@contextmanager
def tracked(
    result: Solution | Catalogue, folder: Path, product: str, force: bool
) -> Iterator[Path]:
    """Yield an empty folder, and move its files into `folder` once all are written.

    They replace those that were made from the same result folder, and not edited since. Any other
    of femcache's needs `force`.
    """
    ledger = Ledger(folder, product)
    source = os.path.relpath(result.path.resolve(), folder.resolve())
    solve = [result.provenance["case_hash"], result.provenance["date"], result.summary["seconds"]]
    with writing(folder), ledger.drafting() as draft:
        yield draft
        ledger.require_room(new := files_in(draft))
        replaceable = ledger.unedited() if ledger.notes.get("source") == source else set()
        for name in () if force else sorted((ledger.files.keys() & new) - replaceable):
            raise InputError(
                f"{folder / name} was edited, or was not made from this result. "
                "Add --force to replace it, or choose another folder with -o."
            )
        if ledger.notes.get("solve") != solve:
            ledger.remove((ledger.files.keys() if force else replaceable) - set(new))
        ledger.notes = {"source": source, "solve": solve}

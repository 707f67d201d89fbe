"""Reports and exports: a hidden record beside them tells which files are still femcache's."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from femcache.results import Catalogue, Solution
from femcache.support.errors import InputError, writing
from femcache.support.staging import files_in, staged

_UNTRACKED = ("report.html", "figures", "export", "play.json", "play.png", "play.pdf")


def record_of(folder: Path, product: str) -> Path:
    return folder / f".femcache-{product}.json"


def file_hash(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def unedited(folder: Path, record: dict[str, Any]) -> dict[str, str]:
    """The files of a record that are as they were written, with their hashes."""
    return {
        name: digest
        for name, digest in dict(record["files"]).items()
        if (folder / name).resolve().is_relative_to(folder.resolve())
        and file_hash(folder / name) == digest
    }


def remove_derived(result: Path) -> list[str]:
    """Remove the reports and exports in a result's folder that were made from an earlier solve.

    Returns:
        What stays, and seems to describe that solve: edited files, and those without a record.
    """
    kept: set[Path] = set()
    foreign: set[Path] = set()
    pattern = record_of(Path(), "*").name
    for path in [*result.glob(pattern), *result.glob(f"*/{pattern}")]:
        folder = path.parent
        with suppress(OSError, ValueError, LookupError, TypeError):
            record = json.loads(path.read_bytes())
            files = [folder / name for name in record["files"]]
            if (folder / record["source"]).resolve() != result.resolve():
                foreign |= {result / file.relative_to(result).parts[0] for file in files}
                continue
            for name in unedited(folder, record):
                (folder / name).unlink()
            kept |= (edited := {file for file in files if file.exists()})
            if not edited:
                path.unlink()
            inner = {p for file in files for p in file.parents if result in p.parents}
            for empty in sorted(inner, reverse=True):
                with suppress(OSError):
                    empty.rmdir()
    for path in {result / name for name in _UNTRACKED} - foreign:
        if path.exists() and not any(file.is_relative_to(path) for file in kept):
            kept.add(path)
    return sorted(str(path.relative_to(result)) for path in kept)


@contextmanager
def tracked(
    result: Solution | Catalogue, folder: Path, product: str, force: bool
) -> Iterator[Path]:
    """Yield an empty folder, and move its files into `folder` once all are written.

    A hidden record holds their hashes. By it a later call knows the files that it may replace:
    those made from the same result folder and not edited since. Any other needs `force`.
    """
    record = record_of(folder, product)
    with writing(folder), staged(folder, last=record.name) as draft:
        yield draft
        _make_way(result, draft, record, force)


def _make_way(result: Solution | Catalogue, draft: Path, record: Path, force: bool) -> None:
    """Refuse to replace the user's files, remove outdated ones, and add the record to the draft."""
    folder = record.parent
    source = os.path.relpath(result.path.resolve(), folder.resolve())
    solve = [result.provenance["case_hash"], result.provenance["date"], result.summary["seconds"]]
    new = {name: file_hash(draft / name) for name in files_in(draft)}

    ours, outdated = {}, False
    with suppress(OSError, ValueError, LookupError, TypeError):
        earlier = json.loads(record.read_bytes())
        if earlier["source"] == source or force:
            outdated = earlier["solve"] != solve
            ours = unedited(folder, earlier)

    for name in new:
        path = folder / name
        if path.is_dir() or any(parent.is_file() for parent in path.parents):
            raise InputError(
                f"{path}: a file or folder is in its way. Move that, or choose a folder with -o."
            )
        if os.path.lexists(path) and not (force or name in ours or file_hash(path) == new[name]):
            raise InputError(
                f"{path} was edited, or was not made from this result. "
                "Add --force to replace it, or choose another folder with -o."
            )

    for name in ours.keys() - new.keys() if outdated else ():
        del ours[name]
        (folder / name).unlink()
    (draft / record.name).write_text(
        json.dumps({"source": source, "solve": solve, "files": ours | new})
    )

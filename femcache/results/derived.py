"""Reports and exports: a hidden record beside them tells which files are still femcache's."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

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

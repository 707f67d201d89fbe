"""Writing files that derive from a result, so that nothing else is lost."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from femcache.errors import InputError, suggest, writing
from femcache.results import Catalogue, Solution


@contextmanager
def drafting(
    result: Solution | Catalogue, folder: Path, product: str, force: bool
) -> Iterator[Path]:
    """Yield an empty folder, and move its files into `folder` once all are written.

    A hidden ledger holds their hashes. By it a later call knows the files that it may replace:
    those made from the same result folder and not edited since. Any other needs `force`.
    """
    ledger = folder / f".femcache-{product}.json"
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".draft-", dir=folder) as scratch:
            yield Path(scratch)
            _publish(result, Path(scratch), ledger, force)


def _publish(result: Solution | Catalogue, draft: Path, ledger: Path, force: bool) -> None:
    folder = ledger.parent
    source = os.path.relpath(result.path.resolve(), folder.resolve())
    solve = [result.provenance["case_hash"], result.provenance["date"], result.summary["seconds"]]
    new = {str(p.relative_to(draft)): _hash(p) for p in sorted(draft.rglob("*")) if p.is_file()}

    ours, outdated = {}, False
    with suppress(OSError, ValueError, LookupError, TypeError):
        earlier = json.loads(ledger.read_bytes())
        if earlier["source"] == source or force:
            outdated = earlier["solve"] != solve
            ours = {
                name: digest
                for name, digest in dict(earlier["files"]).items()
                if (folder / name).resolve().is_relative_to(folder.resolve())
                and _hash(folder / name) == digest
            }

    for name in new:
        path = folder / name
        if path.is_dir() or any(parent.is_file() for parent in path.parents):
            raise InputError(
                f"{path}: a file or folder is in its way. Move that, or choose a folder with -o."
            )
        if os.path.lexists(path) and not (force or name in ours or _hash(path) == new[name]):
            raise InputError(
                f"{path} was edited, or was not made from this result. "
                "Add --force to replace it, or choose another folder with -o."
            )

    for name in ours.keys() - new.keys() if outdated else ():
        del ours[name]
        (folder / name).unlink()
    (draft / ledger.name).write_text(
        json.dumps({"source": source, "solve": solve, "files": ours | new})
    )
    for name in (*new, ledger.name):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (draft / name).replace(folder / name)


def _hash(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def content_numbers(catalogue: Catalogue) -> dict[str, str]:
    """Each solved content's place in the catalogue, which names its files: an id is any text."""
    width = len(str(len(catalogue)))
    return {name: f"{number:0{width}}" for number, name in enumerate(catalogue, start=1)}


def require_contents(result: Solution | Catalogue, names: list[str]) -> None:
    """Refuse ids that a result does not hold."""
    for name in names:
        if isinstance(result, Solution):
            raise InputError(f"{result.path} is one content, not a catalogue. Leave out --content.")
        if name in result.skipped:
            raise InputError(
                f"--content {name!r} was not solved, being neither stored nor requested. "
                "Leave it out."
            )
        if name not in result:
            hint = suggest(name, result) if len(result) <= 20 else "summary.json lists the ids."
            raise InputError(f"--content: {result.path} has no content {name!r}. {hint}")

"""Writing files that derive from a result, so that nothing else is lost."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from femcache.errors import InputError, writing
from femcache.results import Catalogue, Solution
from femcache.results.derived import file_hash, record_of, unedited
from femcache.staging import files_in, staged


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

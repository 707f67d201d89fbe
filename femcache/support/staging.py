"""The one way to write output: into a hidden draft, and into place only when all is written."""

import errno
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_DAY = 86400


@contextmanager
def staged(folder: Path, *, last: str | None = None, name: str | None = None) -> Iterator[Path]:
    """Yield an empty draft folder, and move its files into `folder` if the block succeeds.

    Args:
        folder: Where the files belong. It is made if need be, and its other files stay.
        last: A file that describes the others, and so arrives after them.
        name: How the draft's name begins, by which the next call clears what a killed process
            left. Only for a caller that has the name to itself.

    Raises:
        OSError: As it comes, for the caller to explain.
    """
    folder.mkdir(parents=True, exist_ok=True)
    for left in folder.glob(f"{name}-{'[0-9a-f]' * 12}") if name else ():
        shutil.rmtree(left, ignore_errors=True)
    # A process that was taken for dead may still be writing, but not into this one.
    draft = folder / f"{name or '.draft'}-{uuid.uuid4().hex[:12]}"
    draft.mkdir()
    try:
        yield draft
        files = sorted(files_in(draft), key=lambda file: file == last)
        # Whatever is in the way must show before the first older file is replaced.
        for target in (folder / file for file in files):
            target.parent.mkdir(parents=True, exist_ok=True)
            if target.is_dir() and not target.is_symlink():
                raise IsADirectoryError(errno.EISDIR, f"{target.name} is a folder")
        for file in files:
            (draft / file).replace(folder / file)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def files_in(draft: Path) -> list[str]:
    """The files at any depth of a draft, as paths relative to it."""
    return [str(path.relative_to(draft)) for path in sorted(draft.rglob("*")) if path.is_file()]


def remove_old(folders: Iterable[Path]) -> None:
    """Remove those of some folders that nobody has written to for a day."""
    for folder in folders:
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _DAY:
                shutil.rmtree(folder)

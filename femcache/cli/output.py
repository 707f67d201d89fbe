"""An optional `-o` folder with a fixed set of files: refused early, and written whole."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from femcache.cli.common import say
from femcache.errors import InputError, writing
from femcache.staging import staged


def check_output(folder: Path, names: Sequence[str], force: bool) -> None:
    """Refuse, before any work, a folder that cannot be written or whose files would be lost."""
    with writing(folder):
        # Trying the nearest folder that exists leaves nothing behind if the input turns out bad.
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        TemporaryDirectory(dir=nearest).cleanup()
    taken = [name for name in names if os.path.lexists(folder / name)]
    if taken and not force:
        raise InputError(f"{folder}: it holds a {taken[0]}. Choose another folder, or add --force.")


@contextmanager
def drafted(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield an empty folder to write the files in. Earlier ones stay until all are written."""
    with writing(folder), staged(folder) as draft:
        yield draft
    say(f"wrote {', '.join(names)} to {folder}")

"""Where compiled forms and kernels are kept."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from femcache.errors import InputError


def cache_folder() -> Path:
    """The first writable of $FEMCACHE_CACHE, the user's cache folder and a temporary one.

    A container's cache is read-only, so its contents seed the folder that is used instead.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache"))
    wanted = Path(os.path.expanduser(os.environ.get("FEMCACHE_CACHE") or home / "femcache"))  # noqa: PTH111
    if wanted.is_absolute() or "FEMCACHE_CACHE" in os.environ:
        with suppress(OSError):
            return _writable(wanted.absolute())
    spare = Path(tempfile.gettempdir()) / f"femcache-{os.getuid()}"
    try:
        if not spare.exists():
            _seed(spare, wanted)
        # Compiled code is loaded from here, so nobody else may have put it there.
        if spare.lstat().st_uid == os.getuid():
            return _writable(spare)
    except OSError:
        pass
    raise InputError(
        f"neither {wanted} nor {spare} can hold compiled code. "
        "Set FEMCACHE_CACHE to a folder that you can write to."
    )


@contextmanager
def numba_caching_in(folder: Path) -> Iterator[None]:
    """Cache the functions decorated meanwhile there, since their source may be read-only."""
    from numba import config

    users_folder, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        config.CACHE_DIR = users_folder


def _writable(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder


def _seed(folder: Path, source: Path) -> None:
    """Create a private folder with a copy of `source`, whole or not at all, as ranks race here."""
    draft = Path(tempfile.mkdtemp(dir=folder.parent))
    try:
        for file in filter(Path.is_file, source.glob("*/**/*")):
            copy = draft / file.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
        with suppress(OSError):  # another rank was first
            draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)

"""Where compiled forms and kernels are kept, and how processes share them without locks."""

import hashlib
import json
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from femcache.support.claim import Claim
from femcache.support.errors import InputError
from femcache.support.staging import files_in, remove_old

_SIZES = "sizes.json"
_FIX = "Set FEMCACHE_CACHE to a folder that you can write to."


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
    with suppress(OSError):
        if not spare.exists():
            _seed(spare, wanted)
        # Compiled code is loaded from here, so nobody else may have put it there.
        if spare.lstat().st_uid == os.getuid():
            return _writable(spare)
    raise InputError(f"neither {wanted} nor {spare} can hold compiled code. {_FIX}")


def cache_entry(kind: str, *key: object) -> Path:
    """The folder for one piece of compiled code. The key is all that the code depends on."""
    return cache_folder() / kind / hashlib.sha256(repr(key).encode()).hexdigest()[:24]


def compile_once[T](entry: Path, load: Callable[[Path], T]) -> T:
    """Load an entry. If it is missing or damaged, one process compiles it while the others wait.

    An entry arrives whole, by a rename, so loading it waits for nobody. Should two processes
    compile at once, each has a draft of its own.

    Args:
        load: Loads the code from a folder, and first compiles it there if need be. It must not
            wait for another rank.
    """
    claim, pause = Claim(entry.with_name(f".claim-{entry.name}")), 0.02
    draft = _draft_beside(entry)
    try:
        with _explained(entry):
            while not _is_whole(entry):
                entry.parent.mkdir(exist_ok=True)
                if not claim.take(from_stalled=True):
                    break
                time.sleep(pause := min(1.2 * pause, 0.5))
        if whole := _is_whole(entry):
            with suppress(Exception):  # damaged code fails in any way
                return load(entry)
        remove_old(entry.parent.glob(".draft-*"))  # which killed jobs left
        with _explained(entry):
            draft.mkdir(parents=True)
        loaded = load(draft)
        with suppress(OSError):  # another process was first, or the disk is full
            _publish(draft, entry, replace=whole)
        return loaded
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        claim.release()


def _is_whole(entry: Path) -> bool:
    """A crashed host leaves files cut short, and loading such a library kills the process."""
    try:
        sizes = json.loads((entry / _SIZES).read_bytes())
        return all((entry / name).stat().st_size == size for name, size in sizes.items())
    except (OSError, ValueError):
        return False


def _publish(draft: Path, entry: Path, replace: bool) -> None:
    sizes = {name: (draft / name).stat().st_size for name in files_in(draft)}
    (draft / _SIZES).write_text(json.dumps(sizes))
    if entry.exists() and (replace or not _is_whole(entry)):
        entry.rename(damaged := _draft_beside(entry))
        shutil.rmtree(damaged, ignore_errors=True)
    draft.rename(entry)


def _draft_beside(entry: Path) -> Path:
    return entry.with_name(f".draft-{uuid.uuid4().hex}")


@contextmanager
def _explained(entry: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"{entry.parent} cannot hold compiled code ({error.strerror}). {_FIX}"
        raise InputError(message) from None


def _writable(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder


def _seed(folder: Path, source: Path) -> None:
    """Create a private folder with a copy of `source`, whole or not at all, as ranks race here."""
    with tempfile.TemporaryDirectory(dir=folder.parent, ignore_cleanup_errors=True) as draft:
        for file in filter(Path.is_file, source.glob("*/[!.]*/**/*")):
            copy = draft / file.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
        with suppress(OSError):  # another rank was first
            Path(draft).rename(folder)

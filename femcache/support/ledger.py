"""Which files of a folder femcache wrote. It replaces or removes no others, even with --force.

Each product, such as a result or a report, keeps a hidden ledger of its files beside them.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from femcache.support.errors import InputError
from femcache.support.staging import files_in, staged
from femcache.support.text import read_json

type Marks = dict[str, str | int | None]
"""The `mark` of each file when it was written, by its path in the folder."""

_PREFIX = ".femcache-"
_ARRAYS = (".npy", ".bin")


class Ledger:
    """The files of one product in a folder.

    Attributes:
        files: Those that were written, and are still there.
        notes: What the product keeps beside them.
    """

    def __init__(self, folder: Path, product: str) -> None:
        self.folder, self.path = folder, folder / f"{_PREFIX}{product}.json"
        self.files: Marks = {}
        self.notes: dict[str, Any] = {}
        with suppress(OSError, ValueError, LookupError, TypeError):
            self.notes = dict(read_json(self.path))
            self.adopt(dict(self.notes.pop("files")))

    def adopt(self, files: Mapping[str, str | int | None]) -> None:
        """Count further files among them, of those that are there."""
        self.files |= {name: files[name] for name in files if (self.folder / name).is_file()}

    def paths(self) -> list[Path]:
        return [self.folder / name for name in self.files]

    def unedited(self) -> set[str]:
        """The files that are as they were written. A ledger cannot reach outside its folder."""
        top = self.folder.resolve()
        inside = (name for name in self.files if (top / name).resolve().is_relative_to(top))
        return {name for name in inside if mark(top / name) == self.files[name]}

    def require_room(self, names: Iterable[str]) -> None:
        """Refuse to write files in the place of any that are not the product's own."""
        for name in names:
            path = self.folder / name
            above = (self.folder / parent for parent in Path(name).parents[:-1])
            blocking = [each for each in above if os.path.lexists(each) and not each.is_dir()]
            blocking += [path] * (os.path.lexists(path) and name not in self.files)
            if blocking:
                raise InputError(
                    f"{blocking[0]} is in the way. femcache has no record of writing it, and so "
                    "will not replace it. Move it, or choose another place with -o."
                )

    @contextmanager
    def drafting(self, last: str | None = None, name: str | None = None) -> Iterator[Path]:
        """As `staged`, and enter the draft's files, unless a user's is in the way of one."""
        with staged(self.folder, last=last, name=name) as draft:
            yield draft
            self.require_room(new := files_in(draft))
            # Entered before they move, so that a killed process leaves no file unaccounted for.
            self.files |= {file: mark(draft / file) for file in new}
            self.save()

    def remove(self, names: Iterable[str]) -> None:
        """Remove those of some files that are unedited, and the folders that this empties."""
        names = set(names)
        for name in names and names & self.unedited():
            (self.folder / name).unlink()
            del self.files[name]
            with suppress(OSError):
                for parent in Path(name).parents[:-1]:
                    (self.folder / parent).rmdir()
        if names:
            self.save()

    def save(self) -> None:
        if not self.files:
            self.path.unlink(missing_ok=True)
            return
        with staged(self.folder) as draft:
            (draft / self.path.name).write_text(json.dumps(self.notes | {"files": self.files}))


def ledgers_in(folder: Path) -> list[Ledger]:
    """Those of all products in a folder."""
    products = (path.stem.removeprefix(_PREFIX) for path in folder.glob(f"{_PREFIX}*.json"))
    return [Ledger(folder, product) for product in products]


def mark(path: Path) -> str | int | None:
    """What shows an edit: a file's SHA-256, or the size of an array, which may be huge."""
    if not path.is_file():
        return None
    if path.suffix in _ARRAYS:
        return path.stat().st_size
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def require_apart(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Refuse a command that would replace a file which it reads, under whatever name."""
    replaced = {_identity(path) for path in outputs} - {None}
    for path in inputs if replaced else ():
        if _identity(path) in replaced:
            raise InputError(
                f"{path} is an input of this command, and its output would replace it. Choose "
                "another place for the output."
            )


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        return (stat := path.stat()).st_dev, stat.st_ino
    return None

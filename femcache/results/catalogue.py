"""A solved catalogue."""

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from femcache.results.format import MANIFEST, Stored, damaged, read_manifest
from femcache.results.solution import Solution

_OPEN_RESULTS = 128  # each holds six files open


class Catalogue(Stored, Mapping[str, Solution]):
    """The solved contents by id, in the case's order. Equal contents share one `Solution`.

    Attributes:
        path, case, summary, provenance, warnings: As for `Solution`.
        skipped: The ids that were not solved, being neither stored nor requested.
    """

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        super().__init__(path, manifest)
        if "contents" not in manifest:
            raise damaged(path / MANIFEST)
        folders = {entry["id"]: entry["folder"] for entry in manifest["contents"]}
        self.skipped = tuple(name for name, folder in folders.items() if folder is None)
        self._folders = {name: path / folder for name, folder in folders.items() if folder}
        self._open = functools.lru_cache(_OPEN_RESULTS)(lambda at: Solution(at, read_manifest(at)))

    def __getitem__(self, content: str) -> Solution:
        return self._open(self._folders[content])

    def __contains__(self, content: object) -> bool:
        return content in self._folders

    def __iter__(self) -> Iterator[str]:
        return iter(self._folders)

    def __len__(self) -> int:
        return len(self._folders)

    def __repr__(self) -> str:
        return f"<Catalogue of {len(self)} contents in {self.path}>"

"""Opening a result, which holds one content or a catalogue of them."""

import functools
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from femcache.errors import FemcacheWarning
from femcache.results.format import MANIFEST, Stored, damaged, read_manifest
from femcache.results.solution import Solution

_OPEN_RESULTS = 128  # each holds six files open


class Catalogue(Stored, Mapping[str, Solution]):
    """The solved contents by id, in the case's order. Equal contents share one `Solution`.

    Attributes:
        path, case, summary, provenance: As for `Solution`.
        skipped: The ids that were not solved, being neither stored nor requested.
    """

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        super().__init__(path, manifest)
        if "contents" not in manifest:
            raise damaged(path / MANIFEST)
        folders = {entry["id"]: entry["folder"] for entry in manifest["contents"]}
        self.skipped = tuple(name for name, folder in folders.items() if folder is None)
        self._folders = {name: path / folder for name, folder in folders.items() if folder}
        self._open = functools.lru_cache(_OPEN_RESULTS)(open_result)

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


def open_result(folder: Path) -> Any:
    manifest = read_manifest(folder)
    return (Catalogue if manifest["kind"] == "catalogue" else Solution)(folder, manifest)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a finished result, without MPI, PETSc or DOLFINx.

    Returns:
        A `Solution`, or a `Catalogue` if the case had one. It warns if the solve did not converge.
    """
    result = open_result(Path(path).absolute())
    if not result.summary["converged"]:
        message = f"{path}: the solve did not converge, so these fields are not an equilibrium."
        warnings.warn(message, FemcacheWarning, stacklevel=2)
    return result

"""Checkpoints: a case's hash and the state of its search, in one file that is whole or absent."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femcache.fem.fixed_point import Anderson, Bracketing, Continuation
from femcache.fem.search import Search
from femcache.results import format_1
from femcache.results.format import FORMAT, require_known
from femcache.support.staging import staged

_HEADER = ".header"  # no aggregate has such a name


def save_checkpoint(path: Path, digest: str, search: Search | None = None) -> None:
    """Replace the checkpoint in one step. Without a search it marks only what the folder is for."""
    state: dict[str, Any] = {"format": FORMAT, "case_hash": digest}
    if search is not None:
        state |= {f"mixing.{name}": item for name, item in vars(search.mixing).items()}
        state |= {f"search.{name}": item for name, item in vars(search).items() if name != "mixing"}
    arrays = {name: state.pop(name) for name in list(state) if isinstance(state[name], np.ndarray)}
    save_archive(path, state, arrays)


def checkpoint_digest(path: Path) -> str | None:
    return _read(path).get("case_hash")


def load_checkpoint(path: Path) -> Search | None:
    """The saved search, if there is one."""
    state = _read(path)

    def under(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}

    search, mixing = under("search."), under("mixing.")
    if "pull" in mixing:  # the name in format 2
        mixing["inverse_step"] = mixing.pop("pull")
    kind = (
        Continuation if "inverse_step" in mixing else Bracketing if "stride" in mixing else Anderson
    )
    return Search(mixing=kind(**mixing), **search) if search else None


def _read(path: Path) -> dict[str, Any]:
    """A checkpoint's items. One that a crashed host left damaged holds nothing to resume."""
    header, arrays = load_archive(path)
    state = header | arrays
    if header:
        require_known(header["format"], path)
        format_1.upgrade_checkpoint(state)
    return state


def save_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Replace an `.npz` file in one step."""
    items: Any = {**arrays, _HEADER: json.dumps(header)}
    with staged(path.parent, name=f".draft-{path.stem}") as draft:
        np.savez(draft / path.name, **items)


def load_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Both are empty if the file is missing, or a crash damaged it."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            arrays = dict(archive)
        return json.loads(str(arrays.pop(_HEADER))), arrays
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return {}, {}

"""Checkpoints: a case's hash and the state of its search, in one file that is whole or absent."""

import json
import zipfile
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femcache.results import format_1
from femcache.results.format import FORMAT, require_known
from femcache.solver.equilibrium.fixed_point import Anderson, Bracketing, Continuation, Descent
from femcache.solver.equilibrium.search import Search
from femcache.support.staging import staged

_HEADER = ".header"  # no aggregate has such a name
# By an attribute that only each has.
_ITERATIONS: dict[str, Any] = {"inverse_step": Continuation, "stride": Bracketing, "idle": Descent}


def save_checkpoint(path: Path, digest: str, search: Search | None = None) -> None:
    """Replace the checkpoint in one step. Without a search it marks only what the folder is for."""
    save_objects(path, digest, {"mixing": search.mixing, "search": search} if search else {})


def checkpoint_digest(path: Path) -> str | None:
    return load_objects(path)[""].get("case_hash")


def load_checkpoint(path: Path) -> Search | None:
    """The saved search, if there is one."""
    saved = load_objects(path)
    search, mixing = saved["search"], saved["mixing"]
    format_1.upgrade_checkpoint(search, mixing)
    if "pull" in mixing:  # its name in format 2
        mixing["inverse_step"] = mixing.pop("pull")
    kind = next((kind for mark, kind in _ITERATIONS.items() if mark in mixing), Anderson)
    return Search(mixing=kind(**mixing), **search) if search else None


def save_objects(path: Path, digest: str, objects: Mapping[str, Any]) -> None:
    """Keep the attributes of some objects by their names. One may be an attribute of another."""
    items: dict[str, Any] = {"format": FORMAT, "case_hash": digest}
    for owner, each in objects.items():
        items |= {
            f"{owner}.{name}": item for name, item in vars(each).items() if name not in objects
        }
    arrays = {name: items.pop(name) for name in list(items) if isinstance(items[name], np.ndarray)}
    save_archive(path, items, arrays)


def load_objects(path: Path) -> dict[str, dict[str, Any]]:
    """The attributes of each saved object. A file that a crashed host left damaged has none."""
    header, arrays = load_archive(path)
    if header:
        require_known(header["format"], path)
    objects: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, item in (header | arrays).items():
        owner, _, name = key.rpartition(".")
        objects[owner][name] = item
    return objects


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

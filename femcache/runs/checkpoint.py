"""The checkpoint: the hash of the case and the state of its search, in one small file."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from femcache.fem.anderson import Anderson
from femcache.fem.equilibrium import Search
from femcache.results.format import FORMAT, require_known


def save_checkpoint(path: Path, digest: str, search: Search | None = None) -> None:
    """Replace the checkpoint in one step. Without a search it marks only what the folder is for."""
    state: dict[str, Any] = {"format": FORMAT, "case_hash": digest}
    if search is not None:
        state |= {f"mixing.{name}": item for name, item in vars(search.mixing).items()}
        state |= {f"search.{name}": item for name, item in vars(search).items() if name != "mixing"}
    arrays: Any = {
        name: state.pop(name) for name in list(state) if isinstance(state[name], np.ndarray)
    }
    draft = path.with_name(f".{path.name}")
    try:
        np.savez(draft, header=json.dumps(state), **arrays)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def checkpoint_digest(path: Path) -> str | None:
    return _read(path).get("case_hash")


def load_checkpoint(path: Path) -> Search | None:
    """The saved search, if there is one."""
    state = _read(path)

    def under(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}

    search = under("search.")
    return Search(mixing=Anderson(**under("mixing.")), **search) if search else None


def _read(path: Path) -> dict[str, Any]:
    """A checkpoint's items. One that a crashed host left damaged holds nothing to resume."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            state = dict(archive)
        state |= json.loads(str(state.pop("header")))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return {}
    require_known(state["format"], path)
    return state

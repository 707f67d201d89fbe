"""The checkpoint: the hash of the case and the state of its search, in one small file."""

from pathlib import Path
from typing import Any

import numpy as np

from femcache.fem.equilibrium.bracketing import Bracketing
from femcache.fem.equilibrium.continuation import Continuation
from femcache.fem.equilibrium.mixing import Anderson
from femcache.fem.equilibrium.search import Search
from femcache.results.format import FORMAT, require_known
from femcache.runs.storing.archive import load_archive, save_archive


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

    search = under("search.")
    if "steps" in search:  # format 1 has even steps
        search["times"] = np.linspace(0, 1, search.pop("steps") + 1)
    mixing = under("mixing.")
    mixing.pop("damping", None)  # format 1 damped the mixing, where continuation now takes over
    kind = Continuation if "pull" in mixing else Bracketing if "stride" in mixing else Anderson
    return Search(mixing=kind(**mixing), **search) if search else None


def _read(path: Path) -> dict[str, Any]:
    """A checkpoint's items. One that a crashed host left damaged holds nothing to resume."""
    header, arrays = load_archive(path)
    if header:
        require_known(header["format"], path)
    return header | arrays

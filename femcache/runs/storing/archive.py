"""Small files of work in progress: arrays beside plain data, whole or not at all."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femcache.staging import staged

_HEADER = ".header"  # no aggregate has such a name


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

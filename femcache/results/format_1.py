"""All that reading results and checkpoints of format 1 needs beyond the present format."""

import warnings
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from femcache.models.registry import BUILT_IN
from femcache.support.errors import FemcacheWarning, InputError


def upgrade_case(case: dict[str, Any]) -> None:
    """Name the scheme of a case from when triangles and tetrahedra had only one."""
    if case["mesh"].get("file") or case["mesh"].get("simplices"):
        case["solver"]["method"] = "upwind"


def upgrade_checkpoint(search: dict[str, Any], mixing: dict[str, Any]) -> None:
    """Its steps were even, and it damped the mixing, where continuation now takes over."""
    if "steps" in search:
        search["times"] = np.linspace(0, 1, search.pop("steps") + 1)
    mixing.pop("damping", None)


def warn_if_model_is_newer(folder: Path, model: str, date: str) -> None:
    """It has no hash of a user's model, and leaves only the file's date to go by."""
    file, solved = Path(model.rpartition(":")[0]), datetime.fromisoformat(date).timestamp()
    if file.suffix == ".py" and file.is_file() and file.stat().st_mtime > solved + 1:
        message = (
            f"{file} is newer than {folder}, which an earlier release stored without the "
            "model's source. If the model has changed, solve again."
        )
        warnings.warn(message, FemcacheWarning, stacklevel=5)


def refuse_to_resume_own_model(folder: Path, manifest: dict[str, Any]) -> None:
    name = manifest["case"]["model"].get("name")
    if manifest["format"] == 1 and name not in BUILT_IN:
        raise InputError(
            f"{folder}: an earlier release solved it, and kept no record of the code of {name}, so "
            "it cannot resume. Add --force to replace it, or choose another folder."
        )

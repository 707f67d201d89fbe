"""What resuming a run of format 1 needs beyond the present format."""

from pathlib import Path
from typing import Any

import numpy as np

from femcache.models.registry import BUILT_IN
from femcache.support.errors import InputError


def upgrade_checkpoint(search: dict[str, Any], mixing: dict[str, Any]) -> None:
    """Its steps were even, and it damped the mixing, where continuation now takes over."""
    if "steps" in search:
        search["times"] = np.linspace(0, 1, search.pop("steps") + 1)
    mixing.pop("damping", None)


def refuse_to_resume_own_model(folder: Path, manifest: dict[str, Any]) -> None:
    name = manifest["case"]["model"].get("name")
    if manifest["format"] == 1 and name not in BUILT_IN:
        raise InputError(
            f"{folder}: an earlier release solved it, and kept no record of the code of {name}, so "
            "it cannot resume. Add --force to replace it, or choose another folder."
        )

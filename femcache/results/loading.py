"""Opening a result, which holds one content or a catalogue of them."""

import os
import warnings
from pathlib import Path
from typing import Any

from femcache.errors import FemcacheWarning, InputError
from femcache.results.catalogue import Catalogue
from femcache.results.format import read_manifest
from femcache.results.solution import Solution


def open_result(folder: Path) -> Any:
    manifest = read_manifest(folder)
    return (Catalogue if manifest["kind"] == "catalogue" else Solution)(folder, manifest)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a finished result, without MPI, PETSc or DOLFINx.

    Args:
        path: The output folder of a solve.

    Returns:
        A `Solution`, or a `Catalogue` if the case had one. It warns if the solve did not converge.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path = {path!r:.80}: give the output folder of femcache solve.")
    result = open_result(Path(path).absolute())
    if not result.summary["converged"]:
        message = f"{path}: the solve did not converge, so these fields are not an equilibrium."
        if result.summary.get("cost_error") is not None:
            message = f"{path}: the solve did not reach solver.accuracy; see its cost_error."
        warnings.warn(message, FemcacheWarning, stacklevel=2)
    return result

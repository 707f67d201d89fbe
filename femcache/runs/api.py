"""`femcache.solve`. Importing this starts nothing, so a missing DOLFINx can be explained."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from femcache import launcher
from femcache.case import CaseLike, read_case
from femcache.errors import InputError
from femcache.results import Catalogue, Solution
from femcache.results.loading import open_result


def solve(
    case: CaseLike,
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    force: bool = False,
    start: Solution | Catalogue | None = None,
    comm: Any = None,
    ranks_per_solve: int | None = None,
    progress: bool = False,
) -> Any:
    """Solve a case and store its result. Every rank of `comm` must call this.

    Args:
        case: A TOML file, the name of a packaged example, its tables as a dict, or a `Case`.
        output: The result's folder, which all ranks must see. By default it is a temporary one.
        overrides: Values by dotted key, as `--set` takes them.
        resume: Go on from the folder's checkpoint, or start afresh if it has none.
        force: Replace a result that the folder holds, once the new one is written.
        start: A similar result, whose aggregates are the first guess.
        comm: An mpi4py communicator; by default, all ranks.
        ranks_per_solve: For a catalogue, the least ranks to give each content.
        progress: Show progress on standard error.

    Returns:
        A `Solution`, or a `Catalogue` if the case has one. Check `summary["converged"]`.

    Raises:
        InputError: On every rank, for anything that the user can mend.
    """
    comm = launcher.world() if comm is None else comm
    from femcache.runs.catalogue import solve_catalogue
    from femcache.runs.content import Problem, solve_content
    from femcache.runs.job import start_job
    from femcache.runs.progress import reporting

    with start_job(comm) as job, reporting(progress and comm.rank == 0) as report:
        case = read_case(case, overrides)
        problem = None if case.catalogue else Problem.checked(case, comm.size, job.memory, job.comm)
        if problem and isinstance(start, Catalogue):
            raise InputError("one content starts from one Solution. Pick it with start[id].")
        folder = Path(output).absolute() if output else job.on_root(_temporary_folder)
        if problem:
            guess = start.aggregates() if isinstance(start, Solution) else None
            solve_content(job, problem, folder, resume, force, guess, report)
        else:
            solve_catalogue(job, case, folder, resume, force, start, ranks_per_solve, report)
        result = open_result(folder)
        comm.Barrier()
    if not output and comm.rank == 0 and isinstance(result, Solution):
        shutil.rmtree(folder, ignore_errors=True)  # mapped files outlive their names
    return result


def _temporary_folder() -> Path:
    """A folder that lasts until this process ends."""
    folder = tempfile.mkdtemp(prefix="femcache-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)

"""`femcache.solve`. Importing this starts nothing, so a missing DOLFINx can be explained."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from femcache.case import CaseLike, read_case
from femcache.results import Catalogue, Solution
from femcache.results.solution import open_result
from femcache.results.sources import case_or_result, input_files
from femcache.runs.arguments import check_options, own_start, read_start
from femcache.runs.progress import reporting, warn
from femcache.support import launcher
from femcache.support.errors import InputError
from femcache.support.ledger import require_apart


def solve(
    case: CaseLike,
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    force: bool = False,
    start: Solution | Catalogue | Mapping[str, Any] | str | os.PathLike[str] | None = None,
    comm: Any = None,
    ranks_per_solve: int | None = None,
    progress: bool = False,
) -> Any:
    """Solve a case and store its result. Every rank of `comm` must call this.

    Args:
        case: A TOML file, the name of a packaged example, its tables as a dict, or a `Case`.
            Or the folder of a result, which is repeated from its own copies of your files.
        output: The result's folder, which all ranks must see. By default it is a temporary one.
        overrides: Values by dotted key, as `--set` takes them.
        resume: Go on from the folder's checkpoint, or start afresh if it has none.
        force: Replace a result that the folder holds, once the new one is written.
        start: The first guess: a similar result or its path, or aggregates by name, as
            `Solution.aggregates()` gives them or as constants.
        comm: An mpi4py communicator; by default, all ranks.
        ranks_per_solve: For a catalogue, the least ranks to give each content.
        progress: Show progress on standard error.

    Returns:
        A `Solution`, or a `Catalogue` if the case has one. Check `summary["converged"]`.

    Raises:
        InputError: On every rank, for anything that the user can fix.
    """
    comm = launcher.world() if comm is None else comm
    from femcache.runs.content import checked
    from femcache.runs.job import start_job
    from femcache.runs.solving import solve_into
    from femcache.runs.storing.folder import Run, open_scratch, shared_folder
    from femcache.runs.storing.replacing import result_files

    with start_job(comm) as job, reporting(progress and comm.rank == 0) as report:
        check_options(output, ranks_per_solve, resume=resume, force=force, progress=progress)
        source = case_or_result(case)
        first = read_start(start) if start is not None or source is case else own_start(case)
        named, case = case, read_case(source, overrides)
        if output and force:  # without it, a solve can only go on with the folder's own case
            inputs = input_files(case, named, start)
            job.on_root(lambda: require_apart(inputs, result_files(Path(output))))
        subject = checked(job, case, comm.size, ranks_per_solve)
        folder = Path(output).absolute() if output else shared_folder(job)
        solve_into(
            Run(job, folder, resume, force, first, report, checkpoints=bool(output)), subject
        )
        result = open_result(folder, trust=True) if output else open_scratch(job, folder)
    warn(case.source, *result.warnings)
    return result


def equilibria(
    case: CaseLike,
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    starts: int = 8,
    resume: bool = False,
    force: bool = False,
    comm: Any = None,
) -> list[Any]:
    """Search for the distinct equilibria of a case, as `femcache study equilibria` does.

    Args:
        case, output, overrides, resume, force, comm: As for `solve`.
        starts: The number of random first guesses, beside those at the ends of the ranges.

    Returns:
        The equilibria that converged, cheapest first. Each is a `Solution`, or a `Catalogue` if
        the case has one. `summary["stable"]` tells the stable from the unstable.

    Example:
        for solution in femcache.equilibria("lq-1d", overrides={"model.crowd_weight": 2}):
            print(solution.summary["cost"], solution.summary["stable"])
    """
    if not isinstance(starts, int) or starts < 0:
        raise InputError(f"starts = {starts!r}: give a whole number, 0 or more.")
    check_options(output, None, resume=resume, force=force)
    with studying(case, output, overrides, resume, force, comm) as study:
        from femcache.runs.storing.folder import open_scratch
        from femcache.runs.studies.equilibria import equilibria as search

        job, found = study.run.job, search(study, {}, starts)
        places = [study.run.folder / row["folder"] for row in found["equilibria"]]
        return [open_result(at, trust=True) if output else open_scratch(job, at) for at in places]


@contextmanager
def studying(
    case: CaseLike,
    output: str | os.PathLike[str] | None,
    overrides: Mapping[str, Any] | None,
    resume: bool,
    force: bool,
    comm: Any = None,
    progress: bool = False,
    draw: Any = None,
) -> Iterator[Any]:
    """Start MPI, and yield the `Study`. Only then can the studies be imported."""
    comm = launcher.world() if comm is None else comm
    from femcache.runs.job import start_job
    from femcache.runs.storing.folder import Run, shared_folder
    from femcache.runs.studies.study import Study, study_files

    with start_job(comm) as job, reporting(progress and comm.rank == 0) as report:
        checked = read_case(case_or_result(case), overrides)
        folder = Path(output).absolute() if output else shared_folder(job)
        job.on_root(lambda: require_apart(input_files(checked, case), study_files(folder)))
        yield Study(Run(job, folder, resume, force, report=report), checked, draw)

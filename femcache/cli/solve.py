"""`femcache solve`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from femcache.cli import common
from femcache.cli.common import print_json, print_table, say
from femcache.support.errors import InputError

if TYPE_CHECKING:
    from femcache.case import Case


def command(
    case: common.CaseName,
    output: Annotated[Path | None, common.output_option()] = None,
    overrides: common.Overrides = None,
    resume: common.Resume = False,
    force: common.Force = False,
    ranks_per_solve: common.RanksPerSolve = None,
    as_json: common.Json = False,
    start: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A similar result, as the first guess.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only estimate the size, the memory and the time.")
    ] = False,
    ranks: Annotated[
        int | None, typer.Option(min=1, help="With --dry-run, the ranks to size the job for.")
    ] = None,
) -> None:
    """Solve one content or a catalogue. Start it with mpirun to use several ranks.

    CASE may also be the folder of a result, which is then repeated.
    """
    from femcache import solve
    from femcache.case.tables import parse_overrides

    keys = parse_overrides(overrides or ())
    if dry_run:
        _size(case, keys, ranks, ranks_per_solve, as_json)
        return
    if output is None:
        raise InputError("-o DIR is missing. Give the folder to write the result to.")
    if ranks is not None:
        raise InputError("--ranks is for --dry-run. Start a solve on several ranks with mpirun.")
    result = solve(
        case,
        output,
        overrides=keys,
        resume=resume,
        force=force,
        start=start,
        ranks_per_solve=ranks_per_solve,
        progress=True,
    )
    summary = result.summary
    if as_json:
        print_json(summary)
    else:
        print_table(("result", str(output)), (i for i in summary.items() if i[0] != "by_content"))
    if not summary["converged"]:
        say(_why_failed(result.case, summary))
        raise typer.Exit(common.NOT_CONVERGED)
    if abs(summary["exploitability"]) > 1e-2:
        say(
            f"warning: the exploitability is {summary['exploitability']:.1e}. Unless the cost is "
            "near 0, the mesh is too coarse: raise the cells of the states, or time.steps."
        )


def _size(
    source: str, overrides: dict[str, Any], ranks: int | None, per_solve: int | None, as_json: bool
) -> None:
    from femcache import read_case
    from femcache.support import launcher

    comm = launcher.world()
    from femcache.results.sources import case_or_result
    from femcache.runs.job import start_job
    from femcache.runs.progress import duration
    from femcache.runs.sizing import dry_run

    with start_job(comm) as job:
        case = read_case(case_or_result(source), overrides)
        size = dry_run(job, case, ranks, per_solve)
    if as_json:
        print_json(size)
    else:
        print_table(("estimate", source), size.items())
    say(f"nothing was solved. It would take roughly {duration(size['seconds'])}.")
    if case.solver.accuracy:
        say("with solver.accuracy these figures are of the first mesh. Finer ones will follow.")
    if size["memory_gb"] > size["available_gb"]:
        say("that is more memory than is available here.")


def _why_failed(case: "Case", summary: dict[str, Any]) -> str:
    from femcache.case.schema import or_noise

    if summary.get("cost_error") is not None:
        return "the accuracy is not reached. The finest solve is stored and marked."
    if summary["residual"] <= case.solver.tolerance:
        return "the result is stored and marked as failed. The warning above has the reason."
    failed = [n for n, row in summary.get("by_content", {}).items() if not row["converged"]]
    return (
        f"not converged{f' for {", ".join(map(repr, failed))}' if failed else ''}: the least "
        f"residual was {summary['residual']:.1e}, and that iterate is stored and marked. Add "
        "--resume to iterate further, or raise solver.max_iterations. If the residual has "
        "stalled, raise the cells of the states, shorten time.horizon or weaken the coupling"
        f"{or_noise(case)}. Without noise there may be no equilibrium."
    )

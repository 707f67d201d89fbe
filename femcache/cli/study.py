"""`femcache study`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from femcache.cli import common
from femcache.cli.common import print_json, print_table, say

command = typer.Typer(help="Many solves of one case.", no_args_is_help=True)

_Output = Annotated[Path, common.output_option()]


@command.command()
def refine(
    case: common.CaseName,
    output: _Output,
    coarser: Annotated[int, typer.Option(min=0, max=20, help="Halvings of the case's mesh.")] = 1,
    finer: Annotated[
        int | None,
        typer.Option(min=0, max=20, help="Doublings of it: 1, or up to 4 with --tolerance."),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(help="Refine until each estimated error is below this; the cost's relative."),
    ] = None,
    shares: Annotated[
        bool, typer.Option("--shares", help="Also give each axis's share of the cost's error.")
    ] = False,
    overrides: common.Overrides = None,
    resume: common.Resume = False,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Estimate the order, the limit and the error of each summary figure."""
    with _started(case, overrides, output, resume, force) as study:
        from femcache.runs.studies.refinement import refine

        finer = (4 if tolerance else 1) if finer is None else finer
        found = refine(study, coarser, finer, tolerance, shares)
    cells = "refine" if study.case.mesh.file else f"{study.case.states._main}_cells"
    _show(found, [cells, "nodes", "steps"], as_json)


@command.command()
def sweep(
    case: common.CaseName,
    output: _Output,
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=VALUES", help="A,B,C or START:STOP:COUNT; repeat it for a grid."),
    ],
    overrides: common.Overrides = None,
    resume: common.Resume = False,
    force: common.Force = False,
    ranks_per_solve: common.RanksPerSolve = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Start each point from the last, to stay on a branch.")
    ] = False,
    as_json: common.Json = False,
) -> None:
    """Solve a case for many values of its keys."""
    with _started(case, overrides, output, resume, force) as study:
        from femcache.runs.studies.sweep import parse_ranges, sweep

        found = sweep(study, parse_ranges(vary), ranks_per_solve, follow)
    _show(found, found["keys"], as_json)


@command.command()
def equilibria(
    case: common.CaseName,
    output: _Output,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUES", help="Draw the branches: A,B,C or START:STOP:COUNT."),
    ] = None,
    starts: Annotated[int, typer.Option(min=0, help="Random first guesses to search from.")] = 8,
    overrides: common.Overrides = None,
    resume: common.Resume = False,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Search for the distinct equilibria, and store each."""
    with _started(case, overrides, output, resume, force) as study:
        from femcache.runs.studies.equilibria import equilibria
        from femcache.runs.studies.sweep import parse_ranges

        found = equilibria(study, parse_ranges(vary or ()), starts)
    _show(found, [*found["keys"], "folder", "stable"], as_json)


@command.command()
def anarchy(
    case: common.CaseName,
    output: _Output,
    overrides: common.Overrides = None,
    resume: common.Resume = False,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Set the equilibrium beside the social optimum, with the tolls that close the gap."""
    with _started(case, overrides, output, resume, force) as study:
        from femcache.runs.studies.anarchy import anarchy

        found = anarchy(study)
    _show(found, ["objective"], as_json)


@contextmanager
def _started(
    case: str, overrides: list[str] | None, output: Path, resume: bool, force: bool
) -> Iterator[Any]:
    """Start MPI, and yield the `Study`. Only then can the studies be imported."""
    from femcache import read_case
    from femcache.case.tables import parse_overrides
    from femcache.support import launcher

    comm = launcher.world()
    from femcache.results.sources import case_or_result, input_files
    from femcache.runs.job import start_job
    from femcache.runs.progress import reporting
    from femcache.runs.studies.study import Study, study_files
    from femcache.support.ledger import require_apart

    with start_job(comm) as job, reporting(comm.rank == 0) as report:
        checked = read_case(case_or_result(case), parse_overrides(overrides or ()))
        job.on_root(lambda: require_apart(input_files(checked, case), study_files(output)))
        yield Study(job, checked, output, resume, force, report, _draw)


def _draw(study: dict[str, Any], case: Any, stem: Path) -> None:
    from femcache.report.studies import draw_study  # only the first rank pays for Matplotlib

    draw_study(study, case, stem)


def _show(study: dict[str, Any], leading: list[str], as_json: bool) -> None:
    from femcache.results.answer import figures_of
    from femcache.runs.studies.study import PART

    if as_json:
        print_json(study)
    else:
        shares = [name for name in study["rows"][-1] if name.startswith(("error_", PART))]
        figures = figures_of(study["rows"][-1])[1:]
        columns = [*leading, "cost", "cost_error", *shares, *figures, "converged", "seconds"]
        print_table(columns, ([row.get(name) for name in columns] for row in study["rows"]))
        if "estimates" in study:
            rows = [(name, *estimate.values()) for name, estimate in study["estimates"].items()]
            print_table(("figure", "finest", "order", "extrapolated", "error"), rows)
        if "tolls" in study:
            rows = [(k, study[k]) for k in ("difference", "difference_error", "price_of_anarchy")]
            print_table(("figure", "value"), [*rows, *study["tolls"].items()])
    if not study["converged"]:
        if all(row["converged"] for row in study["rows"]):
            say("the tolerance is not met. Add --resume with a larger --finer, or more memory.")
        else:
            say("the marked solves did not converge. Raise solver.max_iterations and add --resume.")
        raise typer.Exit(common.NOT_CONVERGED)

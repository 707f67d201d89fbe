"""`femcache study`."""

from collections.abc import Callable
from inspect import Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from femcache.cli import common
from femcache.cli.common import print_json, print_table, say

command = typer.Typer(help="Many solves of one case.", no_args_is_help=True)

type Table = tuple[dict[str, Any], list[str]]
"""What a study has found, and the columns that lead its table."""


def _kind(function: Callable[..., Table]) -> None:
    """Make a command of a function, which takes the `Study` and then its own options."""

    @command.command(function.__name__, help=function.__doc__)
    def run(
        case: common.CaseName,
        output: Annotated[Path, common.output_option()],
        overrides: common.Overrides = None,
        resume: common.Resume = False,
        force: common.Force = False,
        as_json: common.Json = False,
        **options: Any,
    ) -> None:
        from femcache.case.tables import parse_overrides
        from femcache.runs.api import studying

        keys = parse_overrides(overrides or ())
        with studying(case, output, keys, resume, force, progress=True, draw=_draw) as study:
            table = function(study, **options)
        _show(*table, as_json)

    case, output, *shared, _ = signature(run).parameters.values()
    _, *own = signature(function).parameters.values()
    vars(run)["__signature__"] = Signature([case, output, *own, *shared])  # which Typer reads


@_kind
def refine(
    study: Any,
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
) -> Table:
    """Estimate the order, the limit and the error of each summary figure."""
    from femcache.runs.studies.refinement import refine

    finer = (4 if tolerance else 1) if finer is None else finer
    cells = "refine" if study.case.mesh.file else f"{study.case.states._main}_cells"
    return refine(study, coarser, finer, tolerance, shares), [cells, "nodes", "steps"]


@_kind
def sweep(
    study: Any,
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=VALUES", help="A,B,C or START:STOP:COUNT; repeat it for a grid."),
    ],
    ranks_per_solve: common.RanksPerSolve = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Start each point from the last, to stay on a branch.")
    ] = False,
) -> Table:
    """Solve a case for many values of its keys."""
    from femcache.runs.studies.sweep import parse_ranges, sweep

    ranges = parse_ranges(vary)
    return sweep(study, ranges, ranks_per_solve, follow), list(ranges)


@_kind
def equilibria(
    study: Any,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUES", help="Draw the branches: A,B,C or START:STOP:COUNT."),
    ] = None,
    starts: Annotated[int, typer.Option(min=0, help="Random first guesses to search from.")] = 8,
) -> Table:
    """Search for the distinct equilibria, and store each."""
    from femcache.runs.studies.equilibria import equilibria
    from femcache.runs.studies.sweep import parse_ranges

    ranges = parse_ranges(vary or ())
    return equilibria(study, ranges, starts), [*ranges, "folder", "stable"]


@_kind
def anarchy(study: Any) -> Table:
    """Set the equilibrium beside the social optimum, with the tolls that close the gap."""
    from femcache.runs.studies.anarchy import anarchy

    return anarchy(study), ["objective"]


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

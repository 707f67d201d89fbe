"""`femcache solve`."""

from typing import Any

import typer

from femcache.cli import common
from femcache.cli.common import print_json, print_table, say


def command(
    case: common.CaseName,
    output: common.Output,
    overrides: common.Overrides = None,
    resume: common.Resume = False,
    force: common.Force = False,
    ranks_per_solve: common.RanksPerSolve = None,
    as_json: common.Json = False,
) -> None:
    """Solve one content or a catalogue. Start it with mpirun to use several ranks.

    CASE may also be the folder of a result, which is then repeated.
    """
    from femcache import solve
    from femcache.case.tables import parse_overrides

    summary = solve(
        case,
        output,
        overrides=parse_overrides(overrides or ()),
        resume=resume,
        force=force,
        ranks_per_solve=ranks_per_solve,
        progress=True,
    ).summary
    if as_json:
        print_json(summary)
    else:
        print_table(("result", str(output)), (i for i in summary.items() if i[0] != "by_content"))
    _judge(summary)


def _judge(summary: dict[str, Any]) -> None:
    if not summary["converged"] and summary.get("cost_error") is not None:
        say("the accuracy is not reached. The finest solve is stored and marked.")
        raise typer.Exit(common.NOT_CONVERGED)
    if not summary["converged"]:
        failed = [n for n, row in summary.get("by_content", {}).items() if not row["converged"]]
        say(
            f"not converged{f' for {", ".join(map(repr, failed))}' if failed else ''}: the least "
            f"residual was {summary['residual']:.1e}, and that iterate is stored and marked. Add "
            "--resume to iterate further, or raise solver.max_iterations. If the residual has "
            "stalled, refine states.storage.cells, shorten time.horizon, weaken the coupling, or "
            "add a little states.storage.volatility: without noise there may be no equilibrium."
        )
        raise typer.Exit(common.NOT_CONVERGED)
    if abs(summary["exploitability"]) > 1e-2:
        say(
            f"warning: the exploitability is {summary['exploitability']:.1e}. Unless the cost is "
            "near 0, the mesh is too coarse: raise states.storage.cells or time.steps."
        )

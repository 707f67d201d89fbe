"""`femcache tiers`: the designs of a two-tier network, side by side."""

from pathlib import Path
from typing import Annotated, Any

import typer

from femcache.cli import common
from femcache.cli.common import NOT_CONVERGED, check_output, drafted, print_json, print_table, say

_FILES = ("tiers.json", "probabilities.csv", "tiers.png", "tiers.pdf")


def command(
    case: Annotated[
        str, typer.Argument(metavar="CASE", help="A two-tier case file, or tiers-paper.")
    ],
    output: Annotated[
        Path | None, common.output_option("Write the designs and their plot.")
    ] = None,
    simulate: Annotated[
        int, typer.Option(min=0, metavar="N", help="Also simulate each design in N networks.")
    ] = 0,
    seed: common.Seed = 0,
    overrides: common.Overrides = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Compare joint, competitive and baseline caching in a two-tier network."""
    from femcache.case.tables import parse_overrides
    from femcache.games.tiers.comparison import compare, demand_files

    keys = parse_overrides(overrides or [])
    if output:
        check_output(output, "tiers", _FILES, force, demand_files(case, keys))
    comparisons = compare(case, keys, networks=simulate, seed=seed)
    summaries = [comparison.summary for comparison in comparisons]
    document = summaries[-1] | {"converged": all(summary["converged"] for summary in summaries)}
    if comparisons[-1].time is not None:
        document["times"] = summaries
    if as_json:
        print_json(document)
    else:
        for summary in summaries:
            _print(summary)
    if output:
        from femcache.report.tiers import save_comparisons

        with drafted(output, "tiers", _FILES) as draft:
            save_comparisons(draft, document, comparisons)
    if not document["converged"]:
        say("not converged: raise solver.max_iterations or solver.tolerance.")
        raise typer.Exit(NOT_CONVERGED)


def _print(summary: dict[str, Any]) -> None:
    designs, (first, second) = summary["designs"], summary["caches"]
    when = "" if summary["time"] is None else f"Time {summary['time']:g}: "
    print(f"{when}{summary['files']:,} files, caches of {first:,} and {second:,}")
    if "reading" in summary:
        print(f"Demand was read as {common.describe(summary['reading'])}.")
    rows = [{"design": name} | _columns(score) for name, score in designs.items()]
    print_table(list(rows[0]), [list(row.values()) for row in rows])
    nash = designs["nash"]
    gains = " and ".join(f"{gain:.1e}" for gain in nash["remaining_gains"])
    verdict = "holds" if nash["condition_holds"] else "fails"
    print(f"Price of anarchy: {summary['price_of_anarchy']:.6g}")
    print(f"Nash: after {nash['iterations']} iterations the operators could still gain {gains}.")
    print(f"The condition for undamped convergence, {nash['condition']:.4g} < 4, {verdict}.\n")


def _columns(score: dict[str, Any]) -> dict[str, float]:
    first, second = score["tiers"]
    columns = {"success": score["success"], "tier 1": first, "tier 2": second}
    columns |= {key: score[key]["success"] for key in ("general", "simulated") if key in score}
    if "simulated" in score:
        columns["stderr"] = score["simulated"]["stderr"]
    return columns

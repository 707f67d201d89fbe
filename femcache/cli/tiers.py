"""`femcache tiers`: the designs of a two-tier network, side by side."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

import typer

from femcache.cli.common import Force, Json, Overrides, Seed, print_json, print_table, say
from femcache.errors import InputError
from femcache.launcher import is_first_process

if TYPE_CHECKING:
    from femcache.games.tiers import Comparison

_FILES = ("tiers.json", "probabilities.csv", "tiers.png", "tiers.pdf")


def command(
    case: Annotated[
        str, typer.Argument(metavar="CASE", help="A two-tier case file, or tiers-paper.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Write the designs and their plot."),
    ] = None,
    simulate: Annotated[
        int, typer.Option(min=0, metavar="N", help="Also simulate each design in N networks.")
    ] = 0,
    seed: Seed = 0,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Compare joint, competitive and baseline caching in a two-tier network."""
    from femcache.case.tables import parse_overrides
    from femcache.games.tiers import compare

    if not is_first_process():
        return
    if output:
        _check_output(output, force)
    comparisons = compare(case, parse_overrides(overrides or []), networks=simulate, seed=seed)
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
        _write(output, document, comparisons)
        say(f"wrote {', '.join(_FILES)} to {output}")
    if not document["converged"]:
        say("not converged: raise solver.max_iterations or solver.tolerance.")
        raise typer.Exit(3)


def _check_output(output: Path, force: bool) -> None:
    try:
        taken = [name for name in _FILES if (output / name).exists()]
        # Trying the nearest folder that exists leaves nothing behind if the case turns out bad.
        nearest = next(path for path in (output, *output.absolute().parents) if path.exists())
        TemporaryDirectory(dir=nearest).cleanup()
    except OSError as error:
        raise _unwritable(output, error) from None
    if taken and not force:
        raise InputError(f"{output}: it holds a {taken[0]}. Choose another folder, or add --force.")


def _write(output: Path, document: dict[str, Any], comparisons: list["Comparison"]) -> None:
    from femcache.report.tiers import save_comparisons

    try:
        output.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=output) as draft:
            save_comparisons(Path(draft), document, comparisons)
            for name in _FILES:
                Path(draft, name).replace(output / name)
    except OSError as error:
        raise _unwritable(output, error) from None


def _unwritable(output: Path, error: OSError) -> InputError:
    return InputError(f"{output}: cannot write there ({error.strerror}). Choose another -o folder.")


def _print(summary: dict[str, Any]) -> None:
    designs, (first, second) = summary["designs"], summary["caches"]
    when = "" if summary["time"] is None else f"Time {summary['time']:g}: "
    print(f"{when}{summary['files']:,} files, caches of {first:,} and {second:,}")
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

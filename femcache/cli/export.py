"""`femcache export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from femcache.cli.common import Force, Json, Result, output_option, print_json, print_table, say


def command(
    result: Result,
    output: Annotated[Path | None, output_option("Where to write; DIR/export if absent.")] = None,
    formats: Annotated[
        list[str] | None,
        typer.Option("--format", metavar="vtu|csv|policy", help="Only this format; may repeat."),
    ] = None,
    times: Annotated[
        list[float] | None,
        typer.Option("--time", metavar="T", help="Only the stored time nearest to T; may repeat."),
    ] = None,
    all_times: Annotated[
        bool, typer.Option("--all-times", help="Every stored time, however large the files grow.")
    ] = False,
    contents: Annotated[
        list[str] | None,
        typer.Option("--content", metavar="ID", help="Only this content; may repeat."),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="The policy table's RMS error, over the control's range; 0.005 if absent.",
        ),
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a result as VTU, as CSV, and as a policy table for a cache node."""
    from femcache import load
    from femcache.results.export import export

    options = {"formats": formats, "times": times, "contents": contents, "tolerance": tolerance}
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    summary = export(load(result), output, all_times=all_times, force=force, progress=say, **given)
    say(f"wrote {summary['files']:,} files, {summary['bytes']:,} bytes, to {summary['output']}")
    if as_json:
        print_json(summary)
        return
    parts = summary.get("contents", {"policy.json": summary})
    rows = [_row(name, part["policy"]) for name, part in parts.items() if "policy" in part]
    for content, part in summary.get("contents", {"": summary}).items():
        rows += [_row(f"{content} {n}".strip(), x) for n, x in part.get("policies", {}).items()]
    if rows:
        errors = ("max error", "RMS error", "RMS over population")
        print_table(("policy table", "knots", "bytes", "full bytes", "control", *errors), rows)


def _row(name: str, policy: dict[str, Any]) -> list[str]:
    return [
        name if name.isprintable() else repr(name),
        "×".join(map(str, policy["knots"].values())),
        *(f"{policy[key]:,}" for key in ("bytes", "full_bytes")),
        "{:.3g} to {:.3g}".format(*policy["range"]),
        *(f"{policy['error'][key]:.2g}" for key in ("max", "rms", "population_rms")),
    ]

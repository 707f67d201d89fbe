"""`femcache report`."""

from pathlib import Path
from typing import Annotated

import typer

from femcache.cli.common import Force, Json, Result, output_option, print_json, say


def command(
    result: Result,
    output: Annotated[Path | None, output_option("Where to write; DIR itself if absent.")] = None,
    contents: Annotated[
        list[str] | None,
        typer.Option("--content", metavar="ID", help="All figures of this content; may repeat."),
    ] = None,
    top: Annotated[
        int, typer.Option(min=0, metavar="N", help="Without --content, one sheet for N contents.")
    ] = 8,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Draw a result's figures, and gather them in one self-contained report.html."""
    from femcache import load
    from femcache.report import write_report

    loaded = load(result)
    page, *figures = write_report(loaded, output, contents=contents or (), top=top, force=force)
    say(f"wrote {page}, and its figures as PNG and PDF to {page.parent / 'figures'}")
    if as_json:
        converged = loaded.summary["converged"]
        print_json({"report": str(page), "figures": [*map(str, figures)], "converged": converged})

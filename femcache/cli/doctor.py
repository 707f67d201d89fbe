"""`femcache doctor`."""

from typing import Annotated

import typer

from femcache.cli import common
from femcache.errors import InputError
from femcache.launcher import is_first_process


def command(
    fill_caches: Annotated[
        bool, typer.Option("--compile", help="Also compile every form and kernel ahead of a job.")
    ] = False,
    as_json: common.Json = False,
) -> None:
    """Check the versions, the MPI launcher, the compiler and the caches."""
    from femcache.runs.doctor import CHECKS, compile_everything

    findings = {}
    for name, check in (({"compile": compile_everything} if fill_caches else {}) | CHECKS).items():
        try:
            findings[name] = {"ok": True, "detail": check()}
        except InputError as error:
            findings[name] = {"ok": False, "detail": str(error)}
        if not as_json and is_first_process():
            print(
                f"{'ok' if findings[name]['ok'] else 'FAIL':5}{name:10}{findings[name]['detail']}"
            )
    if as_json:
        common.print_json(findings)
    if failed := [name for name, finding in findings.items() if not finding["ok"]]:
        raise InputError(f"these checks failed: {', '.join(failed)}. Each says its mend.")

"""`femcache doctor`."""

from typing import Annotated

import typer

from femcache.cli import common
from femcache.support.errors import InputError
from femcache.support.launcher import is_first_process


def command(
    fill_caches: Annotated[
        bool, typer.Option("--compile", help="Also compile every form and kernel ahead of a job.")
    ] = False,
    as_json: common.Json = False,
) -> None:
    """Check the versions, the MPI launcher, the compiler and the caches."""
    from femcache.runs import doctor

    findings = {}
    for name, passed, detail in doctor.findings(fill_caches):
        findings[name] = {"ok": passed, "detail": detail}
        if not as_json and is_first_process():
            print(f"{'ok' if passed else 'FAIL':5}{name:10}{detail}", flush=True)
    if as_json:
        common.print_json(findings)
    if failed := [name for name, finding in findings.items() if not finding["ok"]]:
        raise InputError(f"these checks failed: {', '.join(failed)}. Each says its fix.")
